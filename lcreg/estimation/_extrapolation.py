"""Accelerated "nested" and "em-mm": the squared extrapolation of Varadhan and Roland (2008)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common._arrays import TINY, Array
from ._em import Stepper, m_step, put_back
from ._estep import fast_e_step
from ._mixture import Mixture
from ._options import Options
from ._params import Params

_GROWTH = 4.0  # of the longest leap after a success, as they advise


class _State(NamedTuple):
    params: Params
    objective: Array
    next: Params  # where the method's own step leads


class Extrapolated(Stepper):
    """Takes the method's own step in every iteration, and every second one from further ahead.

    If that leads below the present value, the run stays where it is.
    """

    def __init__(self, mixture: Mixture, options: Options, stack: Params, dtype: type) -> None:
        super().__init__(mixture, options, dtype)
        self.kinds = (options.method,)
        self.state = self._at(self.off_boundary(stack))
        self._last = self.state.params
        self._longest = np.full(stack.n_runs, _GROWTH)
        self._leaping = False

    def keep(self, runs: Array) -> None:
        super().keep(runs)
        self._last, self._longest = self._last.take(runs), self._longest[runs]

    def _at(self, params: Params) -> _State:
        expected = fast_e_step(self.mixture, params, self.dtype)
        moved = m_step(self.mixture, self.options, params, expected, self.floor, self.dtype)
        return _State(params, expected.objective, moved)

    def _ahead(self) -> tuple[Params, Array]:
        """Extrapolate the last two steps. Return where that leads, and the step lengths."""
        last, here, coming = map(
            self.mixture.encode, (self._last, self.state.params, self.state.next)
        )
        step, bend = here - last, coming - 2 * here + last
        ratio = np.sqrt((step**2).sum(axis=(1, 2)) / (TINY + (bend**2).sum(axis=(1, 2))))
        length = np.clip(ratio, 1, self._longest)[:, None, None]
        ahead = last + 2 * length * step + length**2 * bend
        return self.mixture.decode(ahead, self.floor), length[:, 0, 0]

    def step(self) -> tuple[Array, int]:
        old, leaping, tol = self.state, self._leaping, self.options.tol
        params = old.next
        if leaping:
            ahead, length = self._ahead()
            params = self._at(ahead).next
        new = self._at(params)
        gain, rounding = new.objective - old.objective, 1e-15 * np.abs(old.objective)
        refused = ~(gain >= -rounding)
        put_back(refused, old, new)
        self.state, self._last, self._leaping = new, old.params, not leaping
        if not leaping:  # the method's own step cannot fall, unless by the noise of float32
            return refused & (gain < -100 * rounding), 0
        self._longest = np.where(refused, np.maximum(1, length / _GROWTH), _GROWTH * length)
        step = self.mixture.encode(new.next) - self.mixture.encode(new.params)
        promised_gain = 4 * self.mixture.total * (step**2).sum(axis=2).mean(axis=1)
        return (np.abs(gain) <= tol + rounding) & (promised_gain <= tol), 0
