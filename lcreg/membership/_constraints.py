"""Linear constraints on the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..common._arrays import Array, solutions


@dataclass(frozen=True)
class CoefLimits:
    """Independent equations, ``(factors[i] * coefs).sum() = values[i]``, on the user's design.

    The `factors` (m, R, P) sum to zero over the classes, so they hold under any reference.
    """

    factors: Array
    values: Array


class CoefSpace:
    """The betas (R, width) that obey them, on the whitened design with this `basis`."""

    def __init__(self, limits: CoefLimits, basis: Array) -> None:
        factors = limits.factors @ basis[: limits.factors.shape[2]]
        self.shape, factors = factors.shape[1:], factors.reshape(len(factors), -1)
        self.origin = solutions(factors, limits.values)[0]
        self.normals = np.linalg.qr(factors.T)[0].T  # (m, R width), orthonormal
        held = np.vstack([self.normals, np.eye(self.shape[1], factors.shape[1])])  # class 1 too
        self._moves = solutions(held, np.zeros(len(held)))[1]

    def along(self, change: Array) -> Array:
        """Keep the allowed part of a change (..., R, width)."""
        flat = change.reshape(*change.shape[:-2], -1)
        return (flat - flat @ self.normals.T @ self.normals).reshape(change.shape)

    def nearest(self, beta: Array) -> Array:
        return self.along(beta) + self.origin.reshape(self.shape)

    def step(self, gradient: Array, information: Array) -> Array:
        """Maximize a quadratic among the allowed changes, for a stack of gradients."""
        inverse = np.linalg.pinv(self._moves.T @ information @ self._moves, 1e-12, hermitian=True)
        step = gradient.reshape(len(gradient), -1) @ self._moves @ inverse @ self._moves.T
        return step.reshape(gradient.shape)
