"""The complete patterns of categorical answers, against those that a fit expects."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..common._arrays import Array, distinct, row_blocks, safe_log
from ..estimation._mixture import Mixture
from ..estimation._params import Params
from ..measurement._family import Family

_MOST_PAIRS = 2_000_000  # of a pattern and a value of the direct effects' covariates


def strata_of(mixture: Mixture, weights: Array) -> tuple[Array, Any]:
    """Return a row of each set that has one density of answers, and the sets' weights (sets, G).

    These are by distinct covariate row of the membership; sparse.
    """
    first, stratum = distinct(mixture.measurement.covariate_keys or [np.zeros(mixture.n_rows)])
    shape = len(first), len(mixture.membership.covariates.weights)
    return first, sparse.csr_matrix((weights, (stratum, mixture.membership.group)), shape)


def _log_counts(family: Family, pi: Array, patterns: Array, rows: Array, sizes: Array) -> Array:
    """Return each class's log expected count of some patterns, given its `sizes` (R, rows)."""
    if len(rows) == 1:
        return safe_log(sizes)
    first, same = distinct(patterns)
    counts = np.zeros((len(pi), len(first)))
    if len(rows) * len(first) > _MOST_PAIRS:
        return np.nan * counts[:, same]
    for some in row_blocks(len(rows), 16 * len(first)):
        y = np.tile(patterns[:, first], some.stop - some.start)
        logs = family.on(np.repeat(rows[some], len(first)), y).log_density(pi, slice(None))
        counts += np.einsum(
            "rum,ru->rm", np.exp(logs).reshape(len(pi), -1, len(first)), sizes[:, some]
        )
    return safe_log(counts)[:, same]


def complete_patterns(mixture: Mixture, params: Params) -> tuple[Array, Array, Array]:
    """Return the complete patterns that occur (J, m), their counts and log expected counts.

    The last are NaN if direct effects make them too many to sum.
    """
    family = mixture.measurement
    is_complete = family.answered().all(axis=0)
    if not len(complete := np.flatnonzero(is_complete)):
        return family.y[:, :0], np.zeros(0), np.zeros(0)
    first, pattern = distinct(family.y.take(complete, axis=1))
    patterns = family.y[:, complete[first]]
    observed = np.bincount(pattern, mixture.weights[complete])
    rows, weights = strata_of(mixture, mixture.weights * is_complete)
    sizes = (weights @ mixture.membership.probs(params.beta).T).T
    varies = family.varying_items[:, None]
    others, log_joint = np.where(varies, -1, patterns), np.empty((params.n_classes, len(first)))
    for some in row_blocks(len(first), family.width):
        on_first = family.on(np.zeros(some.stop - some.start, dtype=int), others[:, some])
        log_joint[:, some] = on_first.log_density(params.pi, slice(None))
    log_joint += _log_counts(family, params.pi, np.where(varies, patterns, -1), rows, sizes)
    with np.errstate(invalid="ignore"):
        return patterns, observed, np.logaddexp.reduce(log_joint, axis=0)


def table_fit(mixture: Mixture, params: Params) -> tuple[float, float, float]:
    """Return G2, chi-square and the count of the complete rows that they rest on.

    The patterns that never occur add their expected counts to chi-square: the rest of
    the total, so that the full table is never built.
    """
    if mixture.measurement.n_patterns == np.inf or not mixture.measurement.indicators:
        return np.nan, np.nan, np.nan
    _, observed, log_expected = complete_patterns(mixture, params)
    if not len(observed):
        return np.nan, np.nan, 0.0
    log_ratio, total = np.log(observed) - log_expected, float(observed.sum())
    with np.errstate(over="ignore"):
        chi2 = float(observed @ np.exp(log_ratio)) - total
    return float(np.maximum(0, 2 * observed @ log_ratio)), float(np.maximum(0, chi2)), total
