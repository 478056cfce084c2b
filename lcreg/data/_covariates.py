"""Reading covariate columns as plain numbers or levels, and checking the design."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, row_blocks
from ..common._checks import MAX_COLUMNS, listed, warn
from ..common._parallel import one_blas_thread
from ._labels import SAS_ZERO, Coded, code, is_word, numbers_among

_NUMBER_LIKE = re.compile(r"[^\w\s]{0,2}\s?\d[\d\s.,']*([eE][+-]?\d+)?\s?[^\w\s]?")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_MAX_NUMBER_LEVELS = 12
MAX_TEXT_LEVELS = 100
TICKS = "If a blank there means 'not ticked' and not missing, recode the column with .notna()."


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMERIC_KINDS
    return pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c"


def _floats(column: pd.Series) -> Array:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(values == SAS_ZERO, 0.0, values) if (values == SAS_ZERO).any() else values


def as_numbers(
    column: pd.Series, what: str, otherwise: str = "a formula makes dummies of categories"
) -> Array:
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
            f"(read decimal commas with decimal=','), or list codes in missing_values; {otherwise}."
        )
    return np.array([*values, np.nan])[coded.codes]


def read_covariate(
    name: Any,
    column: pd.Series,
    as_levels: bool,
    role: str = "Covariate",
    in_expressions: bool = False,
) -> Array | Coded:
    """Read a formula's variable. `as_levels` says that the formula wraps it in C()."""
    what = f"{role} {name!r}"
    if column.dtype.kind in "Mm" and not (as_levels or in_expressions):
        raise ValueError(f"{what} holds dates or durations. Convert it to a number, such as days.")
    is_bool = column.dtype.kind == "b" or (
        column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
    )
    if _is_numeric(column) and not is_bool and not as_levels:
        return _floats(column)
    coded = code(column, what)
    # Numbers among text that spells numbers, as spreadsheets give them.
    mixed = column.dtype == object and "mixed" in pd.api.types.infer_dtype(column)
    if mixed and not as_levels and not any(map(is_word, coded.labels)):
        return as_numbers(column, what)
    return coded


def present(values: Array | Coded) -> Array:
    """Mark the rows that are not missing."""
    return values.codes >= 0 if isinstance(values, Coded) else ~np.isnan(values)


def level_column(codes: Array, levels: list[Any]) -> Any:
    """Return a column that patsy reads as these levels, in this order."""
    if levels and all(isinstance(level, bool) for level in levels) and (codes >= 0).all():
        return np.array(levels, dtype=bool)[codes]
    return pd.Categorical.from_codes(
        codes, pd.Index(levels, dtype=object, tupleize_cols=False), ordered=True
    )


def stray_text(coded: Coded, what: str, remedy: str = "") -> str:
    """Describe a column of numbers that is not numeric, or return nothing if it is no such."""
    labels = coded.labels
    numeric = [x for x in labels if numbers_among([x]) or _NUMBER_LIKE.fullmatch(str(x))]
    words = [x for x in labels if is_word(x)]
    if len(numeric) <= len(labels) / 2 or all(isinstance(x, bool) for x in labels):
        return ""
    if coded.declared:
        if not words or len(numbers_among(labels)) < 4:
            return ""
        return (
            f"{what} is a Categorical of numbers and the value label {listed(words, 3)}, as Stata "
            f"and SPSS files give, so it counts as {len(labels)} levels. Read the file with "
            "convert_categoricals=False, or list labels that mean missing in "
            f"missing_values{remedy}."
        )
    known = set(numeric)
    odd = [x for x in words if x not in known] or words or numeric  # what blocks conversion
    return (
        f"{what} holds numbers as text, such as {listed(odd[-2:])}, so it counts as {len(labels)} "
        "levels. Convert it with pd.to_numeric (read decimal commas with decimal=','), or list "
        f"text that means missing in missing_values{remedy}."
    )


def check_levels(
    name: Any, coded: Coded, as_levels: bool, role: str = "Covariate", whole: Coded | None = None
) -> None:
    """Check a categorical covariate over the rows used, before any dummy is made.

    `whole` is the column with the dropped rows, where the text that spoils it may be.
    """
    what, count = f"{role} {name!r}", len(coded.labels)
    if count == 1:
        blanks = whole is not None and len(whole.labels) == 1 and (whole.codes < 0).any()
        raise ValueError(
            f"{what} is constant (always {listed(coded.labels)}) in the rows used, so it explains "
            f"nothing. {TICKS if blanks else 'Leave it out.'}"
        )
    confirm = f"write C({name})" if role == "Covariate" else "pass categorical=True"
    message = stray_text(whole or coded, what, f"; if they are categories, {confirm}")
    if message and not as_levels:
        if count > _MAX_NUMBER_LEVELS and not coded.declared:
            raise ValueError(message)
        warn(message)
    trusted = (as_levels or coded.declared) and count <= min(1000, len(coded.codes) / 2)
    if count > MAX_TEXT_LEVELS and not trusted:
        raise ValueError(
            f"{what} has {count:,} levels and would become as many dummies. Group its levels, "
            "convert it to numbers or leave it out; C() or a Categorical allows up to 1,000 "
            "levels, given two rows for each."
        )


def check_width(width: int, terms: str = "") -> None:
    """Refuse a design too wide to fit, before it is built."""
    if width > MAX_COLUMNS:
        raise ValueError(
            f"The design would have {width:,} columns or more{terms}, above the limit of "
            f"{MAX_COLUMNS:,}. Use fewer covariates or interactions, or group their levels."
        )


def check_finite(exog: Array, names: list[str]) -> None:
    """Refuse a design with infinite or undefined entries."""
    bad = ~np.isfinite(exog)
    if bad.any():
        raise ValueError(
            f"Covariate {listed(np.array(names)[bad.any(axis=0)])} is infinite or undefined in "
            f"{bad.any(axis=1).sum()} rows. Correct these values, or set them to NaN in the data."
        )


@one_blas_thread()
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
