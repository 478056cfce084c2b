"""The groups of a multilevel model, and the kind of effect that they have."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import MAX_CLASSES, listed, one_of, warn, whole_number
from ..membership.groups._classes import GroupClasses
from ..membership.groups._effects import Effects
from ..membership.groups._gaussian import MAX_FULL_CLASSES, Gaussian
from ._frames import Rows, find_header
from ._labels import Coded, code, key_of, warn_of_twins
from ._missing_codes import MissingValues


@dataclass(frozen=True)
class Groups:
    """Each row's position (n,) among the `labels`. Either `re_cov` or `n_group_classes` is set."""

    name: Any
    is_column: bool  # of the data, by which new rows can be read
    labels: list[Any]
    codes: Array
    re_cov: str | None = None
    n_group_classes: int | None = None
    n_classes: int = 1

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name=self.name, tupleize_cols=False)

    @property
    def effects(self) -> Effects:
        """The model of the effects. With one class there is nothing for them to shift."""
        if self.n_group_classes:
            return GroupClasses(self.n_group_classes if self.n_classes > 1 else 1)
        return Gaussian(max(self.n_classes - 1, 1) if self.re_cov == "full" else 1)

    def with_effects(self, re_cov: Any, n_group_classes: Any, has_constant: bool) -> Groups:
        """Check the user's choice of effects."""
        one_of("re_cov", re_cov, ("factor", "full"))
        if n_group_classes is None:
            return replace(self, re_cov=re_cov)
        if re_cov != "factor":
            raise ValueError(
                "n_group_classes takes the place of Gaussian effects. Give it or re_cov, not both."
            )
        count = whole_number("n_group_classes", n_group_classes, 1)
        if count > (most := min(len(self), MAX_CLASSES)):
            raise ValueError(
                f"n_group_classes is {count}, above the limit of {most} for {len(self)} groups. "
                "Fit fewer."
            )
        if not has_constant:
            raise ValueError(
                "Each class of groups has its own intercepts, so the design needs a constant. Keep "
                "the formula's intercept, or add one to exog."
            )
        return replace(self, n_group_classes=count)

    def for_classes(self, n_classes: int) -> Groups:
        if self.re_cov == "full" and n_classes > MAX_FULL_CLASSES:
            raise ValueError(
                f"re_cov='full' allows up to {MAX_FULL_CLASSES} classes, not {n_classes}: each "
                "adds a dimension to the integral. Use re_cov='factor', or n_group_classes."
            )
        return replace(self, n_classes=n_classes)

    def column_of(self, frames: list[pd.DataFrame], given: Any) -> pd.Series | None:
        """Return new rows' groups: as given, or from the first frame with the model's column."""
        if given is not None:
            return Rows.of(frames[0]).align(given, "groups")
        found = (x[y] for x in frames if (y := find_header(x, self.name)) is not None)
        column = next(found, None)
        if column is not None and self.is_column:
            return column
        if column is not None or self.name in frames[0].index.names:
            warn(
                f"The rows have {self.name!r}, but it is not read as their groups: only a column "
                "is, and only if the model's own groups were that column. Pass groups= to use it."
            )
        return None

    def positions(self, column: pd.Series, missing_values: MissingValues) -> Array:
        """Return new rows' positions among the labels; -1 if the group is new or missing."""
        coded = _coded(column, self.name, missing_values).where(slice(None))
        seen = {key_of(label): j for j, label in enumerate(self.labels)}
        bare = {str(label).casefold().lstrip("0") for label in self.labels}
        new = (x for x in coded.labels if key_of(x) not in seen)
        if alike := [x for x in new if str(x).casefold().lstrip("0") in bare]:
            warn(
                f"The groups {listed(alike, 3)} count as new, though they differ from the fit's "
                "only in leading zeros or letter case. If they are the same, write them as "
                f"the fit does: {listed(self.labels, 3)}."
            )
        return np.array([*(seen.get(key_of(x), -1) for x in coded.labels), -1])[coded.codes]


def _coded(column: pd.Series, name: Any, missing_values: MissingValues) -> Coded:
    """Read only the codes listed for this very column, since a group may well be number 99."""
    what = f"groups ({name!r})"
    return code(replace(missing_values, everywhere=[]).blank(column, name, what), what)


def read_groups(rows: Rows, given: Any, missing_values: MissingValues) -> tuple[Groups, Coded]:
    """Read a column name, a Series or an array. Return groups without rows yet, and the values."""
    column = rows.align(given, "groups")
    name = "group" if column.name is None else column.name
    groups = Groups(name, rows.is_column(given, column), [], np.zeros(0))
    return groups, _coded(column, name, missing_values)


def checked_groups(
    groups: Groups, coded: Coded, index: pd.Index, respondents: Array, missing_values: MissingValues
) -> Groups:
    """Check the groups of the rows used."""
    what = f"groups ({groups.name!r})"
    if (gaps := coded.codes < 0).any():
        raise ValueError(
            f"{what} is missing in {gaps.sum()} rows, first at {listed(index[gaps], 3)}. Fill it "
            "in, drop these rows, or pass missing='drop'."
        )
    if len(coded.labels) == 1:
        raise ValueError(
            f"{what} has a single group, {listed(coded.labels)}, so nothing varies between groups. "
            "Use LCRegression."
        )
    if np.bincount(coded.codes, respondents).max() <= 1:
        raise ValueError(
            f"In {what} every group has one row, so a group's effect cannot be told from its "
            "row's class. Name a coarser column, or use LCRegression."
        )
    warn_of_twins(coded, what)
    codes = {key_of(x) for x in missing_values.everywhere}
    if doubtful := [x for x in coded.labels if key_of(x) in codes]:
        warn(
            f"{what} has {listed(doubtful)}, which is kept as a group although missing_values "
            f"lists it. Give missing_values as a dict by column to say whether it is missing."
        )
    return replace(groups, labels=coded.labels, codes=coded.codes.astype(np.intp))
