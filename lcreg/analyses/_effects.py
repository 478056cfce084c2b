"""Predicted class probabilities and marginal effects, with their intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..inference._distributions import (
    logit_interval,
    two_sided,
)
from ..report._notes import design_note
from ..report._summary import (
    interval_frame,
    wald_frame,
    wald_panel,
)
from ..report._tables import Summary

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
