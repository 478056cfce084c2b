"""Indicators that are Poisson counts within a class."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ...common._arrays import Array, distinct
from ._family import Numeric

_MOST_STRATA = 32  # with more, looking the rows up beats a product
_LARGE = 300  # a count above which its log-factorial swamps float32
_POOLED_STEPS = 8  # enough for a start, and too few to reach the boundary


class Strata(NamedTuple):
    """The distinct covariates (K, U) of a batch, and which each row has."""

    z: Array
    of_row: Array

    @classmethod
    def of(cls, z: Array) -> Strata:
        first, of_row = distinct(z)
        return cls(z[:, first] if len(z) > 1 else np.ones((1, 1)), of_row)

    @property
    def is_wide(self) -> bool:
        return self.z.shape[1] > _MOST_STRATA


@dataclass(frozen=True, kw_only=True)
class Poisson(Numeric):
    """pi has the coefficients of the log-means.

    An indicator's features are its one-hot stratum, y z, and the log of y factorial.
    """

    inherited: dict[int, Strata] | None = None  # so that a resample has the sample's features

    intercept = "log_mean"

    @cached_property
    def _strata(self) -> dict[int, Strata]:
        given = self.inherited or {}
        return {
            t: given.get(t) or Strata.of(self.z[x.covariates]) for t, x in self._batches.items()
        }

    def take(self, rows: Array, weights: Array, drawn: Array | None = None) -> Poisson:
        kept = {t: Strata(x.z, x.of_row[rows]) for t, x in self._strata.items() if not x.is_wide}
        return replace(super().take(rows, weights, drawn), inherited=kept)

    def on(self, rows: Array, y: Array) -> Poisson:
        return replace(super().on(rows, y), inherited=None)

    # The density

    @property
    def _dense(self) -> list[int]:
        return [t for t, own in self._strata.items() if not own.is_wide]

    def _n_answered(self, t: int) -> int:
        return self._strata[t].z.shape[1]

    def _n_features(self, t: int) -> int:
        return sum(self._strata[t].z.shape) + 1

    def _of_counts(self, t: int, rows: Any) -> Array:
        """Return the features after the strata, (B, K + 1, rows)."""
        batch = self._batches[t]
        y = np.nan_to_num(self.y[:, rows][batch.items])[:, None]
        return np.hstack([y * self.z[:, rows][batch.covariates], special.gammaln(y + 1)])

    def _batch_features(self, t: int, rows: Any) -> Array:
        one_hot = self._strata[t].of_row[rows] == np.arange(self._n_answered(t))[:, None]
        answered = self.answered(rows)[self._batches[t].items, None]
        return np.hstack([answered & one_hot, self._of_counts(t, rows)])

    @cached_property
    def sparse_features(self) -> Any:
        parts = []
        for t in (t for t in self._places if t not in self._dense):
            (z, of_row), answered = self._strata[t], self.answered()[self._batches[t].items]
            for given, others in zip(answered, self._of_counts(t, slice(None)), strict=True):
                places, shape = (np.arange(len(given)), of_row), (len(given), z.shape[1])
                parts += [
                    sparse.csr_matrix((1.0 * given, places), shape),
                    sparse.csr_matrix(others.T),
                ]
        return sparse.hstack(parts, "csr") if parts else None

    def _log_means(self, t: int, pi: Array) -> Array:
        """Return those of each stratum, (..., B, U)."""
        theta, z = pi[..., self._batches[t].columns], self._strata[t].z
        return theta.reshape(-1, len(z)).dot(z).reshape(*theta.shape[:-1], -1)

    def _batch_natural(self, t: int, pi: Array) -> Array:
        theta = pi[..., self._batches[t].columns]
        parts = -np.exp(self._log_means(t, pi)), theta, np.full(theta[..., :1].shape, -1.0)
        return np.concatenate(parts, axis=-1)

    def log_density(self, pi: Array, rows: Any) -> Array:
        y, logs = np.nan_to_num(self.y[:, rows]), self.predictors(pi, rows)
        terms = y * logs - np.exp(logs) * self.answered(rows)
        return terms.sum(axis=1) - special.gammaln(y + 1).sum(axis=0)

    def draw(self, pi: Array, classes: Array, rng: np.random.Generator, rows: Any = None) -> Array:
        y = np.empty((len(self.indicators), len(classes)))
        for some, table in self._of_members(pi, classes, rows):
            y[:, some] = rng.poisson(np.minimum(table[: len(y)], 1e18))
        return y

    @cached_property
    def suits_float32(self) -> bool:
        return not (self.y > _LARGE).any()

    # The M step and the derivatives

    def _quadratic(
        self, pi: Array, statistics: Array, second: bool = True
    ) -> tuple[Array, list[Array]]:
        gradient, informations = np.empty(pi.shape), []
        for t, batch, sums in self._sums(statistics):
            z = self._strata[t].z
            answers, observed = sums[..., : z.shape[1]], sums[..., z.shape[1] : -1]
            expected = (answers * np.exp(self._log_means(t, pi))).reshape(-1, z.shape[1])
            gradient[..., batch.columns] = observed - expected.dot(z.T).reshape(observed.shape)
            if second:
                pairs = (z[:, None] * z).reshape(-1, z.shape[1])
                informations.append(expected.dot(pairs.T).reshape(-1, len(z), len(z)))
        return gradient, informations

    def _rises(self, step: Array) -> list[Array]:
        """Return the most that a step raises any log-mean of each indicator, batch by batch."""
        return [self._log_means(t, step).max(axis=-1) for t in self._batches]

    def m_step(self, statistics: Array, floor: float = 0, pi: Array | None = None) -> Array:
        """Take the shortened Newton step. Without covariates, that leads to the mean count."""
        assert pi is not None
        step = self._newton(*self._quadratic(pi, statistics), floor)
        return pi + self._shortened(step, self._rises(step))

    def scores(self, pi: Array, index: Any, rows: Any, dtype: type) -> Array:
        items = self._entries[0][index[1]]
        means = np.exp(self.predictors(pi, rows))[index[0], items]
        residuals = np.nan_to_num(self.y[:, rows][items] - means, copy=False)
        return self._by_covariates(residuals, index[1], rows).astype(dtype, copy=False)

    def is_stuck(self, pi: Array, statistics: Array) -> bool:
        """At a zero score, only a mean near zero can still want to grow by a notable part."""
        step = self._newton(*self._quadratic(pi[None], statistics[None]), 0)
        return any((own > 1e-3).any() for own in self._rises(step))

    # Moves

    @cached_property
    def _margins(self) -> tuple[Array, Array]:
        """Each indicator's mean and variance over all rows, kept off zero."""
        y, weights = np.nan_to_num(self.y), self.answered() * self.weights
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-100)
        means = (y * weights).sum(axis=1)
        return means + 1e-6, ((y - means[:, None]) ** 2 * weights).sum(axis=1) + 1e-6

    @cached_property
    def pooled(self) -> Array:
        pi, plain = np.zeros((1, 1, self.width)), self.smoothed(0) if self.smoothing else self
        pi[..., self._intercepts] = np.log(self._margins[0])
        pi = self.normalize(pi)
        for _ in range(_POOLED_STEPS):
            pi = plain.m_step(self._all_totals[None, None], 1e-3, pi)
        return pi[0, 0]

    def jittered(self, pi: Array, noise: Array) -> Array:
        """Move each mean by about so many of its class's own SDs."""
        sd = 1.5 / np.sqrt(1 + np.exp(pi[..., self._intercepts]))
        return pi + noise * sd[..., self._entries[0]] * self._reach

    def random_start(self, noise: Array) -> Array:
        """Scatter the log-means as a lognormal with the indicator's mean and variance would."""
        means, variances = self._margins
        sd = np.sqrt(np.log1p(variances / means**2)).clip(max=1.5)
        sd *= min(1, 2 / np.sqrt(len(sd)))
        return self.pooled + noise * sd[self._entries[0]] * self._reach

    def softened(self, pi: Array, amount: float) -> Array:
        """Mix the means, and fit their logs by least squares."""
        out = np.empty(pi.shape)
        for t, batch in self._batches.items():
            own, pooled = (np.exp(self._log_means(t, x)) for x in (pi, self.pooled))
            logs = np.log((1 - amount) * own + amount * pooled + 1e-300)
            out[:, batch.columns] = logs @ np.linalg.pinv(self._strata[t].z)
        return self.normalize(out)

    def around(self, row: int, pull: float) -> Array:
        pi = self.pooled[None].copy()
        ratios = self.y[:, row] / np.exp(self.predictors(pi, [row])[0, :, 0])
        pi[0, self._intercepts] += np.nan_to_num(np.log(pull * ratios + 1 - pull))
        return pi

    # What users see

    def _means(self, predictors: Array) -> tuple[Array, Array]:
        means = np.exp(predictors)
        return means, means

    def _variances(self, pi: Array, means: Array) -> Array:
        return means

    def _variance_jacobian(self, pi: Array, of_means: Any) -> Any:
        return of_means

    def nearest(self, means: Array, variances: Array, rows: Any) -> Array:
        return self._through(np.log(np.maximum(means, 1e-13)), rows)

    def profile(self, pi: Array) -> Array:
        """Return the roots of the means in a few strata. A count's root has an SD of about 1/2."""
        parts = []
        for t in self._batches:
            logs = self._log_means(t, pi)
            logs = logs[..., :: math.ceil(logs.shape[-1] / 8)]
            parts.append(
                (np.exp(logs / 2) / 2 / np.sqrt(logs.shape[-1])).reshape(*pi.shape[:-1], -1)
            )
        return np.concatenate(parts, axis=-1)
