"""Class probabilities of given rows, with their gradients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import one_of, warn
from ..data._design import Design
from ..data._frames import as_frame, find_header
from ..data._missing_codes import MissingValues
from ..data._parameters import class_index
from ..data._sample import Sample
from ..engine._estep import row_terms
from ..engine._features import row_blocks
from ..engine._layout import Array, softmax
from ._covariance import Covariance


def prior_slopes(prior: Array) -> Array:
    """Differentiate priors (n, R) by the classes' scores: (n, R, R)."""
    slopes = -prior[:, :, None] * prior[:, None, :]
    diagonal = np.arange(prior.shape[1])
    slopes[:, diagonal, diagonal] = 0
    slopes[:, diagonal, diagonal] = -slopes.sum(axis=2)  # precise even for a prior near one
    return slopes


def average_prior(coefs: Array, exog: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean of the priors (R,), and its gradient (R, R, P)."""
    n, p = coefs.shape
    mean, gradient = np.zeros(n), np.zeros((n * n, p))
    for rows in row_blocks(len(exog), n * n + p):
        prior, share = softmax(exog[rows] @ coefs.T, axis=1), weights[rows] / weights.sum()
        mean += share @ prior
        gradient += prior_slopes(prior).reshape(-1, n * n).T @ (exog[rows] * share[:, None])
    return mean, gradient.reshape(n, n, p)


def prior_errors(coefs: Array, exog: Array, covariance: Covariance) -> Array:
    """Return the standard errors of each row's priors, (n, R)."""
    errors = np.empty((len(exog), len(coefs)))
    for rows in row_blocks(len(exog), len(coefs) * coefs.size):
        slopes = prior_slopes(softmax(exog[rows] @ coefs.T, axis=1))
        errors[rows] = covariance.coef_errors(slopes[..., None] * exog[rows, None, None, :])
    return errors


def _new_rows(data: Any, names: list[Any], what: str, by_position: bool) -> pd.DataFrame:
    """Read a frame by its column names, a Series as one row, and an array by position."""
    if by_position and isinstance(data, pd.DataFrame) and data.shape[1] == len(names):
        numbered = list(data.columns) == list(range(len(names)))
        return data.set_axis(names, axis=1) if numbered and set(names) != set(data) else data
    if isinstance(data, pd.Series):
        if (names and all(name in data.index for name in names)) or (
            data.name not in names and len(names) != 1
        ):
            return data.to_frame().T
        return data.to_frame(names[0])
    if by_position and isinstance(data, np.ndarray | list | tuple):
        array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
        array = array[:, None] if array.ndim == 1 and len(names) == 1 else np.atleast_2d(array)
        if array.shape[1] != len(names):
            raise ValueError(
                f"{what} has {array.shape[1]} columns, but the model has {len(names)}."
            )
        return pd.DataFrame(array, columns=names)
    if isinstance(data, np.ndarray) and not data.dtype.names:
        raise TypeError(
            f"{what} must be a DataFrame or a dict of the formula's columns. For rows of the "
            "design itself, pass transform=False."
        )
    return as_frame(data, what)


def read_design(
    sample: Sample, exog: Any, transform: bool = True
) -> tuple[pd.DataFrame, Array, Array]:
    """Return new rows as a frame, the design of the complete ones, and a mask of these."""
    design = sample.design if transform else Design.of_columns(sample.design.names)
    frame = _new_rows(exog, list(design.variables), "exog", design.factors is None)
    covariates, complete = design.read(
        frame, sample.missing_values if transform else MissingValues()
    )
    return frame, design.matrix(covariates), complete


def predict(
    sample: Sample,
    coefs: Array,
    probs: Array,
    exog: Any,
    which: str | None,
    endog: Any = None,
    transform: bool = True,
) -> pd.DataFrame | pd.Series:
    """Return priors, posteriors or classes. Rows with a missing covariate get NaN."""
    if isinstance(which, bool):  # statsmodels' second argument
        which, transform = None, which
    which = "prior" if which == "mean" else which
    unsaid, which = (
        which is None,
        one_of("which", which or "prior", ("prior", "posterior", "class")),
    )
    if exog is None and endog is None:
        sample.require_data()
        index, design, codes = sample.rows.index, sample.exog, sample.codes
        complete = np.ones(len(index), dtype=bool)
    else:
        answers = (
            None if endog is None else _new_rows(endog, list(sample.categories), "endog", True)
        )
        frame, design, complete = read_design(sample, answers if exog is None else exog, transform)
        index = frame.index
        answered = endog is not None or any(
            find_header(frame, x) is not None for x in sample.categories
        )
        if unsaid and answered and not sample.has_covariates:
            warn(
                "The model has no covariates, so predict gives every row the class shares, "
                "whatever "
                'its answers. To use them, pass which="posterior" or which="class".'
            )
        if which != "prior":
            answers = frame if answers is None else answers
            if len(answers) != len(frame):
                raise ValueError(f"endog has {len(answers)} rows but exog has {len(frame)}.")
            labelled = isinstance(exog, pd.DataFrame) and isinstance(endog, pd.DataFrame)
            if labelled and not answers.index.equals(index):
                raise ValueError(
                    "The indexes of endog and exog differ. Give them the same rows in the same "
                    "order."
                )
            codes = sample.read_answers(answers)[:, complete]
    values = np.full((len(index), len(coefs)), np.nan)
    places, point = np.flatnonzero(complete), np.hstack([coefs, probs])
    for rows in row_blocks(len(design), point.shape[1]):
        if which == "prior":
            values[places[rows]] = softmax(design[rows] @ coefs.T, axis=1)
        else:
            features = np.concatenate([design[rows].T, sample.items.one_hot(codes[:, rows])])
            values[places[rows]] = row_terms(features, point, coefs.shape[1])[1].T
    if which != "class":
        return pd.DataFrame(values, index, class_index(len(coefs)))
    classes = pd.Series(values.argmax(axis=1) + 1, index, name="class")
    return classes if complete.all() else classes.astype("Int64").where(complete)
