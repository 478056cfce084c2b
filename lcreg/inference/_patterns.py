"""The complete patterns of nominal answers, against those that a fit expects."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array, distinct, row_blocks, safe_log
from ..estimation._mixture import Mixture
from ..estimation._params import Params
from ..measurement._nominal import Nominal


def nominal(mixture: Mixture) -> Nominal:
    """Return the indicators, for an analysis of their table."""
    assert isinstance(mixture.measurement, Nominal)
    return mixture.measurement


def complete_patterns(mixture: Mixture, params: Params) -> tuple[Array, Array, Array]:
    """Return the complete patterns that occur (J, m), their counts and log expected counts."""
    answers = nominal(mixture)
    complete = np.flatnonzero(answers.answered().all(axis=0))
    if not len(complete):
        return answers.y[:, :0], np.zeros(0), np.zeros(0)
    weights = mixture.weights[complete]
    first, pattern = distinct(answers.y.take(complete, axis=1))
    nu = mixture.membership.probs(params.beta)
    sizes = nu @ np.bincount(mixture.membership.group[complete], weights, nu.shape[1])
    log_pi, log_expected = answers.natural(params.pi), np.empty(len(first))
    for rows in row_blocks(len(first), answers.items.width):
        log_joint = log_pi @ answers.features(complete[first[rows]]) + safe_log(sizes)[:, None]
        log_expected[rows] = np.logaddexp.reduce(log_joint, axis=0)
    return answers.y[:, complete[first]], np.bincount(pattern, weights), log_expected


def table_fit(mixture: Mixture, params: Params) -> tuple[float, float, float]:
    """Return G2, chi-square and the count of the complete rows that they rest on.

    The patterns that never occur add their expected counts to chi-square: the rest of
    the total, so that the full table is never built.
    """
    if not isinstance(mixture.measurement, Nominal) or not mixture.measurement.indicators:
        return np.nan, np.nan, np.nan
    _, observed, log_expected = complete_patterns(mixture, params)
    if not len(observed):
        return np.nan, np.nan, 0.0
    log_ratio, total = np.log(observed) - log_expected, float(observed.sum())
    with np.errstate(over="ignore"):
        chi2 = float(observed @ np.exp(log_ratio)) - total
    return max(0.0, 2 * float(observed @ log_ratio)), max(0.0, chi2), total
