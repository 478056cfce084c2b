"""Finding what the data cannot identify, and saying it once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, distinct
from ..common._checks import listed
from ..data._sample import Sample
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..membership._separation import feeble_directions
from ._covariance import Covariance

_SAME_PROFILE = 2e-3  # classes this close in all of pi print alike
_MOST_LEVELS = 12  # of a numeric covariate, for its values to be named like levels
_MOST_CELLS = 4  # named in one message


def duplicate_classes(mixture: Mixture, pi: Array, empty: Array) -> Array:
    """Mark the classes that have the same pi as another, with no known rows to tell them apart."""
    pi = mixture.measurement.profile(pi)
    same = np.array([np.abs(pi - own).max(axis=1, initial=0) < _SAME_PROFILE for own in pi])
    empty = empty | mixture.named(len(pi))
    return (same & ~empty).sum(axis=1) * ~empty > 1


def _classes(marked: Any) -> str:
    numbers = [str(r + 1) for r in np.flatnonzero(marked)]
    return f"class {numbers[0]}" if len(numbers) == 1 else "classes " + ", ".join(numbers)


def _flat_coefs(sample: Sample, n_classes: int, covariance: Covariance) -> Array:
    """Mark the coefficients (R - 1, P) that have no error against class 1."""
    p = len(sample.design.names)
    contrast = np.eye(n_classes)[1:] - np.eye(n_classes)[0]
    gradient = contrast[:, None, :, None] * np.eye(p, len(covariance.basis))[None, :, None, :]
    return np.isnan(covariance.coef_errors(gradient))


def _affected(sample: Sample, pi: Array, boundary: Array, covariance: Covariance) -> str:
    family = sample.by_row.measurement
    lost, probs = np.isnan(covariance.item_errors(family, pi)), family.reported(pi)
    lost &= ~(
        family.at_limit(boundary) | (np.abs(probs - 0.5) > 0.5 - 1e-6) & (sample.kinds == "prob")
    )
    coefs = _flat_coefs(sample, len(pi), covariance)
    parts = []
    if coefs.any():
        names = [f"class{r + 2}.{sample.design.names[j]}" for r, j in np.argwhere(coefs)]
        parts.append(listed(names))
    if lost.any():
        owners = np.array([j for j, _ in family.columns])[lost.any(axis=0)]
        names = [family.indicators[j] for j in np.unique(owners)]
        noun = "parameters" if sample.is_numeric[owners].any() else "probabilities"
        parts.append(f"{noun} of {listed(names)} in {_classes(lost.any(axis=1))}")
    return f" Standard errors are NaN for {' and for '.join(parts)}." if parts else ""


def levels_of(sample: Sample) -> dict[Any, tuple[Array, Any]]:
    """Return the codes and the values of each covariate that has levels, or only a few values."""
    return {
        name: pd.factorize(column)
        for name, column in sample.covariates.items()
        if sample.design.variables[name] or 1 < column.nunique() <= _MOST_LEVELS
    }


def level_label(name: Any, value: Any) -> str:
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


def _separation(sample: Sample, params: Params, covariance: Covariance, options: Options) -> str:
    """Describe coefficients that have run off to infinity, if any have."""
    membership = sample.by_row.membership
    ruled_out = membership.probs(params.beta) < 1e3 * covariance.tolerance
    # Separation is flat in the coefficients alone; other flat directions move the items too.
    on_items = covariance.flat[covariance.at.n_coefs :]
    moves_items = np.linalg.matrix_rank(on_items, 1e-2) if on_items.size else 0
    flat = _flat_coefs(sample, params.n_classes, covariance).any(axis=0)
    flat &= membership.plain.covariates.spans > 0
    if not (ruled_out.any() and flat.any()) or moves_items == covariance.flat.shape[1]:
        return ""
    remedy = "Lower coef_prior" if options.coef_prior else "Keep them finite with coef_prior=2.5"
    cells = list(islice(_empty_cells(sample, ruled_out[:, membership.group]), _MOST_CELLS + 1))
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


def table_size(mixture: Mixture) -> float:
    """Count the parameters that the tables of answers, one for each covariate row, can identify."""
    tables = len(mixture.membership.covariates.weights)
    if keys := mixture.measurement.covariate_keys:
        tables = len(distinct([mixture.membership.group, *keys])[0])
    return (mixture.measurement.n_patterns - 1) * tables


def unanswered_causes(sample: Sample, pi: Array, statistics: Array, empty: Array) -> list[str]:
    """Name the numeric indicators that a class has skipped, as behind a filter question."""
    marked = sample.mixture.measurement.unanswered(pi, statistics) & ~empty
    if not marked.any():
        return []
    names = listed(x for x, own in zip(sample.indicators, marked, strict=True) if own.any())
    return [
        f"Nobody in {_classes(marked.any(axis=0))} answers {names}, so the mean shown there is "
        "arbitrary. Do not report it."
    ]


def find_problems(
    sample: Sample,
    params: Params,
    boundary: Array,
    empty: Array,
    covariance: Covariance | None,
    options: Options,
    stuck: bool = False,
    known_causes: Iterable[str] = (),
) -> list[str]:
    """Return one message for a fit with unidentified estimates, naming every cause found.

    `stuck` says that a restart of the run-off coefficients has found a higher likelihood.
    """
    mixture, membership, causes = sample.by_row, sample.by_row.membership, list(known_causes)
    size = mixture.n_params(params.n_classes)
    most = table_size(mixture)
    # Known classes say more than the table does, and so do groups: there the information decides.
    if size > most and sample.known is None and (sample.groups is None or options.has_prior):
        causes.append(
            f"The model is not identified: it has {size} parameters, but the table of answers "
            f"can identify only {most}. Fit fewer classes, or add indicators."
        )
    causes += sample.structure.unasked(sample.indicators, sample.codes)
    if empty.any():
        causes.append(
            f"The fit has an empty class ({_classes(empty)}). Fit fewer classes, or try more "
            "starts."
        )
    if (duplicate := duplicate_classes(mixture, params.pi, empty)).any():
        causes.append(
            f"The fit has duplicate classes: {_classes(duplicate)} repeat one another's item "
            f"{'parameters' if sample.structure.numeric else 'probabilities'}. Fit fewer classes."
        )
    if covariance is None:
        if (
            membership.varies
            and not causes
            and feeble_directions(membership, params.beta, 1e-9).size
        ):
            causes.append(
                "A covariate separates the classes, so some coefficients are infinite. Refit with "
                "standard errors to have them named."
            )
        return [" ".join(causes)] if causes else []
    if covariance.flat.shape[1]:
        if stuck:
            causes.append(
                "Some coefficients have run off toward infinity, but the likelihood is higher with "
                "finite ones, so this is not a maximum. A plain fit() brings them back."
            )
        elif not empty.any() and (found := _separation(sample, params, covariance, options)):
            causes.append(found)
        elif not causes:
            causes.append(
                "The information matrix is singular or not positive definite: the data do not "
                "identify every parameter at this point. If the fit converged, fit fewer classes "
                "or add indicators."
            )
    return [" ".join(causes) + _affected(sample, params.pi, boundary, covariance)] if causes else []
