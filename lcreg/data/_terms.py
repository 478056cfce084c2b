"""Evaluating a formula's factors as patsy would, on columns of the user's own types.

Covariates are held *coded*: as floats, or as Categoricals of tidy labels. A factor that is just a
column, bare or in C(), reads that. Any other is an expression, and gets its columns *restored*.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.categorical import _CategoricalBox

from ..common._arrays import Array
from ._labels import code

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BLANKS = re.compile(r"\b(where|mask|nan)\b")  # with which a term makes its own gaps


def type_of(column: pd.Series, numeric: bool) -> dict[str, Any]:
    """Describe a column's type. Numbers are widened, lest the square of a byte overflow."""
    dtype = column.dtype
    nullable = getattr(dtype, "na_value", None) is pd.NA
    if isinstance(dtype, pd.CategoricalDtype):
        return {"dtype": "category", "levels": code(column, "").labels, "ordered": dtype.ordered}
    if dtype.kind in "iu":
        return {"dtype": "Int64" if nullable else "int64"}
    if dtype == np.float32:
        return {"dtype": "decimal"}
    if numeric:
        return {"dtype": "Float64" if nullable else "float64"}
    if nullable and (dtype.kind == "b" or pd.api.types.is_string_dtype(dtype)):
        return {"dtype": "boolean" if dtype.kind == "b" else "string"}
    return {"dtype": "inferred"}


def restored(column: pd.Series, kind: dict[str, Any]) -> pd.Series:
    """Give a coded column the type that `type_of` described."""
    dtype = kind["dtype"]
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Series(list(column.cat.categories), dtype=object).infer_objects()
        column = labels.reindex(column.cat.codes).set_axis(column.index).rename(column.name)
    if dtype == "decimal":  # widened as it prints, so that a single-precision 24.9 equals 24.9
        values, which = np.unique(column, return_inverse=True)
        if np.array_equal(values.astype(np.float32), values, equal_nan=True):
            values = values.astype(np.float32).astype(str).astype(float)
        return pd.Series(values[which], column.index, name=column.name)
    if dtype == "category":
        levels = kind["levels"] and pd.Index(kind["levels"], tupleize_cols=False)
        return column.astype(pd.CategoricalDtype(levels, kind["ordered"]))
    if dtype in ("Int64", "Float64") and not column.hasnans:
        dtype = dtype.lower()  # before pandas 2.2, NumPy reads a nullable column as objects
    if dtype in ("int64", "Int64"):  # unless there are gaps, or an effect is taken between values
        whole = (column % 1 == 0) | (column.isna() & (dtype == "Int64"))
        return column.astype(dtype) if whole.all() else column
    return column if dtype == "inferred" else column.astype(dtype)


def _plain(value: Any, rows: Array | None) -> Any:
    """Turn a factor's value into what patsy can read. With `rows`, it is to learn from these."""
    if isinstance(value, _CategoricalBox):
        own = _plain(value.data, rows)
        if value.levels is not None:  # patsy would want a Categorical to have these very levels
            own = np.asarray(own, dtype=object)
        return _CategoricalBox(own, value.contrast, value.levels)
    if np.ndim(value) == 2 and np.asarray(value).dtype == object:
        value = pd.DataFrame(value).astype("Float64")
    if isinstance(value, pd.DataFrame):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    if np.ndim(value) != 1:
        return np.asarray(value)[rows] if rows is not None and np.ndim(value) else value
    column = pd.Series(value)
    column = (column if rows is None else column.iloc[rows]).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if rows is None:
            return column.to_numpy(dtype=object)
        return column.cat.remove_unused_categories().array
    if isinstance(column.dtype, np.dtype):
        return column
    if column.dtype.kind in "iuf" and column.hasnans:
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(object).infer_objects()


def unboxed(value: Any) -> Any:
    """Return a factor's values, without what C() adds."""
    return value.data if isinstance(value, _CategoricalBox) else value


