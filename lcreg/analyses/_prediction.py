"""Class probabilities of given rows, with their errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, distinct
from ..common._checks import one_of, warn
from ..data._class_names import class_column
from ..data._design import Design
from ..data._frames import as_frame, find_header
from ..data._missing_codes import MissingValues
from ..data._sample import Sample
from ..estimation._estep import classify
from ..estimation._mixture import Mixture
from ..estimation._params import Params
from ..fitting._averages import prior_gradients
from ..fitting._posterior import GivenGroups
from ..fitting._record import Fit
from ..inference._distributions import logit_interval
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


@dataclass(frozen=True)
class _Rows:
    """The rows to predict. The arrays hold those that are `complete` in their covariates."""

    index: pd.Index
    complete: Array
    design: Array
    codes: Array
    z: Array
    known: Array | None
    frames: list[pd.DataFrame]  # that they were read from; none for the rows used


def _read_rows(
    sample: Sample, n_classes: int, exog: Any, endog: Any, transform: bool, which: str | None
) -> _Rows:
    """Read the covariates and, unless only priors are wanted, the answers."""
    if exog is None and endog is None:
        sample.require_data()
        complete = np.ones(len(sample.exog), dtype=bool)
        parts = sample.exog, sample.codes, sample.z, sample.known_classes
        return _Rows(sample.rows.index, complete, *parts, [])
    answers = None if endog is None else _new_rows(endog, list(sample.indicators), "endog", True)
    frame, design, complete = read_design(sample, answers if exog is None else exog, transform)
    answered = endog is not None or any(
        find_header(frame, x) is not None for x in sample.indicators
    )
    if which is None and answered and not (sample.has_covariates or sample.groups):
        warn(
            "The model has no covariates, so predict gives every row the class shares, "
            'whatever its answers. To use them, pass which="posterior" or which="class".'
        )
    answers = frame if answers is None else answers
    frames = [frame, answers] if len(answers) == len(frame) else [frame]
    if which in (None, "prior"):
        return _Rows(
            frame.index, complete, design, sample.codes[:, :0], sample.z[:, :0], None, frames
        )
    if len(answers) != len(frame):
        raise ValueError(f"endog has {len(answers)} rows but exog has {len(frame)}.")
    labelled = isinstance(exog, pd.DataFrame) and isinstance(endog, pd.DataFrame)
    if labelled and not answers.index.equals(frame.index):
        raise ValueError(
            "The indexes of endog and exog differ. Give them the same rows in the same order."
        )
    z, has_z = sample.read_direct(frames)
    design, complete = design[has_z[complete]], complete & has_z
    codes, known = sample.read_answers(answers)[:, complete], sample.read_known(frames, n_classes)
    known = None if known is None else known[complete]
    return _Rows(frame.index, complete, design, codes, z[:, complete], known, frames)


@dataclass(frozen=True)
class Grouping:
    """What a multilevel model knows of its groups, and what the user says of new rows'."""

    posterior: GroupPosterior
    given: Any = None
    all_new: bool = False


def _among_rows_used(sample: Sample, rows: _Rows, unit: Array) -> Array:
    """Mark the rows that have the index label, the group and the answers of a row used."""
    assert sample.groups is not None
    indexes = sample.rows.index, rows.index[rows.complete]
    labels = pd.factorize(np.concatenate([x.to_numpy(dtype=object) for x in indexes]))[0]
    keys = [labels, np.r_[sample.groups.codes, unit], *np.hstack([sample.codes, rows.codes])]
    used, new = np.split(distinct(keys)[1], [len(sample.exog)])
    return np.isin(new, used)


def _units(sample: Sample, rows: _Rows, grouping: Grouping) -> Array:
    """Return the position of each row's group among the fit's, or -1 for a new one."""
    groups, new = sample.groups, np.full(len(rows.design), -1)
    assert groups is not None
    if grouping.given is not None and (grouping.all_new or not rows.frames):
        raise ValueError("groups says where the new rows of exog belong. Leave it out here.")
    if grouping.all_new:
        return new
    if not rows.frames:
        return groups.codes
    column = groups.column_of(rows.frames, grouping.given)
    return new if column is None else groups.positions(column, sample.missing_values)[rows.complete]


def _in_groups(
    sample: Sample, estimates: Params, rows: _Rows, grouping: Grouping, prior: bool
) -> Array:
    unit = _units(sample, rows, grouping)
    found = GivenGroups(sample, estimates, grouping.posterior)
    if prior:
        return found.priors(rows.design, unit)
    counted = _among_rows_used(sample, rows, unit) if rows.frames else True
    return found.posteriors(
        rows.design, unit, sample.answers(rows.codes, rows.z), rows.known, counted
    )


def predict(
    sample: Sample,
    estimates: Params,
    exog: Any,
    which: str | None,
    endog: Any = None,
    transform: bool = True,
    grouping: Grouping | None = None,
) -> pd.DataFrame | pd.Series:
    """Return priors, posteriors or classes. Rows with a missing covariate get NaN."""
    if isinstance(which, bool):  # statsmodels' second argument
        which, transform = None, which
    which = "prior" if which == "mean" else which
    prior = one_of("which", which or "prior", ("prior", "posterior", "class")) == "prior"
    rows = _read_rows(sample, estimates.n_classes, exog, endog, transform, which or None)
    values, complete = np.full((len(rows.index), estimates.n_classes), np.nan), rows.complete
    if grouping is not None:
        values[complete] = _in_groups(sample, estimates, rows, grouping, prior)
    elif prior:
        values[complete] = Logit.as_given(rows.design).probs(estimates.beta).T
    else:
        mixture = Mixture(
            Logit.as_given(rows.design), sample.answers(rows.codes, rows.z), rows.known
        )
        values[complete] = classify(mixture, estimates)[1]
    classes = sample.classes(estimates.n_classes)
    if which != "class":
        return pd.DataFrame(values, rows.index, classes)
    likeliest = np.where(complete, values.argmax(axis=1), -1)
    return pd.Series(class_column(classes, likeliest), rows.index, name="class")


def get_prediction(fit: Fit, exog: Any, transform: bool) -> Prediction:
    """Predict the class probabilities, in new groups if it has any, with delta-method errors."""
    groups = None if fit.groups is None else Grouping(fit.groups.posterior, all_new=True)
    predicted = predict(fit.sample, fit.estimates, exog, "prior", None, transform, groups)
    design = fit.sample.exog if exog is None else read_design(fit.sample, exog, transform)[1]
    complete, covariance = np.flatnonzero(predicted.iloc[:, 0].notna()), fit.require_errors()
    nu, errors = predicted.to_numpy()[complete], np.full(predicted.shape, np.nan)
    for rows, gradient in prior_gradients(fit, nu, design):
        errors[complete[rows]] = covariance.coef_errors(gradient)
    return Prediction(predicted, pd.DataFrame(errors, predicted.index, predicted.columns), fit.df)
