"""How well a fit classifies, and how well it reproduces the table of answers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..data._sample import Sample
from ..engine._estep import class_priors, classify
from ..engine._features import row_blocks
from ..engine._layout import Array, safe_log
from ..engine._parallel import one_blas_thread
from ..engine._table import Table, distinct
from ._prediction import average_prior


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
    """Return Pearson's chi-square (J, J) of each two-way table, on the rows that answer both."""
    items, p = table.items, table.n_columns
    prior = class_priors(table.covariates, point[:, :p])
    observed = np.zeros((items.width, items.width))
    sizes = np.zeros((len(point), len(items.sizes), len(items.sizes)))
    for rows in row_blocks(table.n_rows, items.width):
        codes, weights = table.codes[:, rows], table.weights[rows]
        answers, answered = items.one_hot(codes).astype(float), (codes >= 0).astype(float)
        observed += (answers * weights) @ answers.T
        for size, members in zip(sizes, prior[:, table.group[rows]] * weights, strict=True):
            size += (answered * members) @ answered.T
    expected = np.zeros(observed.shape)
    for size, probs in zip(sizes, point[:, p:], strict=True):
        expected += size[np.ix_(items.item_of, items.item_of)] * np.outer(probs, probs)
    cells = (observed - expected) ** 2 / np.maximum(expected, 1e-100)
    chi2 = np.add.reduceat(np.add.reduceat(cells, items.first), items.first, axis=1)
    return np.where(sizes.sum(axis=0) > 0, chi2, np.nan)


@dataclass(frozen=True)
class Statistics:
    """The sums over rows that the summary needs, and that outlive `remove_data`."""

    shares: Array  # (R,)
    share_gradient: Array  # (R, R, P)
    entropy_sum: float
    assigned: Array  # (R, R): summed posteriors, by likeliest class
    g2: float
    chi2: float
    n_complete: float

    @classmethod
    @one_blas_thread
    def of(cls, sample: Sample, coefs: Array, probs: Array) -> Statistics:
        """Compute them from the rows."""
        table, point = sample.table, sample.table.to_point(coefs, probs)
        posterior = classify(table, point)[1]
        likeliest, n = posterior.argmax(axis=1), len(point)
        covariates = table.covariates
        shares, gradient = average_prior(
            point[:, : table.n_columns], covariates.x.T, covariates.weights
        )
        return cls(
            shares,
            gradient @ np.linalg.inv(covariates.basis),
            float(table.weights @ special.entr(posterior).sum(axis=1)),
            np.array([np.bincount(likeliest, table.weights * own, n) for own in posterior.T]).T,
            *table_fit(table, point),
        )

    def reordered(self, order: Array) -> Statistics:
        """Return them with the classes in another order."""
        both = np.ix_(order, order)
        moved = self.shares[order], self.share_gradient[both], self.entropy_sum, self.assigned[both]
        return Statistics(*moved, self.g2, self.chi2, self.n_complete)
