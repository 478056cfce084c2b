"""Whether a fit has a class more than the data support."""

from __future__ import annotations

import numpy as np

from ..data._sample import Sample
from ..engine._layout import Array
from ..engine._loop import iterate
from ..engine._parallel import one_blas_thread
from ..engine._rules import Method
from ..engine._starts import class_shares, relabelled, softened
from ._record import Fit

_STEPS = 25  # a spare class is absorbed in a few iterations; a real one never is

SPARE_CLASS = (
    "A model with one class fewer has a lower BIC (adjusted for any weights or clusters). A class "
    "that is not real follows chance "
    "patterns in the covariates, so that their tests reject too often and their intervals are too "
    "short. Check the number with compare_classes; fit_stepwise does not have this fault."
)


def _candidates(probs: Array, shares: Array) -> set[int]:
    """Return the smallest class, and the one that it costs least to merge into another."""
    distance = ((probs[:, None] - probs) ** 2).sum(axis=2)
    cost = distance * np.minimum(shares[:, None], shares) + np.diag(np.full(len(probs), np.inf))
    pair = np.unravel_index(cost.argmin(), cost.shape)
    return {int(shares.argmin()), int(min(pair, key=shares.item))}


@one_blas_thread()
def has_spare_class(sample: Sample, fit: Fit, design_effect: float) -> bool:
    """Say whether a short run without one of the classes reaches a lower (adjusted) BIC.

    It matters only where covariates have helped to shape the classes.
    """
    n = len(fit.coefs)
    if n == 1 or fit.measurement is not None or not (sample.has_covariates and sample.has_data):
        return False
    table, point = sample.table, softened(sample.table, fit.point(sample), 0.01)
    gone = sorted(_candidates(fit.probs, class_shares(table, point)))
    stack = np.stack([relabelled(table, point, np.delete(np.arange(n), r)) for r in gone])
    best = max(run.value for run in iterate(table, Method(maxiter=_STEPS, tol=0.01), stack))
    saved = table.layout(n).size - table.layout(n - 1).size
    return bool(2 * (fit.llf - best) < saved * design_effect * np.log(sample.nobs / design_effect))
