"""Reading covariate columns as plain numbers or levels, and checking the design."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, warn
from ..engine._features import row_blocks
from ..engine._layout import Array
from ..engine._parallel import one_blas_thread
from ._labels import Coded, code, numbers_among, warn_of_labels

_NUMBER_LIKE = re.compile(r"[^\w\s]{0,2}\s?\d[\d\s.,']*([eE][+-]?\d+)?\s?[^\w\s]?")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_MAX_NUMBER_LEVELS = 12
_MAX_TEXT_LEVELS = 100


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMERIC_KINDS
    return pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c"


def _floats(column: pd.Series) -> Array:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan)


def as_numbers(column: pd.Series, what: str) -> Array:
    """Return floats, with NaN for missing. Text must spell numbers."""
    if _is_numeric(column):
        return _floats(column)
    coded = code(column, what).where(slice(None))
    values, bad = [], []
    for label in coded.labels:
        try:
            values.append(float(label))
        except (TypeError, ValueError):
            bad.append(label)
    if bad:
        raise ValueError(
            f"{what} must be numeric, but has {listed(bad, 3)}. Convert it with pd.to_numeric "
            "(read decimal commas with decimal=','); a formula makes dummies of categories."
        )
    return np.array([*values, np.nan])[coded.codes]


def read_covariate(
    name: Any, column: pd.Series, as_levels: bool, role: str = "Covariate"
) -> Array | Coded:
    """Read a formula's variable. `as_levels` says that the formula wraps it in C()."""
    what = f"{role} {name!r}"
    if column.dtype.kind in "Mm" and not as_levels:
        raise ValueError(f"{what} holds dates or durations. Convert it to a number, such as days.")
    is_bool = column.dtype.kind == "b" or (
        column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
    )
    if _is_numeric(column) and not is_bool and not as_levels:
        return _floats(column)
    coded = code(column, what)
    # Numbers among text that spells numbers, as spreadsheets give them.
    mixed = column.dtype == object and "mixed" in pd.api.types.infer_dtype(column)
    if mixed and not as_levels and not any(map(_is_word, coded.labels)):
        return as_numbers(column, what)
    return coded


def _is_word(label: Any) -> bool:
    try:
        float(label)
    except (TypeError, ValueError):
        return True
    return False


def present(values: Array | Coded) -> Array:
    """Mark the rows that are not missing."""
    return values.codes >= 0 if isinstance(values, Coded) else ~np.isnan(values)


def level_column(codes: Array, levels: list[Any]) -> Any:
    """Return a column that patsy reads as these levels, in this order."""
    if all(isinstance(level, bool) for level in levels):
        return np.array(levels, dtype=bool)[codes]
    return pd.Categorical.from_codes(
        codes, pd.Index(levels, dtype=object, tupleize_cols=False), ordered=True
    )


def check_levels(name: Any, coded: Coded, as_levels: bool, role: str = "Covariate") -> None:
    """Check a categorical covariate over the rows used, before any dummy is made."""
    what, count = f"{role} {name!r}", len(coded.labels)
    if count == 1:
        raise ValueError(
            f"{what} is constant (always {listed(coded.labels)}) in the rows used, so the design "
            "is rank-deficient. Remove it from the formula."
        )
    if count > 1000 or (count > _MAX_TEXT_LEVELS and count > len(coded.codes) / 2):
        many = True
    else:
        many = count > _MAX_TEXT_LEVELS and not (as_levels or coded.declared)
    if not (as_levels or coded.declared or all(isinstance(x, bool) for x in coded.labels)):
        numeric = [x for x in coded.labels if numbers_among([x]) or _NUMBER_LIKE.fullmatch(str(x))]
        if len(numeric) > count / 2:
            odd = [x for x in coded.labels if _is_word(x)] or numeric  # show what blocks conversion
            message = (
                f"{what} holds numbers as text, such as {listed(odd[-2:])}, which makes "
                f"{count - 1} dummies. Convert it with pd.to_numeric (read decimal commas with "
                f"decimal=',' and codes for missing with na_values), or write C({name}) to "
                "confirm that they are categories."
            )
            if count > _MAX_NUMBER_LEVELS:
                raise ValueError(message)
            warn(message)
    if many:
        raise ValueError(
            f"{what} has {count:,} levels and would become as many dummies. Group its levels, "
            "convert it to numbers or leave it out; C() or a Categorical allows up to 1,000 "
            "levels, given two rows for each."
        )
    warn_of_labels(coded, what)


def check_finite(exog: Array, names: list[str]) -> None:
    """Refuse a design with infinite or undefined entries."""
    bad = ~np.isfinite(exog)
    if bad.any():
        raise ValueError(
            f"Covariate {listed(np.array(names)[bad.any(axis=0)])} is infinite or undefined in "
            f"{bad.any(axis=1).sum()} rows. Correct these values, or set them to NaN in the data."
        )


@one_blas_thread
def check_rank(exog: Array, names: list[str]) -> bool:
    """Refuse a design with collinear columns. Return whether it spans a constant."""
    n, p = exog.shape
    if not p:
        raise ValueError("The design has no column. Use '~ 1' for a model without covariates.")
    if n < p:
        raise ValueError(
            f"The design is rank-deficient: {p} columns for {n} rows. Use fewer covariates."
        )
    scale = np.maximum(np.maximum(exog.max(axis=0), -exog.min(axis=0)), 1e-300)
    root: Any = np.zeros((p + 1, p + 1))
    for rows in row_blocks(n, p):
        block = np.pad(exog[rows] / scale, ((0, 0), (0, 1)), constant_values=1)
        root = np.linalg.qr(np.vstack([root, block]), mode="r")
    dependent = np.abs(np.diag(root)) <= 1e-11 * np.linalg.norm(root, axis=0)
    if dependent[:p].any():
        j = int(dependent.argmax())
        partners = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) > 1e-7
        cause = f"a combination of {listed(np.array(names[:j])[partners])}"
        raise ValueError(
            f"The design is rank-deficient: in the rows used, {names[j]!r} is "
            f"{cause if partners.any() else 'always zero'}. Remove one of the collinear or "
            "constant covariates."
        )
    return bool(dependent[p])
