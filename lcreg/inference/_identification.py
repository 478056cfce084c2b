"""Finding what the data cannot identify, and saying it once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed
from ..data._sample import Sample
from ..engine._estep import class_priors
from ..engine._layout import Array
from ..engine._prior import Prior
from ..engine._separation import feeble_directions
from ..engine._table import distinct
from ._covariance import Covariance, duplicate_classes, probs_jacobian

_MOST_LEVELS = 12  # of a numeric covariate, for its values to be named like levels
_MOST_CELLS = 4


def count_cells(sample: Sample) -> int:
    """Count the possible patterns of answers, exactly."""
    return math.prod(int(size) for size in sample.items.sizes)


def _classes(marked: Any) -> str:
    numbers = [str(r + 1) for r in np.flatnonzero(marked)]
    return f"class {numbers[0]}" if len(numbers) == 1 else "classes " + ", ".join(numbers)


def _flat_coefs(sample: Sample, n_classes: int, covariance: Covariance) -> Array:
    """Mark the coefficients (R - 1, P) that have no error against class 1."""
    p = len(sample.design.names)
    contrast = np.eye(n_classes)[1:] - np.eye(n_classes)[0]
    gradient = contrast[:, None, :, None] * np.eye(p)[None, :, None, :]
    return np.isnan(covariance.coef_errors(gradient))


def _affected(sample: Sample, point: Array, boundary: Array, covariance: Covariance) -> str:
    layout = sample.by_row.layout(len(point))
    probs = point[:, layout.n_columns :]
    lost = np.isnan(covariance.errors(probs_jacobian(layout, probs))).reshape(probs.shape)
    lost &= ~boundary & (probs < 1 - 1e-6)
    coefs = _flat_coefs(sample, len(point), covariance)
    parts = []
    if coefs.any():
        names = [f"class{r + 2}.{sample.design.names[j]}" for r, j in np.argwhere(coefs)]
        parts.append(listed(names))
    if lost.any():
        names = [
            list(sample.categories)[j] for j in np.unique(layout.items.item_of[lost.any(axis=0)])
        ]
        parts.append(f"probabilities of {listed(names)} in {_classes(lost.any(axis=1))}")
    return f" Standard errors are NaN for {' and for '.join(parts)}." if parts else ""


def levels_of(sample: Sample) -> dict[Any, tuple[Array, Any]]:
    """Return the codes and the values of each covariate that has levels, or only a few values."""
    return {
        name: pd.factorize(column)
        for name, column in sample.covariates.items()
        if sample.design.variables[name] or 1 < column.nunique() <= _MOST_LEVELS
    }


def level_label(name: Any, value: Any) -> str:
    """Name a covariate's level."""
    return f"{name} = {f'{value:g}' if isinstance(value, float) else listed([value])}"


def _empty_cells(sample: Sample, ruled_out: Array) -> Iterator[tuple[Any, str]]:
    """Describe each level, or else pair of levels, whose rows all rule out a class (R, n)."""
    levels = levels_of(sample)
    for names in [*combinations(levels, 1), *combinations(levels, 2)]:
        if not ruled_out.any():
            return
        first, cell = distinct([levels[name][0] for name in names])
        whole = np.array([np.bincount(cell, ~own) == 0 for own in ruled_out])
        for k in np.flatnonzero(whole.any(axis=0)):
            rows = cell == k
            values = (levels[name][1][levels[name][0][first[k]]] for name in names)
            label = " and ".join(map(level_label, names, values))
            has_column = (sample.exog[rows].any(axis=0) & ~sample.exog[~rows].any(axis=0)).any()
            reference = "" if has_column or len(names) > 1 else ", the reference level,"
            count = sample.weights.respondents[rows].sum()
            lacking = _classes(whole[:, k])
            yield names, f"the {count:g} rows with {label}{reference} have nobody in {lacking}"
        ruled_out = ruled_out & ~whole[:, cell]


def _separation(sample: Sample, point: Array, covariance: Covariance, prior: Prior) -> str:
    """Describe coefficients that have run off to infinity, if any have."""
    table = sample.by_row
    ruled_out = class_priors(table.covariates, point[:, : table.n_columns]) < (
        1e3 * covariance.tolerance
    )
    # Separation is flat in the coefficients alone; other flat directions move the items too.
    on_items = covariance.null[covariance.cells % covariance.width >= table.n_columns]
    moves_items = np.linalg.matrix_rank(on_items, 1e-2) if on_items.size else 0
    flat = _flat_coefs(sample, len(point), covariance).any(axis=0) & (table.covariates.spans > 0)
    if not (ruled_out.any() and flat.any()) or moves_items == covariance.null.shape[1]:
        return ""
    remedy = "Lower coef_prior" if prior.coef_sd else "Keep them finite with coef_prior=2.5"
    cells = list(islice(_empty_cells(sample, ruled_out[:, table.group]), _MOST_CELLS + 1))
    if not cells:
        return (
            f"Covariate {listed(np.array(sample.design.names)[flat])} separates the classes: some "
            "class has probability 0 for some of its values, so the coefficients are infinite in "
            f"truth. {remedy}, drop it, or fit fewer classes."
        )
    found = "; ".join(text for _, text in cells[:_MOST_CELLS])
    found += "; and more" * (len(cells) > _MOST_CELLS)
    names = listed(dict.fromkeys(name for own, _ in cells for name in own))
    reference = ", choose another reference" * ("reference level" in found)
    return (
        f"Covariate {names} separates the classes: {found}. So the coefficients are infinite in "
        f"truth. {remedy}{reference}, merge rare levels, or fit fewer classes."
    )


def find_problems(
    sample: Sample,
    point: Array,
    boundary: Array,
    empty: Array,
    covariance: Covariance | None,
    prior: Prior,
    stuck: bool = False,
) -> list[str]:
    """Return one message for a fit with unidentified estimates, naming every cause found.

    `stuck` says that a restart of the run-off coefficients has found a higher likelihood.
    """
    table, causes = sample.by_row, []
    size, most = (
        table.layout(len(point)).size,
        (count_cells(sample) - 1) * len(table.covariates.weights),
    )
    if size > most:
        causes.append(
            f"The model is not identified: it has {size} parameters, but the table of answers "
            f"can identify only {most}. Fit fewer classes, or add indicators."
        )
    if empty.any():
        causes.append(
            f"The fit has an empty class ({_classes(empty)}). Fit fewer classes, or try more "
            "starts."
        )
    if (duplicate := duplicate_classes(point[:, table.n_columns :], empty)).any():
        causes.append(
            f"The fit has duplicate classes: {_classes(duplicate)} repeat one another's item "
            "probabilities. Fit fewer classes."
        )
    if covariance is None:
        coefs, varied = point[:, : table.n_columns], len(table.covariates.weights) > 1
        if varied and not causes and feeble_directions(table.covariates, coefs, 1e-9).size:
            causes.append(
                "A covariate separates the classes, so some coefficients are infinite. Refit with "
                "standard errors to have them named."
            )
        return [" ".join(causes)] if causes else []
    if covariance.null.shape[1]:
        if stuck:
            causes.append(
                "Some coefficients have run off toward infinity, but the likelihood is higher with "
                "finite ones, so this is not a maximum. A plain fit() brings them back."
            )
        elif not empty.any() and (found := _separation(sample, point, covariance, prior)):
            causes.append(found)
        elif not causes:
            causes.append(
                "The information matrix is singular or not positive definite: the data do not "
                "identify every parameter at this point. If the fit converged, fit fewer classes "
                "or add indicators."
            )
    return [" ".join(causes) + _affected(sample, point, boundary, covariance)] if causes else []
