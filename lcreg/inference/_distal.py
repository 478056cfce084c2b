"""Class means of an outcome, corrected for misclassification by BCH weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_CATEGORIES
from ..data._covariates import as_numbers, check_levels, present, read_covariate, stray_text
from ..data._labels import Coded, code, warn_of_twins
from ..data._missing_codes import MissingValues
from ..data._sample import Sample
from ..engine._layout import Array
from ._classification import Classification
from ._covariance import outer_product
from ._equations import WeightedEquations
from ._first_step import FirstStep
from ._record import Fit


def read_outcome(
    column: pd.Series, categorical: bool | None, missing_values: MissingValues
) -> tuple[Array, Array, list[Any] | None]:
    """Return a mask of the observed rows, their values (m, q), and the labels if categorical."""
    name = "outcome" if column.name is None else column.name
    what = f"Outcome {name!r}"
    column = missing_values.blank(column, name, what)
    values: Array | Coded
    if categorical is None:
        values = read_covariate(name, column, False, "Outcome")
    else:
        values = code(column, what) if categorical else as_numbers(column, what)
    seen = present(values)
    if not seen.any():
        raise ValueError(f"{what} is missing in every row used.")
    if not isinstance(values, Coded):
        if np.isinf(values).any():
            raise ValueError(f"{what} has infinite values. Correct them, or set them to NaN.")
        if np.ptp(values[seen]) == 0:
            raise ValueError(f"{what} is constant in the rows used, so the classes cannot differ.")
        missing_values.warn_of_others(name, what, values)
        return seen, values[seen, None], None
    values = values.where(seen)
    if not categorical and stray_text(values, what):
        check_levels(name, values, False, "Outcome")
    if len(values.labels) > MAX_CATEGORIES / 10:
        raise ValueError(
            f"{what} has {len(values.labels):,} categories, above the limit of 100. Group them, or "
            "if it holds numbers convert it with pd.to_numeric."
        )
    check_levels(name, values, True, "Outcome")
    missing_values.warn_of_others(name, what, values)
    warn_of_twins(values, what)
    return seen, np.eye(len(values.labels))[values.codes], values.labels


def _few_events(proportions: Array, rows: Array) -> Array:
    """Return the variance that a sandwich misses in a class with under five events.

    With none it would be zero. Agresti and Coull's two more of each kind give the floor.
    """
    rare = np.clip(np.minimum(proportions, 1 - proportions), 0, None)
    padded = (rows * rare + 2) / (rows + 4)
    return (rows * rare < 5) * (padded * (1 - padded) - rare * (1 - rare)) / (rows + 4)


def class_means(
    sample: Sample, fit: Fit, link: Array, values: Array, assignment: str
) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the corrected means (R, q) of the rows `link`, their covariance, and any caution.

    `fit` is a one-step fit, or step 1. The covariance allows for its uncertainty.
    """
    first = FirstStep(sample, fit)
    classification = Classification.of(first.table, first.point, assignment)
    weights = first.table.weights[link]
    classification.require_members(link, weights)
    bch = classification.bch_weights(link, weights)
    sizes, n = weights @ bch, bch.shape[1]
    means = (bch.T * weights) @ values / sizes[:, None]

    def summands(at: Array) -> Array:
        gaps = (values[at, None] - means)[:, :, None]
        return (np.eye(n)[..., None] * gaps).reshape(len(at), n, means.size)

    scale = np.diag(np.repeat(1 / sizes, values.shape[1]))
    later = WeightedEquations(classification, link, weights, summands, scale)
    response = first.response(later)
    covariance = outer_product(first.influence(later, response), sample.weights, fit.clusters)
    if np.isin(values, (0, 1)).all():
        rows = weights.sum() ** 2 / (weights**2 / sample.weights.respondents[link]).sum()
        covariance += np.diag(_few_events(means, rows * sizes[:, None] / sizes.sum()).ravel())
    # Means that move along a flat direction of the first step are not identified either.
    drift = np.abs(first.along_flat(response)).max(axis=1, initial=0)
    lost = drift > 1e-3 * np.sqrt(np.abs(np.diag(covariance)))
    covariance[lost] = covariance[:, lost] = np.nan
    return means, covariance, classification.bch_caution(link, weights)
