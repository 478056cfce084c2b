"""The one loop that drives every method."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..common._arrays import Array
from ..common._parallel import checkpoint, watcher
from ._em import Published, Stepper
from ._extrapolation import Extrapolated
from ._hybrid import Hybrid
from ._mixture import Mixture
from ._options import Options
from ._params import Params
from ._run import Run, rounding_error


def _stepper(
    mixture: Mixture, options: Options, stack: Params, dtype: type, fresh: Array
) -> Stepper:
    if not options.accelerate:
        return Published(mixture, options, stack)
    if options.method == "hybrid":
        return Hybrid(mixture, options, stack, dtype, far=fresh)
    return Extrapolated(mixture, options, stack, dtype)


def iterate(
    mixture: Mixture,
    options: Options,
    stack: Params,
    dtype: type = float,
    used: Array | None = None,
) -> list[Run]:
    """Iterate a stack until each run converges, fails or has done `maxiter` iterations.

    `used` counts the iterations that each run has spent already.
    """
    n_runs = stack.n_runs
    allowed = options.maxiter - (np.zeros(n_runs, dtype=int) if used is None else used)
    active, converged = np.arange(n_runs), np.zeros(n_runs, dtype=bool)
    history = np.empty((64, n_runs))
    runs: dict[int, Run] = {}
    with np.errstate(all="ignore"):  # a run that overflows is recorded as failed
        stepper = _stepper(mixture, options, stack, dtype, allowed == options.maxiter)
        counts = np.zeros((n_runs, len(stepper.kinds)), dtype=int)
        iteration = 0
        while True:
            if iteration == len(history):
                history = np.concatenate([history, np.empty(history.shape)])
            history[iteration, active] = objective = stepper.state.objective
            done = converged | ~np.isfinite(objective) | (allowed[active] <= iteration)
            if done.any():
                for i, s in zip(np.flatnonzero(done), active[done], strict=True):
                    params = stepper.state.params.take(i).copy()
                    runs[s] = Run(
                        params,
                        history[: iteration + 1, s].copy(),
                        bool(converged[i]),
                        steps=Counter(dict(zip(stepper.kinds, counts[s].tolist(), strict=True))),
                        rounding=rounding_error(mixture, params, objective[i], dtype),
                    )
                if done.all():
                    return [runs[s] for s in range(n_runs)]
                active = active[~done]
                stepper.keep(~done)
            checkpoint()
            converged, kind = stepper.step()
            counts[active, kind] += 1
            iteration += 1
            if report := watcher():
                highest = np.nan_to_num(stepper.state.objective, nan=-np.inf).argmax()
                report(stepper.state.params.take(highest))


def iterate_one(mixture: Mixture, options: Options, params: Params) -> Run:
    """Iterate a single run."""
    return iterate(mixture, options, params.take(None))[0]
