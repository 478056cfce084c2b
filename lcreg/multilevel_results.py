"""The results of a multilevel latent class regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .analyses._group_test import GroupTest, group_test
from .analyses._prediction import Grouping, Prediction, get_prediction, predict
from .analyses._simulation import simulate_fit
from .common._checks import generator
from .data._frames import by_position
from .fitting._record import Fit, GroupRecord
from .fitting._two_level import single_level_llf
from .inference._parametric import Replicates
from .report import _groups, _plots
from .results import LCRegressionResults, _figure, _table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["MultilevelLCRegressionResults"]


class MultilevelLCRegressionResults(LCRegressionResults):
    """A fitted multilevel model: :class:`LCRegressionResults`, with what it says of the groups.

    The coefficients hold within a group. The class shares, the marginal effects and
    ``plot_class_probs`` average over the population of groups. The posteriors use all rows of a
    row's group, and ``bootstrap`` resamples whole groups.

    The analyses of outcomes, ``goodness_of_fit``, ``bivariate_residuals`` and ``pattern_counts``
    are refused.

    Attributes
    ----------
    n_groups : int
        The groups among the rows used.
    df_resid_inference : float
        The degrees of freedom under ``use_t``: the groups, less the design's columns that vary only
        between them.
    mle_retvals : dict
        It adds ``"n_nodes"``, over which each group is summed, and ``"quadrature_error"``, by how
        much more nodes changed the groups' log-likelihoods.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        assert fit.sample.groups is not None
        self.n_groups, self._groups = model.n_groups, fit.sample.groups.index
        self.mle_retvals.update(n_nodes=self._record.n_nodes, quadrature_error=self._record.error)

    @property
    def _record(self) -> GroupRecord:
        assert self._fit.groups is not None
        return self._fit.groups

    bic_groups = _figure("bic_groups", "The BIC with the number of groups for n, -2 llf + k ln J.")

    # Gaussian effects

    @_table
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random intercepts of classes 2 to R, against class 1."""
        return _groups.covariance_tables(self._fit)[0]

    @_table
    def cov_re_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`cov_re`; NaN for a variance of 0."""
        return _groups.covariance_tables(self._fit, "cov_re_se")[1]

    @_table
    def icc(self) -> pd.Series:
        """Each class's intraclass correlation against class 1, variance / (variance + pi^2 / 3)."""
        return _groups.variance_frame(self._fit, 0.05, "icc")["icc"]

    def variance_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the random intercepts of classes 2 to R.

        Returns
        -------
        DataFrame
            ``variance``, ``se``, ``ci_lower``, ``ci_upper``; ``sd``, ``sd_se``; ``icc``,
            ``icc_se``, ``icc_ci_lower``, ``icc_ci_upper``.
        """
        return _groups.variance_frame(self._fit, alpha)

    def _effects(self, what: str, moment: int) -> pd.DataFrame:
        _groups.gaussian(self._fit, what)
        values = self._record.posterior.moments(_groups.own_of(self._fit))[moment]
        return pd.DataFrame(values[:, 1:], self._groups, self._classes[1:])

    @_table
    def random_effects(self) -> pd.DataFrame:
        """Each group's posterior mean intercepts, against class 1: groups by classes 2 to R."""
        return self._effects("random_effects", 0)

    @_table
    def random_effects_se(self) -> pd.DataFrame:
        """Their posterior SDs, which take the estimates as known."""
        return self._effects("random_effects_se", 1)

    # Classes of groups

    @_table
    def group_shares(self) -> pd.Series:
        """Each group class's share of the groups. They are numbered by it, from 1."""
        return _groups.group_share_tables(self._fit)[0]

    @_table
    def group_shares_se(self) -> pd.Series:
        """Standard errors of :attr:`group_shares`."""
        return _groups.group_share_tables(self._fit, "group_shares_se")[1]

    @_table
    def group_shifts(self) -> pd.DataFrame:
        """What each group class adds to the intercepts in ``coefs``: group classes by classes."""
        return _groups.group_shift_tables(self._fit)[0]

    @_table
    def group_shifts_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`group_shifts`; NaN for the references."""
        return _groups.group_shift_tables(self._fit, "group_shifts_se")[1]

    @_table
    def group_class_probs(self) -> pd.DataFrame:
        """The class shares in each group class, averaged over the covariates of all rows."""
        return _groups.group_class_prob_tables(self._fit)[0]

    @_table
    def group_class_probs_se(self) -> pd.DataFrame:
        """Standard errors of :attr:`group_class_probs`; NaN on the boundary."""
        return _groups.group_class_prob_tables(self._fit, "group_class_probs_se")[1]

    @_table
    def group_posterior(self) -> pd.DataFrame:
        """Each group's probabilities of the group classes, given all its rows."""
        columns = _groups.group_class_index(self._fit, "group_posterior")
        return pd.DataFrame(self._record.posterior.probs, self._groups, columns, copy=True)

    # Both

    @_table
    def class_shares_by_group(self) -> pd.DataFrame:
        """Each group's mean of :meth:`predict`, and so drawn toward the others if it is small."""
        sample, probs = self._fit.sample, self.predict().to_numpy()
        assert sample.groups is not None
        sums = [np.bincount(sample.groups.codes, sample.weights.scaled * own) for own in probs.T]
        return pd.DataFrame((sums / np.sum(sums, axis=0)).T, self._groups, self._classes)

    def test_groups(
        self, n_boot: int = 0, *, rng: Any = 0, n_jobs: int | None = None, disp: bool | None = None
    ) -> GroupTest:
        """Test against the single-level model, allowing for its lying on the boundary.

        Parameters
        ----------
        n_boot : int
            Replicates of a parametric bootstrap. Classes of groups need them for a p-value.
        rng, n_jobs, disp
            As for :meth:`LCRegression.fit`.

        Returns
        -------
        GroupTest
        """
        return group_test(self._fit, Replicates.read(n_boot, rng, n_jobs, disp))

    def predict(
        self,
        exog: Any = None,
        which: str | None = None,
        *,
        endog: Any = None,
        transform: bool = True,
        groups: Any = None,
        new_groups: bool = False,
    ) -> Any:
        """Predict the classes of the rows used, or of new rows.

        A row of a group that the fit has seen uses what the fit has learnt of that group's effect.
        Any other is averaged over the population of groups. New rows do not inform one another.
        A row with the index label, the group and the answers of a row used is taken to be that row,
        so that its answers do not count twice; after `remove_data`, all are new.

        Parameters
        ----------
        exog, which, endog, transform
            As for :meth:`LCRegressionResults.predict`.
        groups : array, Series or column name, optional
            The new rows' groups. By default the model's column, if it was given one and the rows
            have it; otherwise all groups are new.
        new_groups : bool
            Take every group for a new one.

        Returns
        -------
        DataFrame or Series
        """
        groups = by_position(groups, endog if exog is None else exog)
        fit, grouping = self._fit, Grouping(self._record.posterior, groups, new_groups)
        return predict(fit.sample, fit.estimates, exog, which, endog, transform, grouping)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, new_groups: bool = False
    ) -> Prediction:
        """Return the priors in new groups, with standard errors and intervals.

        Rows of seen groups are refused, unless `new_groups` says to take them for new.
        """
        found = get_prediction(self._fit, exog, transform)
        if not (new_groups or self.predict(exog, transform=transform).equals(found.predicted)):
            self._fit.sample.require_single_level(
                "get_prediction for seen groups",
                "Pass new_groups=True to average over the groups, or use predict.",
            )
        return found

    def simulate(
        self,
        nobs: int | None = None,
        *,
        exog: Any = None,
        groups: Any = None,
        keep_missing: bool = False,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Draw a new effect for each group, and then classes and answers.

        Parameters
        ----------
        nobs, exog, keep_missing, rng
            As for :meth:`LCRegressionResults.simulate`.
        groups : array, Series or column name, optional
            The groups of `exog`'s rows, if it lacks the model's column.

        Returns
        -------
        DataFrame
            It adds the groups, and their ``true_effect_2``, ... or their ``true_group_class``.
        """
        return simulate_fit(
            self._fit, nobs, exog, keep_missing, generator(rng), by_position(groups, exog)
        )

    def plot_group_shares(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot :attr:`class_shares_by_group` as stacked bars, on `ax` or in `fig` if given."""
        sets = None
        if self.model.n_group_classes:
            sets = self.group_posterior.idxmax(axis=1).to_numpy()
        return _plots.group_shares(self.class_shares_by_group, self.class_shares, sets, ax, fig)

    def _without_rows(self) -> LCRegressionResults:
        if not self._fit.options.has_prior:
            single_level_llf(self._fit)
        if self.model.n_group_classes:
            _groups.group_class_prob_tables(self._fit)
        return super()._without_rows()
