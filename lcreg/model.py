"""The latent class regression model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import ModelData
from statsmodels.base.model import LikelihoodModel

from .analyses._prediction import predict
from .common._arrays import Array
from .common._checks import (
    UnsupportedError,
    class_count,
    generator,
    job_count,
    listed,
    refuse_others,
    require_covariance,
    suggestion,
)
from .common._parallel import watched, workers
from .data import _building
from .data._constraining import constrained
from .data._declaring import Declared
from .data._embedding import from_tables
from .data._missing_codes import MissingValues
from .data._parameters import read_coefs, read_item_probs, read_moments, read_params
from .data._sample import Sample
from .estimation._derivatives import gradient_at, information, score_blocks
from .estimation._estep import classify
from .estimation._mixture import Mixture
from .estimation._options import Options
from .estimation._params import Coordinates, Params
from .fitting._one_step import clusters_for, finish, read_options, search_sample
from .fitting._record import Fit
from .fitting.stepwise._fit import fit_after, fit_all_steps, read_stepwise_options
from .results import LCRegressionResults
from .saving._format import dump_model, load

__all__ = ["LCRegression"]

Model = TypeVar("Model", bound="LCRegression")


class _Data(ModelData):
    """The labels that statsmodels' tools look for. Names are made only when asked for."""

    def __init__(self, sample: Sample, n_classes: int) -> None:
        endog = sample.codes.T
        if not sample.structure.numeric and (endog < 0).any():
            endog = np.where(endog < 0, np.float32("nan"), endog)
        super().__init__(endog, sample.exog, hasconst=False)
        self._sample, self._n_classes = sample, n_classes
        self.k_constant = int(sample.has_constant)
        self._cache.update(
            ynames=sample.name, xnames=list(sample.design.names), row_labels=sample.rows.index
        )

    @cached_property
    def param_names(self) -> list[str]:
        return self._sample.param_names(self._n_classes)


