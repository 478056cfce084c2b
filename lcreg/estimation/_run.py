"""The record of one start's iterations."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..common._arrays import Array
from ._mixture import Mixture
from ._params import Params

_LEAST_FALL = 1e-7  # a smaller one is rounding, even in a small table


def ever_fell(history: Array) -> bool:
    """Say whether an objective ever fell by more than rounding explains."""
    return bool((np.diff(history) < -max(_LEAST_FALL, 1e-14 * abs(history[0]))).any())


def rounding_error(mixture: Mixture, params: Params, value: float, dtype: type = float) -> float:
    """Bound the rounding error of the objective, whose terms grow with the coefficients."""
    terms = abs(value) + mixture.total * np.abs(params.beta).max()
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
        return Run(later.params, history, later.converged, self.origin, steps, later.rounding)
