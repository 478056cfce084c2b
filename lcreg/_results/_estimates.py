"""The estimates, their errors and the figures of fit, as labelled tables."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Results

from ..data._parameters import category_index, class_index
from ..engine._layout import Array
from ..inference import _prediction
from ..inference._covariance import Covariance, params_jacobian, probs_jacobian
from ..inference._distributions import two_sided
from ..inference._record import Fit, Statistics
from ..inference._spare_class import has_spare_class
from ..inference._statistics import design_effect, statistics_of
from ..inference._table_fit import table_null
from ..report import _summary


class Estimates(LikelihoodModelResults):
    """Labels the record of a fit."""

    def __init__(self, model: Any, fit: Fit, statistics: Statistics | None = None) -> None:
        params = pd.Series(model._layout.pack(fit.coefs, fit.probs), model.data.param_names)
        # The base class's own __init__ wants the covariance at once; here it is made on demand.
        Results.__init__(self, model, params)
        self._fit, self._sample, self._layout = fit, model._sample, model._layout
        self._classes = class_index(model.n_classes)
        if statistics is not None:
            self._statistics = statistics
        self.scale, self.use_t = 1.0, fit.df < np.inf
        self.df_resid_inference = fit.df if self.use_t else model.df_resid
        self.n_classes, self.nobs, self.k_params = model.n_classes, model.nobs, model.k_params
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.cov_type, self.cov_kwds = (
            fit.settings.cov_type,
            {"description": _summary.error_note(fit)},
        )
        self.mle_settings = {"optimizer": fit.settings.method, **vars(fit.settings)}
        self.mle_retvals = {
            "converged": fit.trace.converged,
            "iterations": len(fit.trace.history) - 1,
            "llf_history": fit.trace.history.copy(),
            "steps": Counter(fit.trace.steps),
            "fell": fit.trace.fell,
            "max_score": fit.trace.score,
        }

    @cached_property
    def _statistics(self) -> Statistics:
        return statistics_of(self._sample, self._fit)

    @cached_property
    def _all_statistics(self) -> Statistics:
        """The statistics, with those that are found only on demand."""
        found = replace(
            self._statistics, design_effect=self._design_effect, spare_class=self._spare_class
        )
        if found.table_null is None and self._sample.has_data:
            return replace(found, table_null=table_null(self._sample, self._fit))
        return found

    @cached_property
    def _spare_class(self) -> bool:
        known = self._statistics.spare_class
        return (
            has_spare_class(self._sample, self._fit, self._design_effect)
            if known is None
            else known
        )

    @cached_property
    def _design_effect(self) -> float:
        return self._statistics.design_effect or design_effect(self._sample, self._fit)

    @property
    def _covariance(self) -> Covariance:
        if self._fit.covariance is None:
            raise ValueError("This needs standard errors, but cov_type='none'. Refit without it.")
        return self._fit.covariance

    def _errors(self, jacobian: Any) -> Array:
        if self._fit.covariance is None:
            return np.full(jacobian.shape[0], np.nan)
        return self._covariance.errors(jacobian)

    def _coef_errors(self, gradient: Array) -> Array:
        if self._fit.covariance is None:
            return np.full(gradient.shape[:-2], np.nan)
        return self._covariance.coef_errors(gradient)

    @cached_property
    def coefs(self) -> pd.DataFrame:
        """Log-odds of membership against class 1: design columns by classes."""
        return pd.DataFrame(self._fit.coefs.T, self._sample.design.names, self._classes, copy=True)

    @cached_property
    def coefs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`coefs`; NaN for the reference class."""
        errors = np.r_[
            np.full(self._layout.n_columns, np.nan), self.bse.iloc[: self._layout.n_coefs]
        ]
        return pd.DataFrame(errors.reshape(self.n_classes, -1).T, self.coefs.index, self._classes)

    def _item_table(self, values: Array) -> pd.DataFrame:
        index = category_index(self._sample.categories)
        return pd.DataFrame(values.reshape(self.n_classes, -1).T, index, self._classes, copy=True)

    @cached_property
    def item_probs(self) -> pd.DataFrame:
        """Probabilities of the answers: (indicator, category) by classes."""
        return self._item_table(self._fit.probs)

    @cached_property
    def item_probs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`item_probs`; NaN on the boundary."""
        if self._fit.covariance is None:
            return self.item_probs * np.nan
        return self._item_table(self._errors(probs_jacobian(self._layout, self._fit.probs)))

    @cached_property
    def class_shares(self) -> pd.Series:
        """Each class's probability, averaged over the rows' covariates."""
        return pd.Series(self._statistics.shares, self._classes, name="share", copy=True)

    @cached_property
    def class_shares_se(self) -> pd.Series:
        """Standard errors of :attr:`class_shares`, which count the sampling of the covariates."""
        errors = self._statistics.share_errors
        if errors is None:  # saved in format 1, with the covariates held fixed
            errors = self._coef_errors(self._statistics.share_gradient)
        return pd.Series(errors, self._classes, name="se", copy=True)

    @cached_property
    def posterior(self) -> pd.DataFrame:
        """Each used row's class probabilities, given its answers and covariates."""
        return self.predict(which="posterior")

    @cached_property
    def predicted_class(self) -> pd.Series:
        """Each used row's likeliest class."""
        return self.predict(which="class")

    @cached_property
    def starts(self) -> pd.DataFrame:
        """A row for each run: ``llf``, ``iterations``, ``converged``, ``origin``, ``fell``.

        Only the origin ``"random"`` is an independent start. A failed run has an ``llf`` of NaN.
        The adaptive search abandons runs that trail far behind, which show as not converged.
        """
        return pd.DataFrame(self._fit.trace.starts).rename_axis("run")

    # Figures of fit

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 llf + 2 k."""
        return -2 * self.llf + 2 * self.k_params

    @property
    def bic(self) -> float:
        """The Bayesian criterion, -2 llf + k ln n."""
        return float(-2 * self.llf + self.k_params * np.log(self.nobs))

    @property
    def dbic(self) -> float:
        """The BIC adjusted for sampling weights and clusters, -2 llf + k d ln(n / d).

        d is the parameters' mean design effect. Without weights or clusters it is 1.
        """
        effect = self._design_effect
        return float(-2 * self.llf + self.k_params * effect * np.log(self.nobs / effect))

    @property
    def sabic(self) -> float:
        """The sample-size adjusted BIC, -2 llf + k ln((n + 2) / 24)."""
        return float(-2 * self.llf + self.k_params * np.log((self.nobs + 2) / 24))

    @property
    def caic(self) -> float:
        """The consistent AIC, BIC + k."""
        return self.bic + self.k_params

    @property
    def icl(self) -> float:
        """The integrated completed likelihood, BIC + 2 EN, with EN the posteriors' entropy."""
        return self.bic + 2 * self._statistics.entropy_sum

    @property
    def entropy(self) -> float:
        """The relative entropy, 1 - EN / (n ln R); NaN for one class."""
        if self.n_classes == 1:
            return np.nan
        return float(1 - self._statistics.entropy_sum / (self.nobs * np.log(self.n_classes)))

    @property
    def g2(self) -> float:
        """The deviance over the complete rows' patterns; NaN under sampling weights."""
        return np.nan if self._sample.weights.kind == "sample" else self._statistics.g2

    @property
    def chi2(self) -> float:
        """Pearson's statistic over the same patterns; NaN under sampling weights."""
        return np.nan if self._sample.weights.kind == "sample" else self._statistics.chi2

    # The flat vector

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(self._errors(params_jacobian(self._layout)), self.params.index)

    @cached_property
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`; with clusters, t statistics."""
        return self.params / self.bse

    @cached_property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return pd.Series(two_sided(self.tvalues, self._fit.df), self.params.index)

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._covariance.of(params_jacobian(self._layout))
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    def predict(self, exog: Any = None, which: str = "prior", *, endog: Any = None) -> Any:
        """Predict the classes of the rows used, or of new rows.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, read by column name. A model built from arrays also takes an array.
        which : {"prior", "posterior", "class"}
            Class probabilities from the covariates; from covariates and answers; or the
            likeliest class given both.
        endog : DataFrame or array, optional
            The new rows' answers, if they are not columns of `exog`.

        Returns
        -------
        DataFrame or Series
            On the rows' own index. A row with a missing covariate gets missing values.
        """
        return _prediction.predict(
            self._sample, self._fit.coefs, self._fit.probs, exog, which, endog
        )
