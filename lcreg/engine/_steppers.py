"""Ways to move a stack of runs by one iteration: as published, extrapolated, and hybrid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._estep import Expectation
from ._layout import FLOOR, Array
from ._rules import Method, evaluate, maximize
from ._table import Table

# Above float32's noise. It also keeps early iterations from sticking to the boundary.
_SINGLE_FLOOR = 1e-5
_MEMORY = 4
_LONGEST_LEAP = 0.15
# A gain of this much a row marks a run as far from a maximum. Below it EM starts to creep.
_FAR_GAIN = 0.1


class Stepper:
    """Holds a stack of runs. Every array attribute has the runs on its first axis."""

    table: Table
    points: Array
    value: Array
    kinds: tuple[str, ...]
    kind: Array  # of each run's last step, as a position in `kinds`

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
        self.kinds = ("nested", "newton") if method.name == "hybrid" else (method.name,)
        self.value, self.next = np.full(len(stack), -np.inf), stack
        self.near = np.zeros(len(stack), dtype=bool)
        self.step()

    def step(self) -> Array:
        """Do one iteration. Return which runs have converged."""
        self.points, self.kind = self.next, self.near.astype(int)
        expected = evaluate(self.table, self.method, self.points)
        change, self.value = np.abs(expected.llf - self.value), expected.llf
        if self.method.name == "hybrid" and self.table.covariates.x.size > 1:
            self.near = change <= self.method.epsilon
        self.next = maximize(self.table, self.method, self.points, expected, near=self.near)
        # The change is known only to the llf's last bit; do not let that bit decide.
        return change <= self.method.tol + np.spacing(np.abs(self.value))


class _Accelerated(Stepper):
    """Leaps in half the coefficients and the square roots of the probabilities.

    There the complete-data information is about a class's size times the identity, and zero
    is an ordinary point, not a logit's infinity.
    """

    def __init__(self, table: Table, method: Method, stack: Array, dtype: type) -> None:
        self.table, self.method, self.dtype = table, method, dtype
        self.floor = _SINGLE_FLOOR if dtype is np.float32 else FLOOR
        probs = table.items.normalize(stack[..., table.n_columns :], self.floor)
        self.points = np.concatenate([stack[..., : table.n_columns], probs], axis=-1)
        self.kind = np.zeros(len(stack), dtype=int)

    def _encode(self, points: Array) -> Array:
        p = self.table.n_columns
        return np.concatenate([0.5 * points[..., :p], np.sqrt(points[..., p:])], axis=-1)

    def _decode(self, code: Array) -> Array:
        p = self.table.n_columns
        probs = self.table.items.normalize(np.maximum(np.square(code[..., p:]), self.floor))
        return np.concatenate([2 * (code[..., :p] - code[:, :1, :p]), probs], axis=-1)


def _undo(refused: Array, old: tuple[Array, ...], new: tuple[Array, ...]) -> None:
    """Put the old state back into the new, for the runs whose step is refused."""
    if refused.any():
        for before, after in zip(old, new, strict=True):
            after[refused] = before[refused]


class Extrapolated(_Accelerated):
    """Takes the method's own step in every iteration, and every second one from further ahead.

    Where that is follows from the last two steps, by Varadhan and Roland's squared
    extrapolation. If it leads below the present value, the run stays where it is.
    """

    def __init__(self, table: Table, method: Method, stack: Array, dtype: type) -> None:
        super().__init__(table, method, stack, dtype)
        self.kinds = (method.name,)
        self.value, self.next = self._em(self.points)
        self.last = self.points
        self.reach = np.full(len(stack), 4.0)
        self.leaping = False

    def _em(self, points: Array) -> tuple[Array, Array]:
        """Return the objective at the points, and where the method's step takes them."""
        expected = evaluate(self.table, self.method, points, self.dtype)
        moved = maximize(self.table, self.method, points, expected, self.floor, self.dtype)
        return expected.llf, moved

    def _ahead(self) -> tuple[Array, Array]:
        """Return the extrapolated points, and their step lengths."""
        last, here, coming = map(self._encode, (self.last, self.points, self.next))
        step, bend = here - last, coming - 2 * here + last
        ratio = np.sqrt((step**2).sum(axis=(1, 2)) / (1e-300 + (bend**2).sum(axis=(1, 2))))
        length = np.clip(ratio, 1, self.reach)[:, None, None]
        return self._decode(last + 2 * length * step + length**2 * bend), length[:, 0, 0]

    def step(self) -> Array:
        """Do one iteration. Return which runs have converged."""
        points = self.next
        if self.leaping:
            ahead, length = self._ahead()
            points = self._em(ahead)[1]
        value, coming = self._em(points)
        gain, rounding = value - self.value, 1e-15 * np.abs(self.value)
        refused = ~(gain >= -rounding)
        if self.leaping:
            self.reach = np.where(refused, np.maximum(1, length / 4), 4 * length)
        _undo(refused, (self.points, self.value, self.next), (points, value, coming))
        self.last, self.points, self.value, self.next = self.points, points, value, coming
        leapt, self.leaping = self.leaping, not self.leaping
        step = self._encode(self.next) - self._encode(self.points)
        promise = 4 * self.table.total * (step**2).sum(axis=2).mean(axis=1)
        small = (np.abs(gain) <= self.method.tol + rounding) & (promise <= self.method.tol)
        # The method's own step cannot lower the objective, unless by the noise of float32.
        return small if leapt else refused & (gain < -100 * rounding)


