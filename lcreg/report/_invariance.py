"""What the summary of a ladder of invariance says."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..estimation._labelling import is_unmatched
from ..fitting._record import Fit
from ..fitting._spare_class import has_spare_class
from ._notes import replication, sample_notes
from ._tables import Panel, Summary, class_panels, count, number

_SMALL_GROUP = 100
_ASKS = {
    ("pooled", "shares"): "Equal class shares",
    ("shares", "uniform"): "No uniform shifts",
    ("uniform", "free"): "No other differences",
    ("shares", "free"): "Equal item parameters",
}


def _notes(
    table: pd.DataFrame, fits: dict[str, Fit], name: Any, anchor: Any, smallest: float
) -> Iterator[str]:
    free = fits["free"]
    yield (
        f"pooled: {name} plays no part. shares: it enters membership. uniform: it also shifts each "
        f"indicator but the anchor {anchor}, alike in all classes. free: each group has its own "
        "item parameters. * marks the best (lowest) value of each criterion."
    )
    if free.options.has_prior:
        yield "The p-values are withheld: a fit with a prior does not maximize the likelihood."
    elif design := free.design:
        yield (
            "Under the survey design the likelihood ratios are not chi-square. The p-values are "
            "Rao and Scott's, from the design effects of the tested parameters"
            + f", with F on the design's {design.df:g} degrees of freedom" * (design.df < np.inf)
            + ". Of the criteria, only DBIC allows for the design."
        )
    if free.boundary.any() or (free.covariance is not None and free.covariance.vanished.size):
        yield "Some probabilities of the free model are 0 or 1, so its tests are only approximate."
    if free.sample.known is None and is_unmatched(free.sample.mixture, free.estimates.pi):
        yield (
            "The shares here, item_probs() and the plot have each group's classes matched, so in "
            "some group their numbers differ from those of results['free']."
        )
    if (table["df"] < table["k_params"].diff()).any():
        yield "The df leave out what cannot be identified, such as an item that a group lacks."
    if smallest < _SMALL_GROUP:
        yield (
            f"The smallest group has {count(smallest)} rows. With so few, the tests of the free "
            "model can reject too often. Merge small groups."
        )
    if has_spare_class(fits["shares"]):
        yield (
            "A model with one class fewer has a lower BIC. A spare class follows chance "
            "differences between the groups, so these tests reject far too often. Check with "
            "compare_classes."
        )
    yield from sample_notes(free.sample)
    for below, rung in pairwise(fits):
        if table["lr"][rung] < 0:
            yield f"{rung} has a lower likelihood than {below}, so it is not at its maximum. Refit."
    for rung, fit in fits.items():
        own = [*fit.iteration_problems(), *fit.problems, *(fit.cautions if fit is free else ())]
        hits, _, other_hits, *_ = replication(fit)
        if fit.n_classes > 1 and hits + other_hits <= 1:
            own.append("The best value was reached only once. Check it with another rng.")
        yield from (f"In {rung}: {x}" for x in own)


def summarize_ladder(
    table: pd.DataFrame,
    invariance: pd.Series,
    fits: dict[str, Fit],
    shares: pd.DataFrame,
    anchor: Any,
    smallest: float,
) -> Summary:
    designed, name = fits["free"].design is not None, shares.index.name
    shown = ["aic", "bic", "sabic", "dbic" if designed else "caic"]
    best = {x: table[x].idxmin() for x in (["dbic"] if designed else shown)}
    models = [
        [rung, count(row["k_params"]), number(row["llf"])]
        + [number(row[x], 2) + ("*" if best.get(x) == rung else " ") for x in shown]
        for rung, row in table.iterrows()
    ]
    tests = [
        [asks, f"{large} vs {small}", number(row["lr"]), count(row["df"])]
        + [number(row.get("design_effect", np.nan), 2)] * designed
        + [number(row["pvalue"])]
        for ((small, large), asks), row in zip(
            _ASKS.items(), [*(x for _, x in table[1:].iterrows()), invariance], strict=True
        )
    ]
    rows = count(table["nobs"].max())
    title = f"Invariance across {name}: {shares.shape[1]} classes, {rows} rows"
    cells = [list(map(number, row)) for row in shares.to_numpy()]
    panels = [
        Panel(title, ["Model", "Params", "Log-Lik.", *(f"{x.upper()} " for x in shown)], models),
        Panel(
            "Likelihood-ratio tests",
            ["Hypothesis", "Models", "LR", "df", *["Deff"] * designed, "P"],
            tests,
            (0, 1),
        ),
        *class_panels(
            "Class shares in the free model", list(map(str, shares.index)), cells, shares.columns
        ),
    ]
    return Summary(panels, _notes(table, fits, name, anchor, smallest))
