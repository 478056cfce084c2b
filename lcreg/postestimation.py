"""What the methods of a fit return. Get these from the results; do not build them yourself."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ._checks import one_of
from .engine._layout import Array
from .inference._distributions import (
    corrected_interval,
    critical_value,
    joint_test,
    logit_interval,
    two_sided,
)
from .inference._hypotheses import wald
from .report._summary import (
    class_panels,
    design_note,
    interval_frame,
    wald_frame,
    wald_panel,
    with_error,
)
from .report._tables import Panel, Summary, number

__all__ = ["Bootstrap", "DistalOutcome", "GoodnessOfFit", "MarginalEffects", "Prediction"]

_EFFECTS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PLACES = {"mean": "the mean", "median": "the median", "zero": "zero"}
_NO_ERROR = (
    "An effect has no standard error if the fit has none, if it is not identified, or if one of "
    "its levels has nobody in a class. The fit's summary names the cause."
)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Class probabilities given the covariates.

    Attributes
    ----------
    predicted, se : DataFrame
        The probabilities and their standard errors, rows by classes.
    df_design : float
        The degrees of freedom of the intervals; infinite without clusters.
    """

    predicted: pd.DataFrame
    se: pd.DataFrame
    df_design: float = np.inf

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each (row, class), with an interval made on the logit scale."""
        return interval_frame(
            self.predicted, self.se, logit_interval, alpha, self.df_design, "predicted"
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of :meth:`summary_frame`."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]]


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """Effects of the covariates on the class probabilities.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their standard errors, covariates by classes. A discrete change is
        labelled like ``sex[m vs f]``.
    at : str
        Where they were evaluated.
    df_design : float
        The degrees of freedom of the tests; infinite without clusters.
    method : str
        "dydx", or the kind of elasticity.
    """

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    at: str
    df_design: float = np.inf
    method: str = "dydx"

    @property
    def tvalues(self) -> pd.DataFrame:
        """The z statistics; with clusters, t statistics."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their two-sided p-values."""
        return self.tvalues.apply(two_sided, df=self.df_design)

    def _frame(self, alpha: float) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.margeff.columns, self.margeff.index])
        return wald_frame(
            self.margeff.T, self.margeff_se.T, index, alpha, self.df_design, _EFFECTS[self.method]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each (class, covariate), under statsmodels' column names."""
        names = [
            _EFFECTS[self.method],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Conf. Int. Hi.",
        ]
        return self._frame(alpha).set_axis(names, axis=1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of :meth:`summary_frame`."""
        return self.summary_frame(alpha).iloc[:, -2:]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table for each class."""
        frame = self._frame(alpha)
        kind = (
            "Average marginal effects"
            if self.at == "overall"
            else f"Marginal effects at {_PLACES.get(self.at)}"
        )
        return Summary(
            [
                wald_panel(f"{kind} on the probability of class {r}", frame.loc[r], self.df_design)
                for r in self.margeff
            ],
            [
                "[a vs b] marks the change from level b to level a; other rows are derivatives.",
                *[_NO_ERROR] * bool(self.margeff_se.isna().any(axis=None)),
                *design_note(self.df_design),
            ],
        )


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
        if self.proportions:
            low, high = corrected_interval(values.to_numpy(), self.se.to_numpy(), alpha, df)
        else:
            half = critical_value(alpha, df) * self.se
            low, high = values - half, values + half
        return pd.DataFrame({"estimate": values, "se": self.se, "ci_lower": low, "ci_upper": high})

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates and the tests."""
        if isinstance(self.estimates, pd.DataFrame):
            cells = [
                list(map(with_error, *row))
                for row in zip(self.estimates.values, self.se.values, strict=True)
            ]
            title = f"Proportions of {self.name} by class (standard errors)"
            panels = list(
                class_panels(title, list(map(str, self.estimates.index)), cells, len(cells[0]))
            )
        else:
            rows = [
                [f"Class {r}", *(number(x, 4) for x in row)]
                for r, row in self.summary_frame(alpha).iterrows()
            ]
            kind = "proportion" if self.proportions else "mean"
            header = ["", kind, "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
            panels = [Panel(f"{kind.title()}s of {self.name} by class", header, rows)]
        tests: list[Any] = [("All classes", self.statistic, self.df, self.pvalue)]
        tests += [
            (f"Class {a} vs {b}", *row)
            for (a, b), *row in self.pairwise[["statistic", "df", "pvalue"]].itertuples()
        ]
        rows = [[label, number(statistic), df, number(p)] for label, statistic, df, p in tests]
        kind = "chi2" if self.df_design == np.inf else "F"
        header = ["", kind, "df", f"P>{kind}"]
        return Summary([*panels, Panel("Wald tests of equality", header, rows)], self.notes)


def _equality_tests(
    means: Array, covariance: Array, df_design: float, name: str
) -> tuple[tuple[float, int, float], pd.DataFrame]:
    """Test that all classes' means (R, q) are equal, and then each pair's."""
    n, q = means.shape
    kept = np.eye(q)[: max(1, q - 1)]  # proportions sum to one

    def test(contrast: Array, what: str | None = None) -> tuple[float, int, float]:
        matrix = np.kron(contrast, kept)
        used = np.abs(matrix).any(axis=0)
        spread = matrix[:, used] @ covariance[np.ix_(used, used)] @ matrix[:, used].T
        statistic, df = wald(matrix @ means.ravel(), spread)
        statistic, pvalue, _ = joint_test(statistic, df, df_design, what)
        return statistic, df, pvalue

    pairs = list(combinations(range(n), 2))
    index = pd.MultiIndex.from_tuples([(a + 1, b + 1) for a, b in pairs], names=["class", "other"])
    rows = [test(np.eye(n)[[a]] - np.eye(n)[[b]]) for a, b in pairs]
    pairwise = pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])
    if q == 1:
        pairwise.insert(0, "difference", [means[a, 0] - means[b, 0] for a, b in pairs])
    return test(np.eye(n)[1:] - np.eye(n)[0], f"equal {name!r}"), pairwise


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """Tests of the fit to the full table of answers.

    Attributes
    ----------
    table : DataFrame
        For ``g2`` and ``chi2``: ``statistic``, ``df``, ``pvalue`` and, with `n_boot`,
        ``boot_pvalue``. With covariates or missing answers ``df`` is the statistics' mean
        under the model, which need not be whole; it is NaN where that is unknown.
    sparse : bool
        Whether the table has too many cells for the chi-square p-values, which are then NaN.
    notes : tuple of str
        The notes of the summary.
    """

    table: pd.DataFrame
    sparse: bool
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Return the tests, with the notes."""
        rows = [
            [
                name,
                number(statistic),
                f"{df:.10g}" if df % 1 == 0 else number(df, 2),
                *map(number, pvalues),
            ]
            for name, (statistic, df, *pvalues) in zip(
                ("G2", "Chi-square"), self.table.values, strict=True
            )
        ]
        return Summary(
            [Panel("Fit to the table of answers", ["", *self.table.columns], rows)], self.notes
        )


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Estimates refitted on resamples, with the classes matched to the original fit.

    Attributes
    ----------
    bse, coefs_se, item_probs_se, class_shares_se : Series or DataFrame
        Standard errors, shaped as in the results. Coefficients and log-odds that are infinite
        in any replicate get NaN.
    replicates : dict of DataFrame
        For "params", "coefs", "item_probs" and "class_shares", a row for each good replicate.
        A coefficient is infinite where its level has nobody in a class, and NaN where the level
        was not drawn.
    n_boot, n_failed : int
        The replicates drawn, and those of them that failed and are left out.
    failures : dict
        The failed replicates by cause.
    scheme : str
        What was resampled.
    df_design : float
        The clusters less the strata; infinite if rows were resampled.
    """

    bse: pd.Series = field(repr=False)
    coefs_se: pd.DataFrame
    item_probs_se: pd.DataFrame = field(repr=False)
    class_shares_se: pd.Series
    replicates: dict[str, pd.DataFrame] = field(repr=False)
    n_boot: int
    n_failed: int
    failures: dict[str, int]
    scheme: str
    _estimates: dict[str, pd.Series] = field(repr=False)
    df_design: float = np.inf

    def conf_int(self, alpha: float = 0.05, which: str = "params") -> pd.DataFrame:
        """Return percentile intervals for one of the keys of `replicates`.

        With clusters they are stretched about the median, by the ratio of t to the normal.
        """
        draws = self.replicates[one_of("which", which, self.replicates)]
        stretch = critical_value(alpha, self.df_design) / critical_value(alpha, np.inf)
        # Between an infinite draw and any other, the percentile is infinite.
        finite = draws.clip(-1e300, 1e300)
        limits = finite.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
        if stretch != 1:
            limits = limits + (stretch - 1) * (limits - finite.median().to_numpy())
        limits = np.where(np.abs(limits) > 1e200, np.copysign(np.inf, limits), limits)
        limits = limits.clip(0, 1) if which in ("item_probs", "class_shares") else limits
        return pd.DataFrame(limits.T, draws.columns, ["ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients and the class shares, with errors and percentile intervals."""
        header: list[Any] = ["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        panels = []
        for which, title in (
            ("coefs", "membership coefficients"),
            ("class_shares", "class shares"),
        ):
            columns = [
                self._estimates[which],
                _spread(self.replicates[which]),
                *self.conf_int(alpha, which).T.values,
            ]
            keys = self._estimates[which].index
            labels = [f"class{k[0]}.{k[1]}" if which == "coefs" else f"Class {k}" for k in keys]
            rows = [
                [label, *(number(x, 4) for x in row)]
                for label, *row in zip(labels, *columns, strict=True)
            ]
            panels += [Panel(f"Bootstrap: {title}", header, rows)] * bool(rows)
        causes = "".join(f"; {n}: {cause}" for cause, n in self.failures.items())
        note = f"{self.n_boot} resamples of {self.scheme}; {self.n_failed} failed{causes}."
        widened = f", widened for {self.df_design:g} degrees of freedom" * (self.df_design < np.inf)
        return Summary(panels, [f"{note} The intervals are percentile intervals{widened}."])


def _spread(replicates: pd.DataFrame) -> pd.Series:
    """Return each column's standard deviation; NaN if it has an infinite value."""
    infinite = np.isinf(replicates)
    return replicates.mask(infinite).std().mask(infinite.any())
