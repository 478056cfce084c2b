"""Where a fit misses the answers: pairs of indicators, and whole patterns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, distinct, row_blocks
from ..common._checks import MAX_COVARIANCE, UnsupportedError
from ..data._cells import Cells
from ..data._class_names import class_columns
from ..estimation._derivatives import gradient_at
from ..estimation._estep import classify, posterior_of
from ..estimation._mixture import Mixture
from ..estimation._params import Params
from ..fitting._record import Fit
from ..inference._parametric import Replicates, statistic_pvalues
from ..inference._patterns import complete_patterns
from ..measurement._nominal import Items
from ..report._notes import NO_TABLE, TOO_MANY_STRATA


def require_table(fit: Fit, what: str) -> None:
    """Refuse an analysis of the table of answers if there is none, or its rows are dependent."""
    fit.sample.require_indicators(what)
    fit.sample.require_single_level(what, "Check the indicators with a single-level fit.")


def bootstrap_pvalues(fit: Fit, statistic: Callable[..., Any], replicates: Replicates) -> Array:
    """Test a statistic of fit by the parametric bootstrap, where that is valid."""
    if reason := fit.why_no_likelihood_theory():
        raise ValueError(f"Bootstrap p-values are not valid here: {reason}. Leave n_boot at 0.")
    fit.sample.weights.require_whole("The parametric bootstrap")
    return statistic_pvalues(statistic, fit.penalized, fit.params, replicates)


def _pair_sums(mixture: Mixture, params: Params, items: Items) -> tuple[Array, Array]:
    """Return the residuals and the expected counts (C, C), of plain nominal items."""
    residuals, weights = np.zeros((items.width, items.width)), mixture.weights
    counts = np.zeros((params.n_classes, items.width, len(items.sizes)))  # of who answers each
    for rows in row_blocks(mixture.n_rows, items.width):
        y = mixture.measurement.y[:, rows]
        answers, answered = items.one_hot(y).astype(float), (y >= 0).astype(float)
        residuals += (answers * weights[rows]) @ answers.T
        members = posterior_of(mixture, params, rows)[1] * weights[rows]
        for count, own in zip(counts, members, strict=True):
            count += answers @ (answered * own).T
    expected = np.zeros(residuals.shape)
    for count, probs in zip(counts, mixture.measurement.reported(params.pi), strict=True):
        sizes = np.add.reduceat(count, items.first)
        expected += sizes[np.ix_(items.item_of, items.item_of)] * np.outer(probs, probs)
        by_one = count[:, items.item_of] * probs
        residuals -= by_one + by_one.T
    return residuals + expected, expected


def _restricted_pair_sums(mixture: Mixture, params: Params, cells: Cells) -> tuple[Array, Array]:
    """Do the same where rows may differ, and where a class need not fit an item's margin.

    What it misses of a categorical margin, among all who answer the item, is added in proportion.
    A count is a cell like any other. A score's residual is standardized, and its cell expects 1.
    """
    family, items = mixture.measurement, cells.items
    pairs, is_score = np.zeros((len(items.sizes),) * 2), cells.is_score
    residuals, expected, of_margins = np.zeros((3, items.width, items.width))
    for rows in row_blocks(mixture.n_rows, params.n_classes * items.width):
        answers, seen = cells.filled(family.y[:, rows]), family.answered(rows)
        weights, answered = mixture.weights[rows], seen[items.item_of]
        members = posterior_of(mixture, params, rows)[1] * weights
        for table, own in zip(family.reported_by_row(params.pi, rows), members, strict=True):
            probs = table[cells.of_means]
            gaps, fitted = answers - probs * answered, probs * answered
            gaps[is_score] /= np.sqrt(table[cells.of_means[is_score] + 1])
            fitted[is_score] = answered[is_score]
            residuals += (gaps * own) @ gaps.T
            expected += (fitted * own) @ fitted.T
            of_margins += (gaps * own) @ np.broadcast_to(probs, gaps.shape).T
        pairs += (seen * weights) @ seen.T
    of_margins *= (pairs / np.diag(pairs)[:, None].clip(1e-300))[
        np.ix_(items.item_of, items.item_of)
    ]
    of_margins *= np.outer(~cells.is_number, ~cells.is_number)
    return residuals + of_margins + of_margins.T, expected


def _pair_statistics(cells: Cells, mixture: Mixture, params: Params) -> Array:
    """Return Pearson's chi-square (J, J) of each two-way table, on the rows that answer both.

    A cell's residual sums the product of the two answers' residuals within the classes, under the
    rows' posteriors. On complete rows that is observed less expected; unlike that difference, it
    keeps a mean of zero when other answers decide who is asked. A pair within one block of
    associated items has its table with the partial answers shared out.
    """
    family, items = mixture.measurement, cells.items
    if not family.restricted.any():
        residuals, expected = _pair_sums(mixture, params, items)
    else:
        residuals, expected = _restricted_pair_sums(mixture, params, cells)
        for names, observed, fitted in family.joint_tables(
            params.pi, gradient_at(mixture, params).statistics
        ):
            own = np.isin(items.item_of, [family.indicators.index(name) for name in names])
            residuals[np.ix_(own, own)], expected[np.ix_(own, own)] = observed - fitted, fitted

    def by_pair(values: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(values, items.first), items.first, axis=1)

    chi2 = by_pair(residuals**2 / np.maximum(expected, 1e-9))
    return np.where(by_pair(expected) > 0, chi2, np.nan)


def bivariate_residuals(fit: Fit, replicates: Replicates) -> pd.DataFrame:
    """Tabulate each pair of indicators, worst first."""
    sample = fit.sample
    require_table(fit, "bivariate_residuals")
    if sample.items.width > MAX_COVARIANCE:
        raise ValueError(
            f"The indicators have {sample.items.width:,} categories in all, above the limit of "
            f"{MAX_COVARIANCE:,} for bivariate residuals."
        )
    a, b = np.triu_indices(len(sample.indicators), 1)
    names = pd.Index(sample.indicators, tupleize_cols=False)
    free = np.where(sample.is_numeric, 1, sample.items.sizes - 1)
    statistics = partial(_pair_statistics, Cells.of(sample))
    chi2, df = statistics(sample.mixture, fit.params)[a, b], free[a] * free[b]
    index = pd.MultiIndex.from_arrays([names[a], names[b]], names=["first", "second"])
    table = pd.DataFrame(
        {"bvr": chi2 / np.where(df > 0, df, np.nan), "chi2": chi2, "df": df}, index
    )
    if replicates:
        table["boot_pvalue"] = bootstrap_pvalues(fit, statistics, replicates)[a, b]
    return table.sort_values("bvr", ascending=False, kind="stable")


def _pattern_posteriors(fit: Fit) -> dict[str, Any]:
    """Average the posteriors of each complete pattern's rows, in `complete_patterns`' order."""
    mixture = fit.sample.mixture
    complete = np.flatnonzero(mixture.measurement.answered().all(axis=0))
    sums = np.zeros((0, fit.n_classes))
    if len(complete):
        pattern = distinct(mixture.measurement.y.take(complete, axis=1))[1]
        members = classify(mixture, fit.params)[1][complete].T * mixture.weights[complete]
        sums = np.transpose([np.bincount(pattern, own) for own in members])
    return class_columns(fit.classes, sums / sums.sum(axis=1, keepdims=True))


def pattern_counts(fit: Fit, posteriors: bool) -> pd.DataFrame:
    """Tabulate the complete patterns that occur, commonest first."""
    sample = fit.sample
    require_table(fit, "pattern_counts")
    sample.require_categorical("pattern_counts", NO_TABLE)
    codes, observed, log_expected = complete_patterns(sample.mixture, fit.params)
    if np.isnan(log_expected).any():
        raise UnsupportedError(TOO_MANY_STRATA)
    levels = [pd.Index(labels, tupleize_cols=False) for labels in sample.categories.values()]
    index = pd.MultiIndex(levels, list(codes), names=list(sample.categories))
    expected = np.exp(log_expected)
    residual = (observed - expected) / np.sqrt(np.maximum(expected, 1e-300))
    table = pd.DataFrame({"observed": observed, "expected": expected, "residual": residual}, index)
    table = table.assign(**_pattern_posteriors(fit)) if posteriors else table
    return table.iloc[np.lexsort([*codes[::-1], -observed])]
