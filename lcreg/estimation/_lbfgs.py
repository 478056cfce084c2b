"""Limited-memory BFGS directions, for a stack of runs at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..common._arrays import Array

# The complete data's inverse information, times a gradient.
Preconditioner = Callable[[Array], Array]

_MEMORY = 4  # secant pairs; more save hardly an iteration, and cost time in each


class Lbfgs:
    """Approximates each run's inverse information from its last moves and changes of gradient.

    It begins from a multiple of the complete data's, under which a step is EM's own. The usual
    two-loop recursion is written as products (Byrd, Nocedal and Schnabel, 1994). Only a direction
    comes of it, so single precision will do.
    """

    def __init__(self, runs: int, size: int) -> None:
        self._moves = np.zeros((runs, _MEMORY, size), dtype=np.float32)
        self._changes = np.zeros((runs, _MEMORY, size), dtype=np.float32)
        # The diagonal, and the inverse of the upper triangle, of moves @ changes.T.
        self._curvatures = np.zeros((runs, _MEMORY, 1), dtype=np.float32)
        self._inverse = np.zeros((runs, _MEMORY, _MEMORY), dtype=np.float32)
        self._stretch = np.ones(runs)
        self._oldest = 0

    def keep(self, runs: Array) -> None:
        self._moves, self._changes = self._moves.take(runs, 0), self._changes.take(runs, 0)
        self._curvatures, self._inverse = (
            self._curvatures.take(runs, 0),
            self._inverse.take(runs, 0),
        )
        self._stretch = self._stretch[runs]

    def forget(self, runs: Array) -> None:
        self._inverse[runs] = 0

    def direction(self, gradient: Array, em_step: Preconditioner) -> Array:
        """Return the inverse information times the gradient (S, R, width)."""
        shape, runs = gradient.shape, len(gradient)
        first_loop = self._inverse @ (self._moves @ gradient.reshape(runs, -1, 1))
        step = em_step(gradient - (first_loop.transpose(0, 2, 1) @ self._changes).reshape(shape))
        step *= self._stretch[:, None, None].astype(np.float32)
        second_loop = self._curvatures * first_loop - self._changes @ step.reshape(runs, -1, 1)
        step += (second_loop.transpose(0, 2, 1) @ self._inverse @ self._moves).reshape(shape)
        return step

    def remember(
        self, move: Array, change: Array, accepted: Array, em_step: Preconditioner
    ) -> None:
        """Put a secant pair in place of the oldest. One that curves upward clears them all."""
        runs, slot, inverse = len(move), self._oldest, self._inverse
        self._oldest = (slot + 1) % _MEMORY
        self._moves[:, slot] = move.reshape(runs, -1)
        self._changes[:, slot] = change.reshape(runs, -1)
        column = self._moves @ change.reshape(runs, -1, 1)
        self._curvatures[:, slot] = column[:, slot]
        curvature = column[:, slot, 0]
        concave = curvature > 1e-20
        rho = np.where(concave, 1 / curvature, 0)
        inverse[:, slot] = inverse[:, :, slot] = inverse[~concave] = 0
        inverse[:, :, slot] = (inverse @ column)[..., 0] * -rho[:, None]
        inverse[:, slot, slot] = rho

        # The usual scaling, but never below EM's step, and at most thrice that. Near a saddle
        # there is no curvature to learn from: the step is lengthened instead.
        squared_change = np.einsum("srd,srd->s", change, em_step(change))
        learnt = np.minimum(curvature / squared_change, 3)
        stretch = np.where(concave, learnt, np.maximum(4, 1.5 * self._stretch))
        self._stretch = np.where(accepted, np.minimum(np.maximum(stretch, 1), 100), 1)
