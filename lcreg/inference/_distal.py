"""Class means of an outcome, corrected for misclassification by BCH weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_CATEGORIES
from ..data._covariates import as_numbers, check_levels, present, read_covariate
from ..data._labels import Coded, code
from ..data._sample import Sample
from ..engine._layout import Array
from ._classification import Classification
from ._covariance import outer_product
from ._equations import WeightedEquations
from ._first_step import FirstStep
from ._record import Fit


def read_outcome(
    column: pd.Series, categorical: bool | None
) -> tuple[Array, Array, list[Any] | None]:
    """Return a mask of the observed rows, their values (m, q), and the labels if categorical."""
    name = "outcome" if column.name is None else column.name
    what = f"Outcome {name!r}"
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
        return seen, values[seen, None], None
    values = values.where(seen)
    if len(values.labels) > MAX_CATEGORIES / 10:
        raise ValueError(
            f"{what} has {len(values.labels):,} categories, above the limit of 100. Group them, or "
            "if it holds numbers convert it with pd.to_numeric."
        )
    check_levels(name, values, bool(categorical), "Outcome")
    return seen, np.eye(len(values.labels))[values.codes], values.labels


def class_means(
    sample: Sample, fit: Fit, seen: Array, values: Array, assignment: str
) -> tuple[Array, Array]:
    """Return the corrected means (R, q) and their covariance, which allows for the first step."""
    link, clusters = np.flatnonzero(seen), fit.clusters
    if (step1 := fit.measurement) is not None:
        sample, fit, link = step1.sample, step1.fit, step1.link[seen]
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
    covariance = outer_product(first.influence(later, response), sample.weights, clusters)
    # Means that move along a flat direction of the first step are not identified either.
    drift = np.abs(first.along_flat(response)).max(axis=1, initial=0)
    lost = drift > 1e-3 * np.sqrt(np.abs(np.diag(covariance)))
    covariance[lost] = covariance[:, lost] = np.nan
    return means, covariance
