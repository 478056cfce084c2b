"""Take a converged run on to a zero score, so that no printed digit depends on the seed."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ..common._arrays import Array
from ..common._parallel import checkpoint, watcher
from ..membership._separation import drawn_in
from ._boundary import movable, released
from ._derivatives import Gradient, gradient_at, information
from ._loop import Run, iterate_one, levelled, rounding_error, screened
from ._mixture import Mixture
from ._options import Options
from ._params import Coordinates, Params
from ._subspace import Subspace

# Scores are in complete-data standard errors.
ZERO_SCORE = 1e-9  # about what rounding leaves
SMALL_SCORE = 1e-3  # the estimates are then off by a negligible part of their errors
MAX_NEWTON_STEPS = 150  # enough to creep along a ridge; a plain maximum takes about 3
_MAX_NEWTON_PARAMS = 2500  # with more, the method's own steps are cheaper than a Hessian
_HESSIAN_WORK = 2e11  # multiplications for all of a polish's Hessians: some seconds
_MAX_TIGHT_STEPS = 1000  # of a method's own steps, after which Newton takes over
_MAX_RELEASES = 10  # each gains, so this only bounds the time
_REAL_GAIN = 1e-5  # above what a run that creeps toward infinite coefficients has left to gain


def _stepped(mixture: Mixture, params: Params, at: Coordinates, step: Array) -> Params:
    change = at.placed(step, params)
    return Params(params.beta + change.beta, mixture.measurement.stepped(params.pi, change.pi))


def _curvature(
    mixture: Mixture, params: Params, at: Coordinates, gradient: Gradient, dtype: type
) -> Array:
    """Return the standardized information along the path of `_stepped`."""
    matrix = information(mixture, params, at, gradient, dtype)
    bend = np.pad(mixture.measurement.bend[at.pi[1]], (at.n_coefs, 0))
    matrix[np.diag_indices(len(at))] += bend * at.of(gradient.entries)
    units = np.sqrt(at.of(gradient.scale))
    return matrix / units / units[:, None]


def _damped_cholesky(matrix: Array, damping: float) -> tuple[Any, float]:
    while True:
        try:
            return linalg.cho_factor(matrix + damping * np.eye(len(matrix))), damping
        except linalg.LinAlgError:
            damping *= 10


def _newton(mixture: Mixture, params: Params) -> tuple[Run, Gradient]:
    """Take damped Newton steps. A Hessian is used again while it shrinks the score tenfold."""
    gradient = gradient_at(mixture, params)
    history, damping, last_score = [gradient.objective], 0.0, 0.0
    at = Coordinates.marked(movable(mixture, params, gradient))
    hessians_left = max(3, _HESSIAN_WORK / (1 + mixture.hessian_work(len(at))))
    for _ in range(MAX_NEWTON_STEPS):
        checkpoint()
        free = movable(mixture, params, gradient)
        score = np.abs(gradient.standardized(Coordinates.marked(free))).max(initial=0)
        if score < ZERO_SCORE or len(at) > _MAX_NEWTON_PARAMS:
            break
        if score > 0.1 * last_score:
            if (hessians_left := hessians_left - 1) < 0:
                break
            dtype = float if last_score else np.float32  # a rough one is usually all it takes
            at = Coordinates.marked(free)
            space = Subspace.allowed(mixture, params.n_classes, at)
            matrix = space.reduce_both(_curvature(mixture, params, at, gradient, dtype))
            damping = max(damping / 30, 0.01 * score / np.sqrt(mixture.total), 1e-14)
        last_score, moving = score, at.of(free)
        rounding = (
            1e-14 * (abs(gradient.objective) + mixture.measurement.magnitude(params.pi) / 10)
            + 1e-13
        )
        while damping < 1e3:
            factor, damping = _damped_cholesky(matrix, damping)
            step = linalg.cho_solve(factor, space.reduce(gradient.standardized(at) * moving))
            step = space.expand(step) * moving
            trial = _stepped(mixture, params, at, step / np.sqrt(at.of(gradient.scale)))
            reached = gradient_at(mixture, trial)
            if reached.objective >= gradient.objective - rounding:
                break
            damping = max(10 * damping, 1e-9)
        else:
            break
        params, gradient = trial, reached
        history.append(gradient.objective)
        if report := watcher():
            report(params)
    rounding = rounding_error(mixture, params, gradient.objective)
    path = levelled(np.array(history), rounding)  # the last steps differ by rounding only
    steps = Counter(newton=len(history) - 1)
    return Run(params, path, bool(score < SMALL_SCORE), steps=steps, rounding=rounding), gradient


def _to_zero_score(mixture: Mixture, options: Options, run: Run) -> tuple[Run, Gradient]:
    """Finish by Newton. A method other than the hybrid first tries with its own step."""
    if options.method != "hybrid":
        tight = replace(options, tol=0.01 * ZERO_SCORE**2, maxiter=_MAX_TIGHT_STEPS)
        later = iterate_one(mixture, tight, run.params)
        run = run.then(replace(later, history=levelled(later.history, later.rounding)))
    elif mixture.n_params(run.params.n_classes) > _MAX_NEWTON_PARAMS:
        run = run.then(iterate_one(mixture, replace(options, tol=1e-12), run.params))
    later, gradient = _newton(mixture, run.params)
    return screened(mixture, run.then(later)), gradient


def release_coefs(mixture: Mixture, options: Options, run: Run) -> Run | None:
    """Restart coefficients that have run off, and return the new run if it ends higher."""
    beta = drawn_in(mixture.membership, run.params.beta)
    if beta is None:
        return None
    return _restarted(mixture, options, run, Params(beta, run.params.pi))


def _restarted(mixture: Mixture, options: Options, run: Run, start: Params) -> Run | None:
    again = replace(options, accelerate=True, tol=1e-7, maxiter=_MAX_TIGHT_STEPS)
    found = iterate_one(mixture, again, start)
    return found if found.value > run.value + _REAL_GAIN else None


def _release_cells(mixture: Mixture, options: Options, run: Run, gradient: Gradient) -> Run | None:
    """Do the same for restricted entries of pi, which cannot be lifted one by one."""
    if not mixture.measurement.is_stuck(run.params.pi, gradient.statistics):
        return None
    return _restarted(mixture, options, run, mixture.softened(run.params, 0.01))


def polish(mixture: Mixture, options: Options, run: Run) -> Run:
    """Continue a run until the score is zero and no boundary holds it back.

    A move off a boundary, or to a better numbering of known classes, counts as one iteration, of
    the kind "release".
    """
    run, gradient = _to_zero_score(mixture, options, run)
    for _ in range(_MAX_RELEASES):
        if run.collapsed:
            break
        params = mixture.aligned(run.params)
        if params is not run.params and gradient_at(mixture, params).objective > run.value:
            later = iterate_one(mixture, options, params)
        elif (lifted := released(mixture, run.params, gradient)) is not None:
            later = iterate_one(mixture, replace(options, tol=1e-9), lifted)
        elif found := release_coefs(mixture, options, run) or _release_cells(
            mixture, options, run, gradient
        ):
            later = replace(found, history=found.history[-1:], steps=Counter())
        else:
            break
        history, steps = np.r_[run.value, later.history], later.steps + Counter(release=1)
        run = run.then(replace(later, history=history, steps=steps))
        run, gradient = _to_zero_score(mixture, options, run)
    return run
