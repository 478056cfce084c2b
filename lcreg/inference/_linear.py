"""Tests of linear hypotheses, as statsmodels' results objects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..common._arrays import Array
from ._distributions import joint_test, wald, warn_if_untestable


def read_hypothesis(names: list[str], constraints: Any) -> tuple[Array, Array]:
    """Parse text, a matrix or a (matrix, values) pair into a matrix and its values."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except patsy.PatsyError as error:
        raise ValueError(
            f"The hypothesis cannot be read. Parameters are named as in params, such as "
            f"{names[0]!r}.\n{error}"
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


def contrast_variance(matrix: Array, covariance: Array) -> Array:
    """Return the covariance of some contrasts, which no NaN outside them spoils."""
    lost = np.abs(matrix) @ np.isnan(np.diag(covariance)) > 0
    out = matrix @ np.nan_to_num(covariance) @ matrix.T
    out[lost] = out[:, lost] = np.nan
    return out


def single_tests(
    effect: Array, values: Array, errors: Array, use_t: bool, df: float
) -> ContrastResults:
    warn_if_untestable(errors, "this hypothesis")
    z = (effect - values) / errors
    kind = {"t": z} if use_t else {"statistic": z, "distribution": "norm"}
    return ContrastResults(effect=effect, sd=errors, df_denom=df, **kind)


def joint_result(statistic: float, df: int, df_design: float) -> ContrastResults:
    """Refer a Wald statistic to chi-square or, with a design's degrees of freedom, to F."""
    f, _, df_denom = joint_test(statistic, df, df_design, "this hypothesis")
    if df_design < np.inf:
        return ContrastResults(F=f, df_denom=df_denom, df_num=df)
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )


def term_tests(names: list[str], tests: list[ContrastResults], use_f: bool) -> WaldTestResults:
    columns = {
        "statistic": [float(test.statistic) for test in tests],
        "pvalue": [float(test.pvalue) for test in tests],
        "df_constraint": [int(test.df_num if use_f else test.df_denom) for test in tests],
    }
    if use_f:
        columns["df_denom"] = [test.df_denom for test in tests]
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=pd.DataFrame(columns, names))


@dataclass(frozen=True)
class LinearTests:
    """A few named estimates, with their covariance."""

    names: list[str]
    values: Array
    covariance: Array
    df: float

    def t_test(self, constraints: Any) -> ContrastResults:
        matrix, values = read_hypothesis(self.names, constraints)
        errors = np.sqrt(np.diag(contrast_variance(matrix, self.covariance)))
        return single_tests(matrix @ self.values, values, errors, self.df < np.inf, self.df)

    def wald_test(self, constraints: Any) -> ContrastResults:
        matrix, values = read_hypothesis(self.names, constraints)
        gap, covariance = matrix @ self.values - values, contrast_variance(matrix, self.covariance)
        return joint_result(*wald(gap, covariance), self.df)
