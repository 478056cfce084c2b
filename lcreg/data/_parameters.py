"""Parameters as labelled tables: the labels that results carry, and reading them back."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ..measurement._nominal import Items
from ..membership.groups._classes import GroupClasses
from ..membership.groups._effects import Effects


def category_index(categories: dict[Any, list[Any]]) -> pd.MultiIndex:
    """Label each (indicator, category), in the model's order."""
    names = pd.Index(list(categories), tupleize_cols=False)
    labels = [label for own in categories.values() for label in own]
    if any(type(label) is int and label in (0, 1) for label in labels):
        # True equals 1, so one level cannot hold both.
        labels = [int(label) if isinstance(label, bool) else label for label in labels]
    codes, level = pd.factorize(pd.Index(labels, dtype=object, tupleize_cols=False))
    item = np.repeat(np.arange(len(names)), [len(own) for own in categories.values()])
    return pd.MultiIndex(
        [names, level.infer_objects()], [item, codes], names=["indicator", "category"]
    )


def _by_class(table: Any, what: str, index: pd.Index, n_classes: int) -> Array:
    """Return (R, rows). A labelled table is matched by its labels, else by position."""
    if isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex):
        known = {label: i for i, label in enumerate(table.index)}
        if absent := [label for label in index if label not in known]:
            raise ValueError(f"{what} lacks the rows {listed(absent)}.")
        if len(table) == len(index):
            table = table.iloc[[known[label] for label in index]]
    values = np.asarray(table, dtype=float)
    if values.shape != (len(index), n_classes):
        raise ValueError(
            f"{what} must have {len(index)} rows and a column for each of {n_classes} classes, "
            f"not the shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite.")
    return values.T


def read_coefs(coefs: Any, names: list[str], n_classes: int) -> Array:
    """Return the coefficients, (R, P)."""
    return _by_class(coefs, "coefs", pd.Index(names), n_classes)


def read_item_probs(table: Any, categories: dict[Any, list[Any]], n_classes: int) -> Array:
    """Return the item probabilities, (R, C). Sums may be off by the rounding of a printed table."""
    if table is None and not categories:
        return np.zeros((n_classes, 0))
    probs = _by_class(table, "item_probs", category_index(categories), n_classes)
    items = Items([len(labels) for labels in categories.values()])
    bad = ((probs < 0) | (np.abs(items.totals(probs) - 1) > 0.021)).any(axis=0)
    if bad.any():
        names = [list(categories)[j] for j in np.unique(items.item_of[bad])]
        raise ValueError(
            f"item_probs of {listed(names)} must be at least 0 and sum to 1 in each class."
        )
    return items.normalize(probs)


def indicator_index(names: Iterable[Any]) -> pd.Index:
    return pd.Index(list(names), name="indicator", tupleize_cols=False)


def read_moments(
    means: Any, variances: Any, families: dict[Any, str], n_classes: int
) -> dict[Any, Array]:
    """Return each numeric indicator's means and variances, (2, R, 1)."""
    if not families:
        if np.size(means) * (means is not None) or np.size(variances) * (variances is not None):
            raise ValueError("item_means and item_variances are for numeric indicators only.")
        return {}
    index, is_count = indicator_index(families), np.array(list(families.values())) == "poisson"
    both = np.array([_by_class(means, "item_means", index, n_classes)] * 2)
    if not is_count.all():
        if np.ndim(variances) == 2 and len(variances) == len(index):
            both[1] = _by_class(variances, "item_variances", index, n_classes)
        else:
            both[1][:, ~is_count] = _by_class(
                variances, "item_variances", index[~is_count], n_classes
            )
    bad = np.where(is_count, both[0] < 0, both[1] <= 0).any(axis=0)
    if bad.any():
        raise ValueError(
            f"item_variances must be above 0, and a count's item_means at least 0, unlike those of "
            f"{listed(index[bad])}."
        )
    return {name: both[:, :, j, None] for j, name in enumerate(families)}


def _shaped(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    values = np.asarray(np.nan if values is None else values, dtype=float)
    if values.size != np.prod(shape) or (values.ndim > 1 and values.shape != shape):
        raise ValueError(f"This model needs {what}, of the shape {shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"This model needs {what}, with finite values.")
    return values.reshape(shape)


def read_effects(effects: Effects, n_classes: int, cov_re: Any, shifts: Any, shares: Any) -> Array:
    """Return the effects' columns of beta."""
    if isinstance(effects, GroupClasses):
        shifts = _shaped(shifts, "group_shifts", (effects.size, n_classes)).T
        shares = _shaped(shares, "group_shares", (effects.size,))
        if shifts[:, 0].any() or shares.min() <= 0 or abs(shares.sum() - 1) > 0.021:
            raise ValueError(
                "group_shifts must be 0 for group class 1, and group_shares above 0 with sum 1."
            )
        return effects.of(shifts, shares)
    covariance = _shaped(cov_re, "cov_re", (n_classes - 1, n_classes - 1))
    values, vectors = np.linalg.eigh(np.pad(covariance, (1, 0)))
    if not np.allclose(covariance, covariance.T) or values[0] < -0.01 * values[-1]:
        raise ValueError("cov_re must be symmetric and positive semi-definite.")
    return effects.canonical((vectors * np.sqrt(np.maximum(values, 0)))[:, -effects.size :])[0]


def read_params(params: Any, names: list[str]) -> Array:
    """Return the flat vector. A Series with the model's names may be in any order."""
    if (
        isinstance(params, pd.Series)
        and len(params) == len(names)
        and set(params.index) == set(names)
    ):
        params = params[names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),):
        raise ValueError(
            f"The parameters must be a flat vector of {len(names)} values, not of shape "
            f"{values.shape}. Build it with model.pack_params(coefs, item_probs)."
        )
    if not np.isfinite(values).all():
        raise ValueError("The parameters must be finite.")
    return values
