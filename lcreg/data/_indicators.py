"""Coding the indicators, and refusing those that cannot be meant."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..common._arrays import Array, distinct
from ..common._checks import MAX_CATEGORIES, listed, warn
from ._covariates import TICKS, present
from ._labels import Coded, code, factorize, numbers_among

_MANY = 20
_COUNT_NAME = re.compile(
    r"n|_?freq(uency)?|(n_?)?obs(erved)?|counts?|size|weight|wt", re.IGNORECASE
)
_DUMMY_ROWS, _DUMMY_ITEMS = 5000, 1000  # enough to see that two answers exclude each other


def _as_numeric(name: Any) -> str:
    return f"For a score, pass families={{{name!r}: 'gaussian'}}; for a count, 'poisson'."


def _too_many(name: Any, count: int) -> ValueError:
    return ValueError(
        f"Indicator {name!r} has {count:,} categories, above the limit of {MAX_CATEGORIES:,}: it "
        f"looks continuous or like an ID. {_as_numeric(name)} Else bin it with pd.cut or pd.qcut, "
        "or leave it out."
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


def check_indicators(
    every: dict[Any, Any], ticks: set[Any], groups: list[Array], index: pd.Index | None
) -> None:
    """Check the indicators over the rows used. The numeric ones are arrays.

    `ticks` have blanks, and `groups` are the codes of covariates with few values. Without an
    `index`, the rows are patterns with frequency weights.
    """
    for name in (name for name, own in every.items() if not present(own).any()):
        raise _all_missing(name)
    answers = {name: own for name, own in every.items() if isinstance(own, Coded)}
    if sum(len(coded.labels) == 1 for coded in answers.values()) == len(every):
        raise ValueError(
            f"No indicator varies: {listed(answers)} each have a single answer, so they say "
            f"nothing about classes. {TICKS if ticks else 'Choose other indicators.'}"
        )
    for name, coded in answers.items():
        if index is not None and _holds_counts(name, answers, groups):
            warn(
                f"Indicator {name!r} looks like a count: every row is a different pattern of the "
                f"other columns. If it is, pass freq_weights={name!r}, not as an indicator."
            )
            index = None
        _check_indicator(name, coded, name in ticks)
    _check_dummies(answers)
    if index is not None:
        _check_stray_rows(answers, index)


def _holds_counts(name: Any, answers: dict[Any, Coded], groups: list[Array]) -> bool:
    labels, rows = answers[name].labels, len(answers[name].codes)
    named = _COUNT_NAME.fullmatch(str(name))
    if (
        answers[name].declared
        or len(answers) < 3
        or len(labels) < (3 if named else max(4, rows / 4))
    ):
        return False
    if not all(type(x) is int and x >= 0 for x in labels):
        return False
    others = [coded.codes for other, coded in answers.items() if other != name]
    # Consecutive numbers are a scale, or an ID.
    spread = named or np.ptp(labels) > 2 * len(labels)
    return bool(spread and len(distinct([*others, *groups])[0]) == rows)


def _check_dummies(answers: dict[Any, Coded]) -> None:
    """Point out 0/1 indicators that are never 1 together, though chance would often have it."""
    names = [name for name, coded in answers.items() if coded.labels == [0, 1]][:_DUMMY_ITEMS]
    if len(names) < 2:
        return
    codes = np.array([answers[name].codes for name in names])
    some = codes[:, :: 1 + codes.shape[1] // _DUMMY_ROWS]
    ones, answered = (some == 1).astype(np.float32), (some >= 0).astype(np.float32)
    among = ones @ answered.T
    expected = among * among.T / np.maximum(answered @ answered.T, 1)
    linked = np.zeros(expected.shape, dtype=bool)
    for i, j in np.argwhere(np.triu((ones @ ones.T == 0) & (expected > 3))):
        # As "q1_a" and "q1_b" do, they may share a stem that ends in a separator.
        likely = expected[i, j] > 20 or bool(
            re.match(r"(.+[_.:\[=]).*\n\1", f"{names[i]}\n{names[j]}")
        )
        linked[i, j] = likely and not ((codes[i] == 1) & (codes[j] == 1)).any()
    group = connected_components(linked, directed=False)[1]
    sets = [np.flatnonzero(group == g) for g in np.flatnonzero(np.bincount(group) > 1)]
    if sets:
        shown = "; ".join(listed(names[i] for i in own) for own in sets[:4])
        warn(
            f"Indicators {shown} exclude one another, like dummies of one question. They cannot be "
            "independent within a class, so the classes would just mirror them. Use the question "
            "itself as one indicator; pd.from_dummies restores it."
        )


def _check_indicator(name: Any, coded: Coded, has_blanks: bool) -> None:
    count, answers = len(coded.labels), int((coded.codes >= 0).sum())
    if count > MAX_CATEGORIES:
        raise _too_many(name, count)
    if count == 1:
        warn(
            f"Indicator {name!r} is constant (always {listed(coded.labels)}), so it says nothing "
            f"about the classes. {TICKS if has_blanks else 'Leave it out of the indicators.'}"
        )
    fractions = sum(number % 1 > 0 for number in numbers_among(coded.labels))
    if not coded.declared and (count > _MANY or fractions > _MANY / 2):
        message = (
            f"Indicator {name!r} has {count:,} different values in {answers:,} answers: it looks "
            f"continuous or like an ID. {_as_numeric(name)} Else bin it with pd.cut or pd.qcut, "
            "leave it out, or confirm that these are categories with .astype('category')."
        )
        if count > _MANY and count > 0.9 * answers:
            raise ValueError(message)
        warn(message)


def _check_stray_rows(answers: dict[Any, Coded], index: pd.Index) -> None:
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
