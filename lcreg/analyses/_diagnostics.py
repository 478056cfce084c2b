"""Tables and tests of how well a fit classifies, and reproduces the answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_COVARIANCE, job_count, warn
from ..data._parameters import class_index
from ..data._sample import Sample
from ..engine._layout import Array
from ..engine._parallel import workers
from ..inference import _diagnostics
from ..inference._hypotheses import why_no_likelihood_theory
from ..inference._identification import count_cells
from ..inference._parametric import bootstrap_pvalue, replicate_statistic, require_drawable_table
from ..inference._record import Fit, Statistics, TableNull
from ..inference._table_fit import table_pvalues
from ..report._notes import is_sparse, table_notes
from ..report._tables import Panel, Summary, number


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """Tests of the fit to the full table of answers.

    Attributes
    ----------
    table : DataFrame
        For ``g2`` and ``chi2``: ``statistic``, ``df``, ``pvalue`` and, with `n_boot`,
        ``boot_pvalue``. With covariates or missing answers ``df`` is the statistics' mean
        under the model, which need not be whole; it is NaN where that is unknown.
    sparse : bool
        Whether the table has too many cells for the chi-square p-values, which are then NaN.
    notes : tuple of str
        The notes of the summary.
    """

    table: pd.DataFrame
    sparse: bool
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Return the tests, with the notes."""
        rows = [
            [
                name,
                number(statistic),
                f"{df:.10g}" if df % 1 == 0 else number(df, 2),
                *map(number, pvalues),
            ]
            for name, (statistic, df, *pvalues) in zip(
                ("G2", "Chi-square"), self.table.values, strict=True
            )
        ]
        return Summary(
            [Panel("Fit to the table of answers", ["", *self.table.columns], rows)], self.notes
        )


def classification_table(statistics: Statistics) -> pd.DataFrame:
    """Tabulate the rows by their likeliest class."""
    shares, sizes = statistics.shares, statistics.assigned.sum(axis=1)
    classes = class_index(len(shares))
    with np.errstate(divide="ignore", invalid="ignore"):  # a class may have no rows, or all
        average = statistics.assigned / sizes[:, None]
        own = np.diag(average)
        odds = own / (1 - own) / (shares / (1 - shares))
    table = pd.DataFrame(average, classes, list(classes))
    return table.assign(
        n=sizes, assigned_share=sizes / sizes.sum(), share=shares, avepp=own, occ=odds
    )


def _bootstrap_pvalues(
    sample: Sample,
    fit: Fit,
    statistic: Callable[..., Any],
    seeds: Array,
    n_jobs: Any,
    disp: bool | None,
) -> Array:
    if reason := why_no_likelihood_theory(sample, fit):
        raise ValueError(f"Bootstrap p-values are not valid here: {reason}. Leave n_boot at 0.")
    sample.weights.require_whole("The parametric bootstrap")
    table, point = sample.table, fit.point(sample)
    require_drawable_table(table, len(point))
    with workers(job_count(n_jobs), disp, "Bootstrap"):
        replicates = replicate_statistic(table, point, fit.settings.prior, statistic, seeds)
    return bootstrap_pvalue(statistic(table, point), replicates)


def bivariate_residuals(
    sample: Sample, fit: Fit, seeds: Array, n_jobs: Any, disp: bool | None
) -> pd.DataFrame:
    """Tabulate each pair of indicators, worst first."""
    if sample.items.width > MAX_COVARIANCE:
        raise ValueError(
            f"The indicators have {sample.items.width:,} categories in all, above the limit of "
            f"{MAX_COVARIANCE:,} for bivariate residuals."
        )
    a, b = np.triu_indices(len(sample.categories), 1)
    names, free = pd.Index(list(sample.categories), tupleize_cols=False), sample.items.sizes - 1
    chi2, df = (
        _diagnostics.pair_statistics(sample.table, fit.point(sample))[a, b],
        free[a] * free[b],
    )
    index = pd.MultiIndex.from_arrays([names[a], names[b]], names=["first", "second"])
    table = pd.DataFrame(
        {"bvr": chi2 / np.where(df > 0, df, np.nan), "chi2": chi2, "df": df}, index
    )
    if len(seeds):
        table["boot_pvalue"] = _bootstrap_pvalues(
            sample, fit, _diagnostics.pair_statistics, seeds, n_jobs, disp
        )[a, b]
    return table.sort_values("bvr", ascending=False, kind="stable")


def pattern_counts(sample: Sample, fit: Fit) -> pd.DataFrame:
    """Tabulate the complete patterns that occur, commonest first."""
    codes, observed, log_expected = _diagnostics.pattern_counts(sample.table, fit.point(sample))
    levels = [pd.Index(labels, tupleize_cols=False) for labels in sample.categories.values()]
    index = pd.MultiIndex(levels, list(codes), names=list(sample.categories))
    expected = np.exp(log_expected)
    residual = (observed - expected) / np.sqrt(np.maximum(expected, 1e-300))
    table = pd.DataFrame({"observed": observed, "expected": expected, "residual": residual}, index)
    return table.iloc[np.lexsort([*codes[::-1], -observed])]


def goodness_of_fit(
    sample: Sample, fit: Fit, statistics: Statistics, seeds: Array, n_jobs: Any, disp: bool | None
) -> GoodnessOfFit:
    """Test the fit to the table of answers."""
    notes = list(table_notes(sample, fit, statistics, booted=bool(len(seeds))))
    null, sparse = statistics.table_null, is_sparse(sample, statistics)
    if null is None:  # saved in format 1, without its rows
        plain = statistics.n_complete == sample.nobs and not (sample.has_covariates or fit.problems)
        df = count_cells(sample) - len(fit.coefs) * (sample.items.n_free + 1)
        null = TableNull(float(df) if plain and df < 1e300 else np.nan)
    values = np.array([statistics.g2, statistics.chi2])
    if sample.weights.kind == "sample":
        values[:] = np.nan
    pvalues = np.full(2, np.nan)
    if reason := why_no_likelihood_theory(sample, fit):
        notes.append(f"The tests are withheld: {reason}.")
    elif null.informative_gaps:
        notes.append(
            f"The tests are withheld: whether {null.informative_gaps} is answered depends on other "
            "answers, so the complete rows differ from the rest even if the model is true. "
            "bivariate_residuals() allows for that."
        )
    elif null.df < 0.5:
        notes.append("The model has no degrees of freedom left, so the table cannot test it.")
    elif not sparse and np.isnan(null.df):
        notes.append("The statistics' distribution is not known for this fit.")
    elif not sparse:
        pvalues = table_pvalues(values, null, count_cells(sample))
        if null.weights is not None:
            notes.append(
                "With covariates or missing answers the statistics are weighted sums of "
                "chi-squares. The p-values are from that distribution, and df is its mean."
            )
        if null.shifts[0]:
            notes.append("The p-values allow for the cells with small expected counts.")
    table = pd.DataFrame({"statistic": values, "df": null.df, "pvalue": pvalues}, ["g2", "chi2"])
    if len(seeds) and null.informative_gaps and not reason:
        table["boot_pvalue"] = np.nan
        warn(notes[-1])
    elif len(seeds):
        table["boot_pvalue"] = _bootstrap_pvalues(
            sample, fit, _diagnostics.table_fit, seeds, n_jobs, disp
        )[:2]
        notes.append(
            f"Bootstrap p-values are from {len(seeds)} tables drawn from the fit and refitted."
        )
    return GoodnessOfFit(table, sparse, tuple(notes))
