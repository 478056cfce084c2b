"""The null distribution of G2 and chi-square.

They compare the complete rows' patterns with a fit to all rows and their covariates. Only with
neither gaps nor covariates does each parameter cost a whole degree of freedom (Chernoff and
Lehmann, 1954). Otherwise the statistics are weighted sums of chi-squares, whose weights are the
eigenvalues of the covariance of the standardized residuals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..data._sample import Sample
from ..engine._estep import class_priors
from ..engine._layout import Array, Items, safe_log
from ..engine._starts import class_shares, softened
from ._identification import count_cells
from ._missingness import gaps_follow_answers
from ._prediction import average_prior
from ._rank import blind_directions
from ._record import Fit, TableNull
from ._vuong import weighted_chi2_sf

_MOST_NUMBERS = 20_000_000  # cells times parameters
_MOST_PARAMS = 2000
_WORST_LEVEL = 0.08  # of a test at 5%


def _identified_params(sample: Sample, fit: Fit) -> int:
    table = sample.table
    point = softened(table, fit.point(sample), 0.01)
    cells = table.layout(len(point)).cells()
    if len(cells) > _MOST_PARAMS or len(point) == 1:
        return len(cells)
    return len(cells) - blind_directions(table, point, cells).shape[1]


def _all_patterns(items: Items) -> Array:
    """Return the one-hot answers (C, cells) of every possible pattern."""
    before = np.cumprod(items.sizes) // items.sizes
    return items.one_hot(np.arange(items.sizes.prod()) // before[:, None] % items.sizes[:, None])


def _small_counts(expected: Array) -> dict[str, Any]:
    """Return how small expected counts move the means and SDs of G2 and chi-square.

    Each cell is taken for a Poisson count, whose term would ideally have mean 1 and variance 2.
    """
    # Far larger counts are ideal. Far smaller ones are all but always zero, and add nothing.
    small, counts = expected[(expected < 30) & (expected > 0.05), None], np.arange(90)
    chance = stats.poisson.pmf(counts, small)
    shifts, stretches = [], []
    for terms in (2 * special.kl_div(counts, small), (counts - small) ** 2 / small):
        mean = (chance * terms).sum(axis=1)
        extra = ((chance * terms**2).sum(axis=1) - mean**2 - 2).sum()
        shifts.append(float((mean - 1).sum()))
        stretches.append(float(np.sqrt(max(0.5, 1 + extra / (2 * len(expected))))))
    return {"shifts": tuple(shifts), "stretches": tuple(stretches)}


def _weights(sample: Sample, fit: Fit) -> tuple[Array, Array]:
    """Return the eigenvalues, and the expected counts.

    The residuals' covariance is the identity less a matrix of low rank, which has the former.
    """
    table, point, bread = sample.table, fit.point(sample), fit.inverse_information(sample)
    p, items, covariates = table.n_columns, table.items, table.covariates
    complete = table.weights * (table.codes.min(axis=0) >= 0)
    rows = np.bincount(table.group, complete, len(covariates.weights))
    prior = class_priors(covariates, point[:, :p])
    shares, by_coefs = average_prior(point[:, :p], covariates.x.T, rows)

    answers = _all_patterns(items)
    chance = np.exp(safe_log(point[:, p:]) @ answers)  # (R, cells)
    owner, column = np.divmod(bread.cells, bread.width)
    is_coef, category = column < p, np.maximum(column - p, 0)
    slopes = (answers[category] - point.flat[bread.cells][:, None]) * (shares * chance.T).T[owner]
    slopes[is_coef] = by_coefs[:, owner[is_coef], column[is_coef]].T @ chance

    # The counts are a sum of multinomials, and the estimates take up part of their variance.
    factor = np.vstack([chance, slopes]) / np.sqrt(np.maximum(shares @ chance, 1e-300))
    n, middle = len(point), np.zeros((len(factor), len(factor)))
    middle[:n, :n] = (prior * rows) @ prior.T / rows.sum()
    middle[n:, n:] = bread.matrix * rows.sum()
    triangle: Any = np.linalg.qr(factor.T, mode="r")
    return 1 - np.linalg.eigvalsh(triangle @ middle @ triangle.T), rows.sum() * shares @ chance


def table_null(sample: Sample, fit: Fit) -> TableNull:
    """Find the distribution, or the reason that there is none."""
    cells, answered = count_cells(sample), sample.codes.min(axis=0) >= 0
    if answered.all() and not (sample.has_covariates and len(fit.coefs) > 1):
        df = cells - 1 - _identified_params(sample, fit) if cells < 1e300 else np.inf
        if not 0 < df < cells <= min(sample.nobs / 5, _MOST_NUMBERS / sample.items.width):
            return TableNull(float(max(df, 0)))
        chance = np.exp(safe_log(fit.probs) @ _all_patterns(sample.items))
        expected = sample.nobs * class_shares(sample.table, fit.point(sample)) @ chance
        adjusted = TableNull(float(df), **_small_counts(expected))
        # The textbook test stands, and agrees with other programs', unless it is far out.
        level = table_pvalues(np.full(2, stats.chi2.isf(0.05, df)), adjusted, cells)
        return adjusted if level.max() > _WORST_LEVEL else TableNull(float(df))
    if names := gaps_follow_answers(sample, fit):
        return TableNull(np.nan, informative_gaps=names)
    size = sample.table.layout(len(fit.coefs)).size
    if not answered.any() or size > _MOST_PARAMS or not 1 < cells <= _MOST_NUMBERS / (size + 1):
        return TableNull(np.nan)
    weights, expected = _weights(sample, fit)
    df = cells - len(weights) + weights.sum()
    return TableNull(max(0.0, round(df, 6)), weights, **_small_counts(expected))


def table_pvalues(values: Array, null: TableNull, cells: int) -> Array:
    """Return the p-values of G2 and chi-square."""
    values = null.df + (values - null.df - null.shifts) / null.stretches
    if null.weights is None:
        return stats.chi2.sf(values, null.df)
    return np.array([weighted_chi2_sf(x, null.weights, cells - len(null.weights)) for x in values])
