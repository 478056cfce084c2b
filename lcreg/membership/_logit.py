"""The multinomial logit of class membership, as a part of the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common._arrays import Array, distinct, log_softmax, softmax
from ..common._softmax import StackRows, softmax_sums
from . import _updates
from ._constraints import CoefLimits, CoefSpace
from ._covariates import Covariates
from ._prior import SlopePrior

MONOTONE_RULES = ("nested", "em-mm")
NEWTON_RULES = ("em-newton", "em-newton-q1")  # they can fall: a step size, and no acceleration
_MODERATE = 3.0  # a whitened coefficient that leaves every class some rows


class ExpectedSums(NamedTuple):
    """What an E step tells the update of beta."""

    moments: Array  # (S, R, P): s_bar' X
    fitted: Array  # (S, R, P): nu' X
    refreshed: Callable[[Array], Array] | None = None  # the moments at another beta
    s_bar: Callable[[], Array] | None = None  # (R, S, n)


@dataclass(frozen=True)
class Logit:
    """nu_r(x) = softmax(x' beta_r), for rows that point into the distinct `covariates`.

    beta is (..., R, P), on the whitened design, and zero for the first class.
    """

    covariates: Covariates
    group: Array  # (n,): each row's column in `covariates.x`
    weights: Array  # (n,)
    coef_sd: float | None = None
    limits: CoefLimits | None = None

    # The rows

    @classmethod
    def whitened(cls, exog: Array, weights: Array, coef_sd: float | None = None) -> Logit:
        """Build from a design (n, P) of full rank."""
        first, group = distinct(exog.T)
        covariates = Covariates.whiten(exog[first], np.bincount(group, weights))
        return cls(covariates, group, weights, coef_sd)

    @classmethod
    def as_given(cls, exog: Array) -> Logit:
        """Take any rows as they are, so that beta is the user's: to predict, not to fit."""
        n, p = exog.shape
        covariates = Covariates(exog.T, np.ones(n), np.eye(p), np.zeros(p), np.zeros(p))
        return cls(covariates, np.arange(n), covariates.weights)

    def take(self, rows: Array, weights: Array) -> Logit:
        """Return some rows, among which each distinct row's weight is shared out anew."""
        return replace(self, group=self.group[rows], weights=weights)

    def reweighted(self, weights: Array) -> Logit:
        """Keep the rows of positive weight. beta carries over: the basis is the same."""
        rows = np.flatnonzero(weights > 0)
        used, group = np.unique(self.group[rows], return_inverse=True)
        covariates = self.covariates.take(used, np.bincount(group, weights[rows]))
        return Logit(covariates, group, weights[rows], self.coef_sd, self.limits)

    @property
    def row_keys(self) -> list[Array]:
        """The columns in which rows with the same class probabilities agree."""
        return [self.group]

    def features(self, rows: Any) -> Array:
        """Return x, (P, rows)."""
        return self.covariates.x.take(self.group[rows], axis=1)

    def by_row(self) -> Covariates:
        """Return the covariates with a column for each row."""
        return self.covariates.take(self.group, self.weights)

    @cached_property
    def width(self) -> int:
        """The coefficients of a class, P."""
        return len(self.covariates.x)

    @property
    def plain(self) -> Logit:
        """The logit of the covariates alone, whose columns come first in any beta."""
        return self

    @property
    def varies(self) -> bool:
        """Whether the rows differ in their covariates."""
        return len(self.covariates.weights) > 1

    @property
    def has_closed_form(self) -> bool:
        """Whether the M step needs no rule."""
        return self.covariates.x.size == 1 and self.limits is None

    @cached_property
    def prior(self) -> SlopePrior:
        return SlopePrior(self.covariates, self.coef_sd)

    # Constraints

    @cached_property
    def space(self) -> CoefSpace | None:
        """The betas that the `limits` allow."""
        return CoefSpace(self.limits, self.covariates.basis) if self.limits else None

    def n_params(self, n_classes: int) -> int:
        return int(self.free(n_classes).sum()) - (len(self.limits.values) if self.limits else 0)

    def allowed(self, beta: Array) -> Array:
        """Return the nearest beta that obeys them."""
        return self.against_first(self.space.nearest(beta)) if self.space else beta

    def bounded_step(self, beta: Array, moments: Array, fitted: Array) -> Array:
        """Take Böhning's step for a stack's covariates, within them. They may tie its classes."""
        assert self.space is not None
        n, gram = beta.shape[1], self.covariates.gram(np.ones(len(self.covariates.weights)))
        bound = np.kron(np.eye(n) - 1 / n, gram / 2 + self.prior.precision)
        return beta + self.space.step(self.gradient(beta, moments, fitted), bound)

    # The class probabilities

    def probs(self, beta: Array) -> Array:
        """Return nu (R, ..., G) for the distinct rows."""
        return softmax(np.moveaxis(beta, -2, 0) @ self.covariates.x, axis=0)

    def typical(self, beta: Array) -> Array:
        """Return the beta whose covariates alone give `probs`."""
        return beta

    def population_shares(self, beta: Array) -> Array:
        """Return the shares that are reported."""
        return self.shares(beta)

    def population_probs(self, beta: Array) -> Array:
        """Return the rows' nu (R, n), of which those are the means."""
        return self.probs(beta)[:, self.group]

    def drawn_probs(self, beta: Array, rng: np.random.Generator) -> Array:
        """Return the rows' nu (n, R) in a new sample."""
        return self.probs(beta).T[self.group]

    def log_probs(self, beta: Array, rows: Any) -> Array:
        """Return log nu (R, ..., rows)."""
        return log_softmax(np.moveaxis(beta, -2, 0) @ self.features(rows), axis=0)

    def shares(self, beta: Array) -> Array:
        """Average nu over the rows, (R,)."""
        return self.probs(beta) @ self.covariates.weights / self.covariates.weights.sum()

    def normalizer(self, beta: Array, rows: StackRows | None = None) -> tuple[Array, Array]:
        """Sum over the rows the log of nu's denominator (S,), and nu times x (S, R, P)."""
        total, fitted = softmax_sums(rows or self.covariates.features(float), beta.swapaxes(0, 1))
        return total, fitted.swapaxes(0, 1)

    # The M step and the derivatives

    def m_step(
        self,
        rule: str,
        beta: Array,
        expected: ExpectedSums,
        step_size: float = 1,
        dtype: type = float,
    ) -> Array:
        """Update a stack's beta by one of the rules."""
        covariates, classes = self.covariates, beta.shape[1]
        if self.has_closed_form:
            return _updates.closed_form(covariates, expected.moments)
        if classes == 1:
            return beta.copy()
        if self.space:
            return self.bounded_step(beta, expected.moments, self.normalizer(beta)[1])
        if rule == "nested":
            moments = expected.refreshed or (lambda _: expected.moments)
            return _updates.nested(covariates, self.prior, beta, moments, dtype)
        gradient = self.gradient(beta, expected.moments, expected.fitted)
        if rule == "em-mm":
            return _updates.bohning(covariates, self.prior, beta, gradient)
        assert rule in NEWTON_RULES
        information = self.information(beta) + self.prior.information(classes)
        if rule == "em-newton":  # Bandeen-Roche: on the llf itself, not on Q1
            assert expected.s_bar is not None
            information -= self.by_row().covariance_sum(expected.s_bar()[1:])
        return _updates.newton(beta, gradient, information, step_size)

    def gradient(self, beta: Array, moments: Array, fitted: Array) -> Array:
        """Return the gradient of Q1, and so of the objective, in every class's coefficients."""
        out = moments - fitted + self.prior.gradient(beta) if self.coef_sd else moments - fitted
        return self.space.along(out) if self.space else out

    def information(self, beta: Array, classes: Any = slice(1, None)) -> Array:
        """Return minus the Hessian of Q1 in some classes' coefficients, for a stack."""
        return self.covariates.covariance_sum(self.probs(beta)[classes])

    def free(self, n_classes: int, reference: int = 0, near: Array | None = None) -> Array:
        """Mark the free coefficients (R, P): those of all classes but one."""
        return np.repeat(np.arange(n_classes)[:, None] != reference, self.width, axis=1)

    # Acceleration

    def encode(self, beta: Array) -> Array:
        """Return coordinates whose complete-data information is at most 4 for each member."""
        return 0.5 * beta

    def decode(self, code: Array) -> Array:
        return self.allowed(2 * self.against_first(code))

    def slow_steps(self, beta: Array) -> Callable[[Array], Array] | None:
        """Return the product with what a stack's variance has beyond the complete data's."""
        return None

    def class_sizes(self, members: Array, fitted: Array) -> Array:
        """Add the classes' sizes under s_bar and under nu, which bounds the gradient, (S, R)."""
        if not self.covariates.has_constant:
            return 2 * members
        return members + np.dot(fitted, self.covariates.intercept)

    # Starts and labels

    def against_first(self, beta: Array) -> Array:
        return beta - beta[..., :1, :]

    def random_start(self, count: int, n_classes: int, rng: np.random.Generator) -> Array:
        """Return zeros, which reach the maximum more often than random values do."""
        return np.zeros((count, n_classes, self.width))

    def stirred(self, beta: Array, rng: np.random.Generator) -> Array:
        """Return beta off any saddle of its own."""
        return beta

    def constant(self, log_odds: Any) -> Array:
        """Return the coefficients (..., P) that give every row these log-odds (...)."""
        return np.multiply.outer(log_odds, self.covariates.intercept)

    def centred(self, beta: Array) -> tuple[Array, Array]:
        """Return beta with no class as the reference, and the classes' mean log-odds."""
        beta = beta - beta.mean(axis=-2, keepdims=True)
        return beta, beta @ self.covariates.intercept

    def moderated(self, beta: Array, shares: Array, shrink: bool) -> Array:
        """Centre beta on the classes' shares and, with `shrink`, draw in what is extreme."""
        plain = self.constant(np.log(shares))
        away = beta - plain
        away -= np.median(away, axis=0)
        if shrink:
            away *= _MODERATE / np.abs(away).max(initial=_MODERATE)
        return plain + away

    def tilted(self, beta: Array, rng: np.random.Generator) -> Array:
        """Make membership depend steeply on the covariates, as over-fitted maxima often do."""
        if rng.random() < 0.3:
            return beta * rng.uniform(2, 5)
        slope = rng.normal(size=self.width)
        slope -= self.constant(slope @ self.covariates.intercept)
        slope *= np.exp(rng.uniform(0.5, 3.5)) / max(np.linalg.norm(slope), 1e-9)
        pivot = self.covariates.x[:, rng.integers(len(self.covariates.weights))]
        beta = beta.copy()
        beta[rng.integers(len(beta))] += slope - self.constant(slope @ pivot)
        return beta

    def spliced(self, beta: Array, other: Array, rows: Array) -> Array:
        """Return a beta that is like `other` in the marked rows, and stays the same elsewhere."""
        weights, gram = self.covariates.weights, self.covariates.gram
        part = np.bincount(self.group, self.weights * rows, len(weights)) / weights
        share = np.linalg.lstsq(gram(np.ones(len(weights))), gram(part), 1e-12)[0]
        return self.against_first(beta + (other - beta) @ share.T)

    # The user's scale

    def whiten(self, coefs: Array) -> Array:
        """Return beta for coefficients (R, P) of the user's design."""
        return np.linalg.solve(self.covariates.basis, self.against_first(coefs).T).T

    def unwhiten(self, beta: Array) -> Array:
        return beta @ self.covariates.basis.T

    def pack(self, beta: Array) -> Array:
        """Return the flat vector's entries: the coefficients of classes 2..R, class by class."""
        return self.against_first(beta)[1:].ravel()

    def unpack(self, flat: Array, n_classes: int) -> Array:
        return np.vstack([np.zeros(self.width), flat.reshape(n_classes - 1, self.width)])
