"""What the classes are called: their numbers from 1, or the user's names, which are always text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ._frames import repeated

_NUMBERED = re.compile(
    r"^class(\d+)\.|((?:\blatent_class|\bC\(latent_class\b[^\[]*\))\[(?:T\.)?)(\d+)\]"
)
_REFERENCE = re.compile(
    r"""(\blatent_class\s*,\s*Treatment\(\s*(?:reference\s*=\s*)?)(["'])(.*?)\2\s*\)"""
)


def class_index(n_classes: int, names: Sequence[str] | None = None) -> pd.Index:
    return pd.Index(np.arange(1, n_classes + 1) if names is None else list(names), name="class")


def class_title(label: Any) -> str:
    """Write a class as the head of a row or a column."""
    return label if isinstance(label, str) else f"Class {label}"


def class_phrase(label: Any) -> str:
    """Write it within a sentence."""
    return label if isinstance(label, str) else f"class {label}"


def pair_title(first: Any, second: Any, joiner: str = "vs") -> str:
    return f"{class_title(first)} {joiner} {second}"


def with_names(frame: pd.DataFrame, classes: pd.Index) -> pd.DataFrame:
    """Put any names of the classes into rows that are labelled as in `params`."""

    def named(found: re.Match[str]) -> str:
        if found[1]:
            return f"{classes[int(found[1]) - 1]}: "
        return f"{found[2]}{classes[int(found[3]) - 1]}]"

    return frame.rename(lambda x: _NUMBERED.sub(named, x)) if isinstance(classes[0], str) else frame


def with_numbers(formula: str, classes: pd.Index) -> str:
    """Write by its number a reference class that a formula gives by its name."""

    def numbered(found: re.Match[str]) -> str:
        return f"{found[1]}{class_position(classes, found[3], 'The reference') + 1})"

    return _REFERENCE.sub(numbered, formula)


def class_position(classes: pd.Index, given: Any, what: str) -> int:
    """Find a class by its name, or by its number even if it has a name."""
    if isinstance(given, str) and given in list(classes):
        return list(classes).index(given)
    is_number = isinstance(given, Integral) and not isinstance(given, bool)
    if not (is_number and 1 <= given <= len(classes)):
        names = f", or one of {listed(classes, 12)}" * isinstance(classes[0], str)
        raise ValueError(f"{what} must be a class from 1 to {len(classes)}{names}, not {given!r}.")
    return int(given) - 1


def class_column(classes: pd.Index, positions: Array) -> Any:
    """Label rows' classes, where -1 is missing. Numbers stay whole."""
    if isinstance(classes[0], str):
        return pd.Categorical.from_codes(positions, list(classes))
    numbers = positions.astype(np.int64) + 1
    return pd.arrays.IntegerArray(numbers, positions < 0) if (positions < 0).any() else numbers


def class_columns(classes: pd.Index, posterior: Array, prefix: str = "") -> dict[str, Any]:
    """Name the columns that add rows' posteriors (n, R), NaN if unknown, to a user's table."""
    likeliest = np.where(np.isnan(posterior[:, 0]), -1, posterior.argmax(axis=1))
    probs = {f"{prefix}posterior_{r}": x for r, x in zip(classes, posterior.T, strict=True)}
    return {f"{prefix}assigned_class": class_column(classes, likeliest), **probs}


def read_names(classes: pd.Index, given: Any) -> list[str] | None:
    """Read a list of all names, or a dict of new ones by class."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        new = {class_position(classes, key, "Each key of names"): x for key, x in given.items()}
        given = [new.get(r, class_title(label)) for r, label in enumerate(classes)]
    if np.ndim(given) != 1 or len(given) != len(classes):
        raise ValueError(
            f"names must list a name for each of the {len(classes)} classes, or be a dict such as "
            f"{{1: 'Low'}}, not {given!r}."
        )
    names = ["" if pd.isna(name) else str(name) for name in given]
    if not all(name.strip() for name in names):
        raise ValueError(
            f"names has a blank name for class {[*map(str.strip, names)].index('') + 1}."
        )
    if twice := repeated(names):
        raise ValueError(f"names has {listed(twice)} twice. Give each class its own.")
    return names
