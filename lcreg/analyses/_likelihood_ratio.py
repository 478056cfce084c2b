"""Likelihood-ratio tests of the covariates."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..common._checks import generator, warn
from ..common._parallel import workers
from ..data._sample import Sample
from ..estimation._maximize import maximize
from ..estimation._options import Options
from ..estimation._params import Params
from ..fitting._record import Fit
from ..fitting._spare_class import SPARE_CLASS, has_spare_class
from ..fitting._statistics import statistics_of


def _same_rows(a: Sample, b: Sample) -> bool:
    if a.categories != b.categories or not a.rows.index.equals(b.rows.index):
        return False
    theirs = dict(zip(b.categories, b.codes, strict=True))
    same = all(
        np.array_equal(x, theirs[name]) for name, x in zip(a.categories, a.codes, strict=True)
    )
    return same and np.array_equal(a.weights.raw, b.weights.raw)


def likelihood_ratio(fit: Fit, restricted: Fit) -> tuple[float, float, int]:
    """Test nested covariates. Return the statistic, its p-value and its degrees of freedom."""
    sample, small = fit.sample, restricted.sample
    for one in (fit, restricted):
        one.sample.require_data()
        if reason := one.why_no_likelihood_ratio():
            raise ValueError(
                f"The likelihood-ratio test is not valid here: {reason}. Use wald_test_terms or "
                "wald_test."
            )
    if fit.n_classes != restricted.n_classes:
        raise ValueError(
            "The fits have different numbers of classes, where the likelihood ratio is not "
            "chi-square. Use compare_classes with n_boot."
        )
    if not _same_rows(sample, small):
        raise ValueError(
            f"The fits use different rows, indicators or weights ({sample.nobs:g} and "
            f"{small.nobs:g} rows). Fit both on the rows that are complete in all covariates."
        )
    df = fit.k_params - restricted.k_params
    wide, narrow = sample.by_row.membership.by_row(), small.by_row.membership.by_row()
    explained = ((narrow.x * wide.weights) @ wide.x.T / wide.weights.sum()) ** 2
    if df <= 0 or explained.sum(axis=1).min() < 1 - 1e-9:
        raise ValueError(
            "The fits are not nested: the restricted fit's covariates must be fewer than this "
            "fit's, and among them. Call larger.compare_lr_test(smaller), with 2 or more classes."
        )
    statistic = 2 * (fit.llf - restricted.llf)
    if statistic < -1e-6 or not (fit.trace.converged and restricted.trace.converged):
        raise ValueError(
            "One fit is not at its maximum: it did not converge, or the larger model has the "
            "lower likelihood. Refit with more starts."
        )
    return max(statistic, 0.0), _pvalue(fit, statistic, df), df


def _pvalue(fit: Fit, statistic: float, df: int) -> float:
    if has_spare_class(fit):
        warn(SPARE_CLASS)
    return float(stats.chi2.sf(statistic, df))


def null_llf(fit: Fit) -> float:
    """Return the maximum with as many classes and no covariates: searched, and from the fit."""
    if not fit.sample.has_covariates:
        return fit.llf
    statistics = statistics_of(fit)
    if statistics.llnull is None:
        fit.sample.require_data()
        null, log_shares = (
            fit.sample.without_covariates().mixture,
            np.log(np.maximum(statistics.shares, 1e-6)),
        )
        own = null.softened(null.whiten(Params(log_shares[:, None], fit.estimates.pi)), 0.001)
        with workers(None):
            found = [maximize(null, Options(), fit.n_classes, generator(0), x) for x in (None, own)]
        statistics.llnull = max(one.best.value for one in found)
    return statistics.llnull


def null_pvalue(fit: Fit) -> float:
    """Test all covariates."""
    df, reason = (
        (fit.n_classes - 1) * (len(fit.sample.design.names) - 1),
        fit.why_no_likelihood_ratio(),
    )
    if not fit.sample.has_constant:
        reason = "without an intercept the models are not nested"
    elif not df:
        return np.nan
    if reason:
        warn(f"llr_pvalue is NaN: {reason}. Use wald_test or wald_test_terms.")
        return np.nan
    return _pvalue(fit, 2 * (fit.llf - null_llf(fit)), df)
