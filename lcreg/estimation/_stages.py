"""Running many starts: roughly at first, and exactly only where it can still matter."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..common._arrays import Array
from ..common._parallel import spread
from ._loop import Run, iterate
from ._mixture import Mixture
from ._options import Options
from ._params import Params

LOOSE_TOL = 1e-3  # tells modes apart, at a fraction of the iterations
_SINGLE_PRECISION_ROWS = 200  # with fewer, the loop's overhead hides what float32 saves
_BATCH_LOGITS = 4_000_000  # a task's work an iteration; with less, halving each pass is faster
_BATCH_NUMBERS = 1.2e7  # in one of a task's arrays: 100 MB
_BATCH_RUNS = 512  # a wider stack is no faster
_SAME_PARAMS = 0.015  # in encoded coordinates; distinct modes lie further apart


def _batches(mixture: Mixture, stack: Params) -> list[Array]:
    """Cut a stack's runs into tasks. Wide ones are fast; an even number fills the cores."""
    runs, classes = stack.n_runs, stack.n_classes
    pairs = min(runs * classes * mixture.n_rows / _BATCH_LOGITS, max(1, runs // 10))
    is_bundle = len(mixture.runs_by_sample()) > 1  # which is one task already
    for_speed = 1 if pairs < 0.5 or is_bundle else 2 * math.ceil(pairs)
    # A run holds its logits, and about 30 copies of its parameters.
    numbers = max(runs * classes * mixture.logits_a_class, 30 * stack.size)
    for_memory = math.ceil(max(numbers / _BATCH_NUMBERS, runs / _BATCH_RUNS))
    return np.array_split(np.arange(runs), min(runs, max(for_speed, for_memory)))


def _run_all(
    mixture: Mixture,
    options: Options,
    stack: Params,
    dtype: type = float,
    used: Array | None = None,
) -> list[Run]:
    tasks = [
        (
            mixture.for_runs(some),
            options,
            stack.take(some),
            dtype,
            None if used is None else used[some],
        )
        for some in _batches(mixture, stack)
    ]
    return [run for batch in spread(iterate, tasks) for run in batch]


def _continued(mixture: Mixture, options: Options, runs: list[Run], some: Array) -> dict[int, Run]:
    """Go on with some of the runs, in double precision."""
    if not len(some):
        return {}
    stack, used = Params.stack(runs[i].params for i in some), [runs[i].iterations for i in some]
    later = _run_all(mixture.for_runs(some), options, stack, float, np.array(used))
    return dict(zip(some, later, strict=True))


def run_loosely(
    mixture: Mixture, options: Options, stack: Params, loose_tol: float = LOOSE_TOL
) -> list[Run]:
    """Run to a loose tolerance, in single precision where that is faster."""
    single = options.accelerate and mixture.n_rows >= _SINGLE_PRECISION_ROWS
    single = single and mixture.measurement.suits_float32
    noise = single * 1e-5 * float(np.linalg.norm(mixture.weights))  # of the llf in float32
    options = replace(options, tol=max(options.tol, loose_tol, noise))
    runs = _run_all(mixture, options, stack, np.float32 if single else float)

    def is_beyond_single(run: Run) -> bool:
        """Say whether a class is too narrow for it, or so far off that it blurs the llf."""
        blur = 1e-6 * mixture.measurement.magnitude(run.params.pi)
        return bool(run.collapsed) or blur > hopeless_margin(mixture)

    unsure = np.flatnonzero([single and is_beyond_single(run) for run in runs])
    later = _continued(mixture, options, runs, unsure)
    for i, own in later.items():  # it will be ranked among values that are rougher
        runs[i] = replace(runs[i].then(own), rounding=runs[i].rounding)
    return runs


def representatives(mixture: Mixture, runs: list[Run]) -> Array:
    """For each run, find the best that has converged to the same parameters, class labels aside.

    From there on they would do the same work, so that one does it for them all.
    """
    values, chosen = np.array([run.value for run in runs]), np.arange(len(runs))
    stack = Params.stack(run.params for run in runs)
    with np.errstate(all="ignore"):  # failed runs
        beta, log_odds = mixture.membership.centred(stack.beta)
        of_beta = mixture.membership.encode(beta / 2)  # it is the slower to settle
        profile = mixture.measurement.profile(stack.pi)
        of_pi = np.where(np.abs(profile) < 1, np.sign(profile) * np.sqrt(np.abs(profile)), profile)
        code = np.concatenate([of_beta, of_pi], axis=-1)
    if not mixture.names_classes:
        code = np.take_along_axis(code, np.argsort(log_odds, axis=1)[..., None], axis=1)
    code = code.reshape(len(runs), -1)
    for own in mixture.runs_by_sample():
        left = np.array([i for i in chosen[own] if runs[i].converged], dtype=int)
        left = left[np.argsort(-values[left], kind="stable")]
        while len(left) > 1:
            best = left[0]
            near = left[values[left] > values[best] - 1]
            chosen[near[np.abs(code[near] - code[best]).max(axis=1) < _SAME_PARAMS]] = best
            left = left[1:][chosen[left[1:]] != best]
    return chosen


def hopeless_margin(mixture: Mixture) -> float:
    """Return how far a loosely converged run may trail the best and still overtake it."""
    # Until the end of the loose stage each probability at zero costs a little for every row.
    return 2.0 + 2e-4 * mixture.total


def run_starts(
    mixture: Mixture,
    options: Options,
    stack: Params,
    best: float = -np.inf,
    margin: float = np.inf,
    loose_tol: float = LOOSE_TOL,
) -> list[Run]:
    """Run starts to convergence, spread over the workers.

    A run is abandoned, unconverged, if at the loose tolerance it trails `best`, or the best
    on its rows, by more than `margin`.
    """
    if not options.accelerate and margin == np.inf:
        return _run_all(mixture, options, stack)
    runs = run_loosely(mixture, options, stack, loose_tol)
    values, chosen = np.array([run.value for run in runs]), representatives(mixture, runs)
    leading = np.empty(len(runs))
    for own in mixture.runs_by_sample():
        leading[own] = max(best, values[own].max())
    hopeful = np.unique(chosen[values > leading - margin])
    later = _continued(mixture, options, runs, hopeful)
    return [
        run.then(later[i]) if i in later else replace(run, converged=False)
        for run, i in zip(runs, chosen, strict=True)
    ]
