"""What the methods of a fit return. Get these from the results; do not build them yourself."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ._checks import one_of, significance
from .engine._layout import Array
from .inference._hypotheses import wald
from .inference._prediction import critical_value, logit_interval, proportion_interval
from .report._summary import class_panels, interval_frame, wald_frame, wald_panel, with_error
from .report._tables import Panel, Summary, number

__all__ = ["Bootstrap", "DistalOutcome", "GoodnessOfFit", "MarginalEffects", "Prediction"]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Class probabilities given the covariates.

    Attributes
    ----------
    predicted, se : DataFrame
        The probabilities and their standard errors, rows by classes.
    """

    predicted: pd.DataFrame
    se: pd.DataFrame

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each (row, class), with an interval made on the logit scale."""
        return interval_frame(self.predicted, self.se, logit_interval, alpha, "predicted")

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
    """

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    at: str

    @property
    def tvalues(self) -> pd.DataFrame:
        """The z statistics."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their two-sided p-values."""
        return self.tvalues.abs().apply(stats.norm.sf) * 2

    def _frame(self, alpha: float) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.margeff.columns, self.margeff.index])
        return wald_frame(self.margeff.T, self.margeff_se.T, index, alpha, "dy/dx")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each (class, covariate), under statsmodels' column names."""
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return self._frame(alpha).set_axis(names, axis=1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of :meth:`summary_frame`."""
        return self.summary_frame(alpha).iloc[:, -2:]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table for each class."""
        frame = self._frame(alpha)
        kind = (
            "Average marginal effects" if self.at == "overall" else "Marginal effects at the mean"
        )
        return Summary(
            [
                wald_panel(f"{kind} on the probability of class {r}", frame.loc[r])
                for r in self.margeff
            ],
            ["[a vs b] marks the change from level b to level a; other rows are derivatives."],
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
    statistic, df, pvalue : float
        The Wald test that all classes are equal.
    pairwise : DataFrame
        The Wald test for each pair of classes, not adjusted for multiplicity.
    nobs, n_missing : float
        The rows used, and those dropped for a missing outcome.
    notes : tuple of str
        The notes of the summary.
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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each class, or each (category, class), with its interval.

        A proportion's interval lies inside [0, 1], and is NaN if the proportion does not.
        """
        if isinstance(self.estimates, pd.DataFrame):
            return interval_frame(self.estimates, self.se, proportion_interval, alpha, "estimate")
        half = critical_value(alpha) * self.se
        limits = {"ci_lower": self.estimates - half, "ci_upper": self.estimates + half}
        return pd.DataFrame({"estimate": self.estimates, "se": self.se, **limits})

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
            header = ["", "mean", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
            panels = [Panel(f"Means of {self.name} by class", header, rows)]
        tests: list[Any] = [("All classes", self.statistic, self.df, self.pvalue)]
        tests += [
            (f"Class {a} vs {b}", *row)
            for (a, b), *row in self.pairwise[["statistic", "df", "pvalue"]].itertuples()
        ]
        rows = [[label, number(statistic), df, number(p)] for label, statistic, df, p in tests]
        return Summary(
            [*panels, Panel("Wald tests of equality", ["", "chi2", "df", "P>chi2"], rows)],
            self.notes,
        )


def _equality_tests(
    means: Array, covariance: Array
) -> tuple[tuple[float, int, float], pd.DataFrame]:
    """Test that all classes' means (R, q) are equal, and then each pair's."""
    n, q = means.shape
    kept = np.eye(q)[: max(1, q - 1)]  # proportions sum to one

    def test(contrast: Array) -> tuple[float, int, float]:
        matrix = np.kron(contrast, kept)
        used = np.abs(matrix).any(axis=0)
        spread = matrix[:, used] @ covariance[np.ix_(used, used)] @ matrix[:, used].T
        statistic, df = wald(matrix @ means.ravel(), spread)
        return statistic, df, float(stats.chi2.sf(statistic, df))

    pairs = list(combinations(range(n), 2))
    index = pd.MultiIndex.from_tuples([(a + 1, b + 1) for a, b in pairs], names=["class", "other"])
    rows = [test(np.eye(n)[[a]] - np.eye(n)[[b]]) for a, b in pairs]
    pairwise = pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])
    if q == 1:
        pairwise.insert(0, "difference", [means[a, 0] - means[b, 0] for a, b in pairs])
    return test(np.eye(n)[1:] - np.eye(n)[0]), pairwise


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """Tests of the fit to the full table of answers.

    Attributes
    ----------
    table : DataFrame
        For ``g2`` and ``chi2``: ``statistic``, ``df``, ``pvalue`` and, with `n_boot`,
        ``boot_pvalue``.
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
            [name, number(statistic), f"{df:.10g}", *map(number, pvalues)]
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
        Standard errors, shaped as in the results. Log-odds that reach the boundary in any
        replicate get NaN.
    replicates : dict of DataFrame
        For "params", "coefs", "item_probs" and "class_shares", a row for each good replicate.
    n_boot, n_failed : int
        The replicates drawn, and those of them that failed and are left out.
    failures : dict
        The failed replicates by cause.
    scheme : str
        What was resampled.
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

    def conf_int(self, alpha: float = 0.05, which: str = "params") -> pd.DataFrame:
        """Return percentile intervals for one of the keys of `replicates`."""
        draws = self.replicates[one_of("which", which, self.replicates)]
        limits = np.quantile(draws, [significance(alpha) / 2, 1 - alpha / 2], axis=0)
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
                self.replicates[which].std(),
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
        return Summary(panels, [f"{note} The intervals are percentile intervals."])