class Hybrid(_Accelerated):
    """Takes nested steps while far from a maximum, then leaps by limited-memory BFGS.

    No step that lowers the objective is taken: a refused leap is shortened, and then gives
    way to the nested step again. The `drift`, the gradient over the class's size, is nearly
    EM's step. A `trust` of zero asks for a nested step.
    """

    kinds = ("nested", "quasi-newton")

    def __init__(self, table: Table, method: Method, stack: Array, dtype: type, far: Array) -> None:
        super().__init__(table, replace(method, name="nested"), stack, dtype)
        runs, size = len(stack), stack[0].size
        self.value, self.here, self.drift, self.sizes, self.sums = self._probe(self.points)
        # Only a direction comes from these, so single precision will do.
        self.pairs = np.zeros((runs, 2 * _MEMORY, size), dtype=np.float32)
        # Inverse of the triangle of moves @ changes.T: the two-loop recursion as products.
        self.inverse = np.zeros((runs, _MEMORY, _MEMORY), dtype=np.float32)
        self.products = np.zeros((runs, _MEMORY, 1), dtype=np.float32)
        self.stretch = np.ones(runs)
        self.trust = np.ones(runs) - far
        self.slot = 0

    def _probe(self, points: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return the objective, coordinates, drift, relative class sizes and E step's sums."""
        table, p = self.table, self.table.n_columns
        expected = evaluate(table, self.method, points, self.dtype)
        if table.covariates.has_constant:  # posterior plus prior, which bounds the drift
            sizes = np.dot(expected.moments + expected.fitted, table.covariates.intercept)
        else:
            sizes = expected.counts.sum(axis=2) * (2 * table.total / table.counts.sum())
        sizes = np.maximum(sizes, 1e-9 * table.total)[..., None]
        here, drift = self._encode(points), np.empty(points.shape)
        np.divide(expected.slope, sizes, out=drift[..., :p])
        probs = np.maximum(table.items.normalize(expected.counts), self.floor)
        np.subtract(np.sqrt(probs), here[..., p:], out=drift[..., p:])
        sums = np.concatenate([expected.moments, expected.counts], axis=-1)
        return expected.llf, here, drift, sizes / (2 * table.total), sums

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

    def _nested_step(self, runs: Array) -> Array:
        sums, p = self.sums[runs], self.table.n_columns
        # The nested step finds the priors' sums for itself, as it moves the coefficients.
        expected = Expectation(self.value[runs], sums[..., :p], sums[..., p:], np.empty(0))
        points = self.points[runs]
        return maximize(self.table, self.method, points, expected, self.floor, self.dtype)

    def step(self) -> Array:
        """Try one point for each run. Return which runs have converged."""
        nested, p = self.trust == 0, self.table.n_columns
        self.kind = (~nested).astype(int)
        if leaping := not nested.all():
            slope = np.multiply(self.drift, self.sizes, dtype=np.float32)
            move = self._direction(slope)
        points = self._decode(self.here + move) if leaping else np.empty(self.points.shape)
        if nested.any():
            points[nested] = self._nested_step(nested)
            self.inverse[nested] = 0  # which clears the memory
        value, here, drift, sizes, _ = new = self._probe(points)
        gain = value - self.value
        accepted = gain >= 0

        if leaping:
            reached = here - self.here
            reached[..., :p] = move[..., :p]
            reached[nested] = 0
            change = slope - np.multiply(drift, sizes, dtype=np.float32)
            self._remember(reached, change, accepted & ~nested)
        old = self.points, self.value, self.here, self.drift, self.sizes, self.sums
        _undo(~accepted, old, (points, *new))
        self.points, self.value, self.here, self.drift, self.sizes, self.sums = points, *new

        shorter = np.where(self.trust > 0.05, 0.3 * self.trust, 0)
        self.trust = np.where(accepted, np.minimum(1, 2 * self.trust + 0.4), shorter)
        self.trust[nested & (gain > max(self.method.epsilon, _FAR_GAIN * self.table.total))] = 0

        tol = self.method.tol + 1e-15 * np.abs(value)
        small = np.abs(gain) <= tol
        if small.any():  # a leap can gain little by chance: EM's step must promise little too
            small &= 4 * self.table.total * (drift**2 * sizes).sum(axis=(1, 2)) <= tol
        return small | nested & (gain <= tol)
