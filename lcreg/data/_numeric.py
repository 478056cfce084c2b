"""Reading scores and counts, and refusing those that their family cannot have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ._covariates import as_numbers
from ._labels import tidy

_LARGEST_COUNT = 1e9  # beyond it, rounding shows in the log-likelihood
_SD_RANGE = 1e-50, 1e50  # so that the variance of a variance is still a float


def read_numbers(name: Any, column: pd.Series, family: str) -> Array:
    """Return an indicator's floats, with NaN for missing."""
    what = f"Indicator {name!r} is {family}, so it"
    if column.dtype.kind in "Mm":
        raise ValueError(f"{what} must be numeric. Convert its dates to a number, such as days.")
    return as_numbers(column, what, "if these are categories, leave it out of families")


def _values(values: Array) -> str:
    return (
        f"{listed(map(tidy, np.unique(values)), 3)} in {len(values):,} row{'s' * (len(values) > 1)}"
    )


def check_values(name: Any, values: Array, family: str) -> None:
    """Refuse the values that no fit could take."""
    what, given = f"Indicator {name!r} is {family}, but has", values[~np.isnan(values)]
    as_missing = f"If that is a code for missing, pass missing_values={{{name!r}: [...]}}"
    if len(bad := given[np.isinf(given)]):
        raise ValueError(f"{what} the infinite value {_values(bad)}. Correct it, or set it to NaN.")
    if family != "poisson":
        return
    for fault, marked in (("negative", given < 0), ("fractional", given % 1 > 0)):
        if marked.any():
            raise ValueError(
                f"{what} the {fault} count {_values(given[marked])}. {as_missing}. If it is a "
                "score, make the family 'gaussian'."
            )
    if len(bad := given[given > _LARGEST_COUNT]):
        raise ValueError(
            f"{what} {_values(bad)}, above the limit of {_LARGEST_COUNT:,.0f} for a count. "
            f"{as_missing}. Else make the family 'gaussian'."
        )


def mean_and_sd(name: Any, values: Array, weights: Array) -> tuple[float, float]:
    """Return those of the rows used, and refuse an indicator that does not vary."""
    given = ~np.isnan(values)
    values, weights = values[given], weights[given]
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        raise ValueError(
            f"Indicator {name!r} is constant in the rows used (always "
            f"{listed([tidy(values[0])])}), so it says nothing about the classes. Leave it out of "
            "the indicators."
        )
    with np.errstate(all="ignore"):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    if not _SD_RANGE[0] < sd < _SD_RANGE[1]:
        raise ValueError(
            f"Indicator {name!r} runs from {values.min():g} to {values.max():g}, a scale on which "
            "its variance cannot be computed. Change its unit, or list a code for missing in "
            "missing_values."
        )
    return float(mean), float(sd)
