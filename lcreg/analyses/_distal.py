"""Outcomes compared between the classes, corrected for misclassification by BCH weights."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed, warn
from ..common._parallel import workers
from ..data._class_names import class_phrase, class_title
from ..data._outcomes import Outcome, codes_for, require_outside
from ..inference._distributions import corrected_interval, critical_value
from ..report import _plots
from ..report._frames import interval_frame
from ..report._tables import Panel, Summary, class_panels, count, number, with_error
from ._bch import Correction, Weighted, covariance_of, equality_panel, equality_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def mean_frame(
    means: pd.Series, errors: pd.Series, proportions: bool, alpha: float, df: float
) -> pd.DataFrame:
    """Give each class's mean its interval."""
    if proportions:
        low, high = corrected_interval(means.to_numpy(), errors.to_numpy(), alpha, df)
    else:
        half = critical_value(alpha, df) * errors
        low, high = means - half, means + half
    return pd.DataFrame({"estimate": means, "se": errors, "ci_lower": low, "ci_upper": high})


def mean_panel(title: str, kind: str, frame: pd.DataFrame, alpha: float) -> Panel:
    rows = [[class_title(r), *(number(x, 4) for x in row)] for r, row in frame.iterrows()]
    return Panel(title, ["", kind, "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows)


@dataclass(frozen=True, eq=False)
class DistalOutcome:
    """An outcome's means or proportions by class, corrected for misclassification.

    Attributes
    ----------
    name : str
        The outcome.
    estimates, se : Series or DataFrame
        Means by class, or proportions as categories by classes, and their standard errors.
        For a numeric outcome of 0 and 1 they are the proportions of 1, by class.
    statistic, df, pvalue : float
        The Wald test that all classes are equal: chi-square or, with clusters, the adjusted F.
    pairwise : DataFrame
        The Wald test for each pair of classes, not adjusted for multiplicity.
    nobs, n_missing : float
        The rows used, and those dropped for a missing outcome.
    notes : tuple of str
        The notes of the summary.
    proportions : bool
        Whether the estimates are proportions.
    df_design : float
        The degrees of freedom of the tests and intervals; infinite without clusters.
    """

    name: str
    estimates: pd.Series | pd.DataFrame
    se: pd.Series | pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    pairwise: pd.DataFrame = field(repr=False)
    nobs: float
    n_missing: float
    notes: tuple[str, ...] = field(repr=False)
    proportions: bool = False
    df_design: float = np.inf

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each class, or each (category, class), with its interval.

        A proportion's interval lies inside [0, 1], even if the estimate does not.
        """
        values, df = self.estimates, self.df_design
        if isinstance(values, pd.DataFrame):
            return interval_frame(values, self.se, corrected_interval, alpha, df, "estimate")
        return mean_frame(values, self.se, self.proportions, alpha, df)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates and the tests."""
        if isinstance(self.estimates, pd.DataFrame):
            pairs = zip(self.estimates.to_numpy(), self.se.to_numpy(), strict=True)
            cells, stubs = [list(map(with_error, *row)) for row in pairs], self.estimates.index
            title = f"Proportions of {self.name} by class (standard errors)"
            panels = list(class_panels(title, list(map(str, stubs)), cells, self.estimates.columns))
        else:
            kind = "proportion" if self.proportions else "mean"
            title = f"{kind.title()}s of {self.name} by class"
            panels = [mean_panel(title, kind, self.summary_frame(alpha), alpha)]
        tests = equality_panel(
            (self.statistic, self.df, self.pvalue), self.pairwise, self.df_design
        )
        return Summary([*panels, tests], self.notes)

    def plot(
        self, *, alpha: float = 0.05, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure:
        """Plot each class's mean or proportions with intervals, on `ax` or in `fig` if given."""
        title = f"{'Proportion' if self.proportions else 'Mean'} of {self.name}"
        frame = self.summary_frame(alpha)
        return _plots.by_class(frame, "Proportion" if frame.index.nlevels > 1 else title, ax, fig)


def _few_events(proportions: Array, rows: Array) -> Array:
    """Return the variance that a sandwich misses in a class with under five events.

    With none it would be zero. Agresti and Coull's two more of each kind give the floor.
    """
    rare = np.clip(np.minimum(proportions, 1 - proportions), 0, None)
    padded = (rows * rare + 2) / (rows + 4)
    return (rows * rare < 5) * (padded * (1 - padded) - rare * (1 - rare)) / (rows + 4)


def class_means(rows: Weighted, values: Array) -> Array:
    """Return the corrected means (R, q) of the rows' values (m, q)."""
    return (rows.bch.T * rows.weights) @ values / (rows.weights @ rows.bch)[:, None]


def _covariance(rows: Weighted, outcome: Outcome, means: Array) -> Array:
    values, weights, n = outcome.values, rows.weights, len(means)

    def summands(at: Array) -> Array:
        gaps = (values[at, None] - means)[:, :, None]
        return (np.eye(n)[..., None] * gaps).reshape(len(at), n, means.size)

    sizes = weights @ rows.bch
    scale = np.diag(np.repeat(1 / sizes, values.shape[1]))
    covariance = covariance_of(*rows.influence(summands, scale), rows.design)
    if outcome.is_binary:
        effective = weights.sum() ** 2 / (weights**2 / rows.respondents).sum()
        covariance += np.diag(_few_events(means, effective * sizes[:, None] / sizes.sum()).ravel())
    return covariance


def _impossible(outcome: Outcome, proportions: Array, classes: pd.Index) -> list[str]:
    outside, labels = np.argwhere(np.abs(proportions - 0.5) > 0.5 + 1e-9), outcome.labels or [1]
    if not (outcome.is_binary and len(outside)):
        return []
    where = listed(f"{labels[k]} in {class_phrase(classes[r])}" for r, k in outside)
    return [
        f"The BCH weights give {outcome.name!r} an impossible proportion, outside [0, 1], for "
        f"{where}. The true one is probably near the limit; report its interval."
    ]


def compared(
    rows: Weighted, outcome: Outcome, classes: pd.Index
) -> tuple[DistalOutcome, list[str]]:
    """Estimate and test an outcome's class means. Return the cautions among its notes too."""
    name, _, values, labels = outcome
    means = class_means(rows, values)
    covariance = _covariance(rows, outcome, means)
    cautions = [*rows.cautions(values, [name] * values.shape[1])]
    cautions += _impossible(outcome, means, classes)

    def labelled(table: Array) -> pd.Series | pd.DataFrame:
        if labels is None:
            return pd.Series(table[:, 0], classes, name=name)
        return pd.DataFrame(table.T, pd.Index(labels, name=name, tupleize_cols=False), classes)

    overall, pairwise = equality_tests(means, covariance, rows.df, name, classes)
    errors = np.sqrt(np.abs(np.diag(covariance))).reshape(means.shape)
    used = f"{count(rows.nobs)} rows used; {count(rows.n_missing)} dropped for a missing outcome."
    found = DistalOutcome(
        name,
        labelled(means),
        labelled(errors),
        *overall,
        pairwise,
        rows.nobs,
        rows.n_missing,
        (*cautions, *rows.notes(), used),
        outcome.is_binary,
        rows.df,
    )
    return found, cautions


def distal(
    correction: Correction, given: Any, categorical: bool | None, missing_values: Any
) -> DistalOutcome:
    """Read one outcome, and compare it between the classes."""
    sample = correction.fit.sample
    column = sample.rows.align(given, "outcome", partial=True)
    name = "outcome" if column.name is None else column.name
    require_outside(sample, name, "distal", isinstance(given, str))
    outcome = Outcome.read(column, categorical, codes_for(sample, missing_values, name))
    with workers(None):
        rows = Weighted(correction, outcome.seen)
        found, cautions = compared(rows, outcome, correction.fit.classes)
    for caution in cautions:
        warn(caution)
    return found


def bch_weights(correction: Correction) -> pd.DataFrame:
    """Label the weights of all rows used."""
    fit = correction.fit
    with workers(None):
        rows = Weighted(correction, np.ones(len(fit.sample.exog), dtype=bool))
    for caution in correction.table.bch_caution(rows.link, rows.weights):
        warn(caution)
    return pd.DataFrame(rows.bch, fit.sample.rows.index, fit.classes)
