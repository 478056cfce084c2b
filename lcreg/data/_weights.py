"""Weights, clusters and strata."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed, one_of, warn
from ._covariates import as_numbers
from ._frames import Rows
from ._labels import Coded, code
from ._missing_codes import MissingValues


@dataclass(frozen=True)
class Weights:
    """The weights as given. `kind` is "none", "freq" or "sample"."""

    kind: str
    raw: Array

    @cached_property
    def scaled(self) -> Array:
        """The weights of the likelihood: sampling weights sum to the number of rows."""
        return self.raw / self.raw.mean() if self.kind == "sample" and len(self.raw) else self.raw

    @property
    def whole(self) -> bool:
        """Whether every weight is a whole number."""
        return bool((self.raw % 1 == 0).all())

    @property
    def respondents(self) -> Array:
        """How many independent respondents each row stands for."""
        return self.raw if self.kind == "freq" else np.ones(len(self.raw))

    def require_whole(self, what: str) -> None:
        """Refuse to draw fractions of a respondent."""
        if self.kind == "freq" and not self.whole:
            raise ValueError(
                f"{what} needs freq_weights that are whole numbers. Pass survey weights as "
                "sample_weights."
            )
        if self.kind == "freq" and self.raw.sum() > 2**53:
            raise ValueError(
                f"{what} cannot count {self.raw.sum():.3g} respondents: the limit on the sum of "
                "freq_weights is 9e15."
            )


def _described(argument: str, values: Any) -> str:
    name = values if isinstance(values, str) else getattr(values, "name", None)
    return argument if name is None else f"{argument} ({name!r})"


def read_weights(
    rows: Rows, freq_weights: Any, sample_weights: Any, missing_values: MissingValues
) -> Weights:
    """Read and check whichever weights are given. A declared code becomes NaN."""
    if freq_weights is None and sample_weights is None:
        return Weights("none", np.ones(len(rows.index)))
    if freq_weights is not None and sample_weights is not None:
        raise ValueError(
            "Give freq_weights or sample_weights, not both. To combine them, repeat the rows."
        )
    kind, given = ("freq", freq_weights) if sample_weights is None else ("sample", sample_weights)
    what = _described(f"{kind}_weights", given)
    column = rows.align(given, f"{kind}_weights")
    name = f"{kind}_weights" if column.name is None else column.name
    blanked = missing_values.blank(column, name, what)
    raw = as_numbers(blanked, what).copy()
    declared = (blanked.isna() & column.notna()).to_numpy()
    for fault, bad in (
        ("missing", np.isnan(raw) & ~declared),
        ("infinite", np.isinf(raw)),
        ("negative", raw < 0),
    ):
        if bad.any():
            raise ValueError(
                f"{what} is {fault} in {bad.sum()} rows, first at {listed(rows.index[bad], 3)}. "
                "Correct these weights, or set them to 0 to leave the rows out."
                + f" If {listed(np.unique(raw[bad]), 3)} means missing, list it in missing_values."
                * (fault == "negative")
            )
    # Any small number may be a count, and a few strata make a few sampling weights.
    if raw[~declared].max(initial=0) >= (999 if kind == "freq" else 99):
        missing_values.warn_of_others(name, what, raw)
    if kind == "freq" and (raw[~declared] % 1).any():
        warn(
            f"{what} has fractions, yet is read as counts of respondents. If these are survey "
            "weights, pass them as sample_weights, or the standard errors will be wrong."
        )
    return Weights(kind, raw)


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster (n,), and each cluster's stratum, both numbered from 0."""

    cluster: Array
    stratum: Array


def read_design_columns(rows: Rows, cov_kwds: Any) -> dict[str, Coded]:
    """Read the "groups" and, if given, the "strata" of the rows used."""
    for key in cov_kwds if isinstance(cov_kwds, Mapping) else ():
        one_of("A key of cov_kwds", key, ("groups", "strata"))
    if not isinstance(cov_kwds, Mapping) or cov_kwds.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': column name or array}.")
    columns = {}
    for key in ("groups", "strata"):
        if cov_kwds.get(key) is not None:
            what = _described(key, cov_kwds[key])
            columns[key] = code(rows.align(cov_kwds[key], key), what).where(slice(None))
            if gaps := (columns[key].codes < 0).sum():
                raise ValueError(
                    f"{what} is missing in {gaps} rows. Fill it in, or drop these rows."
                )
    return columns


def read_clusters(rows: Rows, cov_kwds: Any) -> Clusters:
    """Read the clusters. The same label in two strata names two clusters."""
    columns = read_design_columns(rows, cov_kwds)
    groups, strata = columns["groups"], columns.get("strata")
    key = groups.codes.astype(np.int64)
    if strata is not None:
        key += len(groups.labels) * strata.codes.astype(np.int64)
    keys, cluster = np.unique(key, return_inverse=True)
    stratum = keys // len(groups.labels)
    lonely = np.bincount(stratum) < 2
    if strata is None and lonely.any():
        raise ValueError("groups has a single cluster; a variance needs at least two.")
    if strata is not None and lonely.any():
        raise ValueError(
            f"Stratum {listed(pd.Series(strata.labels)[lonely])} has a single cluster among the "
            "rows used, so its variance is unknown. Merge it with a similar stratum."
        )
    return Clusters(cluster, stratum)
