"""The features that the fast E step multiplies."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common._arrays import Array
from ..common._softmax import Features
from ..measurement._family import Family
from ..membership._logit import Logit

_MOST_FEATURES = 512  # with more, the matrix that restores the implied ones costs too much


class LeanCoding:
    """The design, the answers' features and a constant, less the features that the others imply.

    For binary items that halves the E step's products.
    """

    def __init__(self, membership: Logit, measurement: Family) -> None:
        self._p = membership.width
        self._few = len(membership.covariates.weights) <= 200  # cheap even in full precision
        small = self._p + len(measurement.totals) <= _MOST_FEATURES
        implied = measurement.implied() if small else None
        self._kept: Any = slice(None) if implied is None else implied[0]
        self._expand = None if implied is None else implied[1]

    def rows(
        self, membership: Logit, measurement: Family, dtype: type
    ) -> tuple[Features, Features]:
        """Code the rows of these parts, and their distinct covariates."""
        p, weights, covariates = self._p, measurement.weights, membership.covariates
        totals = np.r_[
            covariates.x @ covariates.weights, measurement.totals[self._kept], weights.sum()
        ]

        def block(rows: slice) -> Array:
            out: Array = np.empty((len(totals), rows.stop - rows.start), dtype=dtype)
            out[:p] = membership.features(rows)
            out[p:-1] = measurement.features(rows, self._kept)
            out[-1] = 1
            return out

        return Features(block, weights, totals, dtype), covariates.features(
            float if self._few else dtype
        )

    def coefficients(self, beta: Array, natural: Array) -> Array:
        """Return what multiplies the lean features in a class's log joint, (R, S, width)."""
        if self._expand is None:
            parts = [beta, natural, np.zeros((*beta.shape[:2], 1))]
        else:
            lean = np.dot(natural.reshape(-1, natural.shape[-1]), self._expand)
            parts = [beta, lean.reshape(*beta.shape[:2], -1)]
        return np.concatenate([part.transpose(1, 0, 2) for part in parts], axis=-1)

    def sums(self, lean: Array) -> tuple[Array, Array, Array]:
        """Turn sums of the lean features (R, S, width) into those of 1, x and all features."""
        lean = lean.transpose(1, 0, 2)
        own = lean[..., self._p :]
        if self._expand is None:
            return lean[..., -1], lean[..., : self._p], own[..., :-1]
        full = np.dot(own.reshape(-1, own.shape[-1]), self._expand.T)
        return lean[..., -1], lean[..., : self._p], full.reshape(*own.shape[:2], -1)
