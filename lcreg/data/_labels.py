"""Turning a column of labels into codes, alike for fitting and prediction.

Two values are one label when their `_key` is equal: 1, 1.0 and " 1" are, "a" and "A" are
not. Blank text is missing.
"""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, warn
from ..engine._layout import Array

_WHOLE = re.compile(r"[+-]?(0|[1-9][0-9]*)(\.0*)?")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")
_MISSING_WORDS = {"na", "n/a", "nan", "<na>", "#n/a", "null", "missing", ".", "?", "-", "--"}
_MISSING_NUMBERS = {77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99999}


def _tidy(value: Any) -> Any:
    """Return the label to print: trimmed text or a plain number. None if missing."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
        value = float(str(value)) if value.dtype == np.float32 else value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip().strip("\ufeff\u200b").strip() or None
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float):
        return None if math.isnan(value) else int(value) if value.is_integer() else value
    return value


def _key(label: Any) -> Any:
    """Read text as a number only where nothing is lost: "01" and "1.10" stay text."""
    if not isinstance(label, str):
        return label
    if _WHOLE.fullmatch(label):
        return int(label.partition(".")[0])
    if _FRACTION.fullmatch(label) and repr(float(label)) == label:
        return float(label)
    return {"True": True, "False": False}.get(label, label)


def _sort_key(key: Any) -> tuple[str, Any]:
    return ("", key) if isinstance(key, Real) else (type(key).__name__, key)


@dataclass(frozen=True)
class Coded:
    """A column as codes into its labels; -1 is missing."""

    codes: Array
    labels: list[Any]
    declared: bool  # it was a Categorical: the user vouches for the labels

    def where(self, rows: Array | slice) -> Coded:
        """Keep some rows, and only the labels that occur in them."""
        codes = self.codes[rows]
        seen = np.zeros(len(self.labels) + 1, dtype=bool)
        seen[codes] = True
        if seen[:-1].all():
            return Coded(codes, self.labels, self.declared)
        renumber = np.r_[np.cumsum(seen[:-1]) - 1, -1].astype(codes.dtype)
        labels = [label for label, kept in zip(self.labels, seen, strict=False) if kept]
        return Coded(renumber[codes], labels, self.declared)

    def against(self, labels: list[Any], what: str) -> Array:
        """Return codes into a fitted model's labels."""
        known = {_key(label): code for code, label in enumerate(labels)}
        used = self.where(slice(None))
        if unseen := [label for label in used.labels if _key(label) not in known]:
            raise ValueError(
                f"{what} has {listed(unseen)}, which the fitted model never saw; it knows "
                f"{listed(labels, 10)}. Recode these values, or set them to missing (NaN)."
            )
        codes = [known[_key(label)] for label in used.labels]
        return np.array([*codes, -1], dtype=code_type(len(labels)))[used.codes]


def code_type(n_labels: int) -> type:
    """Return the smallest signed type that holds the codes."""
    return np.int8 if n_labels < 128 else np.int16 if n_labels < 2**15 else np.int64


def factorize(column: pd.Series, what: str) -> tuple[Array, Any]:
    """Return raw codes and values: a Categorical's own, else in order of appearance."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if hasattr(arrow, "index_type"):
        return factorize(pd.Series(pd.array(column).__arrow_array__().to_pandas()), what)
    try:
        return pd.factorize(column.astype(float) if column.dtype == np.float16 else column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{what} holds lists or other containers. Give one value a cell."
        ) from None


def code(column: pd.Series, what: str, raw: tuple[Array, Any] | None = None) -> Coded:
    """Code a column: in a Categorical's own order, else sorted, numbers before text."""
    raw_codes, values = raw or factorize(column, what)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    tidy = (
        [_tidy(value) for value in np.asarray(values)]
        if values.dtype.kind == "f"
        else [_tidy(value) for value in values]
    )
    keys = [_key(label) for label in tidy]
    all_text = all(isinstance(label, str | None) for label in tidy)
    labels: dict[Any, Any] = {}
    for key, label in zip(keys, tidy, strict=True):
        if key is not None:
            labels.setdefault(key, label if all_text else key)
    order = list(labels)
    if not declared:
        try:
            order.sort(key=_sort_key)
        except TypeError:
            order.sort(key=repr)
    position = {key: i for i, key in enumerate(order)}
    renumber: Array = np.array(
        [*(position.get(key, -1) for key in keys), -1], dtype=code_type(len(order))
    )
    return Coded(renumber[raw_codes], [labels[key] for key in order], declared)


def numbers_among(labels: list[Any]) -> list[Any]:
    """Return the labels that are numbers, or spell one, as numbers."""
    return [key for key in map(_key, labels) if isinstance(key, Real)]


def _missing_codes(labels: list[Any]) -> list[Any]:
    """Find "NA" and the like, and numbers such as -9 or 99 that stand apart from the rest."""
    found = [x for x in labels if isinstance(x, str) and x.casefold() in _MISSING_WORDS]
    if len(labels) > 1 and set(labels) <= {"+", "-"}:
        return []
    numbers = numbers_among(labels)
    odd = [x for x in numbers if abs(x) in _MISSING_NUMBERS or x in (-7, -8, -9) or math.isinf(x)]
    usual = [x for x in numbers if x not in odd]
    if usual or len(numbers) < len(labels):
        low, high = min(usual, default=0), max(usual, default=0)
        found += [x for x in odd if x < min(low, 0) - 3 or x > 2 * max(high, 0) + 5]
    return found


def warn_of_labels(coded: Coded, what: str) -> None:
    """Point out labels that are probably not meant as categories of their own."""
    if codes := _missing_codes(coded.labels):
        warn(
            f"{what} has the category {listed(codes)}, which looks like a missing-value code. "
            "It is modelled as a real answer; if it means missing, replace it with NaN."
        )
    if coded.declared:
        return
    spellings: dict[str, list[str]] = {}
    for label in coded.labels:
        if isinstance(label, str):
            spellings.setdefault(label.casefold(), []).append(label)
    if twins := [label for group in spellings.values() if len(group) > 1 for label in group]:
        warn(
            f"{what} has labels that differ only in letter case: {listed(twins)}. They are kept "
            "apart. Merge them with .str.lower(), or confirm them with .astype('category')."
        )
