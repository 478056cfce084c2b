"""Variables that are compared between the classes afterwards, and formulas that predict them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import MAX_CATEGORIES, UnsupportedError, listed, suggestion
from . import _formula
from ._covariates import (
    as_numbers,
    check_levels,
    check_rank,
    level_column,
    present,
    read_covariate,
    stray_text,
)
from ._design import Design
from ._direct import CLASS
from ._frames import Rows, column_of, find_header, header_key
from ._labels import Coded, code
from ._linking import rows_in
from ._missing_codes import MissingValues
from ._sample import Sample
from ._side import Side
from ._terms import Inputs
from ._weights import Weights

_FILLS_GAPS = re.compile(r"fill|isna|notna|null|nan_to_num|combine_first")


class Outcome(NamedTuple):
    """A variable of the rows used that are `seen`: (m, 1) numbers, or a dummy for each label."""

    name: str
    seen: Array
    values: Array
    labels: list[Any] | None

    @classmethod
    def read(cls, column: pd.Series, categorical: bool | None, missing: MissingValues) -> Outcome:
        name = "outcome" if column.name is None else column.name
        return cls(str(name), *_coded(name, column, categorical, missing))

    @property
    def is_binary(self) -> bool:
        """Whether its means are proportions."""
        return bool(np.isin(self.values, (0, 1)).all())


def _coded(
    name: Any, column: pd.Series, categorical: bool | None, missing_values: MissingValues
) -> tuple[Array, Array, list[Any] | None]:
    """Return a mask of the observed rows, their values (m, q), and the labels if categorical."""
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
    missing_values.review("Outcome", {name: values})
    return seen, np.eye(len(values.labels))[values.codes], values.labels


def require_outside(sample: Sample, name: Any, what: str, is_column: bool = True) -> None:
    """Refuse a variable that is related to the assigned class otherwise than through the true."""
    frame = sample.rows.frame
    headers = (
        sample.indicators if frame is None else [find_header(frame, x) for x in sample.indicators]
    )
    if is_column and name in headers:
        raise ValueError(
            f"{name!r} is an indicator, so it has shaped the classes. Read item_probs or "
            "item_means."
        )
    if header_key(name) in map(header_key, sample.structure.variables):
        raise UnsupportedError(
            f"{what} is not available for {name!r}, which has a direct effect on the answers. Make "
            "it a covariate of membership."
        )


def codes_for(sample: Sample, missing_values: Any, name: Any = None) -> MissingValues:
    """Return the given codes for missing, or else the model's. A list may be for one `name`."""
    if missing_values is None:
        return sample.missing_values
    by_column = name is None or isinstance(missing_values, Mapping)
    return MissingValues.read(missing_values if by_column else {name: missing_values})


def _picked(column: pd.Series, places: Array) -> pd.Series:
    return column.reset_index(drop=True).reindex(places).reset_index(drop=True)


def columns_of(sample: Sample, names: Any, data: Any, what: str) -> list[pd.Series]:
    """Return the rows used of some columns of the user's frame."""
    frame, places = rows_in(sample, data)
    columns = [_picked(column_of(frame, name, "The variable"), places) for name in names]
    for column in columns:
        require_outside(sample, column.name, what)
    return columns


@dataclass(frozen=True)
class ClassDesign:
    """A formula's design for some rows, were they in each class."""

    design: Design
    frame: pd.DataFrame  # their columns, as the user gave them
    missing_values: MissingValues
    x: Array  # (m, R, P)

    def at(self, values: Any) -> Array:
        """Return it with some covariates set to the same value in all rows."""
        if values is None:
            return self.x
        if not isinstance(values, Mapping | pd.Series):
            raise TypeError(f"at must be a dict such as {{'sex': 'f'}}, not {values!r}.")
        frame, n = self.frame.copy(deep=False), self.x.shape[1]
        for name, value in values.items():
            if name not in frame.columns or np.ndim(value):
                raise ValueError(
                    f"at must give one value for any of {listed(frame.columns, 12) or 'nothing'}, "
                    f"not {value!r} for {name!r}.{suggestion(name, frame.columns)}"
                )
            frame[name] = value
        covariates, complete = self.design.read(frame.assign(**{CLASS: 1}), self.missing_values)
        if not complete.all():
            raise ValueError("at has a missing value.")
        return _in_each_class(self.design, covariates, n, {})


def _in_each_class(
    design: Design, covariates: pd.DataFrame, n_classes: int, known: Mapping[str, Any]
) -> Array:
    levels = list(range(1, n_classes + 1))
    columns = (level_column(np.full(len(covariates), r), levels) for r in range(n_classes))
    return np.stack([design.matrix(covariates.assign(**{CLASS: x}), known) for x in columns], 1)


