"""Wald and likelihood-ratio tests. Unlike the inherited ones, no unrelated NaN spoils them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..common._arrays import Array
from ..common._checks import generator, listed, warn
from ..common._parallel import workers
from ..data._embedding import is_nested
from ..data._groups import Groups
from ..data._sample import Sample
from ..estimation._maximize import maximize
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation._search import Search
from ..estimation.two_level._maximize import maximize_two_level
from ..estimation.two_level._mixture import TwoLevel
from ..estimation.two_level._settling import ACCURATE
from ..fitting._record import Fit
from ..fitting._spare_class import SPARE_CLASS, has_spare_class
from ..fitting._statistics import identified_params, statistics_of
from ..fitting._two_level import against_single_level
from ..inference._distributions import wald, warn_if_untestable
from ..inference._linear import joint_result, read_hypothesis, single_tests, term_tests


def _constraints(fit: Fit, constraints: Any) -> tuple[Any, Array]:
    matrix, values = read_hypothesis(fit.names, constraints)
    return sparse.csr_matrix(matrix), values


def contrast_covariance(fit: Fit, matrix: Any, cov_p: Any = None) -> Array:
    """Return the covariance of a sparse matrix times the flat vector."""
    if cov_p is not None:
        return matrix @ (matrix @ np.asarray(cov_p)).T
    return fit.require_errors().of(matrix @ fit.flat_jacobian)


def t_test(fit: Fit, constraints: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    matrix, values = _constraints(fit, constraints)
    effect, errors = matrix @ fit.flat, np.sqrt(np.diag(contrast_covariance(fit, matrix, cov_p)))
    use_t = fit.use_t if use_t is None else use_t
    return single_tests(effect, values, errors, use_t, fit.residual_df)


def wald_test(
    fit: Fit,
    constraints: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df: int | None = None,
) -> ContrastResults:
    matrix, values = _constraints(fit, constraints)
    gap = matrix @ fit.flat - values
    if cov_p is None and invcov is None:
        gap, covariance = fit.require_errors().orthonormal(matrix @ fit.flat_jacobian, gap)
    else:
        covariance = (
            contrast_covariance(fit, matrix, cov_p) if invcov is None else np.linalg.pinv(invcov)
        )
    statistic, rank = wald(gap, covariance)
    df, use_f = df or rank, fit.use_t if use_f is None else use_f
    if use_f and not fit.n_clusters[0]:
        warn_if_untestable(statistic, "this hypothesis")
        return ContrastResults(F=statistic / df, df_denom=fit.residual_df, df_num=df)
    return joint_result(statistic, df, fit.residual_df if use_f else np.inf)


def wald_test_terms(
    fit: Fit,
    skip_single: bool,
    extra_constraints: list[tuple[str, Any]] | None,
    combine_terms: list[str] | None,
) -> WaldTestResults:
    """Test each term of the formula across all classes."""
    fit.require_classes("wald_test_terms")
    terms = fit.sample.design.terms
    groups = [(name, own) for name, own in terms.items() if len(own) > 1 or not skip_single]
    for part in combine_terms or []:
        groups.append((part, [j for name, own in terms.items() if part in name for j in own]))
        if not groups[-1][1]:
            raise ValueError(f"No term contains {part!r}. The terms are {listed(terms)}.")
    place = fit.coef_places.reshape(fit.n_classes - 1, -1)
    identity = sparse.identity(len(fit.flat), format="csr")
    tests = [(name, identity[place[:, own].ravel()].toarray()) for name, own in groups]
    tests += extra_constraints or []
    done = [wald_test(fit, constraint) for _, constraint in tests]
    return term_tests([name for name, _ in tests], done, fit.use_t)


def _same_rows(a: Sample, b: Sample) -> bool:
    labels = [{name: set(own) for name, own in x.categories.items()} for x in (a, b)]
    if (
        labels[0] != labels[1]
        or a.structure.numeric != b.structure.numeric
        or not a.rows.index.equals(b.rows.index)
    ):
        return False
    same = np.array_equal(a.coded_as(a.codes, b), b.codes, equal_nan=True)
    mine, others = (np.zeros(0) if x.known is None else x.known.column for x in (a, b))
    same = same and np.array_equal(mine, others, equal_nan=True)
    return same and np.array_equal(a.weights.raw, b.weights.raw)


def _require_same_effects(a: Groups | None, b: Groups | None) -> None:
    if a is None and b is None:
        return
    if a is None or b is None or a.effects != b.effects or not np.array_equal(a.codes, b.codes):
        raise ValueError(
            "The fits differ in their groups or in the groups' effects, where the likelihood ratio "
            "is not chi-square. Compare their BIC. A multilevel fit can be tested against one with "
            "fewer covariates and the same effects, or a single-level one with the same covariates."
        )


def _zeros(sample: Sample) -> int:
    """Count the probabilities that are fixed at zero."""
    fixed = sample.structure.constraints.fixed if sample.structure.constraints else {}
    return sum(int((table == 0).sum()) for table in fixed.values())


def likelihood_ratio(fit: Fit, restricted: Fit) -> tuple[float, float, int]:
    """Test nested fits. Return the statistic, its p-value and its degrees of freedom."""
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
            "The fits use different rows, indicators, families, known classes or weights "
            f"({sample.nobs:g} and {small.nobs:g} rows). Fit both on the rows that are complete "
            "in all covariates."
        )
    df = fit.k_params - restricted.k_params
    single = replace(sample, groups=None).layout.n_params(fit.n_classes)
    of_groups = (
        fit.groups is not None and restricted.groups is None and single == restricted.k_params
    )
    if not of_groups:
        _require_same_effects(sample.groups, small.groups)
    if df <= 0 or not is_nested(small, sample, fit.n_classes):
        raise ValueError(
            "The fits are not nested: the restricted fit must be this one with fewer covariates, "
            "direct effects or associations, or with more constraints, ordinal indicators or "
            "equal variances. Call larger.compare_lr_test(smaller); covariates count only with 2 "
            "or more classes."
        )
    statistic = 2 * (fit.llf - restricted.llf)
    if statistic < (-1e-6 if fit.groups is None else -2 * ACCURATE) or not (
        fit.trace.converged and restricted.trace.converged
    ):
        raise ValueError(
            "One fit is not at its maximum: it did not converge, or the larger model has the "
            "lower likelihood. Refit with more starts."
        )
    if sample.structure and identified_params(fit) - identified_params(restricted) < df:
        raise ValueError(
            "Some of the parameters that this fit adds are not identified, so the likelihood ratio "
            "has fewer degrees of freedom than it seems. Leave them out; its warning names them."
        )
    if _zeros(small) > _zeros(sample):
        warn(
            "The restricted fit fixes a probability at 0 or 1, on the boundary of this one's "
            "range. The p-value is then too large: with one such constraint, about twice the "
            "true one."
        )
    if not of_groups:
        return max(statistic, 0.0), _pvalue(fit, statistic, df), df
    if sample.groups and sample.groups.n_group_classes:
        raise ValueError(
            "With classes of groups the likelihood ratio has no known distribution. Use "
            "test_groups(n_boot=99)."
        )
    return against_single_level(fit, restricted.llf)


def _pvalue(fit: Fit, statistic: float, df: int) -> float:
    if has_spare_class(fit):
        warn(SPARE_CLASS)
    return float(stats.chi2.sf(statistic, df))


def _maximum(mixture: Mixture, n_classes: int, start: Params | None) -> Search:
    if isinstance(mixture, TwoLevel):
        return maximize_two_level(mixture, Options(), n_classes, generator(0), start).found
    return maximize(mixture, Options(), n_classes, generator(0), start)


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
        beta = np.column_stack([log_shares, fit.estimates.beta[:, fit.coefs.shape[1] :]])
        own = null.softened(null.whiten(Params(beta, fit.estimates.pi)), 0.001)
        with workers(None):
            found = [_maximum(null, fit.n_classes, start) for start in (None, own)]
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
    elif fit.sample.layout.membership.limits:
        reason = "the constraints on the coefficients would not hold without the covariates"
    if reason:
        warn(f"llr_pvalue is NaN: {reason}. Use wald_test or wald_test_terms.")
        return np.nan
    return _pvalue(fit, 2 * (fit.llf - null_llf(fit)), df)
