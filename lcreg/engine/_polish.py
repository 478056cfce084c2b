"""Take a converged run on to a zero score, so that no printed digit depends on the seed."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ._derivatives import Slope, information, slope_at
from ._layout import FLOOR, Array
from ._loop import Run, iterate, levelled, rounding_error
from ._parallel import checkpoint, watcher
from ._rules import Method
from ._separation import drawn_in
from ._table import Table

_ZERO_SCORE = 1e-9
_SMALL_SCORE = 1e-3
_MAX_NEWTON_PARAMS = 2500
_MAX_STEPS = 150
_HESSIAN_FLOPS = 2e11
_MAX_TIGHT_STEPS = 1000
_REAL_GAIN = 1e-5  # above what a run that creeps toward infinite coefficients has left to gain


def _lifted(table: Table, method: Method, point: Array, slope: Slope) -> Array | None:
    """Lift probabilities near zero that want to grow: EM would take ages to move them."""
    p = table.n_columns
    stuck = (point[:, p:] < 1e-7) & (slope.gradient[:, p:] > 1e-6 * slope.scale[:, p:])
    stuck &= slope.answered > 1e-6
    if not stuck.any():
        return None
    for level in 10.0 ** -np.arange(2, 8):
        probs = table.items.normalize(np.where(stuck, level, point[:, p:]))
        lifted = np.hstack([point[:, :p], probs])
        if slope_at(table, lifted, method.prior).value > slope.value + 1e-10:
            return lifted
    return None


def _movable(table: Table, point: Array, slope: Slope) -> Array:
    """Cells that are not resting on the boundary, or in an empty class."""
    p, layout = table.n_columns, table.layout(len(point))
    cells = layout.cells(table.items.largest(point[:, p:]))
    held = np.zeros(point.shape, dtype=bool)
    held[:, p:] = (point[:, p:] < 2 * FLOOR) | (slope.answered < 1e-8)
    return cells[~held.flat[cells]]


def _moved(table: Table, point: Array, cells: Array, step: Array) -> Array:
    """Step in the square roots of the probabilities, where Newton can land on zero."""
    p = table.n_columns
    change = np.zeros(point.shape)
    change.flat[cells] = step
    probs = table.items.normalize(point[:, p:] * (1 + change[:, p:] / 2) ** 2, FLOOR)
    return np.hstack([point[:, :p] + change[:, :p], probs])


def _curvature(table: Table, point: Array, cells: Array, slope: Slope, dtype: type) -> Array:
    """Standardized information in the coordinates that `_moved` steps in."""
    matrix = information(table, point, cells, slope, dtype)
    is_prob = cells % point.shape[1] >= table.n_columns
    matrix[np.diag_indices(len(cells))] += 0.5 * slope.gradient.flat[cells] * is_prob
    root = np.sqrt(slope.scale.flat[cells])
    return matrix / root / root[:, None]


def _factor(matrix: Array, damping: float) -> tuple[Any, float]:
    while True:
        try:
            return linalg.cho_factor(matrix + damping * np.eye(len(matrix))), damping
        except linalg.LinAlgError:
            damping *= 10


def _newton(table: Table, method: Method, point: Array) -> tuple[Run, Slope]:
    """Damped Newton steps. A Hessian is used again while it keeps shrinking the score."""
    slope = slope_at(table, point, method.prior)
    history, damping, last = [slope.value], 0.0, 0.0
    cells = _movable(table, point, slope)
    hessians = max(3, _HESSIAN_FLOPS / (1 + len(cells) ** 2 * (table.n_rows + len(cells))))
    for _ in range(_MAX_STEPS):
        checkpoint()
        movable = _movable(table, point, slope)
        score = np.abs(slope.standardized.flat[movable]).max(initial=0)
        if score < _ZERO_SCORE or len(cells) > _MAX_NEWTON_PARAMS:
            break
        if score > 0.1 * last:
            if (hessians := hessians - 1) < 0:
                break
            dtype = float if last else np.float32  # a rough one is usually all it takes
            cells, matrix = movable, _curvature(table, point, movable, slope, dtype)
            damping = max(damping / 30, 0.01 * score / np.sqrt(table.total), 1e-14)
        last = score
        pull = slope.standardized.flat[cells] * np.isin(cells, movable)
        while damping < 1e3:
            factor, damping = _factor(matrix, damping)
            step = linalg.cho_solve(factor, pull) / np.sqrt(slope.scale.flat[cells])
            step[~np.isin(cells, movable)] = 0
            trial = _moved(table, point, cells, step)
            reached = slope_at(table, trial, method.prior)
            if reached.value >= slope.value - 1e-14 * abs(slope.value) - 1e-13:
                break
            damping = max(10 * damping, 1e-9)
        else:
            break
        point, slope = trial, reached
        history.append(slope.value)
        if report := watcher():
            report(point)
    rounding, steps = rounding_error(table, point, slope.value), Counter(newton=len(history) - 1)
    path = levelled(np.array(history), rounding)  # the last steps differ by rounding only
    return Run(point, path, bool(score < _SMALL_SCORE), steps=steps, rounding=rounding), slope


def _to_zero_score(table: Table, method: Method, run: Run) -> tuple[Run, Slope]:
    """Finish by Newton. A method other than the hybrid first tries with its own step."""
    if method.name != "hybrid":
        tight = replace(method, tol=0.01 * _ZERO_SCORE**2, maxiter=_MAX_TIGHT_STEPS)
        later = iterate(table, tight, run.point[None])[0]
        run = run.then(replace(later, history=levelled(later.history, later.rounding)))
    elif table.layout(len(run.point)).size > _MAX_NEWTON_PARAMS:
        run = run.then(iterate(table, replace(method, tol=1e-12), run.point[None])[0])
    later, slope = _newton(table, method, run.point)
    return run.then(later), slope


def release_coefs(table: Table, method: Method, run: Run) -> Run | None:
    """Restart coefficients that have run off, and return the new run if it ends higher."""
    start = drawn_in(table.covariates, run.point)
    if start is None:
        return None
    again = replace(method, accelerate=True, tol=1e-7, maxiter=_MAX_TIGHT_STEPS)
    found = iterate(table, again, start[None])[0]
    return found if found.value > run.value + _REAL_GAIN else None


def polish(table: Table, method: Method, run: Run) -> Run:
    """Continue a run to a point where the score is zero and no boundary holds it back.

    A move off a boundary counts as one iteration, of the kind "release".
    """
    run, slope = _to_zero_score(table, method, run)
    for _ in range(10):
        if (lifted := _lifted(table, method, run.point, slope)) is not None:
            later = iterate(table, replace(method, tol=1e-9), lifted[None])[0]
        elif (found := release_coefs(table, method, run)) is not None:
            later = replace(found, history=found.history[-1:], steps=Counter())
        else:
            break
        history, steps = np.r_[run.value, later.history], later.steps + Counter(release=1)
        released = run.then(replace(later, history=history, steps=steps))
        run, slope = _to_zero_score(table, method, released)
    return run
