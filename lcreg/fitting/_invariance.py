"""Fitting the ladder of invariance, and the tests between its rungs."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from ..common._checks import generator
from ..common._parallel import doing
from ..data._embedding import embedded
from ..data._ladder import Ladder
from ..estimation._maximize import maximize
from ..estimation._options import Options
from ..estimation._search import Start
from ..inference._score_tests import adjusted_pvalue, design_effects
from ._one_step import clusters_for, finish
from ._record import Fit
from ._statistics import identified_params
from ._two_level import check_two_level_options, fit_two_level


def climb(
    ladder: Ladder, n_classes: int, options: Options, cov_kwds: Any, seed: Any
) -> dict[str, Fit]:
    """Fit each rung, also from the one below, so that its llf is no lower."""
    fits: dict[str, Fit] = {}
    below = None
    for rung, sample in ladder.samples.items():
        doing(rung)
        given, rng = list[Start](), generator(seed)
        if below and (start := embedded(below.params, below.sample, sample)):
            given = [("rung below", x) for x in (start, sample.mixture.softened(start, 0.03))]
        if sample.groups is not None:
            check_two_level_options(sample, options, cov_kwds)
            below = fits[rung] = fit_two_level(sample, n_classes, options, rng, given=given)
        else:
            clusters = clusters_for(sample, options.cov_type, cov_kwds)
            found = maximize(sample.penalized(options), options, n_classes, rng, given=given)
            below = fits[rung] = finish(sample, options, clusters, found)
    return fits


def nested_test(small: Fit, large: Fit) -> dict[str, float]:
    """Return the likelihood ratio with its p-value: under a survey design, Rao and Scott's."""
    ratio, df = 2 * (large.llf - small.llf), identified_params(large) - identified_params(small)
    test = {"lr": ratio if ratio < -0.01 else max(ratio, 0.0), "df": df, "pvalue": np.nan}
    if test["lr"] < 0 or df <= 0 or small.options.has_prior:
        return test
    if (design := small.design) is None:
        return test | {"pvalue": float(stats.chi2.sf(test["lr"], df))}
    inside = small.sample.by_row.softened(small.params, 1e-3)  # so that a boundary counts too
    if (there := embedded(inside, small.sample, large.sample)) is None:
        return test
    effects = design_effects(small.sample.by_row, large.sample.by_row, (inside, there), design)
    pvalue = adjusted_pvalue(test["lr"], effects, design.df)
    return test | {"pvalue": pvalue, "design_effect": effects.mean() if len(effects) else np.nan}
