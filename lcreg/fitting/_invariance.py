"""The ladder of measurement invariance: four nested models, and the tests between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..common._checks import generator, listed
from ..common._parallel import doing
from ..data._covariates import check_levels, level_column, present
from ..data._direct import CLASS
from ..data._embedding import embedded
from ..data._frames import find_header, header_key
from ..data._labels import Coded, code, warn_of_twins
from ..data._rebuilding import (
    covariate_frame,
    direct_effect,
    membership_terms,
    quoted,
    with_terms,
    without,
)
from ..data._sample import Sample
from ..estimation._maximize import maximize
from ..estimation._options import Options
from ..inference._score_tests import adjusted_pvalue, design_effects
from ._one_step import clusters_for, finish
from ._record import Fit
from ._two_level import check_two_level_options, fit_two_level

RUNGS = ("pooled", "shares", "uniform", "free")
MAX_GROUPS = 50


def _read_group(sample: Sample, group: Any) -> tuple[Any, Coded]:
    """Return the group's name, and its codes in the rows used."""
    own = covariate_frame(sample)
    if isinstance(group, str) and (header := find_header(own, group)) is not None:
        name, column = header, own[header]
    else:
        column = sample.rows.align(group, "group")
        name = "group" if column.name is None else column.name
        if name in own and not isinstance(group, str):
            same = pd.factorize(own[name])[0] == pd.factorize(column)[0]
            name, column = (name, own[name]) if same.all() else (f"{name}_group", column)
    for role, names in (
        ("an indicator", sample.categories),
        ("a direct effect", sample.structure.variables),
    ):
        if any(header_key(x) == header_key(name) for x in names):
            raise ValueError(f"The group {name!r} is {role} of the model. Leave it out there.")
    what = f"Group {name!r}"
    coded = code(sample.missing_values.blank(column, name, what), what).where(slice(None))
    if not 0 < len(coded.labels) <= MAX_GROUPS:
        raise ValueError(
            f"{what} has {len(coded.labels):,} levels, but compare_groups takes 2 to {MAX_GROUPS}. "
            "Merge or bin them; for many groups, see MultilevelLCRegression."
        )
    check_levels(name, coded, True, "Group")
    sample.missing_values.warn_of_others(name, what, coded)
    warn_of_twins(coded, what)
    return name, coded


@dataclass(frozen=True)
class Ladder:
    """A sample for each rung, all on the rows whose `group` is known."""

    name: Any
    group: Coded
    anchor: Any
    samples: dict[str, Sample]

    @classmethod
    def of(cls, sample: Sample, group: Any, anchor: Any) -> Ladder:
        name, coded = _read_group(sample, group)
        if sample.missing == "raise" and not present(coded).all():
            raise ValueError(
                f"There are missing values in {name!r}, and missing='raise'. Drop those rows."
            )
        sample, coded = (
            without(sample, ~present(coded), "missing group"),
            coded.where(present(coded)),
        )
        items = [x for x, labels in sample.categories.items() if len(labels) > 1]
        anchor = items[0] if anchor is None else anchor
        if anchor not in items or len(items) < 2:
            raise ValueError(
                "anchor must be one of two or more indicators that vary, here "
                f"{listed(items, 12)}, not {anchor!r}."
            )
        terms, term, more = membership_terms(sample), quoted(name), {}
        if name not in sample.design.variables:
            more = {name: level_column(coded.codes, coded.labels)}
        elif sample.design.variables[name] is None:
            term = f"C({term})"
        kept = [x for x, columns in terms.items() if name not in columns]
        crossed = [x for x, columns in terms.items() if name in columns and len(columns) > 1]
        pooled = with_terms(sample, kept if kept != ["0"] else [], {})
        shares = with_terms(sample, [*kept, term, *crossed], more)
        effect = direct_effect(shares, term, [x for x in items if x != anchor], {})
        whole = replace(
            effect,
            indicators=items,
            formula=f"{CLASS}:{term}",
            sharing=["each"] * len(effect.sharing),
            whole=True,
        )
        structure = shares.structure
        larger = [
            replace(shares, structure=replace(structure, effects=[*structure.effects, x]))
            for x in (effect, whole)
        ]
        return cls(name, coded, anchor, dict(zip(RUNGS, [pooled, shares, *larger], strict=True)))

    def climb(self, n_classes: int, options: Options, cov_kwds: Any, seed: Any) -> dict[str, Fit]:
        """Fit each rung, also from the one below, so that its llf is no lower."""
        fits: dict[str, Fit] = {}
        for rung, sample in self.samples.items():
            doing(rung)
            given, rng = [], generator(seed)
            if fits and (
                start := embedded((last := [*fits.values()][-1]).params, last.sample, sample)
            ):
                given = [("rung below", x) for x in (start, sample.mixture.softened(start, 0.03))]
            if sample.groups is not None:
                check_two_level_options(sample, options, cov_kwds)
                fits[rung] = fit_two_level(sample, n_classes, options, rng, given=given)
                continue
            clusters = clusters_for(sample, options.cov_type, cov_kwds)
            found = maximize(sample.penalized(options), options, n_classes, rng, given=given)
            fits[rung] = finish(sample, options, clusters, found)
        return fits


def nested_test(small: Fit, large: Fit) -> dict[str, float]:
    """Return the likelihood ratio with its p-value: under a survey design, Rao and Scott's."""
    ratio, df = 2 * (large.llf - small.llf), large.k_params - small.k_params
    test = {"lr": ratio if ratio < -0.01 else max(ratio, 0.0), "df": df, "pvalue": np.nan}
    if test["lr"] < 0 or not df or small.options.has_prior:
        return test
    if (design := small.design) is None:
        return test | {"pvalue": float(stats.chi2.sf(test["lr"], df))}
    inside = small.sample.by_row.softened(small.params, 1e-3)  # so that a boundary counts too
    if (there := embedded(inside, small.sample, large.sample)) is None:
        return test
    effects = design_effects(small.sample.by_row, large.sample.by_row, (inside, there), design)
    pvalue = adjusted_pvalue(test["lr"], effects, design.df)
    return test | {"pvalue": pvalue, "design_effect": effects.mean() if len(effects) else np.nan}