class LCRegression(LikelihoodModel):
    r"""Latent class regression: answers, hidden classes, and covariates.

    .. math::

        P(y \mid x) = \sum_{r=1}^R \frac{\exp(x'\beta_r)}{\sum_l \exp(x'\beta_l)}
                      \prod_{j \text{ answered}} \pi_{jr}(y_j), \qquad \beta_1 = 0

    Most users start from :meth:`from_formula`.

    Parameters
    ----------
    endog : DataFrame or 2-D array
        The indicators, one a column, with any labels. NaN, None and blank text are missing.
    exog : DataFrame or array, optional
        The numeric design of class membership, used as it is: add a constant yourself.
        By default an intercept alone.
    n_classes : int
        The number of classes R, from 1 to 100.
    missing : {"fiml", "drop", "raise"}
        ``"fiml"`` keeps partly answered rows, and drops those with no answer or a missing
        covariate. ``"drop"`` drops every incomplete row. ``"raise"`` refuses them.
    freq_weights : array, Series or column name, optional
        How many respondents each row stands for.
    sample_weights : array, Series or column name, optional
        Sampling weights, for a pseudo-likelihood with sandwich errors. They are scaled to
        sum to the number of rows used.
    missing_values : list or dict, optional
        Codes that mean missing, such as ``[-9, "Refused"]``: in every indicator, covariate, weight
        and distal outcome, or as a dict of lists by column. Predictions read them alike. An empty
        list for a column says that its values are real, and ends the warning about them.
    known_class : array, Series or column name, optional
        Each row's class, from 1 to R, or missing where it is not known. The classes keep these
        numbers. If every row has one, there need be no indicators, and `endog` may be None.
    families : {"nominal", "ordinal", "gaussian", "poisson"} or dict
        For all indicators, or by indicator; those left out are nominal. An ordinal one has an
        adjacent-category logit with one location for each class, in the order of its numbers or of
        its ordered Categorical. A Gaussian score and a Poisson count have a mean in each class.
    variances : {"equal", "free"} or dict
        Whether the classes share a Gaussian indicator's variance, or each has its own. In a dict
        by indicator, those left out are equal.
    direct_effects : dict, optional
        By indicator, the right side of a formula whose terms act on it: ``{"q2": "sex"}`` alike in
        all classes, and ``{"q3": "latent_class:sex"}`` in each its own way. It may use columns of
        `exog`, and columns of `endog`, which are then not indicators.
    associations : list of tuples, optional
        Pairs of categorical indicators that stay dependent within a class: ``("a", "b")`` alike in
        all classes, and ``("a", "b", "latent_class")`` in each its own way. Pairs may overlap.

    Attributes
    ----------
    n_classes : int
        The number of classes.
    nobs : int
        The rows used, or the sum of their frequency weights.
    k_params : int
        The length of the flat parameter vector.
    categories : dict
        Each categorical indicator's labels, in the model's order.
    dropped : dict
        The rows left out, by cause.
    endog : ndarray
        The answers of the rows used, as positions in `categories` or as numbers; NaN where missing.
    exog : ndarray
        The design of the rows used.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        n_classes: int = 2,
        *,
        missing: str = "fiml",
        freq_weights: Any = None,
        sample_weights: Any = None,
        missing_values: Any = None,
        known_class: Any = None,
        families: Any = "nominal",
        variances: Any = "equal",
        direct_effects: Mapping[Any, str] | None = None,
        associations: Any = None,
        **others: Any,
    ) -> None:
        refuse_others(LCRegression, others)
        n_classes = class_count(n_classes)
        by_row = freq_weights, sample_weights, known_class
        declared = Declared(families, variances, direct_effects, associations)
        reading = _building.Reading(
            missing, MissingValues.read(missing_values), *by_row, declared=declared
        )
        self._set_up(_building.from_arrays(endog, exog, reading), n_classes)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        indicators: Iterable[Any] | None = None,
        n_classes: int = 2,
        missing: str = "fiml",
        freq_weights: Any = None,
        sample_weights: Any = None,
        missing_values: Any = None,
        known_class: Any = None,
        families: Any = "nominal",
        variances: Any = "equal",
        direct_effects: Mapping[Any, str] | None = None,
        associations: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        **others: Any,
    ) -> LCRegression:
        """Make a model from a formula and a frame.

        Parameters
        ----------
        formula : str
            The right side holds the covariates of class membership, in patsy's language; it
            is run as Python code. With `indicators`, a left side only names the latent
            variable: ``"party ~ 1"``. Without, it lists them: ``"A + B + C ~ age"`` or
            ``"cbind(A, B, C) ~ age"``.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. It is never changed.
        subset : boolean mask or list of index labels, optional
            The rows to consider.
        indicators : list of column names, optional
            The answers.
        n_classes, missing, freq_weights, sample_weights, missing_values, known_class
            As for :class:`LCRegression`.
        families, variances, direct_effects, associations
            Likewise. Direct effects may use any columns of `data`, as the formula does.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's functions are found: 0 is the caller's namespace, 1 that of
            its caller, and -1 none.

        Returns
        -------
        LCRegression
        """
        refuse_others(cls.from_formula, others)
        n_classes = class_count(n_classes)
        names = {} if eval_env == -1 else patsy.EvalEnvironment.capture(eval_env, 1).namespace
        by_row = freq_weights, sample_weights, known_class
        declared = Declared(families, variances, direct_effects, associations, names)
        reading = _building.Reading(
            missing, MissingValues.read(missing_values), *by_row, declared=declared
        )
        sample = _building.from_formula(formula, data, subset, indicators, names, reading)
        return cls._of(sample, n_classes)._seen_from(names)

    def _seen_from(self: Model, names: Any) -> Model:
        # statsmodels' MICE labels all the pooled parameters with the exog_names of its models.
        if any(kind.__name__ == "MICE" for kind in type(names.get("self")).__mro__):
            self.data.xnames = self.data.param_names
        return self

    @classmethod
    def _of(cls: type[Model], sample: Sample, n_classes: int) -> Model:
        model = cls.__new__(cls)
        model._set_up(sample, n_classes)
        return model

    def _set_up(self, sample: Sample, n_classes: int) -> None:
        sample = sample.under(None).named(None).for_classes(n_classes)
        self._sample, self.n_classes = sample, n_classes
        self._has_scores = True
        super().__init__(None)
        self._init_keys += ["n_classes", "missing", "freq_weights", "sample_weights"]
        self.formula, self.missing = sample.formula, sample.missing
        self.freq_weights = sample.weights.raw if sample.weights.kind == "freq" else None
        self.sample_weights = sample.weights.scaled if sample.weights.kind == "sample" else None
        self.known_class = None
        if sample.known is not None:
            self._init_keys.append("known_class")
            self.known_class = np.where(sample.known.classes < 0, np.nan, sample.known.classes + 1)
        arguments = sample.structure.arguments
        self.families, self.variances, self.direct_effects, self.associations = arguments.values()
        self._init_keys += list(arguments) if sample.structure else []
        declared = sample.missing_values
        self.missing_values = deepcopy(declared.by_column or declared.everywhere) or None
        self.categories = {name: list(labels) for name, labels in sample.categories.items()}
        self.dropped = {cause: _count(n) for cause, n in sample.dropped.items()}
        self.nobs = _count(sample.nobs)
        self.k_params = self.df_model = sample.layout.n_params(n_classes)
        self.df_resid = self.nobs - self.k_params

    def _handle_data(self, *args: Any, **kwargs: Any) -> ModelData:
        return _Data(self._sample, self.n_classes)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._restore, (dump_model(self._sample, self.n_classes),)

    def __deepcopy__(self, memo: Any) -> LCRegression:
        return self._restore(dump_model(self._sample, self.n_classes, live=True))

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Any:
        """Rebuild a model or its results. Saved files call this name: it must stay."""
        sample, n_classes, fit = load(state)
        model = cls._of(sample, n_classes)
        return model if fit is None else model._wrapped(fit)

    def _wrapped(self, fit: Fit) -> LCRegressionResults:
        return LCRegressionResults(self, fit)

    def pack_params(
        self,
        coefs: Any,
        item_probs: Any = None,
        *,
        item_means: Any = None,
        item_variances: Any = None,
    ) -> Array:
        """Build the flat parameter vector from tables.

        The vector holds the coefficients of classes 2 to R, then for each class the log-odds
        of every category against its indicator's first, each Gaussian mean and each count's
        log-mean. The log-variances follow, and then the ordinal indicators, with the intercepts and
        locations that come nearest to their log-odds. A model with direct effects or associations
        is refused, as the tables do not determine them.

        Parameters
        ----------
        coefs : DataFrame or array
            Design columns by classes, as :attr:`LCRegressionResults.coefs`.
        item_probs : DataFrame or array
            (Indicator, category) by classes, as :attr:`LCRegressionResults.item_probs`.
        item_means, item_variances : DataFrame or array, optional
            Numeric indicators by classes, as in the results. Equal variances take the classes'
            geometric mean, and a count's is not read.

        Returns
        -------
        ndarray
        """
        if isinstance(coefs, pd.DataFrame) and isinstance(item_probs, pd.DataFrame):
            same_classes = coefs.columns.is_unique and set(coefs) == set(item_probs)
            coefs = coefs[item_probs.columns] if same_classes else coefs
        beta = read_coefs(coefs, self._sample.design.names, self.n_classes)
        return self._packed(beta, item_probs, item_means, item_variances)

    def _packed(self, beta: Array, item_probs: Any, means: Any, variances: Any) -> Array:
        sample, n = self._sample, self.n_classes
        probs = read_item_probs(item_probs, sample.categories, n)
        pi = from_tables(sample, probs, read_moments(means, variances, sample.structure.numeric, n))
        return sample.layout.pack(Params(beta, pi))

    def _estimates(self, params: Any) -> Params:
        return self._sample.layout.unpack(
            read_params(params, self.data.param_names), self.n_classes
        )

    def _whitened(self, params: Any) -> Params:
        return self._sample.by_row.whiten(self._estimates(params))

    @property
    def _coordinates(self) -> Coordinates:
        return self._sample.layout.coordinates(self.n_classes)

    def _unwhitened(self, derivative: Array) -> Array:
        """Carry the first axis of a derivative from the coordinates to the flat vector."""
        at, basis = self._coordinates, self._sample.by_row.membership.covariates.basis
        coefs = np.zeros((self.n_classes, len(basis), derivative.shape[1]))
        coefs[at.beta] = derivative[: at.n_coefs]
        derivative[: at.n_coefs] = (np.linalg.inv(basis).T @ coefs)[at.beta]
        return self._sample.layout.to_flat(derivative, self.n_classes)

    def _at(self, params: Any) -> tuple[Mixture, Params]:
        """Return the model and a flat vector, as the derivatives take them."""
        return self._sample.mixture, self._whitened(params)

    def _scores(self, params: Any) -> Array:
        """Return the weighted scores on the whitened design, (k, n)."""
        mixture = self._sample.by_row
        scores = [x for _, x in score_blocks(mixture, self._whitened(params), self._coordinates)]
        return np.hstack(scores) * mixture.weights

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at a flat parameter vector."""
        return gradient_at(*self._at(params)).llf

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's weighted log-likelihood; they sum to :meth:`loglike`."""
        mixture = self._sample.by_row
        return classify(mixture, self._whitened(params))[0] * mixture.weights

    def score(self, params: Any) -> Array:
        """Return the gradient of :meth:`loglike`."""
        gradient = gradient_at(*self._at(params))
        return self._unwhitened(self._coordinates.of(gradient.entries)[:, None])[:, 0]

    def loglike_and_score(self, params: Any) -> tuple[float, Array]:
        """Return :meth:`loglike` and :meth:`score`."""
        return self.loglike(params), self.score(params)

    def score_obs(self, params: Any) -> Array:
        """Return each row's weighted score, rows by parameters; they sum to :meth:`score`."""
        if not self._has_scores:
            raise ValueError(
                "A stepwise fit, or one with a prior or constraints, does not set these scores "
                "to zero, so their sandwich would be wrong. Refit with cov_type='HC0' or "
                "'cluster'."
            )
        return self._unwhitened(self._scores(params)).T

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus :meth:`hessian`."""
        require_covariance(self.k_params, "a Hessian", "Use fewer classes or categories.")
        mixture, theta = self._at(params)
        matrix = information(mixture, theta, self._coordinates, gradient_at(mixture, theta))
        return self._unwhitened(self._unwhitened(matrix).T)

    def hessian(self, params: Any) -> Array:
        """Return the matrix of second derivatives of :meth:`loglike`."""
        return -self.information(params)

    def predict(
        self, params: Any, exog: Any = None, which: str | None = None, *, endog: Any = None
    ) -> pd.DataFrame | pd.Series:
        """Predict at a flat parameter vector, as :meth:`LCRegressionResults.predict` does.

        As in statsmodels, an array holds rows of the design itself.
        """
        transform = not isinstance(exog, np.ndarray | list) or bool(np.asarray(exog).dtype.names)
        return predict(self._sample, self._estimates(params), exog, which, endog, transform)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> LCRegressionResults:
        """Refuse: there is no lasso. Use `coef_prior` and `smoothing` in :meth:`fit`."""
        raise NotImplementedError("There is no lasso. Use fit(coef_prior=..., smoothing=...).")

    def fit(
        self,
        start_params: Any = None,
        method: str = "hybrid",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool | None = None,
        callback: Callable[[Array], Any] | None = None,
        *,
        n_starts: int | None = None,
        accelerate: bool = True,
        tol: float | None = None,
        epsilon: float = 0.01,
        step_size: float = 1.0,
        smoothing: float = 0.0,
        coef_prior: float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        skip_hessian: bool = False,
        rng: Any = 0,
        n_jobs: int | None = None,
        **others: Any,
    ) -> LCRegressionResults:
        """Estimate all parameters together by maximum likelihood.

        Parameters
        ----------
        start_params : array, optional
            Make one run from this flat vector, and leave the classes in its order.
        method : str
            ``"hybrid"``, ``"nested"``, ``"em-mm"``, ``"em-newton"`` or ``"em-newton-q1"``; or
            a statsmodels optimizer such as ``"newton"``, ``"bfgs"`` or ``"nm"``, which without
            `start_params` begins from a rough EM fit. The hybrid takes nested EM steps while far
            from a maximum, then guarded quasi-Newton and Newton steps. ``"nested"`` and
            ``"em-mm"`` take their own step throughout, and extrapolate it.
        maxiter : int, optional
            The most iterations of one run before polishing: 5,000, or 100 for ``"newton"``.
        full_output : bool
            As in statsmodels, it has no effect: ``mle_retvals`` is always there.
        disp : bool, optional
            Show a progress bar. By default, after three seconds in a terminal or notebook.
        callback : callable, optional
            Called after each iteration with the flat vector: of runs that go side by side, that
            of the highest. The fit then uses one worker.
        n_starts : int, optional
            Run exactly this many random starts to convergence. By default an adaptive search
            looks for the global maximum.
        accelerate : bool
            Use every speed-up that keeps the log-likelihood from falling, and polish the best
            run until its score is zero. False gives the published algorithm, iteration for
            iteration. The two Newton EMs are never accelerated.
        tol : float, optional
            A run stops when its log-likelihood changes by at most this: 1e-6, or 1e-10 if
            not accelerated. An optimizer takes it as its own tolerance, by default 1e-8.
        epsilon : float
            The hybrid leaves the nested step after a change of at most this or, if accelerated,
            of at most 0.1 a row.
        step_size : float
            Scales the step of the two Newton EMs.
        smoothing : float
            Pseudo-observations for each indicator, spread evenly over the classes and in
            proportion to its margin, which keep probabilities off 0 and 1, and variances and mean
            counts off 0. ``llf`` stays the plain log-likelihood.
        coef_prior : float, optional
            The SD of a normal prior on each class's slopes, about their mean over the classes,
            which keeps them finite when a rare level lacks a class; 2.5 is weak. It is for a
            dummy, or for two SDs of any other column. ``llf`` stays the plain log-likelihood.
        cov_type : {"nonrobust", "opg", "HC0", "cluster", "none"}
            Observed information, outer product of the scores, sandwich, clustered sandwich, or
            no standard errors. With `sample_weights` the first two become the sandwich.
        cov_kwds : dict, optional
            For ``"cluster"``: ``"groups"`` and, optionally, ``"strata"``, each a column name,
            a Series or an array.
        use_t : bool, optional
            Use t and F in tests and intervals. By default, only with clusters.
        skip_hessian : bool
            The same as ``cov_type="none"``.
        rng : int, numpy.random.Generator or None
            The seed. The results do not depend on `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers. By default that of ``joblib.parallel_config``, else
            all cores where they help.

        Returns
        -------
        LCRegressionResults
            The classes are numbered from 1 by falling share, unless `known_class` numbers them.
        """
        refuse_others(self.fit, others)
        return self._fit_sample(
            self._sample,
            start_params=start_params,
            callback=callback,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            disp=disp,
            method=method,
            n_starts=n_starts,
            accelerate=accelerate,
            maxiter=maxiter,
            tol=tol,
            epsilon=epsilon,
            step_size=step_size,
            smoothing=smoothing,
            coef_prior=coef_prior,
            cov_type=cov_type,
            use_t=use_t,
            skip_hessian=skip_hessian,
        )

    def fit_constrained(
        self, constraints: Any = None, *, item_probs: Any = None, **fit_options: Any
    ) -> LCRegressionResults:
        """Fit under linear constraints, or with some item probabilities fixed.

        The search tries the classes under every labelling, and keeps the numbers that the
        constraints give them. ``params`` keeps all its entries, and ``k_params`` counts the free
        ones.

        Parameters
        ----------
        constraints : str, list of str, dict, array or tuple, optional
            Equations in the names of ``params``, as for :meth:`LCRegressionResults.t_test`:
            ``"class2.age = class3.age"``. Equal log-odds give equal probabilities:
            ``"class1.B[2] = class1.C[2]"``. One equation is on membership or on the items, not
            both.
        item_probs : dict, optional
            Probabilities of nominal indicators by (indicator, category, class), 0 and 1 included.
        **fit_options
            Options of :meth:`fit`, with one of the EM methods.

        Returns
        -------
        LCRegressionResults
        """
        given = fit_defaults(self.fit_constrained, fit_options)
        self._sample.require_data()
        return self._fit_sample(
            constrained(self._sample, self.n_classes, constraints, item_probs), **given
        )

    def _fit_sample(
        self,
        sample: Sample,
        *,
        start_params: Any,
        callback: Callable[[Array], Any] | None,
        cov_kwds: Any,
        rng: Any,
        n_jobs: int | None,
        disp: bool | None,
        **others: Any,
    ) -> LCRegressionResults:
        options, start = read_options(sample, self.n_classes, **others), None
        if start_params is not None:
            if options.n_starts not in (None, 1):
                raise ValueError("start_params makes a single run. Give it or n_starts, not both.")
            flat = read_params(start_params, self.data.param_names)
            start = sample.by_row.whiten(sample.layout.unpack(flat, self.n_classes))
            start = sample.by_row.allowed(start) if sample.structure.constraints else start

        def report(params: Params) -> None:
            callback(sample.layout.pack(sample.mixture.unwhiten(params)))  # type: ignore[misc]

        with workers(1 if callback else job_count(n_jobs), disp, "Fitting"):
            fit = self._fitted(
                sample, options, cov_kwds, generator(rng), start, callback and report
            )
        fit.warn_of_problems()
        return self._wrapped(fit)

    def _fitted(
        self,
        sample: Sample,
        options: Options,
        cov_kwds: Any,
        rng: np.random.Generator,
        start: Params | None,
        report: Callable[[Params], None] | None,
    ) -> Fit:
        clusters = clusters_for(sample, options.cov_type, cov_kwds)
        with watched(report):
            found = search_sample(sample, self.n_classes, options, rng, start)
        return finish(sample, options, clusters, found)

    def fit_stepwise(
        self,
        method: str = "three-step-ml",
        *,
        assignment: str = "modal",
        measurement: LCRegressionResults | None = None,
        step1_known: bool = False,
        n_starts: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        smoothing: float = 0.0,
        coef_prior: float | None = None,
        cov_type: str = "HC0",
        cov_kwds: dict[str, Any] | None = None,
        rng: Any = 0,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> LCRegressionResults:
        """Fix the classes without covariates first, then relate them to the covariates.

        Parameters
        ----------
        method : {"three-step-ml", "three-step-bch", "two-step", "three-step"}
            Vermunt's correction; Bolck, Croon and Hagenaars's; Bakk and Kuha's two-step
            estimator; or the classical regression on assigned classes, which is biased
            toward zero.
        assignment : {"modal", "proportional"}
            Whether a three-step method gives a row to its likeliest class, or shares it out by
            its posterior. ``"two-step"`` assigns nothing.
        measurement : LCRegressionResults, optional
            Step 1: a fit without covariates on the model's rows, or on these and more. By
            default it is fitted here, on the model's rows.
        step1_known : bool
            Leave the uncertainty of step 1 out of the coefficients' errors, as Mplus does.
        n_starts, maxiter, tol, smoothing, rng
            As for :meth:`fit`; they apply to step 1.
        coef_prior : float, optional
            As for :meth:`fit`; it applies to the last step.
        cov_type : {"HC0", "cluster", "none"}
            The errors are always a sandwich over all steps; ``"nonrobust"`` means ``"HC0"``.
        cov_kwds, n_jobs, disp
            As for :meth:`fit`.

        Returns
        -------
        LCRegressionResults
            The classes and item probabilities are those of step 1. ``llf`` is the full model's
            at these estimates, and so is below that of :meth:`fit`.
        """
        sample, n_classes = self._sample, self.n_classes
        of_step1 = {"n_starts": n_starts, "maxiter": maxiter, "tol": tol, "smoothing": smoothing}
        options = read_stepwise_options(
            sample,
            n_classes,
            method=method,
            assignment=assignment,
            step1_known=step1_known,
            coef_prior=coef_prior,
            cov_type=cov_type,
            **of_step1,
        )
        with workers(job_count(n_jobs), disp, "Fitting"):
            if measurement is None:
                fit = fit_all_steps(sample, n_classes, options, cov_kwds, generator(rng))
            elif not isinstance(measurement, LCRegressionResults):
                raise TypeError(
                    "measurement must be the results of fit() on a model without covariates."
                )
            elif given := [name for name, value in of_step1.items() if value]:
                raise ValueError(
                    f"{listed(given)} applies to step 1, which measurement has settled already."
                )
            else:
                measurement._fit.sample.require_plain("measurement", "Refit step 1 without it.")
                fit = fit_after(measurement._fit, sample, n_classes, options, cov_kwds)
        fit.warn_of_problems()
        model = self if fit.sample is sample else self._of(fit.sample, n_classes)
        return LCRegressionResults(model, fit)


def fit_defaults(
    function: Callable[..., Any], given: dict[str, Any], *refused: str
) -> dict[str, Any]:
    """Check the options of `fit` that a function was given, and add the defaults of the others."""
    known = inspect.signature(LCRegression.fit).parameters
    defaults = {k: x.default for k, x in known.items() if k not in ("self", "others", *refused)}
    own = [k for k, x in inspect.signature(function).parameters.items() if x.kind is x.KEYWORD_ONLY]
    for name in given.keys() & {"constraints", "item_probs"}:
        raise UnsupportedError(
            f"{function.__name__} is not available with {name}, which name one model's parameters. "
            "Call fit_constrained for each model, and compare the fits."
        )
    for name in given.keys() - defaults.keys():
        raise TypeError(
            f"{function.__name__} has no option {name!r}.{suggestion(name, [*defaults, *own])}"
        )
    options = defaults | given
    del options["full_output"]  # it has no effect
    return options


def _count(value: float) -> int | float:
    return int(value) if value == int(value) else value
