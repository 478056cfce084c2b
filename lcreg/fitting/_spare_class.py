"""Whether a fit has a class more than the data support."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array
from ..common._parallel import one_blas_thread
from ..estimation._loop import iterate
from ..estimation._options import Options
from ..estimation._params import Params
from ._record import Fit
from ._statistics import penalty, statistics_of

_STEPS = 25  # a spare class is absorbed in a few iterations; a real one never is
_GLANCE = 4  # iterations, after which only a real class leaves ...
_HOPELESS = 0.03  # ... such a shortfall in llf a row

SPARE_CLASS = (
    "A model with one class fewer has a lower BIC (adjusted for any weights or clusters). A class "
    "that is not real follows chance "
    "patterns in the covariates, so that their tests reject too often and their intervals are too "
    "short. Check the number with compare_classes; fit_stepwise does not have this fault."
)


def _candidates(distance: Array, shares: Array) -> set[int]:
    """Return the smallest class, and the one that it costs least to merge into another."""
    cost = distance * np.minimum(shares[:, None], shares) + np.diag(np.full(len(shares), np.inf))
    pair = np.unravel_index(cost.argmin(), cost.shape)
    return {int(shares.argmin()), int(min(pair, key=shares.item))}


def has_spare_class(fit: Fit) -> bool:
    """Say whether a short run without one of the classes reaches a lower (adjusted) BIC.

    It matters only where covariates have helped to shape the classes.
    """
    statistics, sample = statistics_of(fit), fit.sample
    if statistics.spare_class is None:
        matters = fit.n_classes > 1 and fit.step1 is None and sample.has_covariates
        matters = matters and not sample.structure.constraints  # which hold for these classes only
        statistics.spare_class = matters and sample.has_data and _smaller_wins(fit)
    return statistics.spare_class


@one_blas_thread()
def _smaller_wins(fit: Fit) -> bool:
    mixture, classes = fit.sample.mixture, np.arange(fit.n_classes)
    params = mixture.softened(fit.params, 0.01)
    gone = sorted(
        _candidates(
            mixture.distances(fit.estimates.pi, fit.estimates.pi), statistics_of(fit).shares
        )
    )
    # Known rows make a class real, and hold its number.
    if not (gone := [r for r in gone if not mixture.named(fit.n_classes)[r:].any()]):
        return False
    stack = Params.stack(mixture.relabelled(params, classes != r) for r in gone)
    saved = fit.k_params - mixture.n_params(fit.n_classes - 1)
    enough = fit.llf - saved * penalty(fit, "dbic") / 2
    if fit.groups is not None:  # whose iterations are dear
        runs = iterate(mixture, Options(maxiter=_GLANCE), stack, np.float32)
        if max(run.value for run in runs) < enough - _HOPELESS * mixture.total:
            return False
        stack = Params.stack(run.params for run in runs)
    runs = iterate(mixture, Options(maxiter=_STEPS, tol=0.01), stack)
    return bool(max(run.value for run in runs) > enough)
