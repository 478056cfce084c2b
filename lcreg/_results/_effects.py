"""Effects and intervals on the scales that readers know."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from ..inference import _distributions, _effects, _prediction
from ..postestimation import MarginalEffects, Prediction
from ..report import _summary
from ._hypotheses import Hypotheses


class Effects(Hypotheses):
    """Adds odds ratios, marginal effects and intervals for probabilities."""

    def _coef_frame(self, alpha: float) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [self._classes[1:], self.coefs.index], names=["class", "covariate"]
        )
        estimates, errors = self.params.iloc[: len(index)], self.bse.iloc[: len(index)]
        return _summary.wald_frame(estimates, errors, index, alpha, self._fit.df)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``odds_ratio``, ``ci_lower``, ``ci_upper``, ``pvalue`` by (class, covariate)."""
        frame = self._coef_frame(alpha)
        with np.errstate(over="ignore"):
            table = np.exp(frame.iloc[:, [0, 4, 5]]).set_axis(
                ["odds_ratio", "ci_lower", "ci_upper"], axis=1
            )
        return table.assign(pvalue=frame["P>|z|"])

    def _item_frame(self, alpha: float) -> pd.DataFrame:
        probs, interval = self.item_probs, _distributions.proportion_interval
        return _summary.interval_frame(
            probs, self.item_probs_se, interval, alpha, self._fit.df, "prob"
        )

    def item_probs_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by (indicator, category, class), inside [0, 1]."""
        return self._item_frame(alpha)[["ci_lower", "ci_upper"]]

    def class_shares_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by class, inside [0, 1]."""
        low, high = _distributions.logit_interval(
            self._statistics.shares, self.class_shares_se.to_numpy(), alpha, self._fit.df
        )
        return pd.DataFrame({"ci_lower": low, "ci_upper": high}, self._classes)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        conditional: bool = False,
    ) -> MarginalEffects:
        """Return the covariates' marginal effects on the class probabilities.

        An effect belongs to a variable, through every term that it enters. A categorical
        covariate gets the change from its first level to each other.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the effects over the rows used, or take them at the mean of the design.
        method : {"dydx"}
            Effects in units of probability.
        dummy : bool
            Give numeric 0/1 covariates the change from 0 to 1, not a derivative.
        conditional : bool
            Hold the rows' covariates fixed in the errors of average effects, as statsmodels does.
            By default they are a sample, and the intervals are for the population's average.

        Returns
        -------
        MarginalEffects
        """
        _checks.one_of("at", at, ("overall", "mean"))
        _checks.one_of("method", method, ("dydx",))
        self._require_classes("get_margeff")
        self._sample.require_data()
        found = list(_effects.marginal_effects(self._sample, self._fit, at, dummy, conditional))
        if not found:
            raise ValueError("The model has no covariates with a marginal effect.")
        labels, effects, errors = zip(*found, strict=True)
        index = pd.Index(labels, name="covariate")
        return MarginalEffects(
            pd.DataFrame(np.array(effects), index, self._classes),
            pd.DataFrame(np.array(errors), index, self._classes),
            at,
            self._fit.df,
        )

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Return the priors of :meth:`predict`, with standard errors and intervals."""
        prior = self.predict(exog)
        errors = np.full(prior.shape, np.nan)
        design = (
            self._sample.exog if exog is None else _prediction.read_design(self._sample, exog)[1]
        )
        errors[prior[1].notna()] = _prediction.prior_errors(
            self._fit.coefs, design, self._covariance
        )
        return Prediction(prior, pd.DataFrame(errors, prior.index, prior.columns), self._fit.df)
