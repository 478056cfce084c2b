"""The four nested models that test whether the classes mean the same in several groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, distinct
from ..common._checks import listed
from ._covariates import check_levels, level_column, present
from ._declaring import indicator_named
from ._direct import CLASS
from ._frames import find_header
from ._labels import Coded, code, warn_of_twins
from ._rebuilding import (
    covariate_frame,
    direct_effect,
    membership_terms,
    quoted,
    with_terms,
    without,
)
from ._sample import Sample

RUNGS = ("pooled", "shares", "uniform", "free")
_MAX_GROUPS = 50


def _read_group(sample: Sample, group: Any) -> tuple[Any, Coded]:
    """Return the group's name, and its codes in the rows used."""
    own, frame = covariate_frame(sample), sample.rows.frame
    if isinstance(group, str) and group in own:
        name, column = group, own[group]
    else:
        column = sample.rows.align(group, "group")
        name = "group" if column.name is None else column.name
        if name == CLASS or (
            name in own and (pd.factorize(own[name])[0] != pd.factorize(column)[0]).any()
        ):
            name = f"{name}_group"
    if name in [x if frame is None else find_header(frame, x) for x in sample.categories]:
        raise ValueError(f"The group {name!r} is an indicator of the model. Leave it out there.")
    what = f"Group {name!r}"
    coded = code(sample.missing_values.blank(column, name, what), what).where(slice(None))
    if not 0 < len(coded.labels) <= _MAX_GROUPS:
        raise ValueError(
            f"{what} has {len(coded.labels):,} levels, but compare_groups takes 2 to "
            f"{_MAX_GROUPS}. Merge or bin them; for many groups, see MultilevelLCRegression."
        )
    check_levels(name, coded, True, "Group")
    if sample.missing == "raise" and not present(coded).all():
        raise ValueError(
            f"There are missing values in {name!r}, and missing='raise'. Drop those rows."
        )
    sample.missing_values.warn_of_others(name, what, coded)
    warn_of_twins(coded, what)
    return name, coded


def _require_no_direct_effect(sample: Sample, name: Any, group: Coded) -> None:
    dummies = np.eye(len(group.labels))[group.codes]
    for effect in sample.structure.effects:
        both = np.hstack([dummies, effect.whitened(effect.exog).T])
        if name in effect.design.variables or np.linalg.matrix_rank(both, 1e-6) < both.shape[1]:
            raise ValueError(
                f"The group {name!r} is a direct effect of the model, or follows from its "
                f"{effect.formula!r}. Leave that out: the ladder adds it."
            )


def _memberships(sample: Sample, name: Any, group: Coded) -> tuple[Sample, Sample, str]:
    """Return the sample without the group in its membership and with it, and the group's term."""
    terms, term, more = membership_terms(sample), quoted(name), {}
    if name not in sample.design.variables:
        more = {name: level_column(group.codes, group.labels)}
    elif sample.design.variables[name] is None:
        term = f"C({term})"
    keys = {x: pd.factorize(column)[0] for x, column in sample.covariates.items()}
    implied = {
        x for x, own in keys.items() if len(distinct([own, group.codes])[0]) == len(group.labels)
    }
    terms = {x: own for x, own in terms.items() if not own or not own <= implied}
    kept = [x for x, own in terms.items() if name not in own]
    pooled = with_terms(sample, [] if kept == ["0"] else kept, {})
    return (
        pooled,
        with_terms(sample, [*kept, term, *(x for x in terms if x not in kept)], more),
        term,
    )


@dataclass(frozen=True)
class Ladder:
    """A sample for each rung, all on the rows whose `group` is known."""

    name: Any
    group: Coded
    asked: Array  # (groups, J): whether a group has any answer to an indicator
    anchor: Any
    samples: dict[str, Sample]

    @classmethod
    def of(cls, sample: Sample, given: Any, anchor: Any) -> Ladder:
        name, group = _read_group(sample, given)
        sample, group = without(sample, ~present(group), name), group.where(present(group))
        _require_no_direct_effect(sample, name, group)
        asked = np.array(
            [(sample.codes[:, group.codes == g] >= 0).any(axis=1) for g in range(len(group.labels))]
        )
        counts = dict(
            zip(sample.categories, asked.sum(axis=0) * (sample.items.sizes > 1), strict=True)
        )
        items, common = ([x for x, n in counts.items() if n >= least] for least in (2, len(asked)))
        if anchor is not None:
            anchor = indicator_named(anchor, list(sample.categories), "anchor")
        if len(items) < 2 or not common or anchor not in (None, *common):
            raise ValueError(
                f"The groups of {name!r} must share two indicators that vary, and all must have "
                f"answers to the anchor. These all have: {listed(common, 12) or 'none'}."
            )
        anchor = common[0] if anchor is None else anchor
        pooled, shares, term = _memberships(sample, name, group)
        shift = direct_effect(shares, term, [x for x in items if x != anchor], {})
        sharing, structure = ["each"] * len(shift.sharing), shares.structure
        whole = replace(
            shift, indicators=items, formula=f"{CLASS}:{term}", sharing=sharing, whole=True
        )
        larger = [
            replace(shares, structure=replace(structure, effects=[*structure.effects, x]))
            for x in (shift, whole)
        ]
        return cls(
            name, group, asked, anchor, dict(zip(RUNGS, [pooled, shares, *larger], strict=True))
        )
