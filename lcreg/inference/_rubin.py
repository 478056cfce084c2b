"""Rubin's rules for estimates from multiply imputed data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..common._arrays import Array
from ._distributions import wald

_MOST_DF = 1e9  # the normal, to every printed digit


class Pooled(NamedTuple):
    """Estimates, their errors, degrees of freedom and fractions of missing information."""

    estimate: Array
    se: Array
    df: Array
    fmi: Array


def rubin(estimates: Any, errors: Any, complete_df: float) -> Pooled:
    """Pool over the first axis. With a design's degrees of freedom, use Barnard and Rubin's."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    share = between / np.where(total > 0, total, np.nan)
    observed = (
        (complete_df + 1) / (complete_df + 3) * complete_df if complete_df < np.inf else _MOST_DF
    )
    with np.errstate(divide="ignore"):
        df = 1 / (share**2 / (m - 1) + 1 / (observed * (1 - share)))
    fmi = share + (1 - share) * (2 / (df + 3) - 2 / (observed + 3))
    return Pooled(np.mean(estimates, axis=0), np.sqrt(total), df, fmi)


def pooled_test(estimates: Array, covariances: Array, complete_df: float) -> tuple[float, ...]:
    """Test that k estimates (m, k) are all zero, by Li, Raghunathan and Rubin's F.

    Return it, its p-value and its two degrees of freedom. A design's adjust it as they do one
    fit's.
    """
    (m, k), within = estimates.shape, covariances.mean(axis=0)
    statistic, spare = wald(estimates.mean(axis=0), within)[0], min(complete_df, _MOST_DF) - k + 1
    if np.isnan(statistic) or spare < 1:
        return np.nan, np.nan, k, np.nan
    scatter = sum(wald(own, within)[0] for own in estimates - estimates.mean(axis=0))
    rise, t = max((1 + 1 / m) * scatter / (m - 1) / k, 1e-12), k * (m - 1)
    df = (
        4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
        if t > 4
        else t * (1 + 1 / k) * (1 + 1 / rise) ** 2 / 2
    )
    f, df = statistic / k / (1 + rise) * spare / (spare + k - 1), 1 / (1 / df + (1 + rise) / spare)
    return f, float(stats.f.sf(f, k, df)), k, df
