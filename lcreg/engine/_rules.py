"""One EM iteration: the E step, the item probabilities, and a rule for the coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import _membership as membership
from ._estep import Expectation, class_priors, classify, expect, expect_exactly
from ._layout import Array
from ._prior import FLAT_PRIOR, Prior
from ._table import Table

UNGUARDED = ("em-newton", "em-newton-q1")


@dataclass(frozen=True)
class Method:
    """How to iterate, and on what objective."""

    name: str = "hybrid"
    accelerate: bool = True
    maxiter: int = 5000
    tol: float = 1e-6
    epsilon: float = 0.01
    step_size: float = 1.0
    prior: Prior = FLAT_PRIOR


def evaluate(table: Table, method: Method, stack: Array, dtype: type = float) -> Expectation:
    """Do the E step. With a prior, its llf, counts and slope include the prior's."""
    expected = expect(table, stack, dtype) if method.accelerate else expect_exactly(table, stack)
    if not (prior := method.prior):
        return expected
    return replace(
        expected,
        llf=expected.llf + prior.log_density(table, stack),
        counts=expected.counts + prior.pseudo_counts(table, stack.shape[1]),
        pull=prior.pull(table.covariates, stack[..., : table.n_columns]),
    )


@dataclass(frozen=True)
class _Step:
    """What a rule may read: the points, their E step and their new item probabilities."""

    table: Table
    method: Method
    stack: Array
    expected: Expectation
    probs: Array
    near: Array | None  # runs for which the hybrid takes Newton's step
    dtype: type

    @property
    def coefs(self) -> Array:
        return self.stack[..., : self.table.n_columns]

    def q1_curvature(self) -> Array:
        covariates, n = self.table.covariates, self.stack.shape[1]
        of_prior = self.method.prior.information(covariates, n, np.arange(1, n))
        return membership.curvature(covariates, class_priors(covariates, self.coefs)[1:]) + of_prior


def _nested(step: _Step) -> Array:
    def moments(coefs: Array) -> Array:
        if step.method.accelerate:
            return step.expected.moments
        return expect_exactly(step.table, np.concatenate([coefs, step.probs], axis=-1)).moments

    return membership.nested(
        step.table.covariates, step.coefs, moments, step.method.prior, step.dtype
    )


def _newton_q1(step: _Step) -> Array:
    return membership.newton(
        step.coefs, step.expected.slope, step.q1_curvature(), step.method.step_size
    )


def _newton_full(step: _Step) -> Array:
    """Bandeen-Roche: Newton on the llf itself, whose curvature is Q1's less the posterior's."""
    posterior = np.stack([classify(step.table, point)[1].T for point in step.stack], axis=1)
    information = step.q1_curvature() - membership.curvature(step.table.ungrouped(), posterior[1:])
    return membership.newton(step.coefs, step.expected.slope, information, step.method.step_size)


def _bohning(step: _Step) -> Array:
    return membership.bohning(
        step.table.covariates, step.coefs, step.expected.slope, step.method.prior
    )


def _hybrid(step: _Step) -> Array:
    if step.near is None or not step.near.any():
        return _nested(step)
    if step.near.all():
        return _newton_q1(step)
    return np.where(step.near[:, None, None], _newton_q1(step), _nested(step))


RULES: dict[str, Callable[[_Step], Array]] = {
    "hybrid": _hybrid,
    "nested": _nested,
    "em-mm": _bohning,
    "em-newton": _newton_full,
    "em-newton-q1": _newton_q1,
}


def maximize(
    table: Table,
    method: Method,
    stack: Array,
    expected: Expectation,
    floor: float = 0,
    dtype: type = float,
    near: Array | None = None,
) -> Array:
    """Do the M step, keeping the item probabilities above `floor`."""
    coefs, probs = stack[..., : table.n_columns], table.items.normalize(expected.counts, floor)
    if table.covariates.x.size == 1:
        coefs = membership.closed_form(table.covariates, expected.moments)
    elif stack.shape[1] > 1:
        coefs = RULES[method.name](_Step(table, method, stack, expected, probs, near, dtype))
    return np.concatenate([coefs, probs], axis=-1)
