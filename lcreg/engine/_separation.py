"""Coefficients that have run off toward infinity, from where no iteration brings them back."""

from __future__ import annotations

import numpy as np

from ._estep import class_priors
from ._layout import Array
from ._membership import curvature
from ._table import Covariates

# Along a direction of the whitened coefficients, the curvature a row is about p (1 - p) in the
# rows that it moves. Above this, a wrong coefficient still has the gradient to recover.
_FEEBLE = 1e-3


def feeble_directions(covariates: Covariates, coefs: Array, limit: float = _FEEBLE) -> Array:
    """Return orthonormal directions ((R - 1) P, m) that hardly change any row's priors."""
    matrix = curvature(covariates, class_priors(covariates, coefs[None])[1:])[0]
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values < limit * np.abs(covariates.weights).sum()]


def drawn_in(covariates: Covariates, point: Array) -> Array | None:
    """Return the point with its run-off coefficients back at zero, or None if it has none."""
    p = len(covariates.x)
    if len(covariates.weights) == 1 or len(point) == 1:
        return None
    feeble = feeble_directions(covariates, point[:, :p])
    if not feeble.size:
        return None
    point = point.copy()
    point[1:, :p] -= (feeble @ (point[1:, :p].ravel() @ feeble)).reshape(-1, p)
    return point
