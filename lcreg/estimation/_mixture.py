"""The model on its rows: P(class | covariates) times P(answers | class), summed over classes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from ..common._arrays import Array, distinct, row_blocks
from ..common._softmax import StackRows
from ..measurement._family import Family
from ..membership._logit import Logit
from ._lean import LeanCoding
from ._params import Coordinates, Params

_HEAVY_ROWS = 40_000  # times runs; from here on, NumPy frees the GIL long enough for threads
_COUNTS_A_ROW = 100  # above this, it is quicker to draw counts than respondents


class Mixture:
    """The two parts, on the same weighted rows. Only this class puts their parameters together.

    `known` has each row's class, or -1. A known row's likelihood is that class's term alone.
    """

    def __init__(self, membership: Logit, measurement: Family, known: Array | None = None) -> None:
        self.membership, self.measurement, self.known = membership, measurement, known
        self.weights = measurement.weights
        self.n_rows, self.total = len(self.weights), float(self.weights.sum())
        self.has_prior = bool(membership.coef_sd or measurement.smoothing)
        self.is_restricted = bool(membership.limits or measurement.restricted.any())
        self._fast_rows: dict[type, tuple[StackRows, StackRows]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.membership, self.measurement, self.known)  # without the features

    def with_priors(self, smoothing: float = 0, coef_sd: float | None = None) -> Mixture:
        """Return the model whose objective adds the logs of these priors to the llf."""
        if (smoothing, coef_sd) == (self.measurement.smoothing, self.membership.coef_sd):
            return self
        membership = replace(self.membership, coef_sd=coef_sd)
        return type(self)(membership, self.measurement.smoothed(smoothing), self.known)

    def log_prior(self, params: Params) -> Array:
        """Return the priors' log density, less its constant."""
        return self.membership.prior.log_density(params.beta) + self.measurement.log_prior(
            params.pi
        )

    # Known classes

    def named(self, n_classes: int) -> Array:
        """Mark the classes that have known rows, and so cannot trade places."""
        if self.known is None:
            return np.zeros(n_classes, dtype=bool)
        return np.isin(np.arange(n_classes), self.known)

    def rule_out(self, log_joint: Array, rows: Any) -> Array:
        """Leave each known row only its own class, in place in (R, ..., rows)."""
        if self.known is not None:
            known = self.known[rows]
            for r, own in enumerate(log_joint):
                own += np.where((known < 0) | (known == r), 0, -np.inf)
        return log_joint

    def aligned(self, params: Params) -> Params:
        """Renumber the classes so that the known rows are likeliest."""
        if self.known is None:
            return params
        coefs = np.hstack([params.beta, self.measurement.natural(params.pi)])
        sums = self._known_sums[:, 1:]
        classes, order = np.arange(len(coefs)), np.full(len(coefs), -1)
        gains = np.nan_to_num(sums[: len(coefs)] @ coefs.T)
        places, chosen = linear_sum_assignment(gains, maximize=True)
        if gains[places, chosen].sum() <= np.trace(gains):
            return params
        order[places] = chosen
        order[order < 0] = np.setdiff1d(classes, chosen)
        moved = self.relabelled(params, order)
        return self.allowed(moved) if self.names_classes else moved

    @cached_property
    def _known_sums(self) -> Array:
        """The features of each class's known rows, summed."""
        assert self.known is not None
        classes = np.arange(self.known.max() + 1)[:, None]
        parts = [
            ((self.known[rows] == classes) * self.weights[rows]) @ features.T
            for rows, features in self.feature_blocks()
        ]
        if (wide := self.measurement.sparse_features) is None:
            return np.sum(parts, axis=0)
        return np.hstack([np.sum(parts, axis=0), ((self.known == classes) * self.weights) @ wide])

    # Restrictions

    @property
    def names_classes(self) -> bool:
        """Whether the user's constraints may tell the classes apart."""
        return self.membership.limits is not None or self.measurement.names_classes

    def allowed(self, params: Params, floor: float = 0) -> Params:
        """Return the nearest parameters that obey the restrictions, `floor` off the boundary."""
        return Params(
            self.membership.allowed(params.beta), self.measurement.normalize(params.pi, floor)
        )

    def generic(self, n_classes: int) -> Params:
        """Return allowed parameters at which nothing holds by chance."""
        rng, logit = np.random.default_rng(0), self.membership
        beta = logit.against_first(rng.normal(size=(n_classes, logit.width)) / np.sqrt(logit.width))
        pi = self.measurement.generic(rng.normal(size=(n_classes, self.measurement.width)))
        return Params(logit.allowed(beta), pi)

    def is_symmetric(self, order: Array) -> bool:
        """Say whether the constraints mean the same with the classes in this order."""
        params, family = self.generic(len(order)), self.measurement
        moved = self.relabelled(params, order)
        same_profiles = np.allclose(family.profile(params.pi)[order], family.profile(moved.pi))
        return same_profiles and all(map(np.allclose, moved, self.allowed(moved)))

    def _ordered(self, params: Params, cost: Array) -> Params:
        """Put the classes in the order of least `cost` (places, classes) that constraints allow."""
        order = linear_sum_assignment(cost)[1]
        if self.names_classes and not self.is_symmetric(order):
            order = places = np.arange(len(cost))
            for a, b in [*combinations(places, 2)] * len(places):
                swapped = order.copy()
                swapped[[a, b]] = order[[b, a]]
                if cost[places, swapped].sum() < cost[places, order].sum():
                    order = swapped if self.is_symmetric(swapped) else order
        return self.relabelled(params, order)

    # Other rows

    @property
    def row_keys(self) -> list[Array]:
        """The columns in which equal rows agree."""
        known, family = [] if self.known is None else [self.known], self.measurement
        return [*self.membership.row_keys, *family.y, *family.covariate_keys, *known]

    def _on(self, rows: Array, membership: Logit, measurement: Family) -> Mixture:
        return type(self)(membership, measurement, None if self.known is None else self.known[rows])

    def take(self, rows: Array, weights: Array, drawn: Array | None = None) -> Mixture:
        """Share each covariate row's weight out among some rows, perhaps with `drawn` answers."""
        membership = self.membership.take(rows, weights)
        return self._on(rows, membership, self.measurement.take(rows, weights, drawn))

    def collapsed(self) -> Mixture:
        """Merge equal rows, adding their weights."""
        group = self.membership.group
        first, row = distinct(self.row_keys)
        order = np.argsort(group[first], kind="stable")  # passes then read x in sequence
        return self.take(first[order], np.bincount(row, self.weights)[order])

    def reweighted(self, weights: Array) -> Mixture:
        """Keep the rows of positive weight. Parameters carry over."""
        rows = np.flatnonzero(weights > 0)
        membership = self.membership.reweighted(weights)
        return self._on(rows, membership, self.measurement.take(rows, weights[rows]))

    def subsample(self, size: int, rng: np.random.Generator) -> Mixture:
        """Draw about so many rows at random. An outlier, which moves the modes, gets its share."""
        shares = self.weights / self.total
        drawn = rng.multinomial(size, shares)
        return self.reweighted(np.where(self.measurement.outlying, size * shares, drawn))

    def coarse(self) -> Mixture:
        """Return a like model that is quicker to search, or this one."""
        if (family := self.measurement.coarse()) is self.measurement:
            return self
        return type(self)(self.membership, family, self.known).collapsed()

    def redrawn(self, params: Params, rng: np.random.Generator) -> Mixture:
        """Draw new answers for every respondent, keeping the covariates and the gaps.

        A row whose class was known has its new class known.
        """
        nu = self.membership.drawn_probs(params.beta, rng)
        respondents = np.rint(self.weights).astype(np.int64)
        if self.total > _COUNTS_A_ROW * self.n_rows:
            split = rng.multinomial(respondents, nu)
            rows, classes = np.nonzero(split)
            source, y, counts = self.measurement.draw_counts(
                params.pi, classes, split[rows, classes], rng, rows
            )
            rows, classes = rows[source], classes[source]
        else:
            rows = np.repeat(np.arange(self.n_rows), respondents)
            classes = draw_classes(nu[rows], rng)
            y, counts = self.measurement.draw(params.pi, classes, rng, rows), np.ones(len(rows))
        drawn = self.take(rows, counts.astype(float), y)
        if drawn.known is not None:
            drawn.known = np.where(drawn.known < 0, -1, classes)
        return drawn.collapsed()

    # The parameters

    def n_params(self, n_classes: int) -> int:
        return self.membership.n_params(n_classes) + self.measurement.n_params(n_classes)

    def coordinates(
        self, n_classes: int, near: Params | None = None, reference: int = 0
    ) -> Coordinates:
        """Choose free parameters: the flat vector's, or those best conditioned `near` others."""
        beta, pi = near or (None, None)
        of_beta = self.membership.free(n_classes, reference, beta)
        return Coordinates.marked(Params(of_beta, self.measurement.free(n_classes, pi)))

    def pack(self, params: Params) -> Array:
        """Return the flat vector."""
        return np.concatenate([self.membership.pack(params.beta), self.measurement.pack(params.pi)])

    def unpack(self, flat: Array, n_classes: int) -> Params:
        of_beta, of_pi = np.split(flat, [self.membership.free(n_classes).sum()])
        beta = self.membership.unpack(of_beta, n_classes)
        return Params(beta, self.measurement.unpack(of_pi, n_classes))

    def flat_jacobian(self, params: Params) -> Any:
        """Differentiate the flat vector by all of beta and then all of log pi, raveled; sparse."""
        owner, column = np.nonzero(self.membership.free(params.n_classes))
        identity = sparse.identity(params.beta.size, format="csr")
        of_beta = identity[owner * self.membership.width + column] - identity[column]
        return sparse.csr_array(
            sparse.block_diag([of_beta, self.measurement.pack_jacobian(params.pi)])
        )

    def to_flat(self, derivative: Array, n_classes: int) -> Array:
        """Carry a derivative's first axis from `coordinates` to the flat vector."""
        if not self.is_restricted:
            return derivative
        of_beta, of_pi = np.split(derivative, [self.membership.free(n_classes).sum()])
        jacobian = sparse.csr_matrix(self.measurement.unpack_jacobian(n_classes))
        free = np.flatnonzero(self.measurement.free(n_classes))
        return np.concatenate([of_beta, jacobian[free].T @ of_pi])

    def whiten(self, estimates: Params) -> Params:
        """Return parameters for estimates on the user's scale."""
        return Params(self.membership.whiten(estimates.beta), estimates.pi)

    def unwhiten(self, params: Params) -> Params:
        return Params(self.membership.unwhiten(params.beta), params.pi)

    def relabelled(self, params: Params, order: Any = slice(None)) -> Params:
        """Put the classes in another order, with the first as the reference."""
        beta, pi = params.take(order)
        return Params(self.membership.against_first(beta), pi)

    def by_falling_share(self, params: Params) -> Params:
        """Sort the classes. Those that known rows or constraints tell apart keep their numbers."""
        shares, ties = (
            self.membership.population_shares(params.beta),
            np.round(params.pi.T[::-1], 6),
        )
        ranked, order = np.lexsort([*-ties, -np.round(shares, 8)]), np.arange(len(shares))
        named = self.named(len(shares))
        order[~named] = ranked[~named[ranked]]
        cost = (np.arange(len(order))[:, None] - np.argsort(order)) ** 2.0
        cost[named, named] = -1e9
        return self._ordered(params, cost)

    def matched(self, params: Params, original: Params) -> Params:
        """Order a refit's classes as the original's. Those with known rows are in place already."""
        distance = self.distances(original.pi, params.pi)
        named = self.named(params.n_classes)
        distance[named, named] = -1e9
        return self._ordered(params, distance)

    def distances(self, pi: Array, other: Array) -> Array:
        """Return the squared distance of each class from each of the `other`."""
        profile = self.measurement.profile
        return ((profile(pi)[:, None] - profile(other)) ** 2).sum(axis=2)

    def widened(self, params: Params) -> Params:
        """Take over parameters whose beta has fewer columns, with zeros for the others."""
        more = self.membership.width - params.beta.shape[1]
        return Params(np.pad(params.beta, ((0, 0), (0, more))), params.pi)

    def softened(self, params: Params, amount: float) -> Params:
        """Pull pi toward the pooled fit, off the boundary."""
        return Params(params.beta, self.measurement.softened(params.pi, amount))

    def encode(self, params: Params) -> Array:
        """Return one array (..., R, P + C), in the coordinates in which runs are accelerated."""
        codes = self.membership.encode(params.beta), self.measurement.encode(params.pi)
        return np.concatenate(codes, axis=-1)

    def split(self, code: Array) -> Params:
        """View each part's share of such an array."""
        p = self.membership.width
        return Params(code[..., :p], code[..., p:])

    def decode(self, code: Array, floor: float) -> Params:
        """Invert `encode`, keeping pi `floor` off the boundary."""
        beta, pi = self.split(code)
        return Params(self.membership.decode(beta), self.measurement.decode(pi, floor))

    # For speed

    @property
    def is_one_product(self) -> bool:
        """Whether the fast E step serves. It cannot rule a class out, or read sparse features."""
        return self.known is None and self.measurement.sparse_features is None

    @property
    def can_bundle(self) -> bool:
        """Whether samples like this one can share a stack, as only the fast E step's can."""
        return self.is_one_product

    @property
    def logits_a_class(self) -> int:
        """The numbers that a run holds at once for each class."""
        return len(self.membership.covariates.weights) + self._sparse_numbers

    @property
    def _sparse_numbers(self) -> int:
        wide = self.measurement.sparse_features
        return 0 if wide is None else 2 * sum(wide.shape)

    def hessian_work(self, k: int) -> float:
        """Count the multiplications of a Hessian in k parameters."""
        return k**2 * (self.n_rows + k)

    def task_kind(self, n_starts: int) -> str:
        """Say whether a fit to these rows is a "heavy" or a "light" task for `spread`."""
        return "heavy" if self.n_rows * max(n_starts, 4) > _HEAVY_ROWS else "light"

    def feature_blocks(self) -> Iterable[tuple[slice, Array]]:
        """Walk over a constant, x and the answers' features. A single block is kept."""
        slices = row_blocks(self.n_rows, self.membership.width + len(self.measurement.totals))
        if len(slices) == 1:
            return [(slices[0], self._all_features)]
        return ((rows, self.features(rows)) for rows in slices)

    def features(self, rows: Any) -> Array:
        """Return them for some rows."""
        x = self.membership.features(rows)
        return np.concatenate([np.ones((1, x.shape[1])), x, self.measurement.features(rows)])

    @cached_property
    def _all_features(self) -> Array:
        return self.features(slice(None))

    @cached_property
    def coding(self) -> LeanCoding:
        """The coding of the features that the fast E step reads."""
        return LeanCoding(self.membership, self.measurement)

    def fast_rows(self, dtype: type) -> tuple[StackRows, StackRows]:
        """Return the lean features and the covariates, as the fast E step reads them."""
        if dtype not in self._fast_rows:
            self._fast_rows[dtype] = self.coding.rows(self.membership, self.measurement, dtype)
        return self._fast_rows[dtype]

    def runs_by_sample(self) -> list[slice]:
        """Say which runs of a stack read the same rows."""
        return [slice(None)]

    def memberships(self) -> list[tuple[Logit, slice]]:
        """Say which runs of a stack read which covariates."""
        return [(self.membership, slice(None))]

    def for_runs(self, runs: Array) -> Mixture:
        """Return the model for some of a stack's runs."""
        return self

    def of_run(self, run: Any) -> Mixture:
        """Return that of one run, which any method can read."""
        return self


def draw_classes(nu: Array, rng: np.random.Generator) -> Array:
    """Draw a class for each row of class probabilities (n, R)."""
    return (rng.random((len(nu), 1)) >= nu.cumsum(axis=1)[:, :-1]).sum(axis=1)
