"""The one loop that drives every update rule, and the record that it leaves."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ._layout import Array
from ._parallel import checkpoint, watcher
from ._rules import Method
from ._steppers import Extrapolated, Hybrid, Plain, Stepper
from ._table import Table

_LEAST_FALL = 1e-7


def ever_fell(history: Array) -> bool:
    """Say whether an objective ever fell by more than rounding explains."""
    return bool((np.diff(history) < -max(_LEAST_FALL, 1e-14 * abs(history[0]))).any())


def rounding_error(table: Table, point: Array, value: float, dtype: type = float) -> float:
    """Bound the rounding error of the objective, whose terms grow with the coefficients."""
    terms = abs(value) + table.total * np.abs(point[:, : table.n_columns]).max()
    return max(_LEAST_FALL, (1e-6 if dtype is np.float32 else 1e-14) * terms)


def levelled(history: Array, rounding: float) -> Array:
    """Take out of a history the falls that are rounding. With any larger one, it stays as it is."""
    level = np.minimum.accumulate(history[::-1])[::-1]
    return level if (history - level).max() <= rounding else history


@dataclass(frozen=True)
class Run:
    """One start's last point, and its objective at the start and after each iteration."""

    point: Array
    history: Array
    converged: bool
    origin: str = "random"
    steps: Counter[str] = field(default_factory=Counter)  # the iterations, by kind
    rounding: float = _LEAST_FALL  # how far the last value may be off

    @property
    def value(self) -> float:
        """The last objective, or minus infinity if the run failed."""
        return float(self.history[-1]) if np.isfinite(self.history[-1]) else -np.inf

    @property
    def iterations(self) -> int:
        """Iterations done."""
        return len(self.history) - 1

    @property
    def fell(self) -> bool:
        """Whether the objective ever fell by more than rounding explains."""
        return ever_fell(self.history)

    def then(self, later: Run) -> Run:
        """Join a run that began where this one ended, whose first value is the more precise."""
        earlier = levelled(np.append(self.history, later.history[0]), self.rounding)
        if not ever_fell(earlier[-2:]):
            earlier = np.delete(earlier, -2)
        history, steps = np.concatenate([earlier, later.history[1:]]), self.steps + later.steps
        return Run(later.point, history, later.converged, self.origin, steps, later.rounding)


def _stepper(table: Table, method: Method, stack: Array, dtype: type, fresh: Array) -> Stepper:
    if not method.accelerate:
        return Plain(table, method, stack)
    if method.name == "hybrid":
        return Hybrid(table, method, stack, dtype, fresh)
    return Extrapolated(table, method, stack, dtype)


def iterate(
    table: Table, method: Method, stack: Array, dtype: type = float, used: Array | None = None
) -> list[Run]:
    """Iterate a stack until each run converges, fails or has done `maxiter` iterations.

    `used` counts the iterations that each run has spent already.
    """
    # glibc hands freed memory back to the system, to fault it in again on the next pass, until
    # it has seen one large block freed. The block is never touched; a small fit gains 15%.
    np.empty(30 << 20, dtype=np.uint8)
    left = method.maxiter - (np.zeros(len(stack), dtype=int) if used is None else used)
    active = np.arange(len(stack))
    runs: dict[int, Run] = {}
    with np.errstate(all="ignore"):  # a run that overflows is recorded as failed
        stepper = _stepper(table, method, stack, dtype, left == method.maxiter)
        history = np.empty((64, len(stack)))
        counts = np.zeros((len(stack), len(stepper.kinds)), dtype=int)
        converged = np.zeros(len(stack), dtype=bool)
        iteration = 0
        while True:
            if iteration == len(history):
                history = np.concatenate([history, np.empty(history.shape)])
            history[iteration, active] = stepper.value
            done = converged | ~np.isfinite(stepper.value) | (left[active] <= iteration)
            if done.any():
                for i, run in zip(np.flatnonzero(done), active[done], strict=True):
                    point, path = stepper.points[i].copy(), history[: iteration + 1, run].copy()
                    steps = Counter(dict(zip(stepper.kinds, counts[run].tolist(), strict=True)))
                    rounding = rounding_error(table, point, path[-1], dtype)
                    runs[run] = Run(point, path, bool(converged[i]), steps=steps, rounding=rounding)
                if done.all():
                    return [runs[i] for i in range(len(stack))]
                active = active[~done]
                stepper.keep(~done)
            checkpoint()
            converged = stepper.step()
            counts[active, stepper.kind] += 1
            iteration += 1
            if report := watcher():
                report(stepper.points[np.nan_to_num(stepper.value, nan=-np.inf).argmax()])
