"""The rows whose class is known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import MAX_CLASSES, listed
from ._frames import Rows, find_header
from ._labels import code, key_of
from ._missing_codes import MissingValues


@dataclass(frozen=True)
class Known:
    """Each row's class (n,), counted from 0, or -1 if it is not known.

    `numbers` has the column's value for each class, once `reorder` has parted the two.
    """

    name: Any  # of the data's column that holds them, if there is one
    classes: Array
    count: float = 0  # of the respondents whose class is known
    numbers: list[int] | None = None

    @classmethod
    def read(cls, rows: Rows, given: Any, missing_values: MissingValues) -> Known:
        """Read a column name, a Series or an array."""
        column = rows.align(given, "known_class")
        name = column.name if rows.is_column(given, column) else None
        return cls(name, _classes(column, column.name, missing_values))

    def require_within(self, n_classes: int) -> None:
        """Refuse a class that the model lacks."""
        if (highest := self.classes.max(initial=0) + 1) > n_classes:
            raise ValueError(
                f"{_described(self.name)} has class {highest}, but n_classes is {n_classes}. "
                "Raise n_classes, or recode it; a class that is not known must be missing."
            )

    def of_new_rows(
        self, frame: pd.DataFrame, n_classes: int, missing_values: MissingValues
    ) -> Array | None:
        """Return the classes of new rows, if they have the column."""
        if self.name is None or (header := find_header(frame, self.name)) is None:
            return None
        found = replace(self, classes=_classes(frame[header], self.name, missing_values))
        found.require_within(n_classes)
        return np.r_[np.argsort(self.values(n_classes)), -1][found.classes]

    def values(self, n_classes: int) -> Array:
        """Return the column's value for each class."""
        return np.r_[self.numbers or [], np.arange(len(self.numbers or []), n_classes) + 1]

    @property
    def column(self) -> Array:
        """The rows' classes as the user numbered them, or NaN."""
        return np.r_[self.values(self.classes.max(initial=0) + 1), np.nan][self.classes]

    def reordered(self, order: Array) -> Known:
        """Follow the classes into another order."""
        numbers = self.values(len(order))[order].astype(int).tolist()
        return replace(self, classes=np.r_[np.argsort(order), -1][self.classes], numbers=numbers)


def _described(name: Any) -> str:
    return "known_class" if name is None else f"known_class ({name!r})"


def _classes(column: pd.Series, name: Any, missing_values: MissingValues) -> Array:
    what = _described(name)
    blanked = missing_values.blank(column, "known_class" if name is None else name, what)
    coded = code(blanked, what).where(slice(None))
    keys = [key_of(label) for label in coded.labels]
    if bad := [x for x in keys if type(x) is not int or not 1 <= x <= MAX_CLASSES]:
        raise ValueError(
            f"{what} must hold class numbers from 1 to n_classes, or be missing where the class is "
            f"not known, but has {listed(bad, 3)}. Recode it with .map(), add 1 to codes that "
            "start at 0, or list codes for 'not known' in missing_values."
        )
    return np.array([*keys, 0], dtype=np.int8)[coded.codes] - 1
