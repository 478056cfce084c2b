"""The estimates, their errors and the figures of fit, as labelled tables."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._checks import UnavailableError, one_of
from ..data._parameters import category_index, class_index
from ..engine._layout import Array
from ..inference import _prediction
from ..inference._covariance import Covariance, params_jacobian, probs_jacobian
from ..inference._distributions import two_sided
from ..inference._record import Fit, Statistics
from ..inference._spare_class import has_spare_class
from ..inference._statistics import design_effect, statistics_of
from ..inference._table_fit import table_null
from ..report import _notes
from ._descriptors import absent, table

_RESIDUALS = "Use bivariate_residuals() or pattern_counts()."
_CLASSES = "The true classes are not observed; use classification_table()."


class Estimates(LikelihoodModelResults):
    """Labels the record of a fit."""

    def __init__(self, model: Any, fit: Fit, statistics: Statistics | None = None) -> None:
        # The base class's __init__ wants the covariance at once; here it is made on demand.
        self.model, self.k_constant = model, model.k_constant
        self._tables: dict[str, Any] = {}
        self._fit, self._sample, self._layout = fit, model._sample, model._layout
        self._classes = class_index(model.n_classes)
        if statistics is not None:
            self._statistics = statistics
        self.scale, self.df_resid_inference = 1.0, fit.residual_df
        self.method, self.converged = fit.settings.method, fit.trace.converged
        self.n_classes, self.nobs, self.k_params = model.n_classes, model.nobs, model.k_params
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.cov_type, self.cov_kwds = (
            fit.settings.cov_type,
            {"description": _notes.error_note(fit)},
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

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, settings=replace(self._fit.settings, use_t=bool(value)))
        self._tables.pop("pvalues", None)

    @cached_property
    def _statistics(self) -> Statistics:
        return statistics_of(self._sample, self._fit)

    @property
    def _all_statistics(self) -> Statistics:
        """The statistics, with those that are found only on demand."""
        found = replace(
            self._statistics, design_effect=self._design_effect, spare_class=self._spare_class
        )
        if found.table_null is None and self._sample.has_data:
            found = replace(found, table_null=table_null(self._sample, self._fit))
        self._statistics = found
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
            raise UnavailableError(
                "This needs standard errors, but cov_type='none'. Refit without it."
            )
        return self._fit.covariance

    def _errors(self, jacobian: Any) -> Array:
        if self._fit.covariance is None:
            return np.full(jacobian.shape[0], np.nan)
        return self._covariance.errors(jacobian)

    def _coef_errors(self, gradient: Array) -> Array:
        if self._fit.covariance is None:
            return np.full(gradient.shape[:-2], np.nan)
        return self._covariance.coef_errors(gradient)

    @table
    def coefs(self) -> pd.DataFrame:
        """Log-odds of membership against class 1: design columns by classes."""
        return pd.DataFrame(self._fit.coefs.T, self._sample.design.names, self._classes, copy=True)

    @table
    def coefs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`coefs`; NaN for the reference class."""
        errors = np.r_[
            np.full(self._layout.n_columns, np.nan), self.bse.iloc[: self._layout.n_coefs]
        ]
        return pd.DataFrame(errors.reshape(self.n_classes, -1).T, self.coefs.index, self._classes)

    def _item_table(self, values: Array) -> pd.DataFrame:
        index = category_index(self._sample.categories)
        return pd.DataFrame(values.reshape(self.n_classes, -1).T, index, self._classes, copy=True)

    @table
    def item_probs(self) -> pd.DataFrame:
        """Probabilities of the answers: (indicator, category) by classes."""
        return self._item_table(self._fit.probs)

    @table
    def item_probs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`item_probs`; NaN on the boundary."""
        if self._fit.covariance is None:
            return self.item_probs * np.nan
        return self._item_table(self._errors(probs_jacobian(self._layout, self._fit.probs)))

    @table
    def class_shares(self) -> pd.Series:
        """Each class's probability, averaged over the rows' covariates."""
        return pd.Series(self._statistics.shares, self._classes, name="share", copy=True)

    @table
    def class_shares_se(self) -> pd.Series:
        """Standard errors of :attr:`class_shares`, which count the sampling of the covariates."""
        errors = self._statistics.share_errors
        if errors is None:  # saved in format 1, with the covariates held fixed
            errors = self._coef_errors(self._statistics.share_gradient)
        return pd.Series(errors, self._classes, name="se", copy=True)

    @table
    def fittedvalues(self) -> pd.DataFrame:
        """Each used row's class probabilities, given its covariates: :meth:`predict`."""
        return self.predict()

    @table
    def posterior(self) -> pd.DataFrame:
        """Each used row's class probabilities, given its answers and covariates."""
        return self.predict(which="posterior")

    @table
    def predicted_class(self) -> pd.Series:
        """Each used row's likeliest class."""
        return self.predict(which="class")

    @table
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

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """Return "aic", "bic", "sabic", "caic", "icl" or "dbic", counting `dk_params` more."""
        name = one_of("crit", crit.lower(), ("aic", "bic", "sabic", "caic", "icl", "dbic"))
        entropy = self.icl - self.bic if name == "icl" else 0
        penalty = getattr(self, name) + 2 * self.llf - entropy
        return getattr(self, name) + dk_params * penalty / self.k_params

    def pred_table(self) -> Array:
        """Return the expected counts of rows by true class (rows) and assigned class (columns)."""
        return self._statistics.assigned.T.copy()

    # What MNLogit's results have for an observed outcome

    resid = absent("resid", _RESIDUALS)
    resid_response = absent("resid_response", _RESIDUALS)
    resid_pearson = absent("resid_pearson", _RESIDUALS)
    resid_misclassified = absent("resid_misclassified", _CLASSES)
    get_influence = absent("get_influence", "model.score_obs(params) has each row's scores.")
    get_distribution = absent("get_distribution", "Use predict, item_probs or simulate.")
    score_test = absent("score_test", "Use wald_test or compare_lr_test.")
    im_ratio = absent("im_ratio", "Compare the errors under cov_type='nonrobust' and 'opg'.")
    set_null_options = absent("set_null_options", "Fit '~ 1' yourself, and use compare_lr_test.")

    # The flat vector

    @table
    def params(self) -> pd.Series:
        """The flat vector, named like ``class2.age`` and ``class1.item[level]``."""
        values = self._layout.pack(self._fit.coefs, self._fit.probs)
        return pd.Series(values, self.model.data.param_names)

    @table
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(self._errors(params_jacobian(self._layout)), self.params.index)

    @table
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`; with clusters, t statistics."""
        return self.params / self.bse

    @table
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return pd.Series(two_sided(self.tvalues, self._fit.df), self.params.index)

    @table
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._covariance.of(params_jacobian(self._layout))
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    def predict(
        self,
        exog: Any = None,
        which: str | None = None,
        *,
        endog: Any = None,
        transform: bool = True,
    ) -> Any:
        """Predict the classes of the rows used, or of new rows.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, read by column name. A model built from arrays also takes an array.
        which : {"prior", "posterior", "class"}
            Class probabilities from the covariates (the default); from covariates and answers; or
            the likeliest class given both.
        endog : DataFrame or array, optional
            The new rows' answers, if they are not columns of `exog`.
        transform : bool
            With False, `exog` holds rows of the design, and the formula is not applied.

        Returns
        -------
        DataFrame or Series
            On the rows' own index. A row with a missing covariate gets missing values.
        """
        return _prediction.predict(
            self._sample, self._fit.coefs, self._fit.probs, exog, which, endog, transform
        )
