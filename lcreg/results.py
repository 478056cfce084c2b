"""The results of a latent class regression."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.base.model import LikelihoodModelResults, Results
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from . import _analyses, _checks, _files, _state
from .data._parameters import category_index, class_index
from .engine._layout import Array
from .engine._parallel import workers
from .inference import _effects, _hypotheses, _prediction
from .inference._covariance import Covariance, params_jacobian, probs_jacobian
from .inference._diagnostics import Statistics
from .inference._record import Fit
from .inference._simulation import simulate_fit
from .postestimation import Bootstrap, DistalOutcome, GoodnessOfFit, MarginalEffects, Prediction
from .report import _plots, _summary
from .report._tables import FrameSummary, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["LCRegressionResults"]

FIGURES = ("k_params", "llf", "aic", "bic", "sabic", "caic", "icl", "entropy", "g2", "chi2")


class LCRegressionResults(LikelihoodModelResults):
    """A fitted latent class regression, as :meth:`LCRegression.fit` returns it.

    Classes are numbered 1 to R, and class 1 is the reference. An estimate on the boundary,
    or one that the data do not identify, has a standard error of NaN; the others stay valid.

    Attributes
    ----------
    model : LCRegression
        The model.
    params : Series
        The flat vector, named like ``class2.age`` and ``class1.item[level]``.
    n_classes, nobs, k_params : int
        The numbers of classes, rows used and parameters.
    cov_type : str
        The kind of standard errors.
    mle_retvals : dict
        ``"converged"``; ``"iterations"``; ``"llf_history"``, the value at the start and after
        each iteration (with smoothing, the prior's log is included); ``"fell"``, whether it ever
        fell; and ``"max_score"``, in units of standard errors.
    mle_settings : dict
        The options of the fit.
    """

    def __init__(self, model: Any, fit: Fit, statistics: Statistics | None = None) -> None:
        params = pd.Series(model._layout.pack(fit.coefs, fit.probs), model.data.param_names)
        # The base class's own __init__ wants the covariance at once; here it is made on demand.
        Results.__init__(self, model, params)
        self._fit, self._sample, self._layout = fit, model._sample, model._layout
        self._classes = class_index(model.n_classes)
        if statistics is not None:
            self._statistics = statistics
        self.scale, self.use_t = 1.0, False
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
            "fell": fit.trace.fell,
            "max_score": fit.trace.score,
        }

    def __repr__(self) -> str:
        return (
            f"<LCRegressionResults: {self.n_classes} classes, {self.nobs} rows, llf {self.llf:.3f}>"
        )

    # Estimates

    @cached_property
    def _statistics(self) -> Statistics:
        return Statistics.of(self._sample, self._fit.coefs, self._fit.probs)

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
        """Standard errors of :attr:`class_shares`, given the covariates."""
        return pd.Series(
            self._coef_errors(self._statistics.share_gradient), self._classes, name="se"
        )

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

    @cached_property
    def measurement(self) -> LCRegressionResults | None:
        """Step 1 of a stepwise fit, else None."""
        first = self._fit.measurement
        if first is None:
            return None
        return type(self)(self.model._of(first.sample, self.n_classes), first.fit, first.statistics)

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

    # Inference on the flat vector

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(self._errors(params_jacobian(self._layout)), self.params.index)

    @cached_property
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`."""
        return self.params / self.bse

    @cached_property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return pd.Series(2 * stats.norm.sf(self.tvalues.abs()), self.params.index)

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._covariance.of(params_jacobian(self._layout))
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of `params`, of some columns, or of ``r_matrix @ params``."""
        if cov_p is None and r_matrix is not None and column is None:
            left = np.atleast_2d(r_matrix)
            both = left if other is None else np.vstack([left, other])
            joint = self._contrast_cov(sparse.csr_matrix(both), None) * (scale or 1)
            return joint[: len(left), 0 if other is None else len(left) :]
        full = self.normalized_cov_params * (scale or 1) if cov_p is None else cov_p
        if r_matrix is None and column is None and other is None:
            return full
        if column is not None and np.asarray(column).dtype.kind in "UO":
            return self.normalized_cov_params.loc[column, column]
        return super().cov_params(r_matrix, column, None, np.asarray(full), other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for `params`, in columns 0 and 1."""
        half = _prediction.critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def _contrast_cov(self, matrix: Any, cov_p: Any) -> Array:
        if cov_p is not None:
            return matrix @ (matrix @ np.asarray(cov_p)).T
        return self._covariance.of(matrix @ params_jacobian(self._layout))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"class2.age = class3.age"``.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Constraints on the names in `params`, a matrix, or a (matrix, values) pair.
        cov_p : array, optional
            Another covariance of `params`.
        use_t : bool, optional
            Use Student's t in place of the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = _hypotheses.read_constraints(list(self.params.index), r_matrix)
        effect, errors = (
            matrix @ self.params.to_numpy(),
            np.sqrt(np.diag(self._contrast_cov(matrix, cov_p))),
        )
        _hypotheses.warn_if_untestable(errors, "this hypothesis")
        z = (effect - values) / errors
        kind = {"t": z} if use_t else {"statistic": z, "distribution": "norm"}
        return ContrastResults(effect=effect, sd=errors, df_denom=self.df_resid, **kind)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"class2.age = class3.age = 0"``.

        Parameters
        ----------
        r_matrix, cov_p
            As for :meth:`t_test`.
        invcov, use_f, df_constraints, scalar
            As in statsmodels; the statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = _hypotheses.read_constraints(list(self.params.index), r_matrix)
        gap = matrix @ self.params.to_numpy() - values
        if cov_p is None and invcov is None:
            gap, spread = self._covariance.orthonormal(matrix @ params_jacobian(self._layout), gap)
        else:
            spread = self._contrast_cov(matrix, cov_p) if invcov is None else np.linalg.pinv(invcov)
        statistic, df = _hypotheses.wald(gap, spread)
        _hypotheses.warn_if_untestable(statistic, "this hypothesis")
        df = df_constraints or df
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula across all classes at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one design column.
        extra_constraints : list of (name, constraint), optional
            More hypotheses, as :meth:`wald_test` takes them.
        combine_terms : list of str, optional
            Also test together all terms whose name contains each string.
        scalar : bool
            As in statsmodels; the statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        self._require_classes("wald_test_terms")
        terms = self._sample.design.terms
        groups = [(name, own) for name, own in terms.items() if len(own) > 1 or not skip_single]
        for part in combine_terms or []:
            groups.append((part, [j for name, own in terms.items() if part in name for j in own]))
            if not groups[-1][1]:
                raise ValueError(
                    f"No term contains {part!r}. The terms are {_checks.listed(terms)}."
                )
        place = np.arange(self._layout.n_coefs).reshape(self.n_classes - 1, -1)
        identity = sparse.identity(self.k_params, format="csr")
        tests = [(name, identity[place[:, own].ravel()].toarray()) for name, own in groups]
        tests += extra_constraints or []
        done = [self.wald_test(constraint) for _, constraint in tests]
        rows = [(test.statistic, float(test.pvalue), test.df_denom) for test in done]
        table = pd.DataFrame(
            rows, [name for name, _ in tests], ["statistic", "pvalue", "df_constraint"]
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: the inherited method would test class 2 alone. Use :meth:`t_test`."""
        raise NotImplementedError(
            "t_test_pairwise cannot tell which class is meant. Use t_test with the parameters' "
            "names, such as 'class2.g[T.b] = class2.g[T.c]'."
        )

    def compare_lr_test(self, restricted: LCRegressionResults) -> tuple[float, float, int]:
        """Test this fit against one with fewer covariates, on the same rows and classes.

        Returns
        -------
        tuple
            The likelihood-ratio statistic, its p-value and its degrees of freedom.
        """
        return _hypotheses.likelihood_ratio(
            self._sample, self._fit, restricted._sample, restricted._fit
        )

    def _require_classes(self, what: str) -> None:
        if self.n_classes == 1:
            raise ValueError(
                f"{what} needs two or more classes: with one, covariates have no effect."
            )

    # Effects and intervals

    def _coef_frame(self, alpha: float) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [self._classes[1:], self.coefs.index], names=["class", "covariate"]
        )
        return _summary.wald_frame(
            self.params.iloc[: len(index)], self.bse.iloc[: len(index)], index, alpha
        )

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``odds_ratio``, ``ci_lower``, ``ci_upper``, ``pvalue`` by (class, covariate)."""
        frame = self._coef_frame(alpha)
        with np.errstate(over="ignore"):
            table = np.exp(frame.iloc[:, [0, 4, 5]]).set_axis(
                ["odds_ratio", "ci_lower", "ci_upper"], axis=1
            )
        return table.assign(pvalue=frame["P>|z|"])

    def item_probs_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by (indicator, category, class), inside [0, 1]."""
        return Prediction(self.item_probs, self.item_probs_se).conf_int(alpha)

    def class_shares_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by class, inside [0, 1]."""
        low, high = _prediction.logit_interval(
            self._statistics.shares, self.class_shares_se.to_numpy(), alpha
        )
        return pd.DataFrame({"ci_lower": low, "ci_upper": high}, self._classes)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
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

        Returns
        -------
        MarginalEffects
        """
        _checks.one_of("at", at, ("overall", "mean"))
        _checks.one_of("method", method, ("dydx",))
        self._require_classes("get_margeff")
        self._sample.require_data()
        found = list(_effects.marginal_effects(self._sample, self._fit.coefs, at, dummy))
        if not found:
            raise ValueError("The model has no covariates with a marginal effect.")
        labels, effects, gradients = zip(*found, strict=True)
        index = pd.Index(labels, name="covariate")
        errors = self._coef_errors(np.array(gradients))
        return MarginalEffects(
            pd.DataFrame(np.array(effects), index, self._classes),
            pd.DataFrame(errors, index, self._classes),
            at,
        )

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
        return Prediction(prior, pd.DataFrame(errors, prior.index, prior.columns))

    def reorder(self, order: Any) -> LCRegressionResults:
        """Return the same fit with its classes renumbered, without refitting.

        Parameters
        ----------
        order : sequence of int
            The present class numbers in their new order; the first becomes the reference.

        Returns
        -------
        LCRegressionResults
        """
        if np.ndim(order) != 1 or sorted(order) != list(self._classes):
            raise ValueError(
                f"order must list each class from 1 to {self.n_classes} once, not {order!r}."
            )
        positions = np.asarray(order, dtype=int) - 1
        return type(self)(
            self.model, self._fit.reordered(positions), self._statistics.reordered(positions)
        )

    # Further analyses

    def distal(
        self, outcome: Any, *, categorical: bool | None = None, assignment: str = "modal"
    ) -> DistalOutcome:
        """Compare an outcome between the classes, without letting it reshape them (BCH).

        Parameters
        ----------
        outcome : column name, Series or array
            Rows where it is missing are dropped and counted.
        categorical : bool, optional
            Give proportions, not means. By default for text, booleans and Categoricals.
        assignment : {"modal", "proportional"}
            As for :meth:`LCRegression.fit_stepwise`.

        Returns
        -------
        DistalOutcome
        """
        return _analyses.distal(self._sample, self._fit, outcome, categorical, assignment)

    def bootstrap(
        self,
        n_boot: int = 200,
        *,
        groups: Any = None,
        strata: Any = None,
        n_starts: int = 5,
        rng: Any = 0,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> Bootstrap:
        """Refit on resamples of the rows, or of the clusters if the fit has them.

        Parameters
        ----------
        n_boot : int
            The number of resamples.
        groups, strata : column name, Series or array, optional
            Resample these clusters, within these strata.
        n_starts : int
            Starts for each resample: this fit's estimates, and the rest at random.
        rng, n_jobs, disp
            As for :meth:`LCRegression.fit`.

        Returns
        -------
        Bootstrap
        """
        seeds, names = _analyses.seeds_for(n_boot, rng, 2), list(self.params.index)
        lost = {}
        if self._fit.problems and self._fit.covariance is not None:
            lost = {
                "params": self.bse.isna().to_numpy(),
                "coefs": self.bse.isna().to_numpy()[: self._layout.n_coefs],
                "item_probs": np.ravel(self.item_probs_se.isna().T),
                "class_shares": self.class_shares_se.isna().to_numpy(),
            }
        with workers(_checks.job_count(n_jobs), disp, "Bootstrap"):
            return _analyses.bootstrap(
                self._sample,
                self._fit,
                names,
                self._statistics.shares,
                lost,
                seeds,
                groups,
                strata,
                n_starts,
            )

    def classification_table(self) -> pd.DataFrame:
        """Describe the rows by their likeliest class.

        Returns
        -------
        DataFrame
            A row for each assigned class. Columns 1 to R are its rows' average posteriors;
            ``n`` and ``assigned_share`` their number and share; ``share`` the model's share;
            ``avepp`` their average posterior of that class; and ``occ`` the odds of correct
            classification, the odds of ``avepp`` over those of ``share``.
        """
        return _analyses.classification_table(self._statistics)

    def bivariate_residuals(
        self, n_boot: int = 0, *, rng: Any = 0, n_jobs: int | None = None, disp: bool | None = None
    ) -> pd.DataFrame:
        """Check local independence for each pair of indicators, worst first.

        A pair also shows misfit if one answer goes missing depending on the other.

        Parameters
        ----------
        n_boot : int
            Replicates of a parametric bootstrap, for p-values. The statistics are not
            chi-square distributed, so there are no others.
        rng, n_jobs, disp
            As for :meth:`LCRegression.fit`.

        Returns
        -------
        DataFrame
            Pearson's ``chi2`` of the two-way table, on the rows that answer both; its ``df``;
            their ratio ``bvr``; and with `n_boot`, ``boot_pvalue``.
        """
        return _analyses.bivariate_residuals(
            self._sample, self._fit, _analyses.seeds_for(n_boot, rng), n_jobs, disp
        )

    def pattern_counts(self) -> pd.DataFrame:
        """Return ``observed``, ``expected``, ``residual`` for each complete pattern seen."""
        return _analyses.pattern_counts(self._sample, self._fit)

    def goodness_of_fit(
        self, n_boot: int = 0, *, rng: Any = 0, n_jobs: int | None = None, disp: bool | None = None
    ) -> GoodnessOfFit:
        """Test the fit to the table of answers, by G2 and chi-square.

        Parameters
        ----------
        n_boot : int
            Replicates of a parametric bootstrap, whose p-values hold in a sparse table too.
        rng, n_jobs, disp
            As for :meth:`LCRegression.fit`.

        Returns
        -------
        GoodnessOfFit
        """
        seeds = _analyses.seeds_for(n_boot, rng)
        return _analyses.goodness_of_fit(
            self._sample, self._fit, self._statistics, seeds, n_jobs, disp
        )

    def simulate(
        self,
        nobs: int | None = None,
        *,
        exog: Any = None,
        keep_missing: bool = False,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Draw new classes and answers from the fit.

        Parameters
        ----------
        nobs : int, optional
            Draw this many rows, with covariates resampled from the rows used. By default one
            for each respondent.
        exog : DataFrame, optional
            Draw one row for each of these covariate rows instead.
        keep_missing : bool
            Blank the answers that were missing.
        rng : int, numpy.random.Generator or None
            The seed. By default every call draws afresh.

        Returns
        -------
        DataFrame
            The indicators, the covariates, and ``true_class``.
        """
        return simulate_fit(
            self._sample, self._fit, nobs, exog, keep_missing, _checks.generator(rng)
        )

    # Reports

    def _share_frame(self, alpha: float) -> pd.DataFrame:
        frame = pd.concat(
            [self.class_shares, self.class_shares_se, self.class_shares_conf_int(alpha)], axis=1
        )
        return frame.set_axis(
            ["share", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
        )

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Summarize the fit, the coefficients, the class shares and the item probabilities.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        title : str, optional
            Replaces the title.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        return _summary.summarize(
            self._sample,
            self._fit,
            {name: getattr(self, name) for name in FIGURES},
            self._coef_frame(alpha),
            self._share_frame(alpha),
            self.item_probs_se.to_numpy().T,
            " ".join(_analyses.table_notes(self._sample, self._fit, self._statistics)[2]),
            title,
        )

    def summary2(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Return :meth:`summary` with numeric ``tables``: fit, coefficients, shares, items."""
        figures = pd.DataFrame(
            {"value": {name: getattr(self, name) for name in ("nobs", *FIGURES)}}
        )
        items = Prediction(self.item_probs, self.item_probs_se).summary_frame(alpha)
        frames = [
            figures,
            self._coef_frame(alpha),
            self._share_frame(alpha),
            items.rename(columns={"predicted": "prob"}),
        ]
        return FrameSummary(self.summary(alpha, title=title), frames)

    def plot_profiles(
        self,
        indicators: Any = None,
        *,
        category: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each class's item probabilities, with intervals.

        Parameters
        ----------
        indicators : list, optional
            The indicators to show; by default all.
        category : label, optional
            Show just this answer of each indicator. Binary indicators show their last by
            default; otherwise each indicator gets a panel with all its categories.
        alpha : float
            One less the level of the intervals.
        ax, fig : optional
            Where to draw. On one `ax`, all categories share a panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots.profiles(
            self._sample.categories,
            self.item_probs,
            self.item_probs_se,
            self.class_shares,
            indicators,
            category,
            alpha,
            ax,
            fig,
        )

    def plot_class_probs(
        self,
        covariate: Any = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the class probabilities against a covariate, averaged over the others, with bands.

        Parameters
        ----------
        covariate : column name, optional
            By default the first.
        alpha, ax, fig
            As for :meth:`plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        name, grid, smooth, means, gradients = _effects.probability_curve(
            self._sample, self._fit.coefs, covariate
        )
        limits = _prediction.logit_interval(means, self._coef_errors(gradients), alpha)
        return _plots.class_probs(name, grid, smooth, means, limits, self.class_shares, ax, fig)

    def plot_coefs(
        self,
        *,
        odds: bool = False,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the covariates' coefficients against class 1, with intervals.

        Parameters
        ----------
        odds : bool
            Show odds ratios, on a log scale.
        alpha, ax, fig
            As for :meth:`plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._require_classes("plot_coefs")
        return _plots.forest(self._coef_frame(alpha), self.class_shares, odds, ax, fig)

    def plot_convergence(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot the best run's log-likelihood by iteration, as its distance from the highest."""
        return _plots.convergence(self._fit.trace.history, ax, fig)

    def plot_starts(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot the log-likelihood that each run reached, best first."""
        return _plots.starts(self.starts, ax, fig)

    # Saving

    def _saved(self, live: bool = False) -> dict[str, Any]:
        return _state.dump(self._sample, self.n_classes, self._fit, self._statistics, live)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._restore, (self._saved(),)

    def __deepcopy__(self, memo: Any) -> LCRegressionResults:
        return self.model._restore(self._saved(live=True))

    def _without_rows(self) -> LCRegressionResults:
        model = self.model._of(self._sample.without_rows(), self.n_classes)
        return type(self)(model, self._fit.without_rows(), self._statistics)

    def remove_data(self) -> None:
        """Forget every respondent's row. Tables, tests and predictions of new rows still work.

        These results get a model of their own, so other fits are not harmed.
        """
        self.__dict__ = self._without_rows().__dict__

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save as a pickle of plain, versioned state.

        Parameters
        ----------
        fname : path or open binary file
            A path is replaced whole, or not at all.
        remove_data : bool
            Leave the respondents' rows out of the file. These results keep them.
        """
        _files.write(self._without_rows() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: Any) -> LCRegressionResults:
        """Open saved results. A pickle can run code: open only files that you trust."""
        results = _files.read(fname)
        if not isinstance(results, LCRegressionResults):
            raise ValueError(f"The file holds a {type(results).__name__}, not a saved lcreg fit.")
        return results
