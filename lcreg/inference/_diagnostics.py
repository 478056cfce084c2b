"""How well a fit reproduces the table of answers."""

from __future__ import annotations

import numpy as np

from ..engine._estep import class_priors, row_terms
from ..engine._features import row_blocks
from ..engine._layout import Array, safe_log
from ..engine._table import Table, distinct


def pattern_counts(table: Table, point: Array) -> tuple[Array, Array, Array]:
    """Return the complete patterns that occur (J, m), their counts and log expected counts."""
    complete = np.flatnonzero(table.codes.min(axis=0) >= 0)
    if not len(complete):
        return table.codes[:, :0], np.zeros(0), np.zeros(0)
    codes, weights = table.codes.take(complete, axis=1), table.weights[complete]
    first, pattern = distinct(codes)
    codes = codes.take(first, axis=1)
    prior = class_priors(table.covariates, point[:, : table.n_columns])
    sizes = prior @ np.bincount(table.group[complete], weights, prior.shape[1])
    log_probs, expected = safe_log(point[:, table.n_columns :]), np.empty(len(first))
    for rows in row_blocks(len(first), table.items.width):
        joint = log_probs @ table.items.one_hot(codes[:, rows]) + safe_log(sizes)[:, None]
        expected[rows] = np.logaddexp.reduce(joint, axis=0)
    return codes, np.bincount(pattern, weights), expected


def table_fit(table: Table, point: Array) -> tuple[float, float, float]:
    """Return G2, chi-square and the count of the complete rows that they rest on.

    The patterns that never occur add their expected counts to chi-square: the rest of
    the total, so that the full table is never built.
    """
    _, observed, log_expected = pattern_counts(table, point)
    if not len(observed):
        return np.nan, np.nan, 0.0
    log_ratio, total = np.log(observed) - log_expected, float(observed.sum())
    with np.errstate(over="ignore"):
        chi2 = float(observed @ np.exp(log_ratio)) - total
    return max(0.0, 2 * float(observed @ log_ratio)), max(0.0, chi2), total


def pair_statistics(table: Table, point: Array) -> Array:
    """Return Pearson's chi-square (J, J) of each two-way table, on the rows that answer both.

    A cell's residual sums the product of the two answers' residuals within the classes, under the
    rows' posteriors. On complete rows that is observed less expected; unlike that difference, it
    keeps a mean of zero when other answers decide who is asked.
    """
    items, p = table.items, table.n_columns
    residuals = np.zeros((items.width, items.width))
    counts = np.zeros((len(point), items.width, len(items.sizes)))  # among those who answer each
    for rows, features in table.feature_blocks():
        answers, answered = features[p:], (table.codes[:, rows] >= 0).astype(float)
        residuals += (answers * table.weights[rows]) @ answers.T
        members = row_terms(features, point, p)[1] * table.weights[rows]
        for count, own in zip(counts, members, strict=True):
            count += answers @ (answered * own).T
    expected = np.zeros(residuals.shape)
    for count, probs in zip(counts, point[:, p:], strict=True):
        sizes = np.add.reduceat(count, items.first)
        expected += sizes[np.ix_(items.item_of, items.item_of)] * np.outer(probs, probs)
        by_one = count[:, items.item_of] * probs
        residuals -= by_one + by_one.T
    cells = (residuals + expected) ** 2 / np.maximum(expected, 1e-9)
    chi2 = np.add.reduceat(np.add.reduceat(cells, items.first), items.first, axis=1)
    return np.where(np.add.reduceat(counts.sum(axis=0), items.first) > 0, chi2, np.nan)