def as_levels(value: Any) -> bool:
    """Say whether patsy makes dummies of a factor's value."""
    return isinstance(value, _CategoricalBox) or patsy.categorical.guess_categorical(value)


@dataclass(frozen=True)
class Inputs:
    """What patsy hands to each factor: the coded covariates, and any values known already."""

    covariates: pd.DataFrame
    known: Mapping[str, Any] = field(default_factory=dict)
    learning: bool = False

    @classmethod
    def to_learn(cls, covariates: pd.DataFrame, known: Mapping[str, Any], rows: Array) -> Inputs:
        """Pair the covariates of some `rows` with those rows of the known values."""
        known = {name: _plain(value, rows) for name, value in known.items()}
        return cls(covariates.reset_index(drop=True), known, True)


class Factor(patsy.EvalFactor):
    """A patsy factor that prints as the user typed it.

    `columns` are those that it names. `types` describes them, if they are to be restored.
    """

    def __init__(
        self, code: str, label: str, columns: list[Any], types: dict[Any, Any] | None = None
    ) -> None:
        super().__init__(code)
        self.label, self.columns, self.types = label, columns, types

    def name(self) -> str:
        """Return the name that design columns are built from."""
        return self.label

    def _view(self, covariates: pd.DataFrame) -> Any:
        if self.types is None:
            return covariates
        return {name: restored(covariates[name], kind) for name, kind in self.types.items()}

    def memorize_chunk(self, state: Any, which_pass: int, data: Inputs) -> None:
        """Let a stateful transform, such as center, learn."""
        super().memorize_chunk(state, which_pass, self._view(data.covariates))

    def eval(self, state: Any, data: Inputs) -> Any:
        """Return the factor's values."""
        if self.code in data.known:
            return data.known[self.code]
        value = super().eval(state, self._view(data.covariates))
        if self.types is None and getattr(value, "levels", None) is None:
            return value
        return _plain(value, np.arange(len(data.covariates)) if data.learning else None)

    def transforms(self, namespace: Mapping[str, Any]) -> list[str]:
        """Name the stateful transforms that it calls."""
        names = {**_BUILTINS, **namespace}
        called = (name for name in patsy.eval.ast_names(self.code) if name not in self.columns)
        return [x for x in called if hasattr(names.get(x), "__patsy_stateful_transform__")]

    def survey(self, covariates: pd.DataFrame, namespace: Mapping[str, Any]) -> tuple[Any, Array]:
        """Evaluate rows that may have gaps. Return the value, and the rows where it is missing.

        A stateful transform cannot learn from gaps, so a stand-in just passes them on, and the
        value is None. An undefined value, such as the log of a negative number, is not missing.
        """
        suspect = covariates[self.columns].isna().any(axis=1).to_numpy(copy=True)
        stateful, undefined = self.transforms(namespace), []

        def stand_in(*arguments: Any, **options: Any) -> pd.Series:
            total = sum(
                np.asarray(_plain(x, None), dtype=float)
                for x in arguments
                if np.shape(x) == suspect.shape
            )
            suspect[np.isnan(total)] = True
            return pd.Series(total)

        names = [dict.fromkeys(stateful, stand_in), self._view(covariates), namespace, _BUILTINS]
        try:
            with np.errstate(all="ignore", invalid="call", call=lambda *_: undefined.append(True)):
                value = patsy.EvalEnvironment(names).eval(self.code)
        except Exception:
            if not stateful:
                raise
            return None, suspect  # perhaps the stand-in's fault: patsy will say
        own = np.asarray(pd.isna(unboxed(value)))
        if own.shape[:1] != suspect.shape:
            raise ValueError(
                f"{self.label!r} does not give one value for each of {len(suspect)} rows"
            )
        gaps: Any = own.reshape(len(own), -1).any(axis=1) if len(own) else suspect
        if stateful or (undefined and not _BLANKS.search(self.code)):
            gaps = gaps & suspect
        return None if stateful else value, gaps
