"""Indicators that are normal within a class."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common._arrays import Array, stretches
from ..tied._ties import Parameter
from ._family import Numeric

# Variances as a part of the indicator's own. Sums of squares cannot resolve smaller ones.
_LEAST_VARIANCE = 5e-11
_FLOORS_A_VARIANCE = 100  # so 1e-3 in float32
_FAR = 20.0  # SDs, beyond which an answer's square is too large for float32


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """Return the rows and columns of a symmetric matrix's upper half, and each entry's place."""
    (i, j), place = np.triu_indices(size), np.empty((size, size), dtype=int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def _log_floor(floor: float) -> float:
    return np.log(max(_FLOORS_A_VARIANCE * floor, _LEAST_VARIANCE))


@dataclass(frozen=True, kw_only=True)
class Gaussian(Numeric):
    """pi has the means' coefficients and then the J log-variances, of the standardized answers.

    Indicator j's variance is block J + j. With u the standardized answer, its features are
    z z', u z and u squared.
    """

    centres: Array  # (J,)
    scales: Array  # (J,)

    intercept = "mean"

    @property
    def _log_variances(self) -> slice:
        return slice(-len(self.indicators), None)

    def _standardized(self, rows: Any, items: Any = slice(None)) -> Array:
        return (self.y[:, rows][items] - self.centres[items, None]) / self.scales[items, None]

    # The density

    def _n_features(self, t: int) -> int:
        size = len(self._batches[t].covariates)
        return size * (size + 1) // 2 + size + 1

    def _batch_features(self, t: int, rows: Any) -> Array:
        items, _, covariates = self._batches[t]
        u, z = self._standardized(rows, items), self.z[:, rows][covariates]
        gaps, (i, j, _) = np.isnan(u), _pairs(len(z))
        u[gaps] = 0
        out = np.empty((len(items), self._n_features(t), z.shape[1]))
        np.multiply(~gaps[:, None], z[i] * z[j], out=out[:, : len(i)])
        np.multiply(u[:, None], z, out=out[:, len(i) : -1])
        np.square(u, out=out[:, -1])
        return out

    def _batch_natural(self, t: int, pi: Array) -> Array:
        items, columns, covariates = self._batches[t]
        theta, log_variance = pi[..., columns], pi[..., self._log_variances][..., items, None]
        precision, (i, j, _) = np.exp(-log_variance), _pairs(len(covariates))
        of_pairs = theta[..., i] * theta[..., j] * np.where(i == j, -0.5, -1) * precision
        of_pairs[..., :1] -= log_variance / 2 + np.log(
            np.sqrt(2 * np.pi) * self.scales[items, None]
        )
        return np.concatenate([of_pairs, theta * precision, -precision / 2], axis=-1)

    def draw(self, pi: Array, classes: Array, rng: np.random.Generator, rows: Any = None) -> Array:
        y = rng.normal(size=(len(self.indicators), len(classes)))
        for some, table in self._of_members(pi, classes, rows):
            means, variances = np.split(table, 2)
            y[:, some] = means + np.sqrt(variances) * y[:, some]
        return y

    @cached_property
    def suits_float32(self) -> bool:
        with np.errstate(invalid="ignore"):
            limits = zip(self.y, self.centres, self.scales, strict=True)
            return not any((np.abs(y - centre) > _FAR * sd).any() for y, centre, sd in limits)

    # The M step and the derivatives

    def _quadratic(
        self, pi: Array, statistics: Array, second: bool = True
    ) -> tuple[Array, list[Array]]:
        """Leave out the information between a mean and its variance."""
        gradient, informations = np.empty(pi.shape), {}
        precision = np.exp(-pi[..., self._log_variances])
        answers, squares = np.empty(precision.shape), np.empty(precision.shape)
        for t, (items, columns, covariates), sums in self._sums(statistics):
            size, theta, own = len(covariates), pi[..., columns], precision[..., items, None]
            gram, cross = sums[..., _pairs(size)[2]], sums[..., -size - 1 : -1]
            residual = cross - (gram * theta[..., None, :]).sum(axis=-1)
            answers[..., items] = sums[..., 0]
            squares[..., items] = sums[..., -1] - (theta * (cross + residual)).sum(axis=-1)
            gradient[..., columns] = residual * own
            informations[t] = (gram * own[..., None]).reshape(-1, size, size)
        squares = np.maximum(squares, 0.5 * _LEAST_VARIANCE * answers) * precision
        gradient[..., self._log_variances] = (squares - answers) / 2
        return gradient, [
            informations[t]
            if t in informations
            else squares[..., self._items_of(t)].reshape(-1, 1, 1) / 2
            for t in range(len(self.layout.batches))
        ]

    def _items_of(self, t: int) -> Array:
        """Return the indicators of a batch of variances."""
        return np.subtract(self.layout.batches[t], len(self.indicators))

    def m_step(self, statistics: Array, floor: float = 0, pi: Array | None = None) -> Array:
        """Update the means by least squares, and then the variances about them.

        Newton's step is exact for the first, and so is the shortened one for the second unless the
        user constrains them.
        """
        assert pi is not None
        step = self._newton(*self._quadratic(pi, statistics), floor)
        step[..., self._log_variances] = 0
        pi = pi + step
        step = self._newton(*self._quadratic(pi, statistics), floor)
        step[..., : len(self._reach)] = 0
        batches = range(len(self.layout.batches))
        growth = [-step[..., self.layout.batch_columns(t)[:, 0]] for t in batches]
        return self._floored(pi + self._shortened(step, growth), floor)

    def information(self, pi: Array, statistics: Array, index: Any) -> Array:
        """Add that between a mean and its variance, which is the mean's gradient."""
        out, place = super().information(pi, statistics, index), np.full(pi.shape, -1)
        place[index] = np.arange(len(out))
        of_mean, of_variance = place[:, : len(self._reach)], place[:, self._log_variances]
        of_variance = of_variance[:, self._entries[0]]
        both = (of_mean >= 0) & (of_variance >= 0)
        cross = self._quadratic(pi[None], statistics[None])[0][0, :, : len(self._reach)][both]
        out[of_mean[both], of_variance[both]] = out[of_variance[both], of_mean[both]] = cross
        return out

    def scores(self, pi: Array, index: Any, rows: Any, dtype: type) -> Array:
        u, predictors = self._standardized(rows), self.predictors(pi, rows)
        given, precision = ~np.isnan(u), np.exp(-pi[:, self._log_variances, None])
        u[~given], n_items = 0, len(u)
        source = np.r_[self._entries[0], n_items : 2 * n_items]  # each column's row in `both`
        out: Array = np.empty((len(index[0]), u.shape[1]), dtype)
        both: Array = np.empty((2 * n_items, u.shape[1]), dtype)
        for own in stretches(index[0]):
            r = index[0][own.start]
            residuals = ((u - predictors[r]) * given).astype(dtype, copy=False)
            np.multiply(residuals, precision[r].astype(dtype), out=both[:n_items])
            residuals *= both[:n_items]
            residuals -= given
            np.multiply(residuals, 0.5, out=both[n_items:])
            both.take(source[index[1][own]], axis=0, out=out[own], mode="clip")
        return self._by_covariates(out, index[1], rows)

    # The boundary

    def _floored(self, pi: Array, floor: float) -> Array:
        own = pi[..., self._log_variances]
        np.maximum(own, _log_floor(floor), out=own)
        return pi

    def normalize(self, pi: Array, floor: float = 0) -> Array:
        return self._floored(super().normalize(pi), floor)

    @property
    def can_collapse(self) -> bool:
        return True

    def collapsed(self, pi: Array, floor: float, statistics: Array | None = None) -> Array:
        low = pi[..., self._log_variances] < _log_floor(floor) + np.log(2)
        low = low if statistics is None else low & ~self.unanswered(pi, statistics).T
        return np.moveaxis(low.any(axis=-2), -1, 0)

    def narrow(self, pi: Array, statistics: Array | None = None) -> Array:
        """Let m answers show a variance down to 10^((1 - m) / 2) of the classes' geometric mean.

        A prior bounds the likelihood, and needs no such rule.
        """
        logs = pi[:, self._log_variances]
        if statistics is None or self.smoothing:
            return (logs < logs.max(axis=0) - np.log(10) / 2).T & (not self.smoothing)
        answers = self._answers(statistics) + 1e-100
        typical = (answers * logs).sum(axis=0) / answers.sum(axis=0)
        below = logs - typical < np.log(10) * (1 - np.maximum(answers, 2)) / 2
        return below.T & ~self.unanswered(pi, statistics)

    def _evidence(self, pi: Array, statistics: Array) -> list[Array]:
        """Count answers, whatever a class's variance: no mean here has a boundary to reach."""
        unit = pi.copy()
        unit[:, self._log_variances], answers = 0, self._answers(statistics)
        of_means = self._quadratic(unit[None], statistics[None])[1]
        return [
            own if t in self._batches else answers[:, self._items_of(t)].reshape(own.shape)
            for t, own in enumerate(of_means)
        ]

    def _full_information(self, pi: Array) -> Array:
        precision = np.exp(-pi[:, self._log_variances])
        return self._total * np.hstack([precision[:, self._entries[0]], np.ones(precision.shape)])

    # Moves

    @cached_property
    def pooled(self) -> Array:
        start = self.normalize(np.zeros((1, 1, self.width)))
        return self.smoothed(0).m_step(self.totals[None, None], 0, start)[0, 0]

    def jittered(self, pi: Array, noise: Array) -> Array:
        """Move each mean by so many of its class's own SDs."""
        sd = np.exp(pi[..., self._log_variances] / 2)
        reach = sd[..., self._entries[0]] * self._reach
        return pi + noise * np.concatenate([reach, np.full(sd.shape, 0.5)], axis=-1)

    def random_start(self, noise: Array) -> Array:
        """With many indicators, widely scattered classes would leave all rows to one of them."""
        return self.jittered(self.pooled, noise * min(1, 2 / np.sqrt(len(self.indicators))))

    def softened(self, pi: Array, amount: float) -> Array:
        """Widen the classes in place: a narrow one would lose its members if it moved."""
        out, own = pi.copy(), self._log_variances
        out[:, own] += amount * (self.pooled[own] - pi[:, own])
        return self.normalize(out)

    def around(self, row: int, pull: float) -> Array:
        pi = self.pooled[None].copy()
        residuals = (self._standardized([row]) - self.predictors(pi, [row])[0])[:, 0]
        pi[0, self._intercepts] += np.sqrt(pull) * np.nan_to_num(residuals)
        pi[0, self._log_variances] += np.log(1 - pull) * ~np.isnan(residuals)
        return pi

    # What users see

    def _means(self, predictors: Array) -> tuple[Array, Array]:
        scales = self.scales[:, None]
        return self.centres[:, None] + scales * predictors, np.broadcast_to(
            scales, predictors.shape
        )

    def _variances(self, pi: Array, means: Array) -> Array:
        variances = np.exp(pi[:, self._log_variances]) * self.scales**2
        return np.broadcast_to(variances[..., None], means.shape)

    def _variance_jacobian(self, pi: Array, of_means: Any) -> Any:
        values = (np.exp(pi[:, self._log_variances]) * self.scales**2).ravel()
        columns = np.arange(pi.size).reshape(pi.shape)[:, self._log_variances].ravel()
        return sparse.csr_matrix((values, (np.arange(len(values)), columns)), of_means.shape)

    def nearest(self, means: Array, variances: Array, rows: Any) -> Array:
        pi = self._through((means - self.centres[:, None]) / self.scales[:, None], rows)
        pi[:, self._log_variances] = np.log(variances[..., 0] / self.scales**2)
        return pi

    def profile(self, pi: Array) -> Array:
        """Measure the means by the SDs within the classes, which an outlier does not inflate."""
        logs = pi[..., self._log_variances]
        within = np.exp(logs.mean(axis=-2, keepdims=True) / 2)[..., self._entries[0]]
        return np.concatenate([pi[..., : len(self._reach)] / within / 4, logs / 6], axis=-1)

    def _unit(self, parameter: Parameter) -> tuple[float, float]:
        term = parameter.term
        j = term.items[0] % len(self.indicators)
        if term.kind == "variance":
            return 1.0, 2 * np.log(self.scales[j])
        return self.scales[j], 0.0 if term.column else self.centres[j]
