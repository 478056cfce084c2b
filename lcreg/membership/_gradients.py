"""Gradients of the class probabilities, for the delta method."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array, row_blocks, softmax


def probs_by_logits(nu: Array) -> Array:
    """Differentiate class probabilities (n, R) by the classes' logits: (n, R, R)."""
    jacobian = -nu[:, :, None] * nu[:, None, :]
    diagonal = np.arange(nu.shape[1])
    jacobian[:, diagonal, diagonal] = 0
    jacobian[:, diagonal, diagonal] = -jacobian.sum(axis=2)  # precise even for a nu near one
    return jacobian


def average_probs(coefs: Array, exog: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean of the class probabilities (R,), and its gradient (R, R, P)."""
    n, p = coefs.shape
    mean, gradient = np.zeros(n), np.zeros((n * n, p))
    for rows in row_blocks(len(exog), n * n + p):
        nu, share = softmax(exog[rows] @ coefs.T, axis=1), weights[rows] / weights.sum()
        mean += share @ nu
        gradient += probs_by_logits(nu).reshape(-1, n * n).T @ (exog[rows] * share[:, None])
    return mean, gradient.reshape(n, n, p)
