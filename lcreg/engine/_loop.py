"""The one loop that drives every update rule, and the record that it leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._layout import Array
from ._parallel import checkpoint
from ._rules import Method
from ._steppers import Plain, QuasiNewton
from ._table import Table


def ever_fell(history: Array) -> bool:
    """Say whether an objective ever fell by more than rounding explains."""
    return bool((np.diff(history) < -max(1e-7, 1e-14 * abs(history[0]))).any())


@dataclass(frozen=True)
class Run:
    """One start's last point, and its objective at the start and after each iteration."""

    point: Array
    history: Array
    converged: bool
    origin: str = "random"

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
        """Join a run that began where this one ended."""
        # The later run's first value is the more precise: rounding must not read as a fall.
        earlier = self.history[:-1]
        if not self.fell:
            earlier = np.minimum(earlier, later.history[0])
        history = np.concatenate([earlier, later.history])
        return Run(later.point, history, later.converged, self.origin)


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
        stepper = (
            QuasiNewton(table, method, stack, dtype)
            if method.accelerate
            else Plain(table, method, stack)
        )
        history = np.empty((64, len(stack)))
        converged = np.zeros(len(stack), dtype=bool)
        iteration = 0
        while True:
            if iteration == len(history):
                history = np.concatenate([history, np.empty(history.shape)])
            history[iteration, active] = stepper.value
            done = converged | ~np.isfinite(stepper.value) | (left[active] <= iteration)
            if done.any():
                for i in np.flatnonzero(done):
                    path = history[: iteration + 1, active[i]].copy()
                    runs[active[i]] = Run(stepper.points[i].copy(), path, bool(converged[i]))
                if done.all():
                    return [runs[i] for i in range(len(stack))]
                active = active[~done]
                stepper.keep(~done)
            checkpoint()
            converged = stepper.step()
            iteration += 1
