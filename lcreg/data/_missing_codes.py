"""Codes that stand for a missing value: those that the user declares, and those that look it.

One rule serves indicators, covariates, outcomes and weights. It must stay silent on clean data,
so each of its tests asks for a value that is typical of a code and also stands apart.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ..common._arrays import Array
from ..common._checks import listed, suggestion, warn
from ._frames import header_key
from ._labels import SAS_ZERO, Coded, code, is_word, key_of, tidy, warn_of_twins

_WORDS = re.compile(
    r"n/?a|nan|<na>|#n/a|null|missing( data)?|[.?*]|--?|\*{4,}|\.[a-z]|refus(ed|al)( to answer)?"
    r"|(do ?n'?t|do not) know|dk|can'?t choose|no (answer|response)|inapplicable|iap"
    r"|not (applicable|asked|stated|ascertained|in universe)|skipped( on web)?"
    r"|(item )?legitimate skip|non-?respon(se|dent)|(prefer|rather) not (to )?(say|answer)"
    r"|declined? to answer"
)
_TRIMMINGS = re.compile(r"^(\(?-?\d+[.):]?|\.[a-z]:)\s+|\s*(\(.*\)|[/;].*)$")  # "(-9) DK (vol.)"
_SENTINEL = re.compile(r"9+[6-9]|7{2,}|8{2,}|9+\.9+")
_SIBLING = re.compile(r"9+\d|5{2,}|6{2,}")  # which are codes beside a sentinel, or very far out
_FAR = 4  # times the spacing of the outermost real values
_MANY = 12  # values, beyond which a column is no scale of answers


def _detached(values: Array, counts: Array, below_zero: bool = False) -> Array:
    """Mark the highest values, if they are typical of codes and lie across a clear gap."""
    first, sure = len(values), False
    for i in range(len(values) - 1, 0, -1):
        text = f"{values[i]:.12g}"
        typical = _SENTINEL.fullmatch(text) or text == "inf" or (below_zero and text in "789")
        if not (typical or _SIBLING.fullmatch(text) or (below_zero and text == "100")):
            break
        sure, top = sure or bool(typical), values[max(i - 5, 0) : i]
        spacing = np.ptp(top) / (len(top) - 1) if len(top) > 1 else 1
        clear = _FAR * spacing if sure else 5 * _FAR * spacing
        if counts[i:].sum() < 2 and (len(values) > _MANY or not sure):
            clear = 10 * np.ptp(values[:i])
        if values[i] - top[-1] > clear:
            first = i
    return np.arange(len(values)) >= first


def _sentinels(values: Array, counts: Array) -> Array:
    """Mark 99, -999 and their like, far from the other values."""
    return _detached(values, counts) | _detached(-values[::-1], counts[::-1], True)[::-1]


def _is_even(values: Array) -> bool:
    return len(set(np.diff(values))) <= 1


def _negatives(values: Array, counts: Array) -> Array:
    """Mark small negative numbers among positive answers, unless the scale passes through zero."""
    negative, count = values < 0, dict(zip(values[:24].tolist(), counts.tolist(), strict=False))
    below, rest = values[negative], values[~negative]
    if not 0 < len(below) <= _MANY or len(rest) < 2 or below[0] < -100 or (below % 1).any():
        return negative & False
    if len(values) > _MANY:  # a real lower tail thins out through zero
        tail = [count.get(x, 0) for x in range(-3, 3)]
        thins = min(tail[2:5]) > 0 and tail[2] <= 1.5 * tail[3] + 3 and tail[3] <= sum(tail[4:])
        repeated = counts[negative].sum() > (1 if below[0] > -10 else 2 * len(below))
        return negative & (repeated and not (thins or min(tail) > 0))
    rare = 0 not in count and counts[negative].sum() < 0.15 * counts.sum()
    mirrored = np.array_equal(values, -values[::-1]) and not rare
    bipolar = mirrored or (_is_even(values) and -2 * below[0] > rest[-1])
    return negative & (not bipolar and ((np.diff(rest) == 1).all() or below[0] < -3))


def _past_the_scale(values: Array, counts: Array) -> Array:
    """Mark 6 to 9 after a hole, above a short scale that ends abruptly."""
    holes = np.flatnonzero((np.diff(values) > 1) & (values[1:] >= 6))
    if not len(holes) or not holes[0] or values[-1] < 7 or _is_even(values):
        return np.zeros(len(values), dtype=bool)
    last = holes[0]
    codes = np.arange(len(values)) > last
    typical = values[0] in (0, 1) and np.isin(values, range(10)).all() and _is_even(values[~codes])
    wide, abrupt = values[last + 1] - values[last] > 3, counts[last] >= 10
    return codes & (typical and (wide or (abrupt and counts[codes].sum() > 1)))


def _suspect_numbers(values: Array, counts: Array) -> Array:
    found = np.zeros(len(values), dtype=bool)
    for rule in (_sentinels, _negatives, _past_the_scale):
        found[~found] = rule(values[~found], counts[~found])
    # Only now that the small negative codes are out can a larger one stand apart, and conversely.
    for rule in (_sentinels, _negatives) if found.any() else ():
        found[~found] = rule(values[~found], counts[~found])
    return found


def _suspects(values: Array | Coded, counts: Array | None) -> dict[Any, float]:
    """Return the values that look like codes, with their numbers of rows."""
    if not isinstance(values, Coded):
        seen = np.isfinite(values)
        numbers, sizes = np.unique(values[seen], return_counts=True)
        if counts is not None and (counts != 1).any():
            sizes = np.bincount(np.searchsorted(numbers, values[seen]), counts[seen])
        found: Any = _suspect_numbers(numbers, sizes) if len(numbers) else []
        return dict(zip(map(tidy, numbers[found]), sizes[found], strict=True))
    labels, keys = values.labels, [key_of(label) for label in values.labels]
    sizes = np.bincount(values.codes.astype(np.intp) + 1, counts, len(labels) + 1)[1:]
    order = sorted((i for i, x in enumerate(keys) if isinstance(x, Real)), key=keys.__getitem__)
    numbers = np.array([keys[i] for i in order], dtype=float)
    hits = np.array(order)[_suspect_numbers(numbers, sizes[order])].tolist() if order else []
    words = {i: x.casefold().replace("’", "'") for i, x in enumerate(keys) if isinstance(x, str)}
    if len(labels) > 1 and re.fullmatch(r"[-+*]+", "".join(map(str, labels))):
        return {}  # a scale of signs or stars
    for i, word in words.items():
        # K is a grade.
        letter = (
            len(word) == 1
            and word.isalpha()
            and word != "k"
            and sizes[order].sum() > sizes.sum() / 2
        )
        if letter or _WORDS.fullmatch(word) or _WORDS.fullmatch(_TRIMMINGS.sub("", word)):
            hits.append(i)
    if len(order) < len(labels) / 2:  # bare codes that a file's value labels left out
        typical = (i for i in order if keys[i] < 0 or _SENTINEL.fullmatch(f"{keys[i]:.12g}"))
        hits += [i for i in typical if i not in hits]
    return {labels[i]: sizes[i] for i in hits}


def _counted(found: Mapping[Any, float]) -> str:
    parts = [f"{listed([x])} ({n:,.0f} row{'s' * int(n != 1)})" for x, n in found.items()]
    return ", ".join(parts[:8]) + f" and {len(parts) - 8} more" * (len(parts) > 8)


def _as_list(values: Any) -> list[Any]:
    many = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    found = [
        x.string if isinstance(x, StataMissingValue) else x for x in (values if many else [values])
    ]
    if any(np.ndim(x) or callable(x) or isinstance(x, Mapping | set) for x in found):
        raise TypeError(
            "missing_values must be a list of values, or a dict of such lists by column name."
        )
    return [label for label in map(tidy, found) if label is not None]


@dataclass(frozen=True)
class MissingValues:
    """The values that the user says are missing: in every column, and by column."""

    everywhere: list[Any] = field(default_factory=list)
    by_column: dict[Any, list[Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, given: Any) -> MissingValues:
        if isinstance(given, Mapping):
            return cls([], {name: _as_list(values) for name, values in given.items()})
        return cls([] if given is None else _as_list(given))

    def require_columns(self, columns: Iterable[Any], all_known: bool) -> None:
        """Refuse a misspelt column. Unless `all_known`, others may be outcomes to come."""
        columns = list(columns)
        keys = set(map(header_key, columns))
        for name in (name for name in self.by_column if header_key(name) not in keys):
            if (near := suggestion(name, columns, 0.6 if all_known else 0.85)) or all_known:
                raise ValueError(f"missing_values names {name!r}, which is not a column.{near}")

    def _named(self, name: Any) -> list[Any] | None:
        alike = [own for key, own in self.by_column.items() if header_key(key) == header_key(name)]
        return self.by_column.get(name, alike[0] if len(alike) == 1 else None)

    def blank(self, column: pd.Series, name: Any, what: str) -> pd.Series:
        """Return a column with its declared codes, and Stata's own, as NaN."""
        declared = {key_of(x) for x in self._named(name) or self.everywhere}
        column = _without_stata_missings(column, what, declared)
        if not declared:
            return column
        if column.dtype.kind in "iuf":
            numbers: list[Any] = [x for x in declared if isinstance(x, Real)]
            if column.dtype == np.float32:
                numbers = list(np.array(numbers, np.float32))
            if 0 in numbers:
                numbers.append(SAS_ZERO)
            return column.mask(column.isin(numbers))
        coded = code(column, what)
        hit = np.array([key_of(x) in declared for x in coded.labels] + [False])
        if not hit[coded.codes].any():
            return column
        rest = [x for x, gone in zip(coded.labels, hit, strict=False) if not gone]
        if any(map(is_word, coded.labels)) and not any(map(is_word, rest)):
            # Only the codes kept these numbers from being read as numbers.
            numbers = [
                np.nan if gone else float(x)
                for x, gone in zip([*coded.labels, "nan"], hit, strict=True)
            ]
            return pd.Series(np.array(numbers)[coded.codes], column.index, name=column.name)
        return column.mask(hit[coded.codes])

    def warn_of_others(
        self, name: Any, what: str, values: Array | Coded, counts: Array | None = None
    ) -> None:
        """Point out the values that look like codes, unless the user says that they are real."""
        if (named := self._named(name)) == [] or not (found := _suspects(values, counts)):
            return
        kind = "category" if isinstance(values, Coded) else "value"
        codes = listed([*(named or self.everywhere), *found], 30)
        warn(
            f"{what} has the {kind} {_counted(found)}, which looks like a missing-value code, but "
            "is used as it stands. To read it as NaN, pass "
            f"missing_values={{{name!r}: [{codes}]}}; if it is real, say so with "
            f"missing_values={{{name!r}: []}}."
        )

    def review(
        self, role: str, columns: Mapping[Any, Array | Coded], counts: Array | None = None
    ) -> None:
        """Point out such values in each column, and labels that are spelt in two ways."""
        for name, values in columns.items():
            self.warn_of_others(name, f"{role} {name!r}", values, counts)
            if isinstance(values, Coded):
                warn_of_twins(values, f"{role} {name!r}")


def _without_stata_missings(column: pd.Series, what: str, declared: set[Any]) -> pd.Series:
    """Blank the objects that ``read_stata(convert_missing=True)`` leaves, which are never real."""
    if column.dtype != object or "mixed" not in pd.api.types.infer_dtype(column):
        return column
    marks = pd.Series([x.string if isinstance(x, StataMissingValue) else None for x in column])
    if marks.isna().all():
        return column
    if found := {x: n for x, n in marks.value_counts().items() if x not in {".", *declared}}:
        warn(
            f"{what} has Stata's extended missing values {_counted(found)}, which are read as "
            "missing. List them in missing_values to confirm that."
        )
    return column.mask(marks.notna().to_numpy()).infer_objects()
