"""The one loop that drives every method, and the record that it leaves."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common._arrays import Array
from ..common._parallel import checkpoint, watcher
from ._collapse import spikes
from ._em import Published, Stepper
from ._extrapolation import Extrapolated
from ._hybrid import Hybrid
from ._mixture import Mixture
from ._options import Options
from ._params import Params

_LEAST_FALL = 1e-7  # a smaller one is rounding, even in a small table


def ever_fell(history: Array) -> bool:
    """Say whether an objective ever fell by more than rounding explains."""
    return bool((np.diff(history) < -max(_LEAST_FALL, 1e-14 * abs(history[0]))).any())


def rounding_error(mixture: Mixture, params: Params, value: float, dtype: type = float) -> float:
    """Bound the rounding error of the objective, whose terms grow with the coefficients."""
    terms = abs(value) + mixture.total * np.abs(params.beta).max()
    terms += mixture.measurement.magnitude(params.pi) / 10  # which seldom err all one way
    return max(_LEAST_FALL, (1e-6 if dtype is np.float32 else 1e-14) * terms)


def levelled(history: Array, rounding: float) -> Array:
    """Take out of a history the falls that are rounding. With any larger one, it stays as it is."""
    level = np.minimum.accumulate(history[::-1])[::-1]
    return level if (history - level).max() <= rounding else history


@dataclass(frozen=True)
class Run:
    """One start's last parameters, and its objective at the start and after each iteration."""

    params: Params
    history: Array
    converged: bool
    origin: str = "random"
    steps: Counter[str] = field(default_factory=Counter)  # the iterations, by kind
    rounding: float = _LEAST_FALL  # how far the last value may be off
    collapsed: tuple[Any, ...] = ()  # the indicators in which a class has shrunk to a spike

    @property
    def value(self) -> float:
        """The last objective, or minus infinity if the run failed or collapsed."""
        good = np.isfinite(self.history[-1]) and not self.collapsed
        return float(self.history[-1]) if good else -np.inf

    @property
    def failure(self) -> str:
        """Why it has not converged, in a few words."""
        return "a collapsed variance" if self.collapsed else "no convergence"

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def fell(self) -> bool:
        """Whether the objective ever fell by more than rounding explains."""
        return not self.collapsed and ever_fell(self.history)

    def then(self, later: Run) -> Run:
        """Join a run that began where this one ended, whose first value is the more precise."""
        earlier = levelled(np.append(self.history, later.history[0]), self.rounding)
        if not ever_fell(earlier[-2:]):
            earlier = np.delete(earlier, -2)
        history, steps = np.concatenate([earlier, later.history[1:]]), self.steps + later.steps
        return replace(later, history=history, origin=self.origin, steps=steps)


def screened(mixture: Mixture, run: Run, floor: float = 0) -> Run:
    """Mark a run that has collapsed."""
    names = spikes(mixture, run.params, floor) if mixture.measurement.can_collapse else ()
    return replace(run, converged=False, collapsed=names) if names else run


def _on_floor(stepper: Stepper) -> Array:
    """Mark the runs that have collapsed as far as they can."""
    mixture, stack = stepper.mixture, stepper.state.params
    marked = np.array(mixture.measurement.collapsed(stack.pi, stepper.floor).any(axis=0))
    for s in np.flatnonzero(marked):
        marked[s] = bool(spikes(mixture.of_run(s), stack.take(s), stepper.floor, ended=False))
    return marked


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
    """Iterate a stack until each run converges, fails, collapses or has done `maxiter` iterations.

    `used` counts the iterations that each run has spent already.
    """
    n_runs = stack.n_runs
    allowed = options.maxiter - (np.zeros(n_runs, dtype=int) if used is None else used)
    active, converged = np.arange(n_runs), np.zeros(n_runs, dtype=bool)
    history = np.empty((64, n_runs))
    runs: dict[int, Run] = {}
    with np.errstate(all="ignore"):  # a run that overflows is recorded as failed
        stepper = _stepper(mixture, options, stack, dtype, fresh=allowed == options.maxiter)
        counts = np.zeros((n_runs, len(stepper.kinds)), dtype=int)
        iteration, report, can_collapse = 0, watcher(), mixture.measurement.can_collapse
        while True:
            if iteration == len(history):
                history = np.concatenate([history, np.empty(history.shape)])
            history[iteration, active] = objective = stepper.state.objective
            done = converged | ~np.isfinite(objective) | (allowed[active] <= iteration)
            if can_collapse and iteration:
                done |= _on_floor(stepper)
            if np.count_nonzero(done):
                for i, s in zip(np.flatnonzero(done), active[done], strict=True):
                    params = stepper.state.params.take(i).copy()
                    run = Run(
                        params,
                        history[: iteration + 1, s].copy(),
                        bool(converged[i]),
                        steps=Counter(dict(zip(stepper.kinds, counts[s].tolist(), strict=True))),
                        rounding=rounding_error(mixture, params, objective[i], dtype),
                    )
                    runs[s] = screened(mixture.of_run(s), run, stepper.floor)
                if len(runs) == n_runs:
                    return [runs[s] for s in range(n_runs)]
                going = np.flatnonzero(~done)
                active = active[going]
                stepper.keep(going)
            checkpoint()
            converged, kind = stepper.step()
            counts[active, kind] += 1
            iteration += 1
            if report:
                highest = np.nan_to_num(stepper.state.objective, nan=-np.inf).argmax()
                report(stepper.state.params.take(highest))


def iterate_one(mixture: Mixture, options: Options, params: Params) -> Run:
    return iterate(mixture, options, params.take(None))[0]
