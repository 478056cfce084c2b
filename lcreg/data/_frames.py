"""Reading the user's tables, and lining other vectors up with their rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed, suggestion, warn
from ._labels import code, key_of


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which `to_pandas` needs."""
    if column.dtype.is_integer() and column.null_count():  # floats would merge large ones
        return pd.Series(pd.array(column.to_list()), name=column.name)
    if column.dtype.is_numeric():
        return pd.Series(column.to_numpy(), name=column.name)
    if type(column.dtype).__name__ == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels), name=column.name)
    return pd.Series(column.to_list(), name=column.name, dtype=object)


def as_frame(data: Any, what: str, prefix: str | None = None) -> pd.DataFrame:
    """Return a DataFrame. With a `prefix`, arrays are accepted and their columns named."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if _is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if scalars else dict(data))
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if prefix is None or data is None or np.ndim(data) not in (1, 2):
        shapes = "a DataFrame or a dict of columns" + (", or a 2-D array" if prefix else "")
        raise TypeError(f"{what} must be {shapes}, not this {type(data).__name__}.")
    if isinstance(data, pd.Series) and data.name is not None:
        return data.to_frame()
    frame = pd.DataFrame(data)
    return frame.set_axis([f"{prefix}{j + 1}" for j in range(frame.shape[1])], axis=1)


def has_index(data: Any) -> bool:
    """Say whether the rows have labels of their own, as an array's or a polars frame's do not."""
    if isinstance(data, Mapping):
        return any(map(has_index, data.values()))
    return isinstance(data, pd.DataFrame | pd.Series)


def by_position(values: Any, *tables: Any) -> Any:
    """Drop a Series' index if the tables have none that it could refer to."""
    if isinstance(values, pd.Series) and not any(map(has_index, tables)):
        return values.reset_index(drop=True)
    return values


