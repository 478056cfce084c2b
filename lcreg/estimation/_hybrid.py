"""The accelerated hybrid: nested steps while far from a maximum, then quasi-Newton leaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common._arrays import Array
from ._em import Stepper, nested_cycles, put_back
from ._estep import fast_e_step
from ._lbfgs import Lbfgs, Preconditioner
from ._mixture import Mixture
from ._options import Options
from ._params import Params

_FAR_GAIN = 0.1  # in llf per row: while nested steps gain more, a quadratic model would mislead
_LONGEST_LEAP = 0.15  # relative to a coordinate; longer leaps land in worse modes
_REFUSAL, _RECOVERY = 0.3, 0.4  # of trust: a refusal's factor, and what a success wins back
_LEAST_TRUST = 0.05  # reached after three refusals, when a nested step is the better bet
_CURVATURE_AGE = 6  # leaps for which a family's curvature serves; it changes slowly, and is dear


class _State(NamedTuple):
    params: Params
    objective: Array
    code: Array  # the encoded parameters
    gradient: Array  # in those
    sizes: Array  # (S, R, 1): their complete-data information, about 4 for each member
    curvature: Array  # what the family keeps where that is not so
    moments: Array
    statistics: Array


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
        self._trust, self._leaps = np.where(far, 0.0, np.ones(stack.n_runs)), 0

    def keep(self, runs: Array) -> None:
        super().keep(runs)
        self._memory.keep(runs)
        self._trust = self._trust[runs]

    def _at(self, params: Params, curvature: Array | None = None) -> _State:
        """Do the E step, and find the gradient."""
        mixture, membership = self.mixture, self.mixture.membership
        expected = fast_e_step(mixture, params, self.dtype)
        sizes = membership.class_sizes(expected.members, expected.fitted)
        sizes = 2 * np.maximum(sizes, 1e-9 * mixture.total)[..., None]
        of_beta = 2 * membership.gradient(params.beta, expected.moments, expected.fitted)
        of_pi, curvature = mixture.measurement.climb(
            params.pi, expected.statistics, sizes, self.floor, curvature
        )
        return _State(
            params,
            expected.objective,
            mixture.encode(params),
            np.concatenate([of_beta, of_pi], axis=-1, dtype=np.float32),
            sizes.astype(np.float32),
            curvature,
            expected.moments,
            expected.statistics,
        )

    def _nested_step(self, runs: Array) -> Params:
        """Do Algorithm 1's M step for some runs."""
        mixture, state = self.mixture.for_runs(runs), self.state
        params = state.params.take(runs)
        pi = mixture.measurement.m_step(state.statistics[runs], self.floor, params.pi)
        return Params(nested_cycles(mixture, params, state.moments[runs], self.dtype), pi)

    def _em_step(self, state: _State) -> Preconditioner:
        """Return the map from a gradient to about EM's step, lengthened where that is too short."""
        mixture, membership = self.mixture, self.mixture.membership
        slow = membership.slow_steps(state.params.beta)

        def em_step(gradient: Array) -> Array:
            step = gradient / state.sizes
            if slow or mixture.is_restricted:
                given, own = mixture.split(gradient), mixture.split(step)
                if slow:
                    own.beta[:] += slow(given.beta) / 4
                if membership.space:
                    own.beta[:] = membership.space.along(own.beta)
                mixture.measurement.precondition(given.pi, state.curvature, own.pi)
            return step

        return em_step

    def _leap(self, nested: Array) -> _State:
        """Try the quasi-Newton step for all but the `nested` runs, and learn from it."""
        old, mixture = self.state, self.mixture
        em_step = self._em_step(old)
        leap = self._memory.direction(old.gradient, em_step)
        length = (np.abs(leap) / (1 + np.abs(old.code))).max(axis=(1, 2))
        leap = leap * (self._trust / np.maximum(1, length / _LONGEST_LEAP))[:, None, None]
        params = mixture.decode(old.code + leap, self.floor)
        if any_nested := np.count_nonzero(nested):
            params.beta[nested], params.pi[nested] = self._nested_step(nested)
        self._leaps += 1
        new = self._at(params, old.curvature if self._leaps % _CURVATURE_AGE else None)

        move = new.code - old.code
        mixture.split(move).beta[:] = mixture.split(leap).beta  # before the change of reference
        if any_nested:
            move[nested] = 0  # which clears their memory
        accepted = (new.objective >= old.objective) & ~nested
        self._memory.remember(move, old.gradient - new.gradient, accepted, em_step)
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
            small &= np.einsum("srd,srd->s", new.gradient, self._em_step(new)(new.gradient)) <= tol
        return small | (nested & (gain <= tol)), (~nested).astype(int)
