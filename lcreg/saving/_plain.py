"""Values as plain state, so that neither NumPy's nor pandas' changing pickles are involved.

Plain are None, bool, int, float, str, bytes and lists. A tuple is a tagged value, such as
``("array", dtype, shape, bytes)``.
"""

from __future__ import annotations

import re
import sys
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..common._checks import warn
from ..data._covariates import level_column
from ..data._design import Reference

# pandas 2.2 renamed these frequencies; each side of it reads only its own names.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
if tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2):
    _FREQUENCIES = {new: old for old, new in _FREQUENCIES.items()}


class Unreadable:
    """Stands in for an object that this process cannot unpickle."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Take whatever the pickle passes."""

    def __setstate__(self, state: Any) -> None:
        """Ignore the object's state."""


def _reference(value: Any) -> Reference | None:
    """Name a module, or a function that importing finds again."""
    if isinstance(value, ModuleType):
        return Reference(value.__name__)
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    for home in ("numpy", "scipy.special", "pandas", module or ""):  # public homes first
        if getattr(sys.modules.get(home), name, None) is value:
            return Reference(home, name)
    return None


def _encode_index(index: pd.Index, live: bool) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, encode(index.name, live)
    if isinstance(index, pd.MultiIndex):
        return "multi", [encode(index.get_level_values(i), live) for i in range(index.nlevels)]
    if isinstance(index, pd.CategoricalIndex):
        parts = index.codes, index.categories, index.ordered, index.name
        return "category index", *encode(list(parts), live)
    values = index.to_numpy() if isinstance(index.dtype, np.dtype) else list(index)
    return "index", encode(values, live), str(index.dtype), encode(index.name, live)


def encode(value: Any, live: bool) -> Any:
    """Encode a value. With `live`, functions stay themselves, for a copy in this process."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, Reference):
        return "reference", {"module": value.module, "name": value.name}
    if isinstance(value, list):
        return [encode(x, live) for x in value]
    if isinstance(value, tuple) and not hasattr(value, "_fields"):  # a named one is pickled
        return "tuple", encode(list(value), live)
    if isinstance(value, dict):
        return "dict", encode(list(value), live), encode(list(value.values()), live)
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return "objects", list(value.shape), encode(list(value.ravel()), live)
        value = value.astype(float, copy=False) if value.dtype == np.longdouble else value
        return "array", value.dtype.str, list(value.shape), value.tobytes()
    if isinstance(value, pd.Index):
        return _encode_index(value, live)
    if isinstance(value, pd.Categorical):
        return "levels", encode(value.codes, live), encode(list(value.categories), live)
    if isinstance(value, pd.Series):
        return "series", *encode([pd.Index(value, tupleize_cols=False), value.index], live)
    if isinstance(value, pd.CategoricalDtype):
        return "category type", *encode([value.categories, value.ordered], live)
    if isinstance(value, patsy.ContrastMatrix) or (
        hasattr(value, "code_without_intercept") and not isinstance(value, type)
    ):
        return None  # the design keeps the contrast's matrix, and C(x, None) is C(x)
    if isinstance(value, pd.DataFrame):
        return "frame", len(value), encode({name: x.values for name, x in value.items()}, live)
    if isinstance(value, pd.Interval):
        return "interval", encode(value.left, live), encode(value.right, live), value.closed
    if isinstance(value, pd.Timestamp):
        return (
            "timestamp",
            value.isoformat(),
            getattr(value.tz, "key", getattr(value.tz, "zone", None)),
        )
    if isinstance(value, pd.Timedelta):
        return "timedelta", value.isoformat()
    if isinstance(value, pd.Period):
        return "period", str(value), value.freqstr
    if value is pd.NA or value is pd.NaT:
        return None
    if live or not (callable(value) or isinstance(value, ModuleType)):
        return "pickled", value  # such as a date: pickle's own business
    if (reference := _reference(value)) is None:
        warn(
            f"The formula uses {value!r}, which cannot be saved. The saved fit will open, but "
            "cannot predict new rows. Define the function at the top level of a module."
        )
    return encode(reference or Reference(""), live)


def _frequency(name: str) -> str:
    """Spell a frequency, such as "2H" or "A-DEC", as this pandas does."""
    return re.sub(r"^(\d*)([A-Za-z]+)", lambda x: x[1] + _FREQUENCIES.get(x[2], x[2]), name)


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    if dtype.startswith("period["):
        dtype = f"period[{_frequency(dtype[7:-1])}]"
    try:
        return pd.Index(
            values, dtype=None if dtype == "str" else dtype, name=name, tupleize_cols=False
        )
    except (TypeError, ValueError, ImportError):  # a type that this pandas lacks
        return pd.Index(values, name=name, tupleize_cols=False)


_READERS: dict[str, Any] = {
    "tuple": tuple,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": lambda shape, values: np.fromiter(values, object, len(values)).reshape(shape),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": pd.MultiIndex.from_arrays,
    "index": _index,
    "category index": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "levels": lambda codes, levels: pd.Categorical(level_column(codes, levels)),
    "frame": lambda length, columns: pd.DataFrame(columns, index=range(length)),
    "interval": pd.Interval,
    "timestamp": lambda text, zone=None: pd.Timestamp(text, tz=zone),
    "timedelta": pd.Timedelta,
    "period": lambda text, frequency: pd.Period(text, _frequency(frequency)),
    "series": lambda values, index: pd.Series(values, index),
    "category type": pd.CategoricalDtype,
}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(x) for x in value]
    if not isinstance(value, tuple):
        return value
    tag, *parts = value
    if tag == "pickled" and isinstance(parts[0], Unreadable):
        warn(
            "The fit's formula has a constant that this pandas cannot read, so it cannot predict "
            "new rows. Open it with the pandas that saved it, and save it again."
        )
        return Reference("")
    if tag == "pickled":
        return parts[0]
    if isinstance(parts[0], dict):  # a reference, or one of format 1's records
        fields = {key: decode(x) for key, x in parts[0].items()}
        return Reference(**fields) if tag == "reference" else fields
    return _READERS[tag](*decode(parts))
