"""The results of a latent class regression: the documented face of its record and its analyses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .analyses._bch import Correction
from .analyses._bootstrap import Bootstrap, bootstrap
from .analyses._classification_table import classification_table, joined
from .analyses._description import ClassDescription, describe_classes
from .analyses._distal import DistalOutcome, bch_weights, distal
from .analyses._distal_regression import DistalRegression, distal_regression
from .analyses._goodness_of_fit import GoodnessOfFit, goodness_of_fit, table_null
from .analyses._hypotheses import (
    contrast_covariance,
    likelihood_ratio,
    null_llf,
    null_pvalue,
    t_test,
    wald_test,
    wald_test_terms,
)
from .analyses._marginal_effects import MarginalEffects, marginal_effects, probability_curve
from .analyses._modification import modification_indices
from .analyses._prediction import Prediction, get_prediction, predict
from .analyses._residuals import bivariate_residuals, pattern_counts
from .analyses._simulation import simulate_fit
from .common._arrays import Array
from .common._checks import UnavailableError, generator, one_of, refuse_others, whole_number
from .data._class_names import class_position, read_names
from .fitting._items import items_given, items_of
from .fitting._record import Fit
from .fitting._spare_class import has_spare_class
from .fitting._statistics import criteria_of, design_effect, figure, penalty, statistics_of
from .inference._distributions import critical_value, logit_interval, two_sided
from .inference._parametric import Replicates
from .report import _plots
from .report._frames import (
    coef_error_table,
    coef_frame,
    coef_table,
    item_frame,
    item_table,
    ratio_frame,
    share_errors,
    share_frame,
)
from .report._heat_map import heat_map
from .report._items import item_odds_ratios
from .report._journal import design_labels
from .report._notes import error_note
from .report._numeric import moment_frame, moment_table
from .report._profiles import profiles
from .report._structure import location_table, term_table
from .report._summary import journal_tables, summarize, with_frames
from .report._tables import Summary
from .saving import _files
from .saving._format import dump_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["LCRegressionResults"]

_RESIDUALS = "Use bivariate_residuals() or pattern_counts()."
_CLASSES = "The true classes are not observed; use classification_table()."
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _table(compute: Callable[[Any], Any]) -> Any:
    """Make a property that is computed once, and handed out as a copy."""
    name = compute.__name__

    def get(self: Any) -> Any:
        if name not in self._tables:
            self._tables[name] = compute(self)
        return self._tables[name].copy(deep=not _COPIES_ON_WRITE)

    def refuse(self: Any, value: Any) -> None:
        raise AttributeError(f"A fit cannot be changed. Keep your own copy: table = res.{name}")

    return property(get, refuse, doc=compute.__doc__)


def _absent(name: str, pointer: str) -> Any:
    """Make a property for an attribute of MNLogit's results that has no meaning here."""

    def get(self: Any) -> Any:
        raise UnavailableError(f"A latent class fit has no {name}. {pointer}")

    return property(get, doc=f"Not available. {pointer}\n\n:meta private:")


def _figure(name: str, doc: str) -> Any:
    """Make a property for a figure of fit."""
    return property(lambda self: figure(self._fit, name), doc=doc)


