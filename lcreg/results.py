"""The results of a latent class regression."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import _checks, _files, _state
from ._results._reports import Reports
from .analyses import _bootstrap, _diagnostics, _distal
from .engine._parallel import workers
from .inference._parametric import seeds_for
from .inference._simulation import simulate_fit
from .postestimation import Bootstrap, DistalOutcome, GoodnessOfFit

__all__ = ["LCRegressionResults"]


class LCRegressionResults(Reports):
    """A fitted latent class regression, as :meth:`LCRegression.fit` returns it.

    Classes are numbered 1 to R, and class 1 is the reference. An estimate on the boundary,
    or one that the data do not identify, has a standard error of NaN; the others stay valid.
    Each table is handed out as a copy, so editing one leaves the fit as it is.

    Attributes
    ----------
    model : LCRegression
        The model.
    n_classes, nobs, k_params : int
        The numbers of classes, rows used and parameters.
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
        it ever fell; and ``"max_score"``, in units of standard errors.
    mle_settings : dict
        The options of the fit.
    """

    def __repr__(self) -> str:
        return (
            f"<LCRegressionResults: {self.n_classes} classes, {self.nobs} rows, llf {self.llf:.3f}>"
        )

    @property
    def _results(self) -> LCRegressionResults:
        """The fit as statsmodels' sandwich helpers and MICE want it, unwrapped."""
        model = self.model._of(self._sample, self.n_classes)
        model.freq_weights = self._sample.weights.respondents
        model._has_scores = self._fit.measurement is None and not self._fit.settings.prior
        return type(self)(model, self._fit)

    @cached_property
    def measurement(self) -> LCRegressionResults | None:
        """Step 1 of a stepwise fit, else None."""
        first = self._fit.measurement
        if first is None:
            return None
        return type(self)(self.model._of(first.sample, self.n_classes), first.fit, first.statistics)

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
        self,
        outcome: Any,
        *,
        categorical: bool | None = None,
        assignment: str = "modal",
        missing_values: Any = None,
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

        Returns
        -------
        DistalOutcome
        """
        return _distal.distal(
            self._sample, self._fit, outcome, categorical, assignment, missing_values
        )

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
        seeds, names = (
            seeds_for(n_boot, rng, 2, 4 * self.k_params),
            list(self.params.index),
        )
        lost = {}
        if self._fit.problems and self._fit.covariance is not None:
            lost = {
                "params": self.bse.isna().to_numpy(),
                "coefs": self.bse.isna().to_numpy()[: self._layout.n_coefs],
                "item_probs": np.ravel(self.item_probs_se.isna().T),
                "class_shares": self.class_shares_se.isna().to_numpy(),
            }
        with workers(_checks.job_count(n_jobs), disp, "Bootstrap"):
            return _bootstrap.bootstrap(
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
        return _diagnostics.classification_table(self._statistics)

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
            their ratio ``bvr``; and with `n_boot`, ``boot_pvalue``.
        """
        return _diagnostics.bivariate_residuals(
            self._sample,
            self._fit,
            seeds_for(n_boot, rng, 0, len(self.model.categories) ** 2),
            n_jobs,
            disp,
        )

    def pattern_counts(self) -> pd.DataFrame:
        """Return ``observed``, ``expected``, ``residual`` for each complete pattern seen."""
        return _diagnostics.pattern_counts(self._sample, self._fit)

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
        seeds = seeds_for(n_boot, rng)
        return _diagnostics.goodness_of_fit(
            self._sample, self._fit, self._all_statistics, seeds, n_jobs, disp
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

    # Saving

    def _saved(self, live: bool = False) -> dict[str, Any]:
        return _state.dump(self._sample, self.n_classes, self._fit, self._statistics, live)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._restore, (self._saved(),)

    def __deepcopy__(self, memo: Any) -> LCRegressionResults:
        return self.model._restore(self._saved(live=True))

    def _without_rows(self) -> LCRegressionResults:
        model = self.model._of(self._sample.without_rows(), self.n_classes)
        fit, first = self._fit, self.measurement
        if fit.measurement is not None and first is not None:
            fit = replace(
                fit, measurement=replace(fit.measurement, statistics=first._all_statistics)
            )
        return type(self)(model, fit.without_rows(), self._all_statistics)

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
