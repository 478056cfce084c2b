"""Running many starts: roughly at first, and exactly only where it can still matter."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ._layout import Array
from ._loop import Run, iterate
from ._parallel import spread
from ._rules import Method
from ._table import Table

LOOSE_TOL = 1e-3
_SINGLE_PRECISION_ROWS = 200
_BATCH_CELLS = 1_000_000
_SAME_POINT = 0.015


def _batches(table: Table, stack: Array) -> list[Array]:
    """Cut a stack's runs into tasks. Wide ones are fast; an even number fills the cores."""
    runs, classes, width = stack.shape
    pairs = min(runs * classes * table.n_rows / _BATCH_CELLS, max(1, runs // 10))
    for_speed = 1 if pairs < 0.5 else 2 * math.ceil(pairs)
    for_memory = math.ceil(runs * classes * max(len(table.covariates.weights), 30 * width) / 1.2e7)
    return np.array_split(
        np.arange(runs), min(runs, max(for_speed, for_memory, math.ceil(runs / 512)))
    )


def _run_all(table: Table, method: Method, stack: Array, dtype: type, used: Array) -> list[Run]:
    tasks = [
        (table.for_runs(some), method, stack[some], dtype, used[some])
        for some in _batches(table, stack)
    ]
    return [run for batch in spread(iterate, tasks) for run in batch]


def run_loosely(table: Table, method: Method, stack: Array) -> list[Run]:
    """Run to a loose tolerance, in single precision where that is faster."""
    single = method.accelerate and table.n_rows >= _SINGLE_PRECISION_ROWS
    noise = single * 1e-5 * float(np.sqrt(table.weights @ table.weights))
    method = replace(method, tol=max(method.tol, LOOSE_TOL, noise))
    return _run_all(
        table, method, stack, np.float32 if single else float, np.zeros(len(stack), int)
    )


def leaders(table: Table, runs: list[Run]) -> Array:
    """For each run, the best run that has converged to the same point, class labels aside.

    From there on they would do the same work, so the leader does it for them all.
    """
    values, leader = np.array([run.value for run in runs]), np.arange(len(runs))
    points, p = np.stack([run.point for run in runs]), table.n_columns
    with np.errstate(invalid="ignore"):  # failed runs
        coefs = points[..., :p] - points[..., :p].mean(axis=1, keepdims=True)
        order = np.argsort(coefs @ table.covariates.intercept, axis=1)[..., None]
        places = np.concatenate([0.25 * coefs, np.sqrt(points[..., p:])], axis=-1)
    places = np.take_along_axis(places, order, axis=1).reshape(len(runs), -1)
    for _, own in table.shares_of_stack():
        left = np.array([i for i in leader[own] if runs[i].converged], dtype=int)
        left = left[np.argsort(-values[left], kind="stable")]
        while len(left) > 1:
            near = left[values[left] > values[left[0]] - 1]
            same = near[np.abs(places[near] - places[left[0]]).max(axis=1) < _SAME_POINT]
            leader[same] = left[0]
            left = left[1:][leader[left[1:]] != left[0]]
    return leader


def hopeless_margin(table: Table) -> float:
    """Return how far a loosely converged run may trail the best and still overtake it."""
    # Until the end of the loose stage each probability at zero costs a little for every row.
    return 2.0 + 2e-4 * table.total


def run_starts(
    table: Table, method: Method, stack: Array, best: float = -np.inf, margin: float = np.inf
) -> list[Run]:
    """Run generated starts to convergence, spread over the workers.

    A run is abandoned, unconverged, if at the loose tolerance it trails `best`, or the best
    of the stack, by more than `margin`.
    """
    if not method.accelerate and margin == np.inf:
        return _run_all(table, method, stack, float, np.zeros(len(stack), int))
    runs = run_loosely(table, method, stack)
    values, leader = np.array([run.value for run in runs]), leaders(table, runs)
    hopeful = np.unique(leader[values > max(best, values.max()) - margin])
    later = {}
    if len(hopeful):
        points = np.stack([runs[i].point for i in hopeful])
        used = np.array([runs[i].iterations for i in hopeful])
        later = dict(
            zip(
                hopeful, _run_all(table.for_runs(hopeful), method, points, float, used), strict=True
            )
        )
    return [
        run.then(later[i]) if i in later else replace(run, converged=False)
        for run, i in zip(runs, leader, strict=True)
    ]