def _parsed(
    text: str, sample: Sample, frame: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[_formula.RightSide, pd.DataFrame]:
    """Parse one side of a formula, and gather its columns. Expressions see all of their rows."""
    parsed, columns = _formula.parse(text, frame.assign(**{CLASS: 0}), names), {}
    for name in (name for name in parsed.variables if name != CLASS):
        if is_column := name not in parsed.outside:
            column = column_of(frame, name, "The variable")
        else:
            column = Rows.of(frame).align(parsed.outside[name], f"The variable {name!r}")
        require_outside(sample, column.name or name, "distal_regression", is_column)
        columns[name] = column.reset_index(drop=True)
    return replace(parsed, outside={}), pd.DataFrame(columns, range(len(frame)))


def _left_side(
    parsed: _formula.RightSide, frame: pd.DataFrame, places: Array, missing: MissingValues
) -> Outcome:
    if len(parsed.factors) != 1 or CLASS in parsed.variables:
        raise ValueError(f"The formula needs one outcome on its left, as in 'y ~ {CLASS} + age'.")
    (factor,) = parsed.factors
    if not parsed.expressions:
        column = _picked(frame.iloc[:, 0], places)
        return Outcome.read(column, factor.code.startswith("C(") or None, missing)
    side = Side.of_formula(parsed, Rows.of(frame), missing)
    missing.review("Outcome", side.where(places[places >= 0]))
    if np.ndim(values := side.known.get(factor.code, 0)) != 1:
        raise ValueError(f"The outcome {factor.label!r} must be a column, or a function of one.")
    column, gaps = pd.Series(values, name=factor.label), side.gaps[factor.label]
    if undefined := int((column.isna().to_numpy() & ~gaps)[places[places >= 0]].sum()):
        raise ValueError(f"The outcome {factor.label!r} is undefined in {undefined} rows.")
    if not _FILLS_GAPS.search(factor.code):  # a comparison would turn them into zeros
        column = column.where(np.all([present(x) for x in side.covariates.values()], axis=0))
    return Outcome.read(_picked(column, places), None, MissingValues([], {factor.label: []}))


def read_regression(
    sample: Sample,
    n_classes: int,
    formula: Any,
    data: Any,
    missing: MissingValues,
    names: Mapping[str, Any],
) -> tuple[Outcome, ClassDesign]:
    """Read a formula with the class. The outcome is `seen` in the rows that have all its parts."""
    (left, right), (whole, places) = _formula.sides(formula), rows_in(sample, data)
    parsed, frame = _parsed(left or "1", sample, whole, names)
    outcome = _left_side(parsed, frame, places, missing)
    parsed, frame = _parsed(right, sample, whole, names)
    if CLASS not in parsed.variables:
        raise ValueError(
            f"The formula lacks {CLASS}, which stands for the class: '{left} ~ {CLASS} + {right}'."
        )
    if outcome.name in parsed.variables:
        raise ValueError(f"{outcome.name!r} is on both sides of the formula.")

    def side_for(rows: Array) -> Side:
        """Deal some rows out to the classes, so that patsy meets every level among them."""
        classes = np.ones(len(frame), dtype=int)
        classes[rows] += np.arange(len(rows)) % n_classes
        dealt = frame.assign(**{CLASS: pd.Categorical(classes, range(1, n_classes + 1))})
        return Side.of_formula(parsed, Rows.of(dealt), missing)

    gaps = np.any(list(side_for(places).gaps.values()), axis=0)
    if len(rows := places[seen := outcome.seen & ~gaps[places]]) < n_classes:
        raise ValueError(f"{len(rows)} rows have all of {listed([outcome.name, *frame], 12)}.")
    if not np.ptp(values := outcome.values[seen[outcome.seen]], axis=0).any():
        raise ValueError(f"Outcome {outcome.name!r} is constant in the rows with the covariates.")
    side, weights = side_for(rows), Weights(sample.weights.kind, sample.weights.raw[seen])
    columns = side.where(rows)
    covariates, design, _ = side.design(rows, columns, weights)
    fixed = {x.code for x in parsed.expressions if CLASS not in x.columns} & side.known.keys()
    known = Inputs.to_learn(covariates, {code: side.known[code] for code in fixed}, rows).known
    x = _in_each_class(design, covariates, n_classes, known)
    check_rank(x.reshape(-1, x.shape[2]), design.names)
    missing.review("Covariate", {name: own for name, own in columns.items() if name != CLASS})
    outcome = outcome._replace(seen=seen, values=values)
    return outcome, ClassDesign(design, frame.iloc[rows], missing, x)
