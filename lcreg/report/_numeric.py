"""What a fit says of its scores and counts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ..data._parameters import indicator_index
from ..data._sample import Sample
from ..fitting._items import items_of
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of
from ..inference._distributions import critical_value
from ._frames import interval_frame
from ._structure import fixed_items
from ._tables import Panel, class_panels

_NO_COUNT = 1e-6  # a mean count below this is on the boundary


def moment_table(sample: Sample, values: Array, kind: str) -> pd.DataFrame:
    """Label a reported table's "mean" or "variance" columns, as indicators by classes."""
    own = values[:, sample.kinds == kind]
    return pd.DataFrame(own.T, indicator_index(sample.structure.numeric), sample.classes(len(own)))


def _is_count(sample: Sample) -> Array:
    return np.array([x == "poisson" for x in sample.structure.numeric.values()], bool)


def moment_frame(fit: Fit, kind: str, alpha: float) -> pd.DataFrame:
    """Give each its interval, by (indicator, class). What must be positive has it in its log."""
    positive = np.repeat(_is_count(fit.sample) | (kind == "variance"), fit.n_classes)

    def interval(value: Array, error: Array, alpha: float, df: float) -> Array:
        reach = np.outer([-1, 1], critical_value(alpha, df) * error)
        with np.errstate(all="ignore"):
            return np.where(positive, value * np.exp(reach / value), value + reach)

    values, errors = (moment_table(fit.sample, x, kind) for x in items_of(fit))
    return interval_frame(values, errors, interval, alpha, fit.df, kind)


def _counts_at_zero(fit: Fit) -> Array:
    """Mark the mean counts (R, numeric indicators) that are estimated at 0."""
    means = items_of(fit)[0][:, fit.sample.kinds == "mean"]
    return _is_count(fit.sample) & (means < _NO_COUNT)


def arbitrary_means(fit: Fit) -> Array:
    """Mark those without an error for no better reason than that the data say nothing of them."""
    own = fit.sample.kinds == "mean"
    lost = np.isnan(items_of(fit)[1][:, own]) & (fit.covariance is not None and bool(fit.problems))
    return lost & ~fixed_items(fit)[:, own] & ~_counts_at_zero(fit)


def _held_by_smoothing(fit: Fit) -> list[Any]:
    """List the indicators for which the prior gives some class most of its sum of squares."""
    sample, members = fit.sample, statistics_of(fit).shares * fit.sample.nobs
    means, variances = (moment_table(sample, items_of(fit)[0], x) for x in ("mean", "variance"))
    added, held = fit.options.smoothing / fit.n_classes, []
    for name, (centre, scale) in sample.structure.scales.items():
        of_prior = added * (scale**2 + (means.loc[[name]].to_numpy() - centre) ** 2)
        of_both = (members + added) * variances.loc[[name]].to_numpy()
        if sample.structure.variances[name] == "equal":
            of_prior, of_both = of_prior.sum(), of_both.sum()
        held += [name] * bool(np.any(of_prior > of_both / 2))
    return held


def _cells(values: Array, errors: Array, unit: float, marks: Array, shown: bool) -> list[str]:
    """Format a row with three decimals, or with as many as its `unit` needs."""
    digits = min(max(3, 2 - math.floor(math.log10(unit))), 5 - math.floor(math.log10(unit)))

    def text(x: float) -> str:
        if np.isnan(x) or (0 <= digits <= 6 and abs(x) < 1e10):
            return "nan" if np.isnan(x) else f"{round(x, digits) + 0.0:.{digits}f}"
        return f"{x:.{max(3, 3 + math.floor(math.log10(max(abs(x), unit) / unit)))}e}"

    tails = [mark or f" ({text(e)})" * shown for e, mark in zip(errors, marks, strict=True)]
    return [text(x) + tail for x, tail in zip(values, tails, strict=True)]


def moment_panels(fit: Fit) -> Iterator[Panel]:
    """Lay out each indicator's mean and, if it is Gaussian, its variance."""
    sample, shown, n = fit.sample, fit.covariance is not None, fit.n_classes
    if not sample.structure.numeric:
        return iter(())
    means, variances = (np.flatnonzero(sample.kinds == kind) for kind in ("mean", "variance"))
    (values, errors), stubs, cells = items_of(fit), [], []
    marks = np.where(fixed_items(fit), " (fixed)", "").astype(object)
    marks[:, means] = np.where(_counts_at_zero(fit), "*", marks[:, means])
    for name, mean, variance in zip(sample.structure.numeric, means, variances, strict=True):
        typical = max(float(statistics_of(fit).shares @ values[:, variance]), 1e-300)
        rows = {"mean count": (mean, max(np.sqrt(typical), 0.1))}
        if sharing := sample.structure.variances.get(name):
            label = "variance" + " (equal)" * (sharing == "equal" and n > 1)
            rows = {"mean": (mean, np.sqrt(typical)), label: (variance, typical)}
        stubs += [str(name), *(f"  {label}" for label in rows)]
        cells.append([""] * n)
        cells += [
            _cells(values[:, c], errors[:, c], x, marks[:, c], shown) for c, x in rows.values()
        ]
    title = "Item means" + " and variances" * bool(sample.structure.variances)
    return class_panels(title + " (standard errors)" * shown, stubs, cells, fit.classes)


def numeric_notes(fit: Fit) -> Iterator[str]:
    """Yield the summary's notes."""
    structure = fit.sample.structure
    if counts := structure.of_family("poisson"):
        yield f"Within a class, a count ({listed(counts)}) is Poisson: its variance is its mean."
    if _counts_at_zero(fit).any():
        yield "* Estimated at 0, and held there for the other standard errors."
    if held := _held_by_smoothing(fit):
        yield (
            f"A class's variance of {listed(held)} owes more to smoothing than to the answers, "
            "which are nearly all equal there. Such a class describes a common value, and the "
            "log-likelihood depends on the amount of smoothing."
        )
    if moved := [x for x in structure.numeric if x in structure.affected]:
        yield (
            f"With direct effects, a class's mean of {listed(moved)} is averaged over its members' "
            "covariates, and its variance is that given them. item_means_at gives the means at any "
            "values."
        )
    if count := fit.trace.n_collapsed:
        yield (
            f"{count} run{'s' * (count > 1)} collapsed onto a few equal or nearly equal values, "
            "where a variance falls to 0 and the likelihood has no bound, and "
            f"{'were' if count > 1 else 'was'} discarded."
        )
