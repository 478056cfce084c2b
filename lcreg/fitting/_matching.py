"""Fits of one model to imputed frames: that they are so, and which class is which."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..common._arrays import Array
from ..common._checks import UnsupportedError, listed
from ._items import items_of
from ._record import Fit

_CLEAR = 0.5  # a class's distance from its match, over that from the next nearest
_SAME = 2.0  # and over the standard error of its parameters
_OPTIONS = "cov_type", "assignment", "step1_known", "smoothing", "coef_prior"


class Match(NamedTuple):
    """A fit's classes in the first fit's order, and the worst of their two ratios."""

    order: Array
    ambiguity: float
    distance: float

    @property
    def doubtful(self) -> bool:
        return self.ambiguity > _CLEAR or self.distance > _SAME


def _differences(fit: Fit, first: Fit) -> Iterator[str]:
    mine, theirs = fit.sample, first.sample
    texts = [getattr(x.structure.constraints, "texts", []) for x in (mine, theirs)]
    pairs: tuple[tuple[str, Any, Any], ...] = (
        ("number of classes", fit.n_classes, first.n_classes),
        ("indicators", mine.indicators, theirs.indicators),
        ("categories", mine.categories, theirs.categories),
        ("covariates or levels", mine.design.names, theirs.design.names),
        ("number of rows", mine.nobs, theirs.nobs),
        ("kind of weights", mine.weights.kind, theirs.weights.kind),
        ("stepwise method", fit.step1 and fit.options.method, first.step1 and first.options.method),
        *((name, getattr(fit.options, name), getattr(first.options, name)) for name in _OPTIONS),
        ("constraints", texts[0], texts[1]),
        ("parameters", (fit.names, fit.k_params), (first.names, first.k_params)),
    )
    for what, a, b in pairs:
        if a != b:
            odd = [x for x in [*a, *b] if (x in a) != (x in b)] if isinstance(a, list) else []
            plain = isinstance(a, int | float | str)
            yield what + f" ({listed(odd)})" * bool(odd) + f" ({a} against {b})" * plain


def require_one_model(fits: list[Fit]) -> None:
    """Refuse fits whose estimates do not mean the same."""
    for i, fit in enumerate(fits):
        fit.require_errors()
        if fit.sample.groups and fit.sample.groups.n_group_classes:
            raise UnsupportedError(
                "pool is not available with n_group_classes, as those classes are not matched. Use "
                "Gaussian effects, or LCRegression with the groups as its clusters."
            )
        if what := next(_differences(fit, fits[0]), None):
            raise ValueError(
                f"fits[{i}] and fits[0] differ in their {what}. Fit the same model to each imputed "
                "frame, with every gap in the covariates filled."
            )


def require_same_roles(fit: Fit, first: Fit, i: int) -> None:
    """Refuse a matched fit whose constraints or known rows fall on other classes."""
    mine, theirs, n, same = fit.sample, first.sample, fit.n_classes, True
    if mine.structure.constraints and theirs.structure.constraints:
        order = np.argsort(mine.structure.constraints.order)[theirs.structure.constraints.order]
        same = bool(
            (np.diff(order) > 0).all() or (mine.has_data and mine.by_row.is_symmetric(order))
        )
    if mine.known and theirs.known and mine.has_data and theirs.has_data:
        named = np.flatnonzero(theirs.by_row.named(n))
        same &= np.array_equal(mine.known.values(n)[named], theirs.known.values(n)[named])
    if not same:
        raise ValueError(
            f"In fits[{i}] the constraints or the known rows fall on other classes than in "
            "fits[0], so the two are different models. Refit it with start_params=fits[0].params."
        )


def _units(fit: Fit) -> Array:
    """Weigh the reported table's columns, so that a score's SD counts as a quarter of certainty."""
    kinds, units = fit.sample.kinds, np.ones(len(fit.sample.kinds))
    variances = items_of(fit)[0][:, kinds == "variance"]
    units[kinds == "mean"] = 4 * np.sqrt(variances.mean(axis=0))
    units[kinds == "variance"] = 6 * variances.max(axis=0)
    return units


def match(fit: Fit, first: Fit) -> Match:
    """Pair the classes by their item parameters or, without indicators, as they are known."""
    n, units = first.n_classes, _units(first)
    if n == 1 or not len(units):
        return Match(np.arange(n), 0.0, 0.0)
    (ours, errors), (theirs, others) = (items_of(x) / units for x in (first, fit))
    distances = np.linalg.norm(ours[:, None] - theirs, axis=2)
    order = linear_sum_assignment(distances**2)[1]
    own, rivals = distances[range(n), order], distances[:, order] + np.diag([np.inf] * n)
    nearest = np.minimum(rivals.min(axis=0), rivals.min(axis=1))
    ambiguity = np.where(nearest > 1e-6, own / np.maximum(nearest, 1e-6), 1)
    noise = np.sqrt(np.nansum(np.fmax(errors, others[order]) ** 2, axis=1))
    return Match(order, float(ambiguity.max()), float((own / np.maximum(noise, 1e-6)).max()))
