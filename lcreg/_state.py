"""Saved state: plain values under a format number, never our own classes.

The state is a dict of None, bool, int, float, str, bytes, lists and dicts. A tuple is a
tagged value, such as ``("array", dtype, shape, bytes)``, so that neither NumPy's nor
pandas' own pickles, which change between their releases, are involved. The keys below are
the format. To change them, raise FORMAT and migrate the older state in `load`.
"""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ._checks import warn
from .data._covariates import level_column
from .data._design import Design, Reference
from .data._frames import Rows
from .data._missing_codes import MissingValues
from .data._sample import Sample
from .data._weights import Clusters, Weights
from .inference._covariance import Covariance
from .inference._record import Fit, Measurement, Settings, Statistics, TableNull, Trace, residual_df

FORMAT = 2

# pandas 2.2 renamed these frequencies; each side of it reads only its own names.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
if tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2):
    _FREQUENCIES = {new: old for old, new in _FREQUENCIES.items()}


class NewerFormatError(ValueError):
    """The state was saved by a later release."""


class Unreadable:
    """Stands in for an object that this process cannot unpickle."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Take whatever the pickle passes."""

    def __setstate__(self, state: Any) -> None:
        """Ignore the object's state."""


_RECORDS: dict[str, tuple[type, str]] = {
    "sample": (
        Sample,
        "name formula missing categories design dropped nobs has_constant weights rows sampled "
        "codes covariates exog missing_values",
    ),
    "design": (Design, "names terms variables factors codings namespace row_by_row"),
    "reference": (Reference, "module name"),
    "missing values": (MissingValues, "everywhere by_column"),
    "weights": (Weights, "kind raw"),
    "rows": (Rows, "index positions n_input"),
    "clusters": (Clusters, "cluster stratum"),
    "fit": (
        Fit,
        "coefs probs boundary llf covariance settings trace problems n_clusters clusters "
        "measurement residual_df cautions",
    ),
    "covariance": (Covariance, "cells matrix root void null tolerance basis width"),
    "settings": (
        Settings,
        "method n_starts accelerate maxiter tol epsilon step_size smoothing cov_type assignment "
        "step1_known coef_prior use_t",
    ),
    "trace": (Trace, "history converged score starts subsample steps"),
    "measurement": (Measurement, "sample fit link statistics"),
    "statistics": (
        Statistics,
        "shares share_gradient entropy_sum assigned g2 chi2 n_complete share_errors design_effect "
        "table_null spare_class llnull",
    ),
    "table null": (TableNull, "df weights informative_gaps shifts stretches"),
}
_TAGS = {kind: tag for tag, (kind, _) in _RECORDS.items()}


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


def _plain_index(index: pd.Index, live: bool) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, _plain(index.name, live)
    if isinstance(index, pd.MultiIndex):
        return "multi", [_plain(index.get_level_values(i), live) for i in range(index.nlevels)]
    if isinstance(index, pd.CategoricalIndex):
        parts = index.codes, index.categories, index.ordered, index.name
        return "category index", *_plain(list(parts), live)
    values = index.to_numpy() if isinstance(index.dtype, np.dtype) else list(index)
    return "index", _plain(values, live), str(index.dtype), _plain(index.name, live)


def _plain(value: Any, live: bool) -> Any:
    """Encode a value. With `live`, functions stay themselves, for a copy in this process."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) in _TAGS:
        tag = _TAGS[type(value)]
        return tag, {key: _plain(getattr(value, key), live) for key in _RECORDS[tag][1].split()}
    if isinstance(value, list):
        return [_plain(x, live) for x in value]
    if isinstance(value, tuple) and not hasattr(value, "_fields"):  # a named one is pickled
        return "tuple", _plain(list(value), live)
    if isinstance(value, dict):
        return "dict", _plain(list(value), live), _plain(list(value.values()), live)
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return "objects", list(value.shape), _plain(list(value.ravel()), live)
        value = value.astype(float, copy=False) if value.dtype == np.longdouble else value
        return "array", value.dtype.str, list(value.shape), value.tobytes()
    if isinstance(value, pd.Index):
        return _plain_index(value, live)
    if isinstance(value, pd.Categorical):
        return "levels", _plain(value.codes, live), _plain(list(value.categories), live)
    if isinstance(value, pd.Series):
        return "series", *_plain([pd.Index(value, tupleize_cols=False), value.index], live)
    if isinstance(value, pd.CategoricalDtype):
        return "category type", *_plain([value.categories, value.ordered], live)
    if isinstance(value, patsy.ContrastMatrix) or (
        hasattr(value, "code_without_intercept") and not isinstance(value, type)
    ):
        return None  # the design keeps the contrast's matrix, and C(x, None) is C(x)
    if isinstance(value, pd.DataFrame):
        return "frame", len(value), _plain({name: x.values for name, x in value.items()}, live)
    if isinstance(value, pd.Interval):
        return "interval", _plain(value.left, live), _plain(value.right, live), value.closed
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
    return _plain(reference or Reference(""), live)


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


def _rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return [_rebuilt(x) for x in value]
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
    if tag in _RECORDS:
        return _RECORDS[tag][0](**{key: _rebuilt(x) for key, x in parts[0].items()})
    return _READERS[tag](*_rebuilt(parts))


def dump(
    sample: Sample,
    n_classes: int,
    fit: Fit | None = None,
    statistics: Statistics | None = None,
    live: bool = False,
) -> dict[str, Any]:
    """Return the state of a model or, with a fit, of its results."""
    parts = {"sample": sample, "n_classes": n_classes, "fit": fit, "statistics": statistics}
    return {"format": FORMAT, **{key: _plain(part, live) for key, part in parts.items()}}


def load(state: dict[str, Any]) -> tuple[Sample, int, Fit | None, Statistics | None]:
    """Invert `dump`."""
    if state["format"] > FORMAT:
        raise NewerFormatError(
            f"This fit was saved in format {state['format']} by a newer lcreg; this release reads "
            f"formats up to {FORMAT}. Upgrade the lcregression package."
        )
    sample, n_classes, fit, statistics = (
        _rebuilt(state[key]) for key in ("sample", "n_classes", "fit", "statistics")
    )
    if state["format"] == 1 and fit is not None:
        fit = _from_format_1(sample, fit)
    return sample, n_classes, fit, statistics


def _from_format_1(sample: Sample, fit: Fit) -> Fit:
    """Add the degrees of freedom. The other new keys have defaults."""
    if first := fit.measurement:
        fit = replace(fit, measurement=replace(first, fit=_from_format_1(first.sample, first.fit)))
    clusters, strata = fit.n_clusters
    counted = clusters and fit.clusters is None  # the rows have been removed
    df = clusters - strata if counted else residual_df(sample, len(fit.coefs), fit.clusters)
    return replace(fit, residual_df=float(df))
