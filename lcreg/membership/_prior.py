"""The optional normal prior on the slopes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common._arrays import Array
from ._covariates import Covariates


class SlopePrior:
    """Each class's slopes scatter about the mean over the classes, so no class is singled out.

    Without an `sd` it is flat, and false.
    """

    def __init__(self, covariates: Covariates, sd: float | None) -> None:
        to_slopes = covariates.spans[:, None] * covariates.basis / (sd or np.inf)
        self.sd = sd
        self.precision = to_slopes.T @ to_slopes  # of one class's whitened coefficients

    def __bool__(self) -> bool:
        return bool(self.sd)

    def log_density(self, beta: Array) -> Array:
        """Return the log density at (..., R, P), less its constant."""
        return 0.5 * (self.gradient(beta) * beta).sum(axis=(-2, -1))

    def gradient(self, beta: Array) -> Array:
        return (beta.mean(axis=-2, keepdims=True) - beta) @ self.precision

    def information_at(self, n_classes: int, index: tuple[Array, ...]) -> Array:
        """Return minus its Hessian in the entries that (classes, columns) pick."""
        (classes, columns), centring = index, np.eye(n_classes) - 1 / n_classes
        return centring[np.ix_(classes, classes)] * self.precision[np.ix_(columns, columns)]

    def information(self, n_classes: int, classes: Any = slice(1, None)) -> Array:
        """Return minus its Hessian in the coefficients of some classes."""
        centring = np.eye(n_classes) - 1 / n_classes
        return np.kron(centring[classes][:, classes], self.precision)