class LCRegressionResults(LikelihoodModelResults):
    """A fitted latent class regression, as :meth:`LCRegression.fit` returns it.

    Classes are numbered 1 to R until :meth:`rename`, and the first is the reference. An estimate on
    the boundary, or one that the data do not identify, has a standard error of NaN; the others stay
    valid.
    Each table is handed out as a copy, so editing one leaves the fit as it is.

    Attributes
    ----------
    model : LCRegression
        The model.
    n_classes, nobs, k_params : int
        The numbers of classes, rows used and free parameters.
    cov_type : str
        The kind of standard errors.
    df_resid_inference : float
        The degrees of freedom of t and F under :attr:`use_t`; with clusters, these less the strata.
    converged : bool
        Whether the fit converged.
    mle_retvals : dict
        ``"converged"``; ``"iterations"``; ``"llf_history"``, the value at the start and after
        each iteration (a prior's log is included); ``"steps"``, a Counter of the iterations
        by kind, such as ``{"nested": 6, "quasi-newton": 31, "newton": 2}``; ``"fell"``, whether
        it ever fell; ``"max_score"``, in units of standard errors; and ``"collapsed"``, the runs
        that were discarded because a variance fell to 0.
    mle_settings : dict
        The options of the fit.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class's __init__ wants the covariance at once; here it is made on demand.
        self.model, self.k_constant, self._fit = model, model.k_constant, fit
        self._tables: dict[str, Any] = {}
        self._classes = fit.classes
        self.scale, self.df_resid_inference = 1.0, fit.residual_df
        self.method, self.converged = fit.options.method, fit.trace.converged
        self.n_classes, self.nobs, self.k_params = model.n_classes, model.nobs, fit.k_params
        self.df_model, self.df_resid = self.k_params, self.nobs - self.k_params
        self.cov_type, self.cov_kwds = fit.options.cov_type, {"description": error_note(fit)}
        self.mle_settings = {"optimizer": fit.options.method, **asdict(fit.options)}
        self.mle_retvals = {
            "converged": fit.trace.converged,
            "iterations": len(fit.trace.history) - 1,
            "llf_history": fit.trace.history.copy(),
            "steps": Counter(fit.trace.steps),
            "fell": fit.trace.fell,
            "max_score": fit.trace.score,
            "collapsed": fit.trace.n_collapsed,
        }

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, options=replace(self._fit.options, use_t=bool(value)))
        self._tables.pop("pvalues", None)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.n_classes} classes, {self.nobs} rows, "
            f"llf {self.llf:.3f}>"
        )

    @property
    def _results(self) -> LCRegressionResults:
        """The fit as statsmodels' sandwich helpers and MICE want it, unwrapped."""
        model = self.model._of(self._fit.sample, self.n_classes)
        groups = self._fit.sample.groups  # whose scores are those of a multilevel model
        model.freq_weights = (
            np.ones(len(groups)) if groups else self._fit.sample.weights.respondents
        )
        fit = self._fit
        model._has_scores = not (
            fit.step1 or fit.options.has_prior or fit.sample.structure.constraints
        )
        return type(self)(model, self._fit)

    def _of(self, fit: Fit) -> LCRegressionResults:
        return type(self)(self.model._of(fit.sample, self.n_classes), fit)

    # The estimates

    @_table
    def coefs(self) -> pd.DataFrame:
        """Log-odds of membership against class 1: design columns by classes."""
        return coef_table(self._fit.sample, self._fit.coefs)

    @_table
    def coefs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`coefs`; NaN for the reference class."""
        errors = self._fit.flat_errors[self._fit.coef_places]
        return coef_error_table(self._fit.sample, self.n_classes, errors)

    @_table
    def item_probs(self) -> pd.DataFrame:
        """Probabilities of the answers: (indicator, category) by classes.

        With direct effects, a class's are averaged over its own members: over the rows used, each
        weighted by its probability of that class given the covariates.
        """
        return item_table(self._fit.sample, items_of(self._fit)[0])

    @_table
    def item_probs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`item_probs`; NaN on the boundary."""
        return item_table(self._fit.sample, items_of(self._fit)[1])

    def item_probs_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by (indicator, category, class), inside [0, 1]."""
        return item_frame(self._fit, alpha)[["ci_lower", "ci_upper"]]

    def item_probs_at(self, values: Any, *, se: bool = False) -> pd.DataFrame:
        """Return :attr:`item_probs` at given covariates of the direct effects.

        Parameters
        ----------
        values : dict, Series or one-row DataFrame
            A value for each of these covariates, such as ``{"sex": "f"}``.
        se : bool
            Return the standard errors instead.

        Returns
        -------
        DataFrame
        """
        return item_table(self._fit.sample, items_given(self._fit, values)[int(se)])

    @_table
    def item_means(self) -> pd.DataFrame:
        """Means of the numeric indicators by classes; with direct effects, over their members."""
        return moment_table(self._fit.sample, items_of(self._fit)[0], "mean")

    @_table
    def item_means_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`item_means`; NaN for a mean count of 0."""
        return moment_table(self._fit.sample, items_of(self._fit)[1], "mean")

    def item_means_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by (indicator, class); a count's from its log."""
        return moment_frame(self._fit, "mean", alpha)[["ci_lower", "ci_upper"]]

    def item_means_at(self, values: Any, *, se: bool = False) -> pd.DataFrame:
        """Return :attr:`item_means`, or their errors, at `values` as for :meth:`item_probs_at`."""
        return moment_table(self._fit.sample, items_given(self._fit, values)[int(se)], "mean")

    @_table
    def item_variances(self) -> pd.DataFrame:
        """Their variances given the class and any direct effects. A count's is its mean."""
        return moment_table(self._fit.sample, items_of(self._fit)[0], "variance")

    @_table
    def item_variances_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`item_variances`."""
        return moment_table(self._fit.sample, items_of(self._fit)[1], "variance")

    def item_variances_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by (indicator, class), made from their logs."""
        return moment_frame(self._fit, "variance", alpha)[["ci_lower", "ci_upper"]]

    @_table
    def item_locations(self) -> pd.DataFrame:
        """Ordinal indicators by classes: the log-odds of each next category, against class 1."""
        return location_table(self._fit, self._fit.flat, 0.0)

    @_table
    def item_locations_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`item_locations`; NaN for class 1."""
        return location_table(self._fit, self._fit.flat_errors, np.nan)

    @_table
    def direct_effects(self) -> pd.DataFrame:
        """``coef``, ``se``, ``pvalue``, ``ci_lower``, ``ci_upper`` (95%) by name in `params`.

        Each is on the log-odds of a category against the first or, if ordinal, the one before;
        on a Gaussian indicator's mean; or on the log of a mean count.
        """
        return term_table(self._fit, "direct")

    @_table
    def associations(self) -> pd.DataFrame:
        """Log odds ratios within the classes, laid out as :attr:`direct_effects`."""
        return term_table(self._fit, "association")

    @_table
    def class_shares(self) -> pd.Series:
        """Each class's probability, averaged over the rows' covariates."""
        return pd.Series(statistics_of(self._fit).shares, self._classes, name="share", copy=True)

    @_table
    def class_shares_se(self) -> pd.Series:
        """Standard errors of :attr:`class_shares`, which count the sampling of the covariates."""
        return pd.Series(share_errors(self._fit), self._classes, name="se", copy=True)

    def class_shares_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``ci_lower`` and ``ci_upper`` by class, inside [0, 1]."""
        return share_frame(self._fit, alpha).iloc[:, 2:].set_axis(["ci_lower", "ci_upper"], axis=1)

    def odds_ratios(self, alpha: float = 0.05, *, reference: Any = None) -> pd.DataFrame:
        """Return ``odds_ratio``, ``ci_lower``, ``ci_upper``, ``pvalue`` by (class, covariate).

        They are against the first class, or against the `reference` of that number or name.
        """
        return ratio_frame(coef_frame(self._fit, alpha, reference=reference))

    def item_odds_ratios(self, alpha: float = 0.05, *, at: Any = None) -> pd.DataFrame:
        """Compare the odds of each answer, against all others, between each pair of classes.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        at : dict, optional
            Values of the direct effects' covariates, if they act on a categorical indicator.

        Returns
        -------
        DataFrame
            As :meth:`odds_ratios`, by (indicator, category, class, other): the odds in the class
            over those in the other. A binary indicator has only its last answer. A probability of 0
            or 1 gives a ratio of 0 or infinity, without an interval.
        """
        return item_odds_ratios(self._fit, alpha, at)

    @_table
    def starts(self) -> pd.DataFrame:
        """A row for each run: ``llf``, ``iterations``, ``converged``, ``origin``, ``fell``.

        Only the origin ``"random"`` is an independent start. A failed run has an ``llf`` of NaN.
        The adaptive search abandons runs that trail far behind, which show as not converged.
        With Gaussian indicators, ``collapsed`` marks the runs that were discarded for that.
        """
        return pd.DataFrame(self._fit.trace.starts).rename_axis("run")

    @cached_property
    def measurement(self) -> LCRegressionResults | None:
        """Step 1 of a stepwise fit, else None."""
        return self._of(self._fit.step1) if self._fit.step1 else None

    def reorder(self, order: Any) -> LCRegressionResults:
        """Return the same fit with its classes renumbered, without refitting.

        Parameters
        ----------
        order : sequence of int or str
            The present classes in their new order; the first becomes the reference. Any names move
            with their classes.

        Returns
        -------
        LCRegressionResults
        """
        if np.ndim(order) == 1 and self._fit.sample.class_names:
            order = [class_position(self._classes, x, "Each entry of order") + 1 for x in order]
        if np.ndim(order) != 1 or sorted(order) != list(range(1, self.n_classes + 1)):
            raise ValueError(
                f"order must list each class from 1 to {self.n_classes} once, not {order!r}."
            )
        fit = self._fit.reordered(np.asarray(order, dtype=int) - 1)
        return type(self)(self.model, fit) if fit.sample is self._fit.sample else self._of(fit)

    def rename(self, names: Any) -> LCRegressionResults:
        """Return the same fit with names for its classes.

        They label every table, summary, plot and prediction, and are saved with the fit. The names
        in `params` stay, and any argument that takes a class still takes its number.

        Parameters
        ----------
        names : list, dict or None
            A name for each class, in order; or new names by class. They are kept as text. None
            goes back to numbers.

        Returns
        -------
        LCRegressionResults
        """
        return type(self)(self.model, self._fit.named(read_names(self._classes, names)))

    # Figures of fit

    llf = _figure("llf", "The log-likelihood.")
    aic = _figure("aic", "Akaike's criterion, -2 llf + 2 k.")
    bic = _figure("bic", "The Bayesian criterion, -2 llf + k ln n.")
    dbic = _figure(
        "dbic",
        "The BIC adjusted for sampling weights and clusters, -2 llf + k d ln(n / d).\n\n"
        "d is the parameters' mean design effect. Without weights or clusters it is 1.",
    )
    sabic = _figure("sabic", "The sample-size adjusted BIC, -2 llf + k ln((n + 2) / 24).")
    caic = _figure("caic", "The consistent AIC, BIC + k.")
    awe = _figure("awe", "The approximate weight of evidence, -2 llf + 2 k (ln n + 1.5).")
    icl = _figure(
        "icl", "The integrated completed likelihood, BIC + 2 EN, with EN the posteriors' entropy."
    )
    entropy = _figure("entropy", "The relative entropy, 1 - EN / (n ln R); NaN for one class.")
    g2 = _figure("g2", "The deviance over the complete rows' patterns; NaN under sampling weights.")
    chi2 = _figure(
        "chi2", "Pearson's statistic over the same patterns; NaN under sampling weights."
    )

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """Return "aic", "bic", "sabic", "caic", "icl", "dbic" or "awe", with `dk_params` more."""
        name = one_of("crit", crit.lower(), criteria_of(self._fit))
        return figure(self._fit, name) + dk_params * penalty(self._fit, name)

    @property
    def llnull(self) -> float:
        """The log-likelihood with as many classes but no covariates, fitted when first read."""
        return null_llf(self._fit)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of all covariates, 2 (llf - llnull)."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """Its p-value; NaN without covariates, and with a warning where the test is not valid."""
        return null_pvalue(self._fit)

    @property
    def prsquared(self) -> float:
        """McFadden's 1 - llf / llnull. It is small, as the likelihood is that of the answers.

        With a Gaussian indicator it would depend on the unit, and is NaN.
        """
        if self._fit.sample.structure.variances:
            return np.nan
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    # The flat vector, and its tests

    @_table
    def params(self) -> pd.Series:
        """The flat vector, named like ``class2.age`` and ``class1.item[level]``."""
        return pd.Series(self._fit.flat, self._fit.names, copy=True)

    @_table
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(self._fit.flat_errors, self._fit.names, copy=True)

    @_table
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`; with clusters, t statistics."""
        return self.params / self.bse

    @_table
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return pd.Series(two_sided(self.tvalues, self._fit.df), self.params.index)

    @_table
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        matrix = self._fit.require_errors().of(self._fit.flat_jacobian)
        return pd.DataFrame(matrix, self._fit.names, self._fit.names)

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
            joint = contrast_covariance(self._fit, sparse.csr_matrix(both)) * (scale or 1)
            return joint[: len(left), 0 if other is None else len(left) :]
        full = self.normalized_cov_params * (scale or 1) if cov_p is None else cov_p
        if r_matrix is None and column is None and other is None:
            return full
        if column is not None and np.asarray(column).dtype.kind in "UO":
            names = self.params.index
            return pd.DataFrame(np.asarray(full), names, names).loc[column, column]
        return super().cov_params(r_matrix, column, None, np.asarray(full), other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for `params`, in columns 0 and 1."""
        half = critical_value(alpha, self._fit.df) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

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
            Use Student's t in place of the normal distribution. With clusters that is the
            default, on the design's degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return t_test(self._fit, r_matrix, cov_p, use_t)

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
            As in statsmodels; the statistic is always a scalar. With clusters it is by default
            the adjusted F on the design's degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald_test(self._fit, r_matrix, cov_p, invcov, use_f, df_constraints)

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
        return wald_test_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: the inherited method would test class 2 alone. Use :meth:`t_test`."""
        raise NotImplementedError(
            "t_test_pairwise cannot tell which class is meant. Use t_test with the parameters' "
            "names, such as 'class2.g[T.b] = class2.g[T.c]'."
        )

    def compare_lr_test(self, restricted: LCRegressionResults) -> tuple[float, float, int]:
        """Test this fit against a nested one, on the same rows and with as many classes.

        That one may have fewer covariates, direct effects or associations, more constraints, equal
        variances in place of free ones, or ordinal indicators in place of nominal ones.

        Returns
        -------
        tuple
            The likelihood-ratio statistic, its p-value and its degrees of freedom.
        """
        if not isinstance(restricted, LCRegressionResults):
            raise TypeError(
                "restricted must be the results of a fit. For a model, call .fit() first."
            )
        return likelihood_ratio(self._fit, restricted._fit)

    # Predictions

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
            the likeliest class given both. The last two also read the model's column of known
            classes, if the rows have it.
        endog : DataFrame or array, optional
            The new rows' answers, if they are not columns of `exog`.
        transform : bool
            With False, `exog` holds rows of the design, and the formula is not applied.

        Returns
        -------
        DataFrame or Series
            On the rows' own index. A row with a missing covariate gets missing values.
        """
        return predict(self._fit.sample, self._fit.estimates, exog, which, endog, transform)

    @_table
    def fittedvalues(self) -> pd.DataFrame:
        """Each used row's class probabilities, given its covariates: :meth:`predict`."""
        return self.predict()

    @_table
    def posterior(self) -> pd.DataFrame:
        """Each used row's class probabilities, given its answers and covariates."""
        return self.predict(which="posterior")

    @_table
    def predicted_class(self) -> pd.Series:
        """Each used row's likeliest class."""
        return self.predict(which="class")

    def join(self, data: Any = None, *, prefix: str = "") -> pd.DataFrame:
        """Return a copy of a frame with each row's ``assigned_class`` and ``posterior_1``, ...

        Rows that the fit did not use get missing values, and the classes stay whole numbers or
        names. For rows that it has not seen, use :meth:`predict`.

        Parameters
        ----------
        data : DataFrame, optional
            By default the model's. Another is matched by its index.
        prefix : str
            Put before the new columns' names.

        Returns
        -------
        DataFrame
        """
        return joined(self._fit, self.posterior, data, prefix)

    def pred_table(self) -> Array:
        """Return the expected counts of rows by true class (rows) and assigned class (columns).

        Without indicators, as in a multinomial logit, rows are assigned by their covariates.
        """
        if not (sample := self._fit.sample).indicators:
            assigned = np.eye(self.n_classes)[self.predict().to_numpy().argmax(axis=1)]
            return (self.posterior.to_numpy().T * sample.weights.scaled) @ assigned
        return statistics_of(self._fit).assigned.T.copy()

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Return the priors of :meth:`predict`, with standard errors and intervals."""
        return get_prediction(self._fit, exog, transform)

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
        return marginal_effects(
            self._fit, at=at, method=method, atexog=atexog, dummy=dummy, conditional=conditional
        )

    # Further analyses

    def distal(
        self,
        outcome: Any,
        *,
        categorical: bool | None = None,
        assignment: str = "modal",
        missing_values: Any = None,
        step1_known: bool = False,
    ) -> DistalOutcome:
        """Compare an outcome between the classes, without letting it reshape them (BCH).

        Parameters
        ----------
        outcome : column name, Series or array
            Rows where it is missing, or that a Series lacks, are dropped and counted.
        categorical : bool, optional
            Give proportions, not means. By default for text, booleans and Categoricals. The mean
            of numbers that are all 0 or 1 is treated as a proportion in any case.
        assignment : {"modal", "proportional"}
            As for :meth:`LCRegression.fit_stepwise`.
        missing_values : list, optional
            The outcome's codes for missing, in place of the model's; ``[]`` if all are real.
        step1_known : bool
            Leave the uncertainty of the classes out of the errors, as Mplus does. They can then be
            far too small.

        Returns
        -------
        DistalOutcome
        """
        correction = Correction(self._fit, "distal", assignment, step1_known)
        return distal(correction, outcome, categorical, missing_values)

    def distal_regression(
        self,
        formula: str,
        data: Any = None,
        *,
        family: Any = None,
        assignment: str = "modal",
        missing_values: Any = None,
        step1_known: bool = False,
    ) -> DistalRegression:
        """Regress an outcome on the classes and covariates, corrected as :meth:`distal` is.

        Parameters
        ----------
        formula : str
            Such as ``"income ~ latent_class * sex + age"``. ``latent_class`` is the class, as a
            categorical variable of the numbers from 1. An outcome of two labels is 1 for the last.
        data : DataFrame, optional
            By default the model's. Another is matched to the rows used by its index. Rows that lack
            a variable are dropped and counted.
        family : statsmodels family, optional
            Such as ``sm.families.Binomial()``, or "gaussian" (the default), "binomial" or
            "poisson".
        missing_values : list or dict, optional
            Codes for missing, in place of the model's.
        assignment, step1_known
            As for :meth:`distal`.

        Returns
        -------
        DistalRegression
        """
        correction = Correction(self._fit, "distal_regression", assignment, step1_known)
        names = patsy.EvalEnvironment.capture(1).namespace
        return distal_regression(correction, formula, data, family, missing_values, names)

    def describe_classes(
        self,
        columns: Any,
        data: Any = None,
        *,
        categorical: Any = None,
        assignment: str = "modal",
        missing_values: Any = None,
        step1_known: bool = False,
    ) -> ClassDescription:
        """Tabulate many variables by class, each as :meth:`distal` would, with its test.

        Parameters
        ----------
        columns : list
            Their names. Each uses the rows that have it.
        categorical : list, optional
            Those of them whose numbers are categories.
        data, assignment, missing_values, step1_known
            As for :meth:`distal_regression`.

        Returns
        -------
        ClassDescription
            A DataFrame, whose ``summary()`` is the table for a paper.
        """
        correction = Correction(self._fit, "describe_classes", assignment, step1_known)
        return describe_classes(correction, columns, data, categorical, missing_values)

    def bch_weights(self, *, assignment: str = "modal") -> pd.DataFrame:
        """Return each used row's weights on the classes, for a model of your own.

        Put each row in once for each class, under its weight times any weight of its own, and
        cluster the errors by row. A row's weights sum to 1, and some are negative. Such errors take
        the classes as known.

        Parameters
        ----------
        assignment : {"modal", "proportional"}
            As for :meth:`distal`.

        Returns
        -------
        DataFrame
            Rows by classes.
        """
        return bch_weights(Correction(self._fit, "bch_weights", assignment))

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
        replicates = Replicates.read(n_boot, rng, n_jobs, disp, least=2, n_kept=4 * self.k_params)
        return bootstrap(self._fit, replicates, groups=groups, strata=strata, n_starts=n_starts)

    def classification_table(self, *, given: str = "assigned") -> pd.DataFrame:
        """Describe the rows by their likeliest class, or by their true one.

        Parameters
        ----------
        given : {"assigned", "true"}
            With "true", return each true class's probabilities (rows) of being assigned to each
            class (columns).

        Returns
        -------
        DataFrame
            A row for each assigned class. Columns 1 to R are its rows' average posteriors;
            ``n`` and ``assigned_share`` their number and share; ``share`` the model's share;
            ``avepp`` their average posterior of that class; and ``occ`` the odds of correct
            classification, the odds of ``avepp`` over those of ``share``.
        """
        return classification_table(self._fit, given)

    def bivariate_residuals(
        self, n_boot: int = 0, *, rng: Any = 0, n_jobs: int | None = None, disp: bool | None = None
    ) -> pd.DataFrame:
        """Check local independence for each pair of indicators, worst first.

        They stay valid when other answers decide who is asked, as behind a filter question.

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
            their ratio ``bvr``; and with `n_boot`, ``boot_pvalue``. A numeric indicator counts as
            one more column of the table, with its residual: for two Gaussian ones, ``chi2`` is the
            rows times their squared correlation within the classes.
        """
        pairs = len(self._fit.sample.indicators) ** 2
        replicates = Replicates.read(n_boot, rng, n_jobs, disp, n_kept=pairs)
        return bivariate_residuals(self._fit, replicates)

    def modification_indices(
        self, variables: Any = None, *, by_class: bool = False
    ) -> pd.DataFrame:
        """Test each direct effect and association that the model lacks, without refitting.

        Each score statistic is about the likelihood ratio that adding it alone would give.

        Parameters
        ----------
        variables : list, optional
            The columns, or terms such as ``"C(region)"``, whose direct effects to test.
            By default the terms of the formula and of any direct effects.
        by_class : bool
            Test effects and associations that each class has its own way.

        Returns
        -------
        DataFrame
            ``statistic``, ``df``, ``pvalue`` and ``kind`` by (indicator, with), largest first.
            Under sampling weights or clusters the p-value allows for them. What could not be
            identified, or would exceed a limit, gets NaN. Indicators with fixed probabilities are
            left out, and numeric ones have no associations.
        """
        return modification_indices(self._fit, variables, by_class)

    def pattern_counts(self, *, posteriors: bool = False) -> pd.DataFrame:
        """Return ``observed``, ``expected``, ``residual`` for each complete pattern seen.

        With `posteriors`, the columns of :meth:`join` follow, from the mean of the pattern's rows.
        """
        return pattern_counts(self._fit, posteriors)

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
        return goodness_of_fit(self._fit, Replicates.read(n_boot, rng, n_jobs, disp))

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
            The indicators, the covariates and ``true_class``; and any column of known classes,
            filled in the rows where it was.
        """
        return simulate_fit(self._fit, nobs, exog, keep_missing, generator(rng))

    # Summaries and plots

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Any = None,
        **others: Any,
    ) -> Summary:
        """Summarize the fit, the coefficients, the class shares and the item parameters.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        title : str, optional
            Replaces the title.
        yname : str, optional
            The name of the latent variable.
        xname : list of str, optional
            Names for the design's columns, or for all of `params`.

        Returns
        -------
        Summary
            Print it, or export it.
        """
        refuse_others(self.summary, others)
        return summarize(self._fit, alpha, title, yname, xname)

    def summary2(
        self,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Any = None,
    ) -> Summary:
        """Return :meth:`summary` with numeric ``tables``: fit, coefficients, shares, items.

        With `float_format`, such as ``"%.2f"``, these are printed as they are, in that format.
        """
        plain = self.summary(alpha, title=title, yname=yname, xname=xname)
        return with_frames(self._fit, plain, alpha, xname, float_format)

    def journal_tables(
        self, *, odds: bool = False, reference: Any = None, alpha: float = 0.05, digits: int = 2
    ) -> Summary:
        """Return the tables as journals print them, with the classes side by side.

        They are the shares; the item parameters, a binary indicator on one row; the coefficients,
        with each level under its variable; and the assigned class given the true one.

        Parameters
        ----------
        odds : bool
            Show odds ratios with intervals, in place of log-odds with standard errors.
        reference : int or str, optional
            The class that the coefficients are against; by default the first.
        alpha : float
            One less the level of the intervals.
        digits : int
            Decimals of the coefficients. Those on a small scale get more.

        Returns
        -------
        Summary
        """
        return journal_tables(self._fit, odds, reference, alpha, whole_number("digits", digits, 0))

    def plot_profiles(
        self,
        indicators: Any = None,
        *,
        category: Any = None,
        standardize: bool | None = None,
        kind: str = "lines",
        items_on: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each class's item probabilities and means, with intervals.

        Parameters
        ----------
        indicators : list, optional
            The indicators to show; by default all.
        category : label, optional
            Show just this answer of each indicator. Binary indicators show their last by
            default; otherwise each indicator gets a panel with all its categories.
        standardize : bool, optional
            With True, show all indicators in one panel, as SDs from their overall mean. With
            False, keep their units. By default the numeric ones have a panel of their own, which is
            standardized if their scales differ, and so is a mix of kinds on one `ax`.
        kind : {"lines", "heatmap"}
            A heat map holds many items or classes, but has no intervals.
        items_on : {"x", "y"}, optional
            List all items along this axis. By default, along x unless their labels are crowded.
        alpha : float
            One less the level of the intervals.
        ax, fig : optional
            Where to draw. On one `ax`, all categories share a panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._fit.sample.require_indicators("plot_profiles")
        upright = None if items_on is None else one_of("items_on", items_on, "xy") == "y"
        if one_of("kind", kind, ("lines", "heatmap")) == "heatmap":
            return heat_map(self._fit, indicators, category, upright is not False, ax, fig)
        return profiles(self._fit, indicators, category, standardize, upright, alpha, ax, fig)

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
        name, grid, smooth, means, errors = probability_curve(self._fit, covariate)
        limits = logit_interval(means, errors, alpha, self._fit.df)
        return _plots.class_probs(name, grid, smooth, means, limits, self.class_shares, ax, fig)

    def plot_coefs(
        self,
        *,
        odds: bool = False,
        reference: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the covariates' coefficients, with intervals.

        Parameters
        ----------
        odds : bool
            Show odds ratios, on a log scale.
        reference : int or str, optional
            The class that they are against; by default the first.
        alpha, ax, fig
            As for :meth:`plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._fit.require_classes("plot_coefs")
        frame = coef_frame(self._fit, alpha, reference=reference)
        labels = design_labels(self._fit.sample.design)
        return _plots.forest(frame, labels, self.class_shares, odds, ax, fig)

    def plot_convergence(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot the best run's log-likelihood by iteration, as its distance from the highest."""
        return _plots.convergence(self._fit.trace.history, ax, fig)

    def plot_starts(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot the log-likelihood that each run reached, best first."""
        return _plots.starts(self.starts, ax, fig)

    # Saving

    def _saved(self, live: bool = False) -> dict[str, Any]:
        statistics_of(self._fit)  # so that a later release shows the same figures
        return dump_fit(self._fit, live)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._restore, (self._saved(),)

    def __deepcopy__(self, memo: Any) -> LCRegressionResults:
        return self.model._restore(self._saved(live=True))

    def _without_rows(self) -> LCRegressionResults:
        for fit in filter(None, (self._fit, self._fit.step1)):
            for needs_rows in (design_effect, has_spare_class, table_null, items_of):
                needs_rows(fit)
        return self._of(self._fit.without_rows())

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

    # What MNLogit's results have for an observed outcome

    resid = _absent("resid", _RESIDUALS)
    resid_response = _absent("resid_response", _RESIDUALS)
    resid_pearson = _absent("resid_pearson", _RESIDUALS)
    resid_misclassified = _absent("resid_misclassified", _CLASSES)
    get_influence = _absent("get_influence", "model.score_obs(params) has each row's scores.")
    get_distribution = _absent("get_distribution", "Use predict, item_probs or simulate.")
    score_test = _absent("score_test", "Use wald_test or compare_lr_test.")
    im_ratio = _absent("im_ratio", "Compare the errors under cov_type='nonrobust' and 'opg'.")
    set_null_options = _absent("set_null_options", "Fit '~ 1' yourself, and use compare_lr_test.")
