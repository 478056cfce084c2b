"""Finding what the data cannot identify, and saying it once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import listed
from ..data._sample import Sample
from ..engine._derivatives import Slope
from ..engine._estep import class_priors
from ..engine._layout import Array
from ._covariance import EMPTY_CLASS, Covariance, probs_jacobian

_SAME_PROFILE = 2e-3


def count_cells(sample: Sample) -> int:
    """Count the possible patterns of answers, exactly."""
    return math.prod(int(size) for size in sample.items.sizes)


def empty_classes(slope: Slope) -> Array:
    """Mark the classes with next to no members."""
    return slope.answered.max(axis=1) < EMPTY_CLASS


def duplicate_classes(probs: Array, empty: Array) -> Array:
    """Mark the classes that have the same item probabilities as another."""
    same = np.array([np.abs(probs - own).max(axis=1) < _SAME_PROFILE for own in probs])
    return (same & ~empty).sum(axis=1) * ~empty > 1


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


def _separating(sample: Sample, point: Array, covariance: Covariance) -> list[str]:
    """Name the design columns whose coefficients have run off to infinity."""
    table = sample.by_row
    prior = class_priors(table.covariates, point[:, : table.n_columns])
    # Separation is flat in the coefficients alone; other flat directions move the items too.
    on_items = covariance.null[covariance.cells % covariance.width >= table.n_columns]
    moves_items = np.linalg.matrix_rank(on_items, 1e-2) if on_items.size else 0
    if prior.min() > 1e3 * covariance.tolerance or moves_items == covariance.null.shape[1]:
        return []
    flat = _flat_coefs(sample, len(point), covariance).any(axis=0)
    return [
        sample.design.names[j] for j in np.flatnonzero(flat & (np.ptp(sample.exog, axis=0) > 0))
    ]


def find_problems(
    sample: Sample,
    point: Array,
    boundary: Array,
    empty: Array,
    duplicate: Array,
    covariance: Covariance | None,
) -> list[str]:
    """Return one message for a fit with unidentified estimates, naming every cause found."""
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
            f"The fit has an empty class ({_classes(empty)}). Fit fewer classes, or use the "
            "default search."
        )
    if duplicate.any():
        causes.append(
            f"The fit has duplicate classes: {_classes(duplicate)} repeat one another's item "
            "probabilities. Fit fewer classes."
        )
    if covariance is None:
        return [" ".join(causes)] if causes else []
    if covariance.null.shape[1]:
        if not empty.any() and (names := _separating(sample, point, covariance)):
            causes.append(
                f"Covariate {listed(names)} separates the classes: some class has probability 0 "
                "for some of its values, so the coefficients are infinite in truth. Merge its "
                "levels, drop it, or fit fewer classes."
            )
        elif not causes:
            causes.append(
                "The information matrix is singular or not positive definite: the data do not "
                "identify every parameter at this point. If the fit converged, fit fewer classes "
                "or add indicators."
            )
    return [" ".join(causes) + _affected(sample, point, boundary, covariance)] if causes else []
