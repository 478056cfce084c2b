"""Turning a column of labels into codes, alike for fitting and prediction.

Two values are one label when their `key_of` is equal: 1, 1.0 and " 1" are, "a" and "A" are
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

from ..common._arrays import Array
from ..common._checks import listed, warn

_WHOLE = re.compile(r"[+-]?(0|[1-9][0-9]*)(\.0*)?")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")
_STRAY_MARKS = ".,;:!?*_'\"`´ "
_LOOKALIKES = str.maketrans("‘’“”‐–—−", "''\"\"----")
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|</?[a-z][^<>]*>|&nbsp;|[\s\x00-\x1f\u200b-\u200d\ufeff\xad]")
SAS_ZERO = 16.0**-65  # as pandas.read_sas reads a zero of an XPT file


def tidy(value: Any) -> Any:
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
        value = 0.0 if value == SAS_ZERO else value
        return None if math.isnan(value) else int(value) if value.is_integer() else value
    return value


def key_of(label: Any) -> Any:
    """Read text as a number only where nothing is lost: "01" and "1.10" stay text."""
    if not isinstance(label, str):
        return 0 if isinstance(label, float) and label == SAS_ZERO else label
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
        known = {key_of(label): code for code, label in enumerate(labels)}
        used = self.where(slice(None))
        if unseen := [label for label in used.labels if key_of(label) not in known]:
            raise ValueError(
                f"{what} has {listed(unseen)}, which the fitted model never saw; it knows "
                f"{listed(labels, 10)}. Recode these values, or set them to missing (NaN)."
            )
        codes = [known[key_of(label)] for label in used.labels]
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
    tidied = (
        [tidy(value) for value in np.asarray(values)]
        if values.dtype.kind == "f"
        else [tidy(value) for value in values]
    )
    keys = [key_of(label) for label in tidied]
    all_text = all(isinstance(label, str | None) for label in tidied)
    labels: dict[Any, Any] = {}
    for key, label in zip(keys, tidied, strict=True):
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
    return [key for key in map(key_of, labels) if isinstance(key, Real)]


def is_word(label: Any) -> bool:
    """Say whether a label neither is a number nor spells one."""
    try:
        float(label)
    except (TypeError, ValueError):
        return True
    return False


def _bare(label: Any) -> str:
    """Return a label without its case, spaces, markup, width, or marks at its ends."""
    text = unicodedata.normalize("NFKC", str(label)).translate(_LOOKALIKES).casefold()
    text = _UNSEEN.sub("", text)
    return text.rstrip(_STRAY_MARKS).lstrip(_STRAY_MARKS[2:]) or text


def warn_of_twins(coded: Coded, what: str) -> None:
    """Point out labels that are probably one label, spelt in two ways."""
    spellings: dict[str, list[Any]] = {}
    for label in [] if coded.declared else coded.labels:
        spellings.setdefault(_bare(label), []).append(label)
    if not (groups := [group for group in spellings.values() if len(group) > 1]):
        return
    by_case = all(len({str(label).casefold() for label in group}) == 1 for group in groups)
    cause = "in letter case" if by_case else "by a stray mark, by spaces, or in width or case"
    warn(
        f"{what} has labels that differ only {cause}: {listed(x for y in groups for x in y)}. They "
        f"are kept apart. Merge them with {'.str.lower()' if by_case else '.replace()'}, or "
        "confirm them with .astype('category')."
    )
