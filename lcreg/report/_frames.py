"""A fit's estimates as labelled frames, with their tests and intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..data._class_names import class_position
from ..data._parameters import category_index
from ..data._sample import Sample
from ..fitting._items import items_of
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of
from ..inference._distributions import (
    critical_value,
    logit_interval,
    proportion_interval,
    two_sided,
)


def wald_frame(
    estimate: Any, error: Any, index: Any, alpha: float, df: float, name: str = "coef"
) -> pd.DataFrame:
    """Tabulate estimates with their tests and intervals."""
    estimate, error = np.ravel(estimate), np.ravel(error)
    z, half = estimate / np.where(error > 0, error, np.nan), critical_value(alpha, df) * error
    columns = [name, "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    values = [estimate, error, z, two_sided(z, df), estimate - half, estimate + half]
    return pd.DataFrame(dict(zip(columns, values, strict=True)), index)


def ratio_frame(frame: pd.DataFrame, name: str = "odds_ratio") -> pd.DataFrame:
    """Turn a `wald_frame` of logs into one of ratios."""
    with np.errstate(over="ignore"):
        table = np.exp(frame.iloc[:, [0, 4, 5]]).set_axis([name, "ci_lower", "ci_upper"], axis=1)
    return table.assign(pvalue=frame["P>|z|"])


def interval_frame(
    values: pd.DataFrame,
    errors: pd.DataFrame,
    interval: Callable[..., Any],
    alpha: float,
    df: float,
    name: str,
) -> pd.DataFrame:
    """Tabulate probabilities with a column for each class, cell by cell, with their intervals."""
    rows = values.index.repeat(values.shape[1])
    levels = [rows.get_level_values(i) for i in range(rows.nlevels)]
    index = pd.MultiIndex.from_arrays(
        [*levels, np.tile(values.columns, len(values))], names=[*rows.names, "class"]
    )
    value, error = np.ravel(values), np.ravel(errors)
    low, high = interval(value, error, alpha, df)
    return pd.DataFrame({name: value, "se": error, "ci_lower": low, "ci_upper": high}, index)


def coef_table(sample: Sample, values: Array) -> pd.DataFrame:
    """Label values shaped like beta: design columns by classes."""
    return pd.DataFrame(values.T, sample.design.names, sample.classes(len(values)), copy=True)


def coef_error_table(sample: Sample, n_classes: int, errors: Array) -> pd.DataFrame:
    """Label the coefficients' raveled errors; the reference class has none."""
    values = np.full((n_classes, len(sample.design.names)), np.nan)
    values[1:].flat[:] = errors
    return coef_table(sample, values)


def item_table(sample: Sample, values: Array) -> pd.DataFrame:
    """Label a reported table's probabilities, as (indicator, category) by classes."""
    own = values[:, sample.kinds == "prob"]
    return pd.DataFrame(own.T, category_index(sample.categories), sample.classes(len(own)))


def with_first(classes: pd.Index, reference: Any) -> Array:
    """Order the classes with the user's reference first."""
    first = 0 if reference is None else class_position(classes, reference, "reference")
    return np.r_[first, np.delete(np.arange(len(classes)), first)]


def coef_frame(fit: Fit, alpha: float, xname: Any = None, reference: Any = None) -> pd.DataFrame:
    """Test each coefficient against the reference class, by (class, covariate)."""
    order = with_first(fit.classes, reference)
    names, classes = fit.sample.design.names, fit.classes[order[1:]]
    fit = fit.reordered(order) if order[0] else fit
    index = pd.MultiIndex.from_product([classes, names], names=["class", "covariate"])
    if xname is not None:
        if len(xname) not in (len(names), len(fit.flat)):
            raise ValueError(
                f"xname must name the {len(names)} design columns, or all {len(fit.flat)} "
                "parameters."
            )
        each = len(xname) == len(names)
        given = [*xname] * len(classes) if each else [[*xname][i] for i in fit.coef_places]
        index = pd.MultiIndex.from_arrays([index.get_level_values(0), given], names=index.names)
    return wald_frame(fit.coefs[1:], fit.flat_errors[fit.coef_places], index, alpha, fit.df)


def item_frame(fit: Fit, alpha: float) -> pd.DataFrame:
    """Give each item probability its interval, by (indicator, category, class)."""
    probs, errors = (item_table(fit.sample, x) for x in items_of(fit))
    return interval_frame(probs, errors, proportion_interval, alpha, fit.df, "prob")


def share_errors(fit: Fit) -> Array:
    """Return the class shares' errors. Format 1 has them only given the covariates."""
    found = statistics_of(fit)
    return (
        fit.coef_errors(found.share_gradient) if found.share_errors is None else found.share_errors
    )


def share_frame(fit: Fit, alpha: float) -> pd.DataFrame:
    """Give each class's share its interval."""
    shares, errors = statistics_of(fit).shares, share_errors(fit)
    values = np.column_stack([shares, errors, *logit_interval(shares, errors, alpha, fit.df)])
    columns = ["share", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(values, fit.classes, columns)
