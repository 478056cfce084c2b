"""Two ways to move a stack of runs by one iteration: as published, and accelerated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._layout import FLOOR, TINY, Array
from ._rules import Method, evaluate, maximize
from ._table import Table

# Above float32's noise. It also keeps early iterations from sticking to the boundary.
_SINGLE_FLOOR = 1e-5
_MEMORY = 4
_LONGEST_LEAP = 0.15


class Stepper:
    """Holds a stack of runs. Every array attribute has the runs on its first axis."""

    table: Table
    points: Array
    value: Array

    def step(self) -> Array:
        """Do one iteration. Return which runs have converged."""
        raise NotImplementedError

    def keep(self, runs: Array) -> None:
        """Drop the other runs."""
        self.table = self.table.for_runs(runs)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[runs])


class Plain(Stepper):
    """Takes each EM step as it comes."""

    def __init__(self, table: Table, method: Method, stack: Array) -> None:
        self.table, self.method = table, method
        self.value, self.next = np.full(len(stack), -np.inf), stack
        self.step()

    def step(self) -> Array:
        """Do one iteration. Return which runs have converged."""
        self.points = self.next
        expected = evaluate(self.table, self.method, self.points)
        change, self.value = np.abs(expected.llf - self.value), expected.llf
        self.next = maximize(self.table, self.method, self.points, expected, change)
        # The change is known only to the llf's last bit; do not let that bit decide.
        return change <= self.method.tol + np.spacing(np.abs(self.value))


class QuasiNewton(Stepper):
    """Leaps ahead of EM by limited-memory BFGS, and takes no step that lowers the llf.

    It works on half the coefficients and the square roots of the probabilities. There the
    complete-data information is about a class's size times the identity, so the `drift`,
    the gradient over that size, is nearly EM's step; and zero is an ordinary point, not a
    logit's infinity. A refused leap is shortened, and then gives way to the method's own
    monotone step.
    """

    def __init__(self, table: Table, method: Method, stack: Array, dtype: type) -> None:
        self.table, self.dtype = table, dtype
        self.method = replace(method, name="nested") if method.name == "hybrid" else method
        self.floor = _SINGLE_FLOOR if dtype is np.float32 else FLOOR
        runs, size, p = len(stack), stack[0].size, table.n_columns
        probs = stack[..., p:]
        if method.fixed_items:
            probs = np.maximum(probs, TINY)
        else:
            probs = table.items.normalize(probs, self.floor)
        self.points = np.concatenate([stack[..., :p], probs], axis=-1)
        self.value, self.here, self.drift, self.sizes = self._probe(self.points)
        # Only a direction comes from these, so single precision will do.
        self.pairs = np.zeros((runs, 2 * _MEMORY, size), dtype=np.float32)
        # Inverse of the triangle of moves @ changes.T: the two-loop recursion as products.
        self.inverse = np.zeros((runs, _MEMORY, _MEMORY), dtype=np.float32)
        self.products = np.zeros((runs, _MEMORY, 1), dtype=np.float32)
        self.stretch = np.ones(runs)
        self.trust = np.ones(runs)
        self.slot = 0

    def _probe(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Return the objective, coordinates, drift and relative class sizes of points."""
        table, p = self.table, self.table.n_columns
        expected = evaluate(table, self.method, points, self.dtype)
        if table.covariates.has_constant:  # posterior plus prior, which bounds the drift
            sizes = np.dot(expected.moments + expected.fitted, table.covariates.intercept)
        else:
            sizes = expected.counts.sum(axis=2) * (2 * table.total / table.counts.sum())
        sizes = np.maximum(sizes, 1e-9 * table.total)[..., None]
        here = np.concatenate([0.5 * points[..., :p], np.sqrt(points[..., p:])], axis=-1)
        drift = np.zeros(points.shape)
        np.divide(expected.slope, sizes, out=drift[..., :p])
        if not self.method.fixed_items:
            probs = np.maximum(table.items.normalize(expected.counts), self.floor)
            np.subtract(np.sqrt(probs), here[..., p:], out=drift[..., p:])
        return expected.llf, here, drift, sizes / (2 * table.total)

    def _decode(self, code: Array) -> Array:
        p = self.table.n_columns
        if self.method.fixed_items:
            probs = self.points[..., p:]
        else:
            probs = self.table.items.normalize(np.maximum(np.square(code[..., p:]), self.floor))
        return np.concatenate([2 * (code[..., :p] - code[:, :1, :p]), probs], axis=-1)

    def _direction(self, slope: Array) -> Array:
        """Return the quasi-Newton step, shortened to the run's trust."""
        shape, runs = slope.shape, len(slope)
        moves, changes = self.pairs[:, :_MEMORY], self.pairs[:, _MEMORY:]
        alpha = self.inverse @ (moves @ slope.reshape(runs, -1, 1))
        step = slope - (alpha.transpose(0, 2, 1) @ changes).reshape(shape)
        step *= (self.stretch[:, None, None] / self.sizes).astype(np.float32)
        beta = self.products * alpha - changes @ step.reshape(runs, -1, 1)
        step += (beta.transpose(0, 2, 1) @ self.inverse @ moves).reshape(shape)
        length = (np.abs(step) / (1 + np.abs(self.here))).max(axis=(1, 2))
        return step * (self.trust / np.maximum(1, length / _LONGEST_LEAP))[:, None, None]

    def _remember(self, move: Array, change: Array, accepted: Array) -> None:
        """Put a secant pair in place of the oldest. One that curves upward clears them all."""
        runs, slot = len(move), self.slot
        size = (np.einsum("srd,srd->sr", change, change) / self.sizes[..., 0]).sum(axis=1)
        self.pairs[:, slot] = move.reshape(runs, -1)
        self.pairs[:, _MEMORY + slot] = change.reshape(runs, -1)
        column = self.pairs[:, :_MEMORY] @ change.reshape(runs, -1, 1)
        self.products[:, slot] = column[:, slot]
        product = column[:, slot, 0]
        concave = product > 1e-20
        rho = np.where(concave, 1 / product, 0)
        self.inverse[:, slot] = self.inverse[:, :, slot] = self.inverse[~concave] = 0
        self.inverse[:, :, slot] = (self.inverse @ column)[..., 0] * -rho[:, None]
        self.inverse[:, slot, slot] = rho
        self.slot = (slot + 1) % _MEMORY
        # Near a saddle there is no curvature to learn from: lengthen the step instead.
        stretch = np.where(
            concave, np.minimum(product / size, 3), np.maximum(4, 1.5 * self.stretch)
        )
        self.stretch = np.where(accepted, np.clip(stretch, 1, 100), 1)

    def _monotone_step(self, runs: Array) -> Array:
        table, points = self.table.for_runs(runs), self.points[runs]
        expected = evaluate(table, self.method, points, self.dtype)
        return maximize(table, self.method, points, expected, expected.llf, self.floor)

    def step(self) -> Array:
        """Try one point for each run. Return which runs have converged."""
        slope = np.multiply(self.drift, self.sizes, dtype=np.float32)
        move = self._direction(slope)
        points = self._decode(self.here + move)
        if (falling_back := self.trust == 0).any():
            points[falling_back] = self._monotone_step(falling_back)
            self.pairs[falling_back] = self.inverse[falling_back] = 0
        value, here, drift, sizes = self._probe(points)
        gain = value - self.value
        accepted = gain >= 0
        p = self.table.n_columns
        reached = here - self.here
        reached[..., :p] = np.where(falling_back[:, None, None], 0, move[..., :p])
        self._remember(
            reached, slope - np.multiply(drift, sizes, dtype=np.float32), accepted & ~falling_back
        )
        old, new = (
            (self.points, self.value, self.here, self.drift, self.sizes),
            (points, value, here, drift, sizes),
        )
        for before, after in [] if accepted.all() else zip(old, new, strict=True):
            after[~accepted] = before[~accepted]
        self.points, self.value, self.here, self.drift, self.sizes = new
        shorter = np.where(self.trust > 0.05, 0.3 * self.trust, 0)
        self.trust = np.where(accepted, np.minimum(1, 2 * self.trust + 0.4), shorter)

        tol = self.method.tol + 1e-15 * np.abs(value)
        small = np.abs(gain) <= tol
        if small.any():  # a leap can gain little by chance: EM's step must promise little too
            small &= 4 * self.table.total * (drift**2 * sizes).sum(axis=(1, 2)) <= tol
        return small | falling_back & (gain <= tol)
