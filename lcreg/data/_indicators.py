"""Coding the indicators, and refusing those that cannot be meant."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_CATEGORIES, listed, warn
from ._labels import Coded, code, factorize, numbers_among, warn_of_labels

_MANY = 20


def _too_many(name: Any, count: int) -> ValueError:
    return ValueError(
        f"Indicator {name!r} has {count:,} categories, above the limit of {MAX_CATEGORIES:,}: it "
        "looks continuous or like an ID. Bin it with pd.cut or pd.qcut, or leave it out."
    )


def read_indicator(name: Any, column: pd.Series) -> Coded:
    """Code one indicator over all rows."""
    what = f"Indicator {name!r}"
    raw = factorize(column, what)
    # Tidying labels is slow, and cannot merge this many into few enough.
    if len(raw[1]) > 10 * MAX_CATEGORIES and (count := column.nunique()) > 10 * MAX_CATEGORIES:
        raise _too_many(name, count)
    coded = code(column, what, raw)
    if not (coded.codes >= 0).any():
        raise _all_missing(name)
    return coded


def _all_missing(name: Any) -> ValueError:
    return ValueError(
        f"Indicator {name!r} is missing in every usable row. Leave it out of the indicators."
    )


def check_indicator(name: Any, coded: Coded) -> None:
    """Check one indicator over the rows used."""
    count, answers = len(coded.labels), int((coded.codes >= 0).sum())
    if not count:
        raise _all_missing(name)
    if count > MAX_CATEGORIES:
        raise _too_many(name, count)
    if count == 1:
        warn(
            f"Indicator {name!r} is constant (always {listed(coded.labels)}), so it says nothing "
            "about the classes. Leave it out of the indicators."
        )
    fractions = sum(number % 1 > 0 for number in numbers_among(coded.labels))
    if not coded.declared and (count > _MANY or fractions > _MANY / 2):
        message = (
            f"Indicator {name!r} has {count:,} different values in {answers:,} answers: it looks "
            "continuous or like an ID. Bin it with pd.cut or pd.qcut, leave it out, or confirm "
            "that these are categories with .astype('category')."
        )
        if count > _MANY and count > 0.9 * answers:
            raise ValueError(message)
        warn(message)
    warn_of_labels(coded, f"Indicator {name!r}")


def check_stray_rows(answers: dict[Any, Coded], index: pd.Index) -> None:
    """Point out a row that has labels of its own in most indicators, as a row of totals has."""
    alone, names = np.zeros(len(index), dtype=np.int32), []
    for name, coded in answers.items():
        if not coded.declared and len(index) >= 10 * len(coded.labels):
            once = np.bincount(coded.codes.astype(np.intp) + 1) == 1
            if once[1:].any():
                alone += once[coded.codes.astype(np.intp) + 1] & (coded.codes >= 0)
                names.append(name)
    if (stray := alone >= max(3, len(answers) / 2)).any():
        warn(
            f"Row {listed(index[stray])} has answers that no other row gives, in {listed(names)}. "
            "If it holds totals, units or a second header, drop it from the data."
        )
