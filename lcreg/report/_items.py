"""The tables of the item probabilities, and their odds ratios between classes."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..common._checks import listed
from ..fitting._items import covariates_given, items_of
from ..fitting._record import Fit
from ._frames import ratio_frame, wald_frame
from ._structure import fixed_items, probs_at_limit
from ._tables import Panel, class_panels, number, with_error


def item_panels(fit: Fit, compact: bool = False) -> Iterator[Panel]:
    """List each answer under its indicator or, if `compact`, a binary one's last beside it."""
    sample, shown = fit.sample, fit.covariance is not None
    at_limit, fixed, stubs, cells = probs_at_limit(fit), fixed_items(fit), [], []
    for c, (j, label) in enumerate(sample.layout.measurement.columns):
        if sample.is_numeric[j]:
            continue
        name, (values, errors) = sample.indicators[j], items_of(fit)[..., c]
        one_row = compact and len(sample.categories[name]) == 2
        if label == sample.categories[name][0]:
            if one_row:
                continue
            stubs.append(str(name))
            cells.append([""] * fit.n_classes)
        edge = [number(x) + "*" + " " * 7 * shown for x in values]
        inside = [
            with_error(x, e, shown) + " " * (not shown) for x, e in zip(values, errors, strict=True)
        ]
        held = [number(x) + (" (fixed)" if shown else " ") for x in values]
        stubs.append(f"{name}: {label}" if one_row else f"  {label}")
        cells.append(np.select([at_limit[:, c], fixed[:, c]], [edge, held], inside).tolist())
    title = "Item probabilities" + " (standard errors)" * shown
    return class_panels(title, stubs, cells, fit.classes) if stubs else iter(())


def item_odds_ratios(fit: Fit, alpha: float, at: Any) -> pd.DataFrame:
    """Compare the odds of each answer, against all others, in each pair of classes."""
    sample, pi = fit.sample, fit.estimates.pi
    if not sample.categories or fit.n_classes == 1:
        raise ValueError("item_odds_ratios needs categorical indicators, and two or more classes.")
    moved = [name for name in sample.structure.affected if name in sample.categories]
    if moved and at is None:
        raise ValueError(
            f"With direct effects on {listed(moved)}, the odds ratios depend on "
            f"{listed(sample.structure.variables)}. Give a value for each in at={{...}}."
        )
    z = np.eye(len(sample.z), 1) if at is None else covariates_given(fit, at)
    family = sample.answers_at(z)
    probs, labels = family.reported(pi), [(sample.indicators[j], x) for j, x in family.columns]
    columns = [  # a binary indicator's first answer would only repeat its last
        c
        for c, (name, label) in enumerate(labels)
        if len(own := sample.categories.get(name, [])) > 2 or [label] == own[1:]
    ]
    pairs = np.array(list(combinations(range(fit.n_classes), 2)))
    column, (other, own) = np.repeat(columns, len(pairs)), np.tile(pairs, (len(columns), 1)).T
    places = own * probs.shape[1] + column, other * probs.shape[1] + column
    extreme = (np.abs(probs - 0.5) > 0.5 - 1e-7).ravel()
    logits = special.logit(np.where(extreme, probs.ravel().round(), probs.ravel()))
    errors = np.full(len(column), np.nan)
    if fit.covariance is not None:
        slopes = 1 / np.where(extreme, 1, (probs * (1 - probs)).ravel())
        of_logits = sparse.csr_matrix(sparse.diags(slopes) @ family.jacobian(pi))
        of_beta = sparse.csr_matrix((len(column), fit.estimates.beta.size))
        contrasts = sparse.hstack([of_beta, of_logits[places[0]] - of_logits[places[1]]], "csr")
        errors = fit.covariance.errors(contrasts)
    errors[extreme[places[0]] | extreme[places[1]]] = np.nan
    index = pd.MultiIndex.from_arrays(
        [*zip(*(labels[c] for c in column), strict=True), fit.classes[own], fit.classes[other]],
        names=["indicator", "category", "class", "other"],
    )
    with np.errstate(invalid="ignore"):  # both at the same limit
        logs = logits[places[0]] - logits[places[1]]
    return ratio_frame(wald_frame(logs, errors, index, alpha, fit.df))
