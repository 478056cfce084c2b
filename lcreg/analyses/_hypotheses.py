"""Wald tests of the flat vector. Unlike the inherited ones, no unrelated NaN error spoils them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..common._arrays import Array
from ..common._checks import listed
from ..fitting._record import Fit
from ..inference._distributions import joint_test, wald, warn_if_untestable


def _constraints(fit: Fit, constraints: Any) -> tuple[Any, Array]:
    """Parse text, a matrix or a (matrix, values) pair into a sparse matrix and its values."""
    try:
        parsed = patsy.DesignInfo(fit.names).linear_constraint(constraints)
    except patsy.PatsyError as error:
        raise ValueError(
            f"The hypothesis cannot be read. Parameters are named as in params, such as "
            f"{fit.names[0]!r}.\n{error}"
        ) from None
    return sparse.csr_matrix(parsed.coefs), parsed.constants[:, 0]


def contrast_covariance(fit: Fit, matrix: Any, cov_p: Any = None) -> Array:
    """Return the covariance of a sparse matrix times the flat vector."""
    if cov_p is not None:
        return matrix @ (matrix @ np.asarray(cov_p)).T
    return fit.require_errors().of(matrix @ fit.flat_jacobian)


def t_test(fit: Fit, constraints: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    """Test each constraint."""
    matrix, values = _constraints(fit, constraints)
    effect, errors = matrix @ fit.flat, np.sqrt(np.diag(contrast_covariance(fit, matrix, cov_p)))
    warn_if_untestable(errors, "this hypothesis")
    z, use_t = (effect - values) / errors, fit.use_t if use_t is None else use_t
    kind = {"t": z} if use_t else {"statistic": z, "distribution": "norm"}
    return ContrastResults(effect=effect, sd=errors, df_denom=fit.residual_df, **kind)


def wald_test(
    fit: Fit,
    constraints: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df: int | None = None,
) -> ContrastResults:
    """Test the constraints jointly."""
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
    if use_f and fit.n_clusters[0]:
        f, _, df_denom = joint_test(statistic, df, fit.residual_df, "this hypothesis")
        return ContrastResults(F=f, df_denom=df_denom, df_num=df)
    warn_if_untestable(statistic, "this hypothesis")
    if use_f:
        return ContrastResults(F=statistic / df, df_denom=fit.sample.nobs - fit.k_params, df_num=df)
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )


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
    place = np.arange(fit.estimates.beta[1:].size).reshape(fit.n_classes - 1, -1)
    identity = sparse.identity(fit.k_params, format="csr")
    tests = [(name, identity[place[:, own].ravel()].toarray()) for name, own in groups]
    tests += extra_constraints or []
    done = [wald_test(fit, constraint) for _, constraint in tests]
    columns = {
        "statistic": [float(test.statistic) for test in done],
        "pvalue": [float(test.pvalue) for test in done],
        "df_constraint": [int(test.df_num if fit.use_t else test.df_denom) for test in done],
    }
    if fit.use_t:
        columns["df_denom"] = [test.df_denom for test in done]
    table = pd.DataFrame(columns, [name for name, _ in tests])
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)
