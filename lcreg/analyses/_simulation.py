"""Labelled frames of drawn answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, softmax
from ..common._checks import listed, require_drawable, whole_number
from ..data._class_names import class_column
from ..data._frames import find_header
from ..data._labels import code, numbers_among
from ..data._rebuilding import covariate_frame
from ..estimation._mixture import draw_classes
from ..fitting._record import Fit
from ..measurement._family import Family, as_codes, blanked
from ._prediction import read_design

TRUE_CLASS = "true_class"


def _labelled(codes: Array, labels: list[Any], ordered: bool) -> Any:
    """Return plain values, or a Categorical where sorting would lose the labels' order."""
    values = pd.Series(labels)
    if code(values, "").labels != labels or (ordered and len(numbers_among(labels)) < len(labels)):
        return pd.Categorical.from_codes(codes, pd.Index(labels, tupleize_cols=False), ordered)
    return values.reindex(codes).to_numpy()


def _numbers(values: Array, is_count: bool) -> Array:
    return values.astype(np.int64) if is_count and not np.isnan(values).any() else values


def simulated_frame(
    categories: dict[Any, list[Any]],
    families: Mapping[Any, str],
    nu: Array,
    family: Family,
    pi: Array,
    covariates: pd.DataFrame,
    rng: np.random.Generator,
    missing: Array | None = None,
) -> pd.DataFrame:
    """Draw a row for each row of nu, and blank the answers (J, n) that `missing` marks."""
    names = family.indicators
    if clash := [
        x for x in [*names, TRUE_CLASS] if x in covariates or [*names, TRUE_CLASS].count(x) > 1
    ]:
        raise ValueError(
            f"The simulated frame would have two columns named {listed(dict.fromkeys(clash))}. "
            "Rename one."
        )
    classes = draw_classes(nu, rng)
    codes = family.draw(pi, classes, rng, np.arange(len(classes)))
    columns = {}
    for name, own in zip(names, codes if missing is None else blanked(codes, missing), strict=True):
        if name in categories:
            columns[name] = _labelled(as_codes(own), categories[name], name in families)
        else:
            columns[name] = _numbers(own, families[name] == "poisson")
    columns.update({name: column.array for name, column in covariates.items()})
    return pd.DataFrame({**columns, TRUE_CLASS: classes + 1}, covariates.index)


def _draw_groups(
    fit: Fit, labels: pd.Series, rng: np.random.Generator
) -> tuple[Array, dict[Any, Any]]:
    """Draw a new effect for each group. Return the rows' offsets, and columns that say so."""
    groups, logit, coded = fit.sample.groups, fit.sample.grouped_logit, code(labels, "groups")
    assert groups is not None
    if (coded.codes < 0).any():
        raise ValueError(f"exog has rows whose {groups.name!r} is missing. Drop them.")
    own = logit.own(fit.estimates.beta)
    z = logit.effects.draw(own, len(coded.labels), rng)[coded.codes]
    taken = not groups.is_column and groups.name in (
        *fit.sample.design.variables,
        *fit.sample.structure.variables,
        *fit.sample.indicators,
    )
    offsets = z @ own[:, : logit.effects.size].T
    columns = {"true_group" if taken else groups.name: labels.array}
    if groups.n_group_classes:
        return offsets, columns | {"true_group_class": z.argmax(axis=1) + 1}
    return offsets, columns | {f"true_effect_{r + 1}": offsets[:, r] for r in range(1, len(own))}


def simulate_fit(
    fit: Fit,
    nobs: int | None,
    exog: Any,
    keep_missing: bool,
    rng: np.random.Generator,
    new_groups: Any = None,
) -> pd.DataFrame:
    """Draw from a fit: for its own rows, for `nobs` of them at random, or for new covariates."""
    sample, groups = fit.sample, fit.sample.groups
    unknown: Any = bool(sample.indicators)  # new rows' classes are hidden, if answers show them
    missing, columns = None, len(sample.indicators) + sample.exog.shape[1] + fit.n_classes
    if exog is None and new_groups is not None:
        raise ValueError("groups says where the rows of exog belong. Leave it out, or give exog.")
    if exog is None:
        count = sample.nobs if nobs is None else whole_number("nobs", nobs, 1)
        require_drawable("simulate", count, columns, "Pass a smaller nobs.")
    if exog is not None:
        if nobs is not None or keep_missing:
            raise ValueError("exog sets the rows: leave out nobs and keep_missing.")
        frame, design, complete = read_design(sample, exog)
        z, has_z = sample.read_direct([frame])
        if not (complete := complete & has_z).all():
            raise ValueError(
                f"exog has {(~complete).sum()} rows with a missing covariate. Drop them."
            )
        used = dict.fromkeys([*sample.design.variables, *sample.structure.variables])
        covariates = frame[[find_header(frame, name) for name in used]]
        labels = groups and groups.column_of([frame], new_groups)
        if groups and labels is None:
            raise ValueError("exog lacks the model's column of groups. Pass them as groups=.")
    elif nobs is not None and not (
        sample.design.variables
        or sample.structure.effects
        or keep_missing
        or sample.known
        or groups
    ):
        covariates = pd.DataFrame(index=range(nobs))
        design, z = np.ones((nobs, 1)), np.ones((1, nobs))
    else:
        sample.require_data()
        weights = sample.weights
        if nobs is None:
            weights.require_whole("Simulating the fit's own rows")
            rows = np.repeat(np.arange(len(weights.raw)), weights.respondents.astype(int))
        else:
            rows = rng.choice(len(weights.raw), nobs, p=weights.raw / weights.raw.sum())
        own_rows = nobs is None and weights.kind != "freq"
        index = sample.rows.index if own_rows else pd.RangeIndex(len(rows))
        covariates = covariate_frame(sample).iloc[rows].set_axis(index)
        design, z = sample.exog[rows], sample.z[:, rows]
        missing = ~sample.answered[:, rows] if keep_missing else None
        labels = groups and groups.index[groups.codes[rows]]
        unknown = sample.known is None or sample.known.classes[rows] < 0
    logits = design @ fit.coefs.T
    if groups:
        offsets, columns_of_groups = _draw_groups(fit, pd.Series(labels), rng)
        logits, covariates = logits + offsets, covariates.copy()
        for name, column in columns_of_groups.items():
            covariates[name] = column
    nu = softmax(logits, axis=1)
    kinds, family = (sample.categories, sample.structure.families), sample.answers_at(z)
    drawn = simulated_frame(*kinds, nu, family, fit.estimates.pi, covariates, rng, missing)
    classes = drawn[TRUE_CLASS].to_numpy() - 1
    drawn[TRUE_CLASS] = class_column(fit.classes, classes)
    if sample.known is not None and sample.known.name is not None:
        values = sample.known.values(fit.n_classes)[classes].astype(int)
        is_truth = sample.known.name == TRUE_CLASS  # which then has the column's coding
        drawn[sample.known.name] = values if is_truth else np.where(unknown, np.nan, values)
    return drawn
