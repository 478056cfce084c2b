"""Coefficients that have run off toward infinity, from where no iteration brings them back."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array
from ._logit import Logit

# Along a direction of beta, the information a row is about nu (1 - nu) in the rows that it moves.
_FEEBLE = 1e-3  # above this, a wrong coefficient still has the gradient to recover
_FLAT = 1e-7  # below this, a converged run is separated
_LEANING = 1e-4  # the cosine with a flat direction that makes a coefficient infinite


def feeble_directions(logit: Logit, beta: Array, limit: float = _FEEBLE) -> Array:
    """Return orthonormal directions ((R - 1) P, m) that hardly change any row's nu."""
    information, total = logit.information(beta[None])[0], np.abs(logit.covariates.weights).sum()
    if logit.space:  # nothing runs off across the constraints
        normals = np.linalg.qr(logit.space.normals[:, logit.width :].T)[0]
        information += total * normals @ normals.T
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values < limit * total]


def drawn_in(logit: Logit, beta: Array) -> Array | None:
    """Return beta with its run-off part back at zero, or None if it has none."""
    if not logit.varies or len(beta) == 1:
        return None
    feeble = feeble_directions(logit, beta)
    if not feeble.size:
        return None
    run_off = (feeble @ (beta[1:].ravel() @ feeble)).reshape(beta[1:].shape)
    return np.vstack([beta[:1], beta[1:] - run_off])


def marked_coefs(logit: Logit, beta: Array) -> Array:
    """Return the user's coefficients: infinite under separation, and NaN where no row informs."""
    covariates, coefs = logit.covariates, logit.unwhiten(beta)
    axes = covariates.basis / np.linalg.norm(covariates.basis, axis=1, keepdims=True)
    flat = feeble_directions(logit, beta, _FLAT)
    flat = flat.reshape(len(beta) - 1, logit.width, flat.shape[1])
    infinite = np.linalg.norm(axes @ flat, axis=2) > _LEANING
    coefs[1:][infinite] = np.copysign(np.inf, coefs[1:][infinite])
    values, vectors = np.linalg.eigh(covariates.gram(np.ones(len(covariates.weights))))
    absent = vectors[:, values < 1e-9 * covariates.weights.sum()]
    coefs[1:, np.linalg.norm(axes @ absent, axis=1) > _LEANING] = np.nan
    return coefs