def header_key(name: Any) -> str:
    """Return a column's name without its spaces and letter case."""
    return re.sub(r"[\s\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(name))).casefold()


def find_header(frame: pd.DataFrame, name: Any) -> Any:
    """Return the header that equals a name, else the only one like it, else None."""
    if name in frame.columns:
        return name
    alike = {x for x in frame.columns if isinstance(x, str) and header_key(x) == header_key(name)}
    return alike.pop() if len(alike) == 1 and isinstance(name, str) else None


def misreading(frame: pd.DataFrame, name: Any = None) -> str:
    """Say how a frame that lacks a column seems to have been misread, if it does."""
    key, headers = header_key(name), [str(x) for x in frame.columns]
    for header in headers:
        for separator, mark in (
            ("';'", ";"),
            ("'\\t'", "\t"),
            ("'|'", "\\|"),
            ("','", ","),
            ("r'\\s+'", " +"),
        ):
            parts = [header_key(x.strip("\"'")) for x in re.split(mark, header.strip())]
            alone = len(headers) == 1 and len(parts) > 2 and mark != " +"
            if alone or (len(parts) > 1 and key in parts and (mark != " +" or len(headers) == 1)):
                return (
                    f" The header {header[:40]!r} holds several names, so the file was read with "
                    f"the wrong separator: pass sep={separator}."
                )
    top = frame.head(20).reset_index() if frame.index.nlevels > 1 else frame.head(20)
    for line, row in enumerate(top.itertuples(index=False), 1):
        cells = [part for x in row if isinstance(x, str) for part in re.split("[;,\t|]", x)]
        if name is not None and key in map(header_key, cells):
            return (
                f" That name stands in row {line} of the data, so the file was read with the wrong "
                "header row: pass header= or skiprows=."
            )
    if headers and all(re.fullmatch(r"[-+\d.*\s]+", header) for header in headers):
        return (
            " The headers are numbers: if the file has no header row, pass header=None and names=."
        )
    return ""


def not_a_column(frame: pd.DataFrame, name: Any, otherwise: str = "") -> str:
    """Say why a name may not be among the columns, and list these."""
    if len(alike := [x for x in frame.columns if header_key(x) == header_key(name)]) > 1:
        return f" It could mean any of {listed(alike)}: write one exactly."
    cause = misreading(frame, name) or suggestion(name, frame.columns) + otherwise
    return f"{cause} The columns are {listed(frame.columns, 12)}."


def column_of(frame: pd.DataFrame, name: Any, what: str) -> pd.Series:
    """Return the one column of that name, spaces and letter case aside."""
    if (header := find_header(frame, name)) is None:
        raise ValueError(f"{what} {name!r} is not a column of the data.{not_a_column(frame, name)}")
    column = frame[header]
    if column.ndim > 1:
        raise ValueError(
            f"The data have {column.shape[1]} columns named {name!r}. Rename or drop one."
        )
    return column


def repeated(names: Iterable[Any]) -> list[str]:
    """Return the names that print like an earlier one."""
    printed = pd.Index([str(name) for name in names])
    return list(printed[printed.duplicated()].unique())


@dataclass(frozen=True)
class Rows:
    """Some rows of the user's input: their labels, and their positions in it."""

    index: pd.Index
    positions: Array
    n_input: int
    frame: pd.DataFrame | None = None  # the input, for columns named later; never saved
    labelled: bool = True  # the index is the user's, and not just the rows' numbers

    @classmethod
    def of(cls, frame: pd.DataFrame, subset: Any = None) -> Rows:
        """Select all rows, or those of a boolean mask or a list of index labels."""
        rows = cls(frame.index, np.arange(len(frame)), len(frame), frame)
        if subset is None:
            return rows
        if isinstance(subset, slice):
            return rows.where(pd.Series(rows.positions, frame.index).loc[subset].to_numpy())
        if np.ndim(subset) != 1:
            raise ValueError("subset must be a boolean mask or a list of index labels.")
        if pd.api.types.infer_dtype(subset) == "boolean":
            mask = rows.align(subset, "subset")
            if mask.isna().any():
                raise ValueError("subset has missing values. Fill them: subset.fillna(False).")
            return rows.where(mask.to_numpy(dtype=bool))
        if len(subset) == len(frame) > 2 and set(subset) <= {0, 1}:
            raise ValueError("subset holds only 0 and 1. To use it as a mask, write subset == 1.")
        positions = frame.index.get_indexer_for(pd.Index(subset))
        if (positions < 0).any():
            raise ValueError(
                "subset lists labels that the data's index lacks. Pass a boolean mask."
            )
        return rows.where(positions)

    def where(self, rows: Array) -> Rows:
        return Rows(self.index[rows], self.positions[rows], self.n_input, self.frame, self.labelled)

    def align(self, values: Any, what: str, partial: bool = False) -> pd.Series:
        """Return a value for each row, from a column name, a Series or an array.

        A Series is matched by its index; with `partial`, rows that it lacks get NaN. An array may
        cover the input or just these rows.
        """
        if isinstance(values, str):
            if self.frame is None:
                raise ValueError(
                    f"{what} names the column {values!r}, but a saved model keeps only the "
                    f"columns that it uses. Pass the values: data[{values!r}]."
                )
            if partial and find_header(self.frame, values) is None:
                late = f" For a column added since the model was made, pass data[{values!r}]."
                cause = not_a_column(self.frame, values, late)
                raise ValueError(f"{what} {values!r} is not a column of the data.{cause}")
            return self.column(values, what)
        name = None
        if _is_polars(values):
            name, values = values.name or None, _from_polars(values).array
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if np.ndim(values) != 1:
            raise ValueError(f"{what} must be a column name, or have one value for each row.")
        if isinstance(values, pd.Series):
            matched = self._by_label(values, what, partial)
            shuffled = len(values) == self.n_input and not values.index.is_monotonic_increasing
            if shuffled and not self.labelled:
                warn(
                    f"The data have no index, so that of {what} is read as their row numbers, and "
                    "its values are put in that order. To match by position, pass its .to_numpy()."
                )
            return matched
        if len(values) not in (self.n_input, len(self.index)):
            raise ValueError(
                f"{what} has {len(values)} values, but the data have {self.n_input} rows."
                + " For some of the rows, pass a Series with their index." * partial
            )
        series = pd.Series(values, name=name)
        return series.iloc[self.positions] if len(values) == self.n_input else series

    def is_column(self, given: Any, values: pd.Series) -> bool:
        """Say whether what `align` made `values` of is the input's column of their name.

        A Series keeps its name through arithmetic, and would then be misread from new rows.
        """
        if isinstance(given, str):
            return True
        if (
            self.frame is None
            or values.name is None
            or find_header(self.frame, values.name) is None
        ):
            return False
        both = code(self.column(values.name, "The column"), "The column"), code(values, "It")
        keys = [np.fromiter([*map(key_of, x.labels), None], object) for x in both]
        return bool((keys[0][both[0].codes] == keys[1][both[1].codes]).all())

    def column(self, name: Any, what: str) -> pd.Series:
        """Return these rows of an input column."""
        assert self.frame is not None
        column = column_of(self.frame, name, what)
        return column if self.index is self.frame.index else column.iloc[self.positions]

    def _by_label(self, values: pd.Series, what: str, partial: bool) -> pd.Series:
        if values.index.equals(self.index):
            return values
        if len(values) == self.n_input and values.index[self.positions].equals(self.index):
            return values.iloc[self.positions]
        if values.index.is_unique and values.index.nlevels == self.index.nlevels:
            found = values.index.get_indexer(self.index)
            if (found >= 0).all() and self.index.is_unique:
                return values.iloc[found]
            if partial and self.index.is_unique and (found >= 0).any():
                # A renumbered index, as after dropna().reset_index(), would pair the wrong rows.
                renumbered = values.index.equals(pd.RangeIndex(len(values)))
                inside = self.frame is None or values.index.isin(self.frame.index).all()
                if inside or not renumbered:
                    return values.reindex(self.index)
        raise ValueError(
            f"The index of {what} does not match the data's. Give it the same index, or pass "
            "its .to_numpy() to match rows by position."
        )
