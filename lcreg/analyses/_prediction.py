"""Class probabilities of given rows, with their errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, row_blocks
from ..common._checks import one_of, warn
from ..data._design import Design
from ..data._frames import as_frame, find_header
from ..data._missing_codes import MissingValues
from ..data._parameters import class_index
from ..data._sample import Sample
from ..estimation._estep import classify
from ..estimation._params import Params
from ..fitting._posterior import given_groups
from ..fitting._record import Fit
from ..inference._distributions import logit_interval
from ..membership._gradients import probs_by_logits
from ..membership._logit import Logit
from ..membership.groups._posterior import GroupPosterior
from ..report._frames import interval_frame


@dataclass(frozen=True, eq=False)
class Prediction:
    """Class probabilities given the covariates.

    Attributes
    ----------
    predicted, se : DataFrame
        The probabilities and their standard errors, rows by classes.
    df_design : float
        The degrees of freedom of the intervals; infinite without clusters.
    """

    predicted: pd.DataFrame
    se: pd.DataFrame
    df_design: float = np.inf

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each (row, class), with an interval made on the logit scale."""
        return interval_frame(
            self.predicted, self.se, logit_interval, alpha, self.df_design, "predicted"
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of :meth:`summary_frame`."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]]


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
    estimates: Params,
    exog: Any,
    which: str | None,
    endog: Any = None,
    transform: bool = True,
    groups: GroupPosterior | None = None,
    new_groups: bool = False,
) -> pd.DataFrame | pd.Series:
    """Return priors, posteriors or classes. Rows with a missing covariate get NaN.

    A multilevel model gives what it knows of its `groups`, which `new_groups` sets aside.
    """
    if isinstance(which, bool):  # statsmodels' second argument
        which, transform = None, which
    which = "prior" if which == "mean" else which
    unsaid = which is None
    which = one_of("which", which or "prior", ("prior", "posterior", "class"))
    if exog is None and endog is None:
        sample.require_data()
        index, design, codes = sample.rows.index, sample.exog, sample.codes
        complete, known = np.ones(len(index), dtype=bool), sample.known_classes
        unit = sample.groups.codes if sample.groups else None
    else:
        answers = (
            None if endog is None else _new_rows(endog, list(sample.categories), "endog", True)
        )
        frame, design, complete = read_design(sample, answers if exog is None else exog, transform)
        index, unit = frame.index, None
        if sample.groups:
            frames = [frame, *([] if answers is None or len(answers) != len(frame) else [answers])]
            unit = sample.groups.of_new_rows(frames, sample.missing_values)[complete]
        answered = endog is not None or any(
            find_header(frame, x) is not None for x in sample.categories
        )
        if unsaid and answered and not (sample.has_covariates or sample.groups):
            warn(
                "The model has no covariates, so predict gives every row the class shares, "
                'whatever its answers. To use them, pass which="posterior" or which="class".'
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
            known = sample.read_known([answers, frame], estimates.n_classes)
            known = None if known is None else known[complete]
    values = np.full((len(index), estimates.n_classes), np.nan)
    if groups is not None and unit is not None:
        given = None if which == "prior" else (codes, known)
        unit = np.full(len(unit), -1) if new_groups else unit
        values[complete] = given_groups(sample, estimates, groups, design, unit, given)
    elif which == "prior":
        values[complete] = Logit.as_given(design).probs(estimates.beta).T
    else:
        values[complete] = classify(sample.on_rows(design, codes, known), estimates)[1]
    if which != "class":
        return pd.DataFrame(values, index, class_index(estimates.n_classes))
    classes = pd.Series(values.argmax(axis=1) + 1, index, name="class")
    return classes if complete.all() else classes.astype("Int64").where(complete)


def _gradients(fit: Fit, nu: Array, design: Array) -> Iterator[tuple[slice, Array]]:
    """Walk over the rows, with the gradient of their class probabilities in beta."""
    if fit.groups is not None:
        yield from fit.sample.grouped_logit.averaged_gradients(fit.estimates.beta, design)
        return
    for rows in row_blocks(len(design), fit.n_classes * fit.estimates.beta.size):
        yield rows, probs_by_logits(nu[rows])[..., None] * design[rows, None, None, :]


def get_prediction(fit: Fit, exog: Any, transform: bool) -> Prediction:
    """Predict the class probabilities, in new groups if it has any, with delta-method errors."""
    groups = None if fit.groups is None else fit.groups.posterior
    predicted = predict(fit.sample, fit.estimates, exog, "prior", None, transform, groups, True)
    design = fit.sample.exog if exog is None else read_design(fit.sample, exog, transform)[1]
    complete, covariance = np.flatnonzero(predicted[1].notna()), fit.require_errors()
    nu, errors = predicted.to_numpy()[complete], np.full(predicted.shape, np.nan)
    for rows, gradient in _gradients(fit, nu, design):
        errors[complete[rows]] = covariance.coef_errors(gradient)
    return Prediction(predicted, pd.DataFrame(errors, predicted.index, predicted.columns), fit.df)
