"""Take a converged run on to a zero score, so that no printed digit depends on the seed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ._derivatives import Slope, information, slope_at
from ._layout import FLOOR, Array
from ._loop import Run, iterate
from ._parallel import checkpoint
from ._rules import Method
from ._table import Table

_ZERO_SCORE = 1e-9
_SMALL_SCORE = 1e-3
_MAX_NEWTON_PARAMS = 2500
_MAX_STEPS = 150
_HESSIAN_FLOPS = 2e11


def _release(table: Table, method: Method, point: Array, slope: Slope) -> Array | None:
    """Lift probabilities near zero that want to grow: EM would take ages to move them."""
    p = table.n_columns
    stuck = (point[:, p:] < 1e-7) & (slope.gradient[:, p:] > 1e-6 * slope.scale[:, p:])
    stuck &= slope.answered > 1e-6
    if method.fixed_items or not stuck.any():
        return None
    for level in 10.0 ** -np.arange(2, 8):
        probs = table.items.normalize(np.where(stuck, level, point[:, p:]))
        lifted = np.hstack([point[:, :p], probs])
        if slope_at(table, lifted, method.smoothing).value > slope.value + 1e-10:
            return lifted
    return None


def _movable(table: Table, method: Method, point: Array, slope: Slope) -> Array:
    """Cells that are not fixed, resting on the boundary, or in an empty class."""
    p, layout = table.n_columns, table.layout(len(point))
    cells = layout.cells(table.items.largest(point[:, p:]))
    if method.fixed_items:
        return cells[: layout.n_coefs]
    held = np.zeros(point.shape, dtype=bool)
    held[:, p:] = (point[:, p:] < 2 * FLOOR) | (slope.answered < 1e-8)
    return cells[~held.flat[cells]]


def _moved(table: Table, method: Method, point: Array, cells: Array, step: Array) -> Array:
    """Step in the square roots of the probabilities, where Newton can land on zero."""
    p = table.n_columns
    change = np.zeros(point.shape)
    change.flat[cells] = step
    probs = point[:, p:]
    if not method.fixed_items:
        probs = table.items.normalize(probs * (1 + change[:, p:] / 2) ** 2, FLOOR)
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


def _newton(table: Table, method: Method, point: Array, slope: Slope) -> tuple[Run, Slope]:
    """Damped Newton steps. A Hessian is used again while it keeps shrinking the score."""
    history, damping, last = [slope.value], 0.0, 0.0
    cells = _movable(table, method, point, slope)
    hessians = max(3, _HESSIAN_FLOPS / (1 + len(cells) ** 2 * (table.n_rows + len(cells))))
    for _ in range(_MAX_STEPS):
        checkpoint()
        movable = _movable(table, method, point, slope)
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
            trial = _moved(table, method, point, cells, step)
            reached = slope_at(table, trial, method.smoothing)
            if reached.value >= slope.value - 1e-14 * abs(slope.value) - 1e-13:
                break
            damping = max(10 * damping, 1e-9)
        else:
            break
        point, slope = trial, reached
        history.append(slope.value)
    path = np.minimum.accumulate(history[::-1])[::-1]  # the last steps differ by rounding only
    return Run(point, path, bool(score < _SMALL_SCORE)), slope


def polish(table: Table, method: Method, run: Run) -> Run:
    """Continue a run to a point where the score is zero and no boundary holds it back."""
    tight = replace(method, tol=1e-12)
    if table.layout(len(run.point)).size > _MAX_NEWTON_PARAMS:
        run = run.then(iterate(table, tight, run.point[None])[0])
    for _ in range(10):
        later, slope = _newton(
            table, method, run.point, slope_at(table, run.point, method.smoothing)
        )
        run = run.then(later)
        lifted = _release(table, method, run.point, slope)
        if lifted is None:
            break
        later = iterate(table, replace(tight, tol=1e-9), lifted[None])[0]
        run = replace(later, history=np.r_[run.history, later.history], origin=run.origin)
    return run
