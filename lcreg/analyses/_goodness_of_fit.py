"""The tests of G2 and chi-square.

They compare the complete rows' patterns with a fit to all rows and their covariates. Only with
neither gaps nor covariates does each parameter cost a whole degree of freedom (Chernoff and
Lehmann, 1954). Otherwise the statistics are weighted sums of chi-squares, whose weights are the
eigenvalues of the covariance of the standardized residuals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from ..common._arrays import Array
from ..common._checks import warn
from ..estimation._mixture import Mixture
from ..fitting._record import Fit, TableNull
from ..fitting._statistics import figure, identified_params, statistics_of
from ..inference._distributions import weighted_chi2_sf
from ..inference._missingness import gaps_follow_answers
from ..inference._parametric import Replicates
from ..inference._patterns import strata_of, table_fit
from ..measurement._family import Family
from ..measurement._nominal import Items
from ..membership._gradients import average_probs
from ..report._notes import NO_TABLE, is_sparse, table_notes
from ..report._tables import Panel, Summary, number
from ._residuals import bootstrap_pvalues, require_table

_MOST_NUMBERS = 20_000_000  # cells times parameters: 160 MB
_MOST_PARAMS = 2000  # with more, the eigenvalues take longer than the fit
_WORST_LEVEL = 0.08  # of a test at 5%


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


def _all_patterns(mixture: Mixture, items: Items, row: int = 0) -> Family:
    """Return every possible pattern of answers, with the covariates of one row."""
    before = np.cumprod(items.sizes) // items.sizes
    y = np.arange(items.sizes.prod()) // before[:, None] % items.sizes[:, None]
    return mixture.measurement.on(np.full(y.shape[1], row), y.astype(mixture.measurement.y.dtype))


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


def _weights(fit: Fit) -> tuple[Array, Array]:
    """Return the eigenvalues, and the expected counts.

    The residuals' covariance is the identity less a matrix of low rank, which has the former.
    """
    mixture, (beta, pi), bread = fit.sample.mixture, fit.params, fit.inverse_information
    membership, at = mixture.membership, bread.at
    complete = mixture.weights * mixture.measurement.answered().all(axis=0)
    nu, total = membership.probs(beta), complete.sum()
    chances, squares, expected, by_params = [], [], 0.0, 0.0
    for row, sparse_rows in zip(*strata_of(mixture, complete), strict=True):
        if not (rows := sparse_rows.toarray()[0]).any():
            continue
        shares, by_coefs = average_probs(beta, membership.covariates.x.T, rows)
        answers = _all_patterns(mixture, fit.sample.items, row)
        chance = np.exp(answers.log_density(pi, slice(None)))  # (R, cells)
        by_beta = by_coefs[:, at.beta[0], at.beta[1]].T @ chance
        by_pi = answers.scores(pi, at.pi, slice(None), float) * (shares[:, None] * chance)[at.pi[0]]
        by_params += np.vstack([by_beta, by_pi]) * rows.sum() / total
        expected += rows.sum() * shares @ chance
        chances.append(chance)
        squares.append((nu * rows) @ nu.T / total)

    # The counts are a sum of multinomials, and the estimates take up part of their variance.
    factor = np.vstack([*chances, by_params]) / np.sqrt(np.maximum(expected / total, 1e-300))
    middle = linalg.block_diag(*squares, bread.matrix * total)
    triangle: Any = np.linalg.qr(factor.T, mode="r")
    return 1 - np.linalg.eigvalsh(triangle @ middle @ triangle.T), np.asarray(expected)


def _table_null(fit: Fit) -> TableNull:
    """Find the distribution, or the reason that there is none."""
    sample = fit.sample
    cells, answered = sample.layout.measurement.n_patterns, sample.answered.all(axis=0)
    if not sample.categories or sample.groups or sample.structure.numeric:
        return TableNull(np.nan)
    conditional = (sample.has_covariates or sample.known) and fit.n_classes > 1
    if answered.all() and not (conditional or sample.structure.effects):
        df = cells - 1 - identified_params(fit) if cells < 1e300 else np.inf
        if not 0 < df < cells <= min(sample.nobs / 5, _MOST_NUMBERS / sample.items.width):
            return TableNull(float(max(df, 0)))
        answers = _all_patterns(sample.mixture, sample.items)
        chance = np.exp(answers.log_density(fit.estimates.pi, slice(None)))
        expected = sample.nobs * statistics_of(fit).shares @ chance
        adjusted = TableNull(float(df), **_small_counts(expected))
        # The textbook test stands, and agrees with other programs', unless it is far out.
        level = _pvalues(np.full(2, stats.chi2.isf(0.05, df)), adjusted, cells)
        return adjusted if level.max() > _WORST_LEVEL else TableNull(float(df))
    if names := gaps_follow_answers(sample, fit.estimates):
        return TableNull(np.nan, informative_gaps=names)
    strata = len(strata_of(sample.mixture, sample.mixture.weights)[0])
    size = fit.k_params + fit.n_classes * (strata - 1)
    if not answered.any() or size > _MOST_PARAMS or not 1 < cells <= _MOST_NUMBERS / (size + 1):
        return TableNull(np.nan)
    weights, expected = _weights(fit)
    df = cells - len(weights) + weights.sum()
    return TableNull(max(0.0, round(df, 6)), weights, **_small_counts(expected))


def table_null(fit: Fit) -> TableNull:
    """Return the null distribution, found once."""
    statistics, sample = statistics_of(fit), fit.sample
    if statistics.table_null is None and sample.has_data:
        statistics.table_null = _table_null(fit)
    if statistics.table_null is not None:
        return statistics.table_null
    # Saved in format 1, without its rows.
    plain = statistics.n_complete == sample.nobs and not (sample.has_covariates or fit.problems)
    df = sample.layout.measurement.n_patterns - 1 - fit.k_params
    return TableNull(float(df) if plain and df < 1e300 else np.nan)


def _pvalues(values: Array, null: TableNull, cells: Any) -> Array:
    """Return the p-values of G2 and chi-square."""
    values = null.df + (values - null.df - null.shifts) / null.stretches
    if null.weights is None:
        return stats.chi2.sf(values, null.df)
    return np.array([weighted_chi2_sf(x, null.weights, cells - len(null.weights)) for x in values])


def goodness_of_fit(fit: Fit, replicates: Replicates) -> GoodnessOfFit:
    """Test the fit to the table of answers."""
    require_table(fit, "goodness_of_fit")
    fit.sample.require_categorical("goodness_of_fit", NO_TABLE)
    notes = list(table_notes(fit, booted=bool(replicates)))
    null, sparse = table_null(fit), is_sparse(fit)
    values = np.array([figure(fit, "g2"), figure(fit, "chi2")])
    pvalues, reason = np.full(2, np.nan), None
    if np.isnan(statistics_of(fit).g2) and statistics_of(fit).n_complete:
        replicates = Replicates(replicates.seeds[:0])
    elif reason := fit.why_no_likelihood_theory():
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
        notes.append("The statistics' distribution is not known for this fit; n_boot can find it.")
    elif not sparse:
        pvalues = _pvalues(values, null, fit.sample.layout.measurement.n_patterns)
        if null.weights is not None:
            notes.append(
                "With covariates, known classes or missing answers the statistics are weighted "
                "sums of chi-squares. The p-values are from that distribution, and df is its mean."
            )
        if null.shifts[0]:
            notes.append("The p-values allow for the cells with small expected counts.")
    table = pd.DataFrame({"statistic": values, "df": null.df, "pvalue": pvalues}, ["g2", "chi2"])
    if replicates and null.informative_gaps and not reason:
        table["boot_pvalue"] = np.nan
        warn(notes[-1])
    elif replicates:
        table["boot_pvalue"] = bootstrap_pvalues(fit, table_fit, replicates)[:2]
        notes.append(
            f"Bootstrap p-values are from {len(replicates)} tables drawn from the fit and refitted."
        )
    return GoodnessOfFit(table, sparse, tuple(notes))
