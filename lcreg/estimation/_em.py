"""One EM iteration as published, and what all ways of iterating have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..common._arrays import Array
from ..measurement._family import FLOOR
from ..membership._logit import ExpectedSums
from ._estep import Expectation, classify, e_step
from ._mixture import Mixture
from ._options import Options
from ._params import Params

State = TypeVar("State", bound=tuple[Any, ...])

# Above float32's noise. It also keeps early iterations from sticking to the boundary.
_SINGLE_FLOOR = 1e-5


@singledispatch
def m_step(
    mixture: Mixture,
    options: Options,
    stack: Params,
    expected: Expectation,
    floor: float = 0,
    dtype: type = float,
) -> Params:
    """Do the M step: pi, and then beta by the method's rule. With "nested" it is Algorithm 1."""
    pi = mixture.measurement.m_step(expected.statistics, floor, stack.pi)

    def refreshed(beta: Array) -> Array:
        return e_step(mixture, Params(beta, pi)).moments

    def s_bar() -> Array:
        return np.stack([classify(mixture, stack.take(s))[1].T for s in range(stack.n_runs)], 1)

    # A new E step for each cycle gains less than it costs, so an accelerated run does without.
    sums = ExpectedSums(
        expected.moments, expected.fitted, None if options.accelerate else refreshed, s_bar
    )
    beta = mixture.membership.m_step(options.method, stack.beta, sums, options.step_size, dtype)
    return Params(beta, pi)


@singledispatch
def nested_cycles(mixture: Mixture, stack: Params, moments: Array, dtype: type) -> Array:
    """Return beta after Algorithm 1's cycles, which all use the moments of one E step."""
    beta = stack.beta.copy()
    for logit, own in mixture.memberships():
        sums = ExpectedSums(moments[own], fitted=np.empty(0))  # the cycles find their own
        beta[own] = logit.m_step("nested", beta[own], sums, dtype=dtype)
    return beta


def of_runs(state: State, runs: Array) -> State:
    """Select runs, by position, from every array of a named tuple."""
    parts = [of_runs(x, runs) if isinstance(x, tuple) else x.take(runs, axis=0) for x in state]
    return type(state)(*parts)


def put_back(runs: Array, old: Any, new: Any) -> None:
    """Copy some runs from every array of a named tuple into another."""
    for before, after in zip(old, new, strict=True):
        if isinstance(before, tuple):
            put_back(runs, before, after)
        else:
            after[runs] = before[runs]


class Stepper(ABC):
    """Moves a stack of runs. Its `state` is a named tuple, with `params` and `objective`."""

    state: Any
    kinds: tuple[str, ...]  # of step, as the summary counts them

    def __init__(self, mixture: Mixture, options: Options, dtype: type = float) -> None:
        self.mixture, self.options, self.dtype = mixture, options, dtype
        self.floor = _SINGLE_FLOOR if dtype is np.float32 else FLOOR

    @abstractmethod
    def step(self) -> tuple[Array, Array | int]:
        """Do one iteration. Return which runs have converged, and each one's kind of step."""

    def keep(self, runs: Array) -> None:
        self.mixture, self.state = self.mixture.for_runs(runs), of_runs(self.state, runs)

    def off_boundary(self, stack: Params) -> Params:
        """Return an allowed copy of the starts, which the fast E step can read."""
        return self.mixture.allowed(stack, self.floor).copy()


class _State(NamedTuple):
    params: Params
    objective: Array
    next: Params
    near: Array  # the runs whose next step is the hybrid's Newton step


class Published(Stepper):
    """Takes each EM step as it comes, as the paper does.

    One E step both scores the last M step's result and prepares the next, so the state runs a
    step ahead.
    """

    def __init__(self, mixture: Mixture, options: Options, stack: Params) -> None:
        super().__init__(mixture, options)
        self._hybrid = options.method == "hybrid"
        self.kinds = ("nested", "newton") if self._hybrid else (options.method,)
        if self._hybrid:
            self.options = replace(options, method="nested")
        runs, stack = stack.n_runs, mixture.allowed(stack) if mixture.is_restricted else stack
        self.state = _State(stack, np.full(runs, -np.inf), stack, np.zeros(runs, dtype=bool))
        self.step()

    def step(self) -> tuple[Array, Array]:
        """Move to the next parameters, and find those after them."""
        mixture, options, before, params = self.mixture, self.options, self.state, self.state.next
        expected = e_step(mixture, params)
        change = np.abs(expected.objective - before.objective)
        switches = self._hybrid and not mixture.membership.has_closed_form
        near = (change <= options.epsilon) & switches
        newton = replace(options, method="em-newton-q1")
        coming = m_step(mixture, newton if near.all() else options, params, expected)
        if near.any() and not near.all():
            put_back(near, m_step(mixture, newton, params, expected), coming)
        self.state = _State(params, expected.objective, coming, near)
        # The change is known only to the llf's last bit; do not let that bit decide.
        last_bit = np.spacing(np.abs(expected.objective))
        return change <= options.tol + last_bit, before.near.astype(int)
