"""Data drawn from a latent class model, for power studies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .analyses._simulation import simulated_frame
from .common._arrays import softmax
from .common._checks import generator, require_drawable, whole_number
from .data._covariates import as_numbers, check_finite
from .data._frames import as_frame, column_of
from .data._parameters import read_item_probs
from .measurement._nominal import Nominal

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


def simulate(
    item_probs: Any,
    nobs: int | None = None,
    *,
    class_shares: Any = None,
    coefs: Any = None,
    exog: Any = None,
    rng: Any = None,
) -> pd.DataFrame:
    """Draw classes and answers from stated parameters.

    Parameters
    ----------
    item_probs : DataFrame or dict
        A table like :attr:`LCRegressionResults.item_probs`, or a dict by indicator. Its values
        are categories by classes (an array, a DataFrame, or a dict by label), or for an
        indicator coded 0/1 just each class's probability of 1.
    nobs : int, optional
        The number of rows, if there is no `exog`.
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
    categories, probs = _read_items(item_probs)
    n = len(probs)
    if exog is None:
        count = whole_number("nobs", nobs, 1)
        require_drawable("simulate", count, len(categories) + n, "Pass a smaller nobs.")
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
    family = Nominal.of(categories, np.empty(0), np.empty(0))
    return simulated_frame(categories, nu, family, probs, frame, generator(rng))
