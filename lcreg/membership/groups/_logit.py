"""The logit of class membership with an effect for each group, as a part of the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...common._arrays import Array, row_blocks, safe_log, softmax
from ...common._grouped import odds_of
from .._covariates import Covariates
from .._logit import Logit
from ._effects import Effects


@dataclass(frozen=True, kw_only=True)
class GroupedLogit(Logit):
    """beta has the covariates' columns, and then those of the `effects`.

    The design is padded with zeros to that width, so that starts and priors are inherited.
    """

    unit: Array  # (n,): each row's group, from 0 without gaps
    effects: Effects

    # The rows

    @classmethod
    def of(cls, logit: Logit, unit: Array, effects: Effects) -> GroupedLogit:
        """Add groups to a plain logit."""
        plain, more = logit.covariates, (0, effects.width)
        covariates = Covariates(
            np.pad(plain.x, (more, (0, 0))),
            plain.weights,
            linalg.block_diag(plain.basis, np.eye(effects.width)),
            np.pad(plain.intercept, more),
            np.pad(plain.spans, more),
        )
        parts = logit.group, logit.weights, logit.coef_sd, logit.limits
        return cls(covariates, *parts, unit=unit, effects=effects)

    @cached_property
    def plain(self) -> Logit:
        """The logit without the groups."""
        own, p = self.covariates, self.n_fixed
        parts = own.x[:p], own.weights, own.basis[:p, :p], own.intercept[:p], own.spans[:p]
        return Logit(Covariates(*parts), self.group, self.weights, self.coef_sd, self.limits)

    def take(self, rows: Array, weights: Array) -> GroupedLogit:
        return replace(self, group=self.group[rows], weights=weights, unit=self.unit[rows])

    def reweighted(self, weights: Array) -> GroupedLogit:
        unit = np.unique(self.unit[weights > 0], return_inverse=True)[1]
        return self.of(self.plain.reweighted(weights), unit, self.effects)

    @property
    def row_keys(self) -> list[Array]:
        return [self.group, self.unit]

    @property
    def n_fixed(self) -> int:
        """The covariates' columns, P."""
        return self.width - self.effects.width

    @cached_property
    def n_groups(self) -> int:
        return int(self.unit.max(initial=-1)) + 1

    @property
    def varies(self) -> bool:
        return True

    def own(self, beta: Array) -> Array:
        """View the effects' columns."""
        return beta[..., self.n_fixed :]

    def with_own(self, beta: Array, own: Array) -> Array:
        """Return the covariates' columns of beta, with these effects."""
        return np.concatenate([beta[..., : self.n_fixed], own], axis=-1)

    @cached_property
    def _group_means(self) -> tuple[Array, Array]:
        """The groups' mean covariates (P, J), and the scatter (P, P) of the rows about them."""
        x, sizes = self.plain.features(slice(None)), np.bincount(self.unit, self.weights)
        means = np.array([np.bincount(self.unit, self.weights * own) for own in x]) / sizes
        x -= means[:, self.unit]
        return means, (x * self.weights) @ x.T

    @property
    def n_group_level(self) -> int:
        """Count the directions of the design that vary only between groups, the constant too."""
        return int((np.linalg.eigvalsh(self._group_means[1]) < 1e-9 * self.weights.sum()).sum())

    # The class probabilities

    def probs(self, beta: Array) -> Array:
        """Return nu in a typical group. It serves the starts and the check for separation."""
        return super().probs(self.typical(beta))

    def typical(self, beta: Array) -> Array:
        """Give the mean row the population's shares, since z = 0 may be an extreme group."""
        typical = beta.reshape(-1, *beta.shape[-2:]).copy()
        for own in typical:
            mean_row = self.plain.covariates.intercept[None]
            own += self.constant(
                safe_log(self.averaged(own, mean_row)[0]) - own @ self.covariates.intercept
            )
        return typical.reshape(beta.shape)

    def drawn_probs(self, beta: Array, rng: np.random.Generator) -> Array:
        """Draw an effect for each group first."""
        z = self.effects.draw(self.own(beta), self.n_groups, rng)
        offsets = z @ self.own(beta)[:, : self.effects.size].T
        return softmax((beta @ self.features(slice(None))).T + offsets[self.unit], axis=1)

    def _over_population(
        self, beta: Array, x: Array
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Walk over rows (n, P): their exponentials, the inverse sums at the nodes, the odds."""
        values = self.effects.population(self.own(beta))[0]
        odds = odds_of(self.own(beta)[:, : self.effects.size] @ values, float)
        for rows in row_blocks(len(x), odds.shape[1] + len(beta) * beta.size):
            exps = softmax(x[rows] @ beta[:, : self.n_fixed].T, axis=1)
            yield rows, exps, 1 / (exps @ odds), odds

    def averaged(self, beta: Array, x: Array) -> Array:
        """Return nu (n, R) of rows (n, P), averaged over new groups."""
        weights = self.effects.population(self.own(beta))[1]
        walk = self._over_population(beta, x)
        parts = [exps * (inverse @ (odds * weights).T) for _, exps, inverse, odds in walk]
        return np.vstack([np.zeros((0, len(beta))), *parts])

    def averaged_gradients(self, beta: Array, x: Array) -> Iterator[tuple[slice, Array]]:
        """Walk over the rows, with the gradient of `averaged` in beta, (rows, R, R, width)."""
        (values, weights), n = self.effects.population(self.own(beta)), len(beta)
        terms = np.vstack([np.ones(len(weights)), values]) * weights
        scores = self.effects.weight_scores(self.own(beta), len(weights)) * weights
        for rows, exps, inverse, odds in self._over_population(beta, x):
            pairs = (odds[:, None, None] * odds[:, None] * terms).reshape(-1, len(weights))
            by_logits = -(inverse**2 @ pairs.T).reshape(len(exps), n, n, -1)
            by_logits *= (exps[:, None] * exps[..., None])[..., None]
            by_logits[:, range(n), range(n)] = 0
            by_logits[:, range(n), range(n)] = -by_logits.sum(axis=2)
            shared = np.einsum("nr,nq,rq,kq->nrk", exps, inverse, odds, scores)
            of_x, shared = by_logits[..., :1] * x[rows, None, None], shared[:, :, None].repeat(n, 2)
            yield rows, np.concatenate([of_x, by_logits[..., 1:], shared], axis=-1)

    def population_shares(self, beta: Array) -> Array:
        """Average nu over the rows and over new groups, (R,)."""
        rows = self.plain.covariates
        return rows.weights @ self.averaged(beta, rows.x.T) / rows.weights.sum()

    def population_probs(self, beta: Array) -> Array:
        return self.averaged(beta, self.plain.covariates.x.T).T[:, self.group]

    def shares_at_nodes(self, beta: Array) -> Array:
        """Average nu over the rows at each of the population's nodes, (Q, R)."""
        offsets = (
            self.own(beta)[:, : self.effects.size] @ self.effects.population(self.own(beta))[0]
        )
        plain, coefs = self.plain, beta[:, : self.n_fixed]
        return np.array([plain.shares(coefs + plain.constant(own)) for own in offsets.T])

    # Derivatives and acceleration

    def information(self, beta: Array, classes: Any = slice(1, None)) -> Array:
        """Return the covariates' in a typical group. The effects never seem to have run off."""
        out = super().information(beta, classes)
        of_effects = np.flatnonzero(np.arange(out.shape[1]) % self.width >= self.n_fixed)
        out[:, of_effects, of_effects] = self.weights.sum()
        return out

    def free(self, n_classes: int, reference: int = 0, near: Array | None = None) -> Array:
        own = self.effects.free(n_classes, reference, None if near is None else self.own(near))
        return self.with_own(super().free(n_classes, reference), own)

    def slow_steps(self, beta: Array) -> Callable[[Array], Array]:
        """Return the product with the variance that a stack's beta has for its few groups."""
        log_odds = beta @ self.covariates.intercept
        total = float(self.covariates.weights.sum())
        return self.effects.slow_steps(
            self.own(beta), log_odds, self._between, self.n_groups, total
        )

    @cached_property
    def _between(self) -> Array:
        means, within = self._group_means
        return np.pad(np.linalg.pinv(means @ means.T + within), (0, self.effects.width))

    # Starts and labels

    def against_first(self, beta: Array) -> Array:
        out, shared = super().against_first(beta), self.n_fixed + self.effects.size
        out[..., shared:] = beta[..., shared:]
        return out

    def random_start(self, count: int, n_classes: int, rng: np.random.Generator) -> Array:
        own = self.effects.random_start(count, n_classes, rng)
        return self.against_first(self.with_own(super().random_start(count, n_classes, rng), own))

    def stirred(self, beta: Array, rng: np.random.Generator) -> Array:
        noise = self.effects.random_start(1, len(beta), rng)[0]
        return self.with_own(beta, self.own(beta) + 0.2 * noise)

    def tilted(self, beta: Array, rng: np.random.Generator) -> Array:
        """Change the effects."""
        return self.with_own(beta, self.effects.moved(self.own(beta), rng))

    def canonical(self, beta: Array) -> Array:
        """Choose among the betas of one model."""
        return self.shifted(beta, *self.effects.canonical(self.own(beta)))

    def shifted(self, beta: Array, own: Array, log_odds: Array) -> Array:
        """Return beta with other effects, and something added to its intercepts."""
        return self.against_first(self.with_own(beta + self.constant(log_odds), own))

    def centred(self, beta: Array) -> tuple[Array, Array]:
        return super().centred(np.array([self.canonical(x) for x in np.nan_to_num(beta)]))

    def pack(self, beta: Array) -> Array:
        """Return the flat vector's entries: each class's coefficients and then its effects."""
        own = self.effects.packed(self.own(beta))
        return self.with_own(self.against_first(beta), own)[self.free(len(beta))]

    def unpack(self, flat: Array, n_classes: int) -> Array:
        beta = np.zeros((n_classes, self.width))
        beta[self.free(n_classes)] = flat
        return beta
