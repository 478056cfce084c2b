"""Data drawn from a latent class model, for power studies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .analyses._simulation import simulated_frame
from .common._arrays import softmax
from .common._checks import generator, listed, one_of, require_drawable, whole_number
from .data._covariates import as_numbers, check_finite
from .data._embedding import Moments, with_moments
from .data._frames import as_frame, column_of
from .data._parameters import read_item_probs, read_moments
from .data._structure import NUMERIC, Structure

__all__ = ["simulate"]


def _read_items(item_probs: Any) -> tuple[dict[Any, list[Any]], np.ndarray]:
    if isinstance(item_probs, pd.DataFrame) and item_probs.index.nlevels == 2:
        item_probs = {name: item_probs.loc[name] for name in item_probs.index.unique(0)}
    if not isinstance(item_probs, Mapping) or not item_probs:
        raise TypeError(
            "item_probs must be a table like a fit's item_probs, or a dict with each indicator's "
            "probabilities, categories by classes."
        )
    tables = {}
    for name, probs in item_probs.items():
        if isinstance(probs, Mapping):
            probs = pd.DataFrame.from_dict(dict(probs), orient="index")
        elif np.ndim(probs) == 1:
            probs = [1 - np.asarray(probs), probs]
        tables[name] = pd.DataFrame(probs)
    if len({table.shape[1] for table in tables.values()}) > 1:
        raise ValueError("Every indicator in item_probs must have a column for each class.")
    categories = {name: table.index.tolist() for name, table in tables.items()}
    stacked = np.vstack(list(tables.values()))
    return categories, read_item_probs(stacked, categories, stacked.shape[1])


def _by_indicator(table: Any, what: str) -> dict[Any, np.ndarray]:
    if isinstance(table, pd.DataFrame):
        table = dict(zip(table.index, table.to_numpy(), strict=True))
    if not isinstance(table, Mapping | None):
        raise TypeError(f"{what} must be a table of indicators by classes, or a dict by indicator.")
    return {name: np.array(own, dtype=float, ndmin=1) for name, own in (table or {}).items()}


def _read_numeric(
    means: dict[Any, np.ndarray], item_variances: Any, families: Any, n_classes: int
) -> tuple[Structure, Moments]:
    if not means:
        return Structure(), {}
    given = families if isinstance(families, Mapping) else dict.fromkeys(means, families)
    families = {name: one_of(f"families[{name!r}]", given.get(name), NUMERIC) for name in means}
    variances = _by_indicator(item_variances, "item_variances")
    gaussian = [name for name in means if families[name] == "gaussian"]
    odd = [name for name, own in means.items() if own.shape != (n_classes,)]
    odd += [x for x in gaussian if np.shape(variances.get(x, [])) not in ((1,), (n_classes,))]
    if odd:
        raise ValueError(
            f"{listed(odd)} needs item_means for each of {n_classes} classes and, if it is "
            "Gaussian, item_variances."
        )
    spread = [np.resize(variances[name], n_classes) for name in gaussian]
    moments = read_moments(list(means.values()), spread, families, n_classes)
    scales = {name: (0.0, float(np.sqrt(moments[name][1].min()))) for name in gaussian}
    return Structure(families, variances=dict.fromkeys(gaussian, "free"), scales=scales), moments


def simulate(
    item_probs: Any = None,
    nobs: int | None = None,
    *,
    item_means: Any = None,
    item_variances: Any = None,
    families: Any = None,
    class_shares: Any = None,
    coefs: Any = None,
    exog: Any = None,
    rng: Any = None,
) -> pd.DataFrame:
    """Draw classes and answers from stated parameters.

    Parameters
    ----------
    item_probs : DataFrame or dict, optional
        A table like :attr:`LCRegressionResults.item_probs`, or a dict by indicator. Its values
        are categories by classes (an array, a DataFrame, or a dict by label), or for an
        indicator coded 0/1 just each class's probability of 1.
    nobs : int, optional
        The number of rows, if there is no `exog`.
    item_means, item_variances : DataFrame or dict, optional
        Numeric indicators by classes, as in the results, or a dict by indicator. Only Gaussian
        ones need a variance, which may be one number for all classes.
    families : {"gaussian", "poisson"} or dict, optional
        The family of each indicator in `item_means`.
    class_shares : array, optional
        The classes' probabilities, without covariates. By default they are equal.
    coefs : DataFrame or array, optional
        Design columns by classes. A DataFrame's rows name columns of `exog`, or are
        ``"Intercept"``; an array's rows are the columns of `exog`, in order.
    exog : DataFrame or array, optional
        Numeric covariates, one row for each row drawn.
    rng : int, numpy.random.Generator or None
        The seed. By default every call draws afresh.

    Returns
    -------
    DataFrame
        The indicators, the columns of `exog`, and ``true_class`` from 1 to R.
    """
    if item_means is None and not (families is None and item_variances is None):
        raise ValueError("families and item_variances describe item_means, which is not given.")
    means = _by_indicator(item_means, "item_means")
    categories, probs = (
        _read_items(item_probs) if item_probs is not None or not means else ({}, None)
    )
    n = len(next(iter(means.values())) if probs is None else probs)
    structure, moments = _read_numeric(means, item_variances, families, n)
    if twice := [name for name in means if name in categories]:
        raise ValueError(f"{listed(twice)} is in both item_probs and item_means. Keep one.")
    if exog is None:
        count = whole_number("nobs", nobs, 1)
        require_drawable(
            "simulate", count, len(categories) + len(means) + n, "Pass a smaller nobs."
        )
        frame = pd.DataFrame(index=range(count))
    else:
        frame = as_frame(exog, "exog", "x")
        if coefs is None or nobs not in (None, len(frame)):
            raise ValueError("With exog, give coefs and leave out nobs: exog sets the rows.")
    if coefs is None:
        shares = (
            np.full(n, 1 / n) if class_shares is None else np.asarray(class_shares, dtype=float)
        )
        if shares.shape != (n,) or not (shares >= 0).all() or abs(shares.sum() - 1) > 0.021:
            raise ValueError(f"class_shares must be {n} probabilities that sum to 1.")
        nu = np.tile(shares / shares.sum(), (len(frame), 1))
    elif class_shares is not None:
        raise ValueError("Give class_shares or coefs, not both.")
    else:
        labelled = isinstance(coefs, pd.DataFrame) and not isinstance(coefs.index, pd.RangeIndex)
        names = list(coefs.index if labelled else frame.columns)
        values = np.asarray(coefs, dtype=float)
        if values.shape != (len(names), n) or not np.isfinite(values).all():
            raise ValueError(
                f"coefs must be finite, with a row for each of {len(names)} design columns and a "
                f"column for each of {n} classes, not of shape {values.shape}."
            )
        full = frame if "Intercept" in frame else frame.assign(Intercept=1.0)
        design = np.column_stack(
            [as_numbers(column_of(full, x, "Covariate"), f"Covariate {x!r}") for x in names]
        )
        check_finite(design, list(map(str, names)))
        nu = softmax(design @ values, axis=1)
    names, ones = [*categories, *means], np.ones((1, len(nu)))
    y = np.zeros((len(names), len(nu)), float if means else np.int8)
    family = structure.family(names, categories, y, ones, ones[0])
    pi = np.zeros((n, family.width))
    if probs is not None:
        pi[:, : probs.shape[1]] = probs
    pi = with_moments(family.take(np.zeros(1, int), np.ones(1)), pi, moments) if means else pi
    return simulated_frame(categories, structure.families, nu, family, pi, frame, generator(rng))
