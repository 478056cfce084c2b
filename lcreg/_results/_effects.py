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
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        conditional: bool = False,
    ) -> MarginalEffects:
        """Return the covariates' marginal effects on the class probabilities.

        An effect belongs to a variable, through every term that it enters. A categorical
        covariate gets the change from its first level to each other.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effects over the rows used; or take them at the mean or median of the
            design; or with numeric covariates at zero and the others at their first level.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives of the probability ("dy") or its log ("ey"), by the covariate ("dx") or its
            log ("ex"). Between levels, it is the change in the probability or in its log.
        atexog : dict or array, optional
            Values to set first: by covariate, which reaches every term; by the name or position of
            a design column; or as one row of the design.
        dummy : bool
            Give numeric 0/1 covariates the change from 0 to 1, not a derivative.
        count : bool
            Not available: write C(x) for the changes between a count's values.
        conditional : bool
            Hold the rows' covariates fixed in the errors of average effects, as statsmodels does.
            By default they are a sample, and the intervals are for the population's average.

        Returns
        -------
        MarginalEffects
        """
        if at == "all" or count:
            raise NotImplementedError(
                "There are no effects row by row (at='all') or by count (count=True). Use atexog, "
                "or compare predict() on changed rows."
            )
        _checks.one_of("at", at, ("overall", "mean", "median", "zero"))
        _checks.one_of("method", method, ("dydx", "eyex", "dyex", "eydx"))
        self._require_classes("get_margeff")
        self._sample.require_data()
        found = list(
            _effects.marginal_effects(
                self._sample, self._fit, at, method, atexog, dummy, conditional
            )
        )
        if not found:
            raise ValueError("The model has no covariates with a marginal effect.")
        labels, effects, errors = zip(*found, strict=True)
        index = pd.Index(labels, name="covariate")
        return MarginalEffects(
            pd.DataFrame(np.array(effects), index, self._classes),
            pd.DataFrame(np.array(errors), index, self._classes),
            at,
            self._fit.df,
            method,
        )

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Return the priors of :meth:`predict`, with standard errors and intervals."""
        prior = self.predict(exog, "prior", transform=transform)
        errors = np.full(prior.shape, np.nan)
        design = (
            self._sample.exog
            if exog is None
            else _prediction.read_design(self._sample, exog, transform)[1]
        )
        errors[prior[1].notna()] = _prediction.prior_errors(
            self._fit.coefs, design, self._covariance
        )
        return Prediction(prior, pd.DataFrame(errors, prior.index, prior.columns), self._fit.df)
