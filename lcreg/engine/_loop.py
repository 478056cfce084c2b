"""The one loop that drives every update rule, and the record that it leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ._layout import Array
from ._parallel import checkpoint, spread
from ._rules import Method
from ._steppers import Plain, QuasiNewton
from ._table import Table

LOOSE_TOL = 1e-3
_SINGLE_PRECISION_ROWS = 200
_BATCH_CELLS = 1_000_000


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
        return replace(later, history=np.r_[earlier, later.history], origin=self.origin)


def iterate(
    table: Table, method: Method, stack: Array, dtype: type = float, used: Array | None = None
) -> list[Run]:
    """Iterate a stack until each run converges, fails or has done `maxiter` iterations.

    `used` counts the iterations that each run has spent already.
    """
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


def run_loosely(table: Table, method: Method, stack: Array) -> list[Run]:
    """Run to a loose tolerance, in single precision where that is faster."""
    if not method.accelerate or table.n_rows < _SINGLE_PRECISION_ROWS:
        return iterate(table, replace(method, tol=max(method.tol, LOOSE_TOL)), stack)
    noise = 1e-5 * float(np.sqrt(table.weights @ table.weights))
    return iterate(table, replace(method, tol=max(method.tol, LOOSE_TOL, noise)), stack, np.float32)


def run_batch(
    table: Table, method: Method, stack: Array, best: float = -np.inf, margin: float = np.inf
) -> list[Run]:
    """Run one stack of generated starts, as `run_starts` describes."""
    if not method.accelerate and margin == np.inf:
        return iterate(table, method, stack)
    runs = [replace(run, converged=False) for run in run_loosely(table, method, stack)]
    values = np.array([run.value for run in runs])
    hopeful = np.flatnonzero(values > max(best, values.max()) - margin)
    if len(hopeful):
        points = np.stack([runs[i].point for i in hopeful])
        used = np.array([runs[i].iterations for i in hopeful])
        later = iterate(table.for_runs(hopeful), method, points, used=used)
        for i, run in zip(hopeful, later, strict=True):
            runs[i] = runs[i].then(run)
    return runs


def batches(table: Table, stack: Array) -> list[Array]:
    """Cut a stack into tasks. Wide ones make fast products; an even number fills the cores."""
    runs, classes, width = stack.shape
    pairs = min(runs * classes * table.n_rows / _BATCH_CELLS, max(1, runs // 10))
    for_speed = 1 if pairs < 0.5 else 2 * math.ceil(pairs)
    for_memory = math.ceil(runs * classes * max(len(table.covariates.weights), 30 * width) / 1.2e7)
    return np.array_split(stack, min(runs, max(for_speed, for_memory, math.ceil(runs / 256))))


def run_starts(
    table: Table, method: Method, stack: Array, best: float = -np.inf, margin: float = np.inf
) -> list[Run]:
    """Run generated starts to convergence, spread over the workers.

    A run is abandoned, unconverged, if at a loose tolerance it trails `best`, or the best
    of its batch, by more than `margin`.
    """
    tasks = [(table, method, batch, best, margin) for batch in batches(table, stack)]
    return [run for batch in spread(run_batch, tasks) for run in batch]
