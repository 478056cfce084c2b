"""Limits, checks of arguments, and the wording that messages share."""

from __future__ import annotations

import difflib
import inspect
import math
import os
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

MAX_CLASSES = 100
MAX_CATEGORIES = 1_000
MAX_COVARIANCE = 10_000
MAX_COLUMNS = 2_000
MAX_REPEATS = 100_000  # of starts, or of bootstrap replicates
MAX_KEPT = 50_000_000  # such repeats times the parameters
MAX_DRAWN = 100_000_000  # simulated rows times their columns


class UnavailableError(ValueError, AttributeError):
    """Something that this fit lacks, and for which `hasattr` says so."""


class UnsupportedError(NotImplementedError, ValueError):
    """A method or an option that would be wrong for this kind of model."""


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn at the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[Any], most: int = 6) -> str:
    """Quote the first few names."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(name: Any, options: Iterable[Any], likeness: float = 0.6) -> str:
    """Offer the nearest of the options, if one is near."""
    known = {str(option).strip().casefold(): option for option in options}
    near = difflib.get_close_matches(str(name).casefold(), known, 1, likeness)
    return f" Did you mean {known[near[0]]!r}?" if near else ""


# Arguments of statsmodels' discrete models that have no meaning here.
_INSTEAD = {
    **dict.fromkeys(("gtol", "pgtol", "xtol", "ftol", "avextol"), "Pass it as tol."),
    "retall": "Pass a callback, or read mle_retvals['llf_history'].",
    "warn_convergence": "Filter ConvergenceWarning with the warnings module.",
    "drop_cols": "Leave them out of the formula.",
    "hasconst": "A constant is always detected.",
    "check_rank": "The rank is always checked.",
    "yname_list": "The classes are numbered; yname names the latent variable.",
}
# Other programs' names for ours, which spelling alone would match to the wrong one or to none.
_OUR_NAMES = {
    **dict.fromkeys(("random_state", "seed"), "rng"),
    **dict.fromkeys(("n_init", "nrep"), "n_starts"),
}


def refuse_others(function: Callable[..., Any], others: Iterable[str]) -> None:
    """Refuse keyword arguments that a function lacks, and say what to use instead."""
    for name in others:
        known = inspect.signature(function).parameters
        ours = _OUR_NAMES.get(name, name)
        remedy = f" {_INSTEAD[name]}" if name in _INSTEAD else suggestion(ours, known)
        raise TypeError(f"{function.__name__}() has no argument {name!r}.{remedy}")


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is among the options."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {listed(options, 20)}, not "
            f"{value!r}.{suggestion(value, options)}"
        )
    return value


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def repeats(name: str, value: Any, least: int, n_params: int = 1) -> int:
    """Return `value` if it is an allowed number of starts or replicates."""
    most = min(MAX_REPEATS, max(20, MAX_KEPT // max(n_params, 1)))
    if whole_number(name, value, least) > most:
        size = f" for {n_params:,} parameters" * (most < MAX_REPEATS)
        raise ValueError(f"{name} is {value:,}, above the limit of {most:,}{size}. Ask for fewer.")
    return int(value)


def require_drawable(what: str, rows: float, columns: int, remedy: str) -> None:
    """Refuse to draw a table that would not fit in memory."""
    if rows * columns > MAX_DRAWN:
        raise ValueError(
            f"{what} would draw {rows:,.0f} rows, above the limit of {MAX_DRAWN // columns:,} for "
            f"this model. {remedy}"
        )


def require_covariance(size: int, what: str, remedy: str) -> None:
    """Refuse a matrix of parameters by parameters that would not fit in memory."""
    if size > MAX_COVARIANCE:
        raise ValueError(
            f"The model has {size:,} parameters, above the limit of {MAX_COVARIANCE:,} for {what}. "
            f"{remedy}"
        )


def non_negative(name: str, value: Any) -> float:
    """Return `value` if it is a finite number of at least zero."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def significance(alpha: Any) -> float:
    """Return `alpha` if it is a level strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")
    return float(alpha)


def class_count(value: Any) -> int:
    """Return `value` if it is an allowed number of classes."""
    if whole_number("n_classes", value, 1) > MAX_CLASSES:
        raise ValueError(
            f"n_classes is {value}, above the limit of {MAX_CLASSES}. Fit fewer classes."
        )
    return int(value)


def job_count(n_jobs: Any) -> int | None:
    """Return `n_jobs` if joblib can read it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def generator(rng: Any) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31 - 1, size=4)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from None
