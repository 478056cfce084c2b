"""The accelerated hybrid: nested steps while far from a maximum, then quasi-Newton leaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common._arrays import Array
from ._em import Stepper, nested_cycles, put_back
from ._estep import fast_e_step
from ._lbfgs import Lbfgs, SlowSteps
from ._mixture import Mixture
from ._options import Options
from ._params import Params

_FAR_GAIN = 0.1  # in llf per row: while nested steps gain more, a quadratic model would mislead
_LONGEST_LEAP = 0.15  # relative to a coordinate; longer leaps land in worse modes
_REFUSAL, _RECOVERY = 0.3, 0.4  # of trust: a refusal's factor, and what a success wins back
_LEAST_TRUST = 0.05  # reached after three refusals, when a nested step is the better bet


class _State(NamedTuple):
    params: Params
    objective: Array
    code: Array  # the encoded parameters
    drift: Array  # their gradient over the class's size, which is nearly EM's step
    shares: Array  # (S, R, 1): the classes' sizes, as shares of the rows
    moments: Array
    next_pi: Array


class Hybrid(Stepper):
    """No step that lowers the objective is taken.

    Each run has a *trust*, which scales its leap. A refused leap lowers it, and at zero the run
    takes the nested step, which cannot fall.
    """

    kinds = ("nested", "quasi-newton")

    def __init__(
        self, mixture: Mixture, options: Options, stack: Params, dtype: type, far: Array
    ) -> None:
        super().__init__(mixture, options, dtype)
        self.state = self._at(self.off_boundary(stack))
        self._memory = Lbfgs(stack.n_runs, self.state.code[0].size)
        self._trust = np.where(far, 0.0, np.ones(stack.n_runs))

    def keep(self, runs: Array) -> None:
        super().keep(runs)
        self._memory.keep(runs)
        self._trust = self._trust[runs]

    def _at(self, params: Params) -> _State:
        """Do the E step, and the M step for pi."""
        mixture, membership = self.mixture, self.mixture.membership
        expected = fast_e_step(mixture, params, self.dtype)
        next_pi = mixture.measurement.m_step(expected.statistics, self.floor)
        gradient = membership.gradient(params.beta, expected.moments, expected.fitted)
        sizes = membership.class_sizes(expected.members, expected.fitted)
        sizes = np.maximum(sizes, 1e-9 * mixture.total)[..., None]
        code = mixture.encode(params)
        pi_step = mixture.measurement.encode(next_pi) - mixture.split(code).pi
        drift = np.concatenate([gradient / sizes, pi_step], axis=-1)
        shares = sizes / (2 * mixture.total)
        return _State(params, expected.objective, code, drift, shares, expected.moments, next_pi)

    def _nested_step(self, runs: Array) -> Params:
        """Finish Algorithm 1's iteration for some runs, with the cycles for beta."""
        mixture, state = self.mixture.for_runs(runs), self.state
        beta = nested_cycles(mixture, state.params.take(runs), state.moments[runs], self.dtype)
        return Params(beta, state.next_pi[runs])

    def _slow_steps(self, state: _State) -> SlowSteps | None:
        """Return what to add to EM's step where the logit knows that it is too short."""
        of_beta = self.mixture.membership.slow_steps(state.params.beta)
        if of_beta is None:
            return None

        def steps(gradient: Array) -> Array:
            out = np.zeros_like(gradient)
            beta = self.mixture.split(gradient).beta
            self.mixture.split(out).beta[:] = self.mixture.total * of_beta(beta)
            return out

        return steps

    def _leap(self, nested: Array) -> _State:
        """Try the quasi-Newton step for all but the `nested` runs, and learn from it."""
        old, mixture = self.state, self.mixture
        gradient = np.multiply(old.drift, old.shares, dtype=np.float32)
        slow = self._slow_steps(old)
        leap = self._memory.direction(gradient, old.shares, slow)
        length = (np.abs(leap) / (1 + np.abs(old.code))).max(axis=(1, 2))
        leap = leap * (self._trust / np.maximum(1, length / _LONGEST_LEAP))[:, None, None]
        params = mixture.decode(old.code + leap, self.floor)
        if any_nested := np.count_nonzero(nested):
            params.beta[nested], params.pi[nested] = self._nested_step(nested)
        new = self._at(params)

        move = new.code - old.code
        mixture.split(move).beta[:] = mixture.split(leap).beta  # before the change of reference
        if any_nested:
            move[nested] = 0  # which clears their memory
        change = gradient - np.multiply(new.drift, new.shares, dtype=np.float32)
        accepted = (new.objective >= old.objective) & ~nested
        self._memory.remember(move, change, old.shares, accepted, slow)
        return new

    def step(self) -> tuple[Array, Array]:
        """Try one step for each run."""
        old, trust, total = self.state, self._trust, self.mixture.total
        nested = trust == 0
        n_nested = np.count_nonzero(nested)
        if n_nested == len(nested):
            self._memory.forget(nested)
            new = self._at(self._nested_step(nested))
        else:
            new = self._leap(nested)
        gain = new.objective - old.objective
        accepted = gain >= 0
        if len(refused := np.flatnonzero(~accepted)):
            put_back(refused, old, new)
        self.state = new

        lowered = np.where(trust > _LEAST_TRUST, _REFUSAL * trust, 0)
        self._trust = np.where(accepted, np.minimum(1, 2 * trust + _RECOVERY), lowered)
        if n_nested:
            self._trust[nested & (gain > max(self.options.epsilon, _FAR_GAIN * total))] = 0

        tol = self.options.tol + 1e-15 * np.abs(new.objective)
        small = np.abs(gain) <= tol
        # A leap can gain little by chance: EM's step must promise little too.
        if np.count_nonzero(small):
            promised = 4 * total * (new.drift**2 * new.shares).sum(axis=(1, 2))  # see `encode`
            if slow := self._slow_steps(new):
                gradient = new.drift * new.shares
                promised += 4 * total * (gradient * slow(gradient)).sum(axis=(1, 2))
            small &= promised <= tol
        return small | (nested & (gain <= tol)), (~nested).astype(int)
