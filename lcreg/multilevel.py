"""Latent class regression for people within groups."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .analyses._prediction import Grouping, predict
from .common._arrays import Array, distinct
from .common._checks import UnsupportedError, class_count, refuse_others
from .common._parallel import watched
from .data import _building
from .data._declaring import Declared
from .data._missing_codes import MissingValues
from .data._parameters import read_coefs, read_effects
from .data._sample import Sample
from .estimation._options import Options
from .estimation._params import Params
from .estimation.two_level._derivatives import group_scores
from .estimation.two_level._estep import group_loglikes
from .estimation.two_level._mixture import TwoLevel
from .estimation.two_level._settling import group_posterior, settled
from .fitting._record import Fit
from .fitting._two_level import check_two_level_options, fit_two_level, two_level
from .model import LCRegression
from .multilevel_results import MultilevelLCRegressionResults

__all__ = ["MultilevelLCRegression"]


def _reading(
    groups: Any,
    missing: str,
    missing_values: Any,
    freq_weights: Any,
    known: Any,
    declared: Declared,
    others: Any,
) -> _building.Reading:
    if others.pop("sample_weights", None) is not None:
        raise UnsupportedError(
            "sample_weights is not available for a multilevel model, which would need a weight "
            "for each level. Use LCRegression, with the groups as its clusters."
        )
    if groups is None:
        raise TypeError("groups is needed: a column name, a Series or an array.")
    codes = MissingValues.read(missing_values)
    return _building.Reading(missing, codes, freq_weights, None, known, groups, declared)


def _with_effects(sample: Sample, re_cov: Any, n_group_classes: Any) -> Sample:
    assert sample.groups is not None
    groups = sample.groups.with_effects(re_cov, n_group_classes, sample.has_constant)
    return replace(sample, groups=groups)


class MultilevelLCRegression(LCRegression):
    r"""Latent class regression in which each group has its own intercepts of membership.

    .. math::

        P(\text{class } r \mid x, \text{group } j) \propto \exp(x'\beta_r + u_{jr})

    The effects :math:`u_j` are Gaussian, or take one of K values. The classes mean the same in all
    groups. Most users start from :meth:`from_formula`.

    :meth:`~LCRegression.fit` has the options of a single-level model, but for these: `method` is
    ``"hybrid"`` or ``"nested"``, and always accelerated; `cov_type` ``"cluster"`` and ``"HC0"``
    are sandwiches over the groups, with and without the small-sample factor and t, and need no
    `cov_kwds`. ``loglikeobs`` and ``score_obs`` have a row for each group.

    Parameters
    ----------
    endog, exog, n_classes
        As for :class:`LCRegression`. Covariates may belong to the row or to its group.
    groups : array, Series or column name
        Each row's group, with any labels and in any order.
    re_cov : {"factor", "full"}
        Gaussian effects: one normal factor with a loading for each class, or an unrestricted
        covariance, for up to 4 classes. With two classes they are the same.
    n_group_classes : int, optional
        In place of Gaussian effects, so many latent classes of groups, each with its own
        intercepts.
    missing, missing_values, known_class, families, variances, direct_effects, associations
        As for :class:`LCRegression`. A missing group is an error, unless ``missing="drop"``.
    freq_weights : array, Series or column name, optional
        How many respondents of its group each row stands for.

    Attributes
    ----------
    n_groups : int
        The groups among the rows used.
    groups : pandas.Index
        The group of each row used.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        n_classes: int = 2,
        *,
        groups: Any,
        re_cov: str = "factor",
        n_group_classes: int | None = None,
        missing: str = "fiml",
        freq_weights: Any = None,
        missing_values: Any = None,
        known_class: Any = None,
        families: Any = "nominal",
        variances: Any = "equal",
        direct_effects: Mapping[Any, str] | None = None,
        associations: Any = None,
        **others: Any,
    ) -> None:
        declared = Declared(families, variances, direct_effects, associations)
        reading = _reading(
            groups, missing, missing_values, freq_weights, known_class, declared, others
        )
        refuse_others(MultilevelLCRegression, others)
        n_classes, sample = class_count(n_classes), _building.from_arrays(endog, exog, reading)
        self._set_up(_with_effects(sample, re_cov, n_group_classes), n_classes)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any,
        indicators: Iterable[Any] | None = None,
        n_classes: int = 2,
        re_cov: str = "factor",
        n_group_classes: int | None = None,
        missing: str = "fiml",
        freq_weights: Any = None,
        missing_values: Any = None,
        known_class: Any = None,
        families: Any = "nominal",
        variances: Any = "equal",
        direct_effects: Mapping[Any, str] | None = None,
        associations: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        **others: Any,
    ) -> MultilevelLCRegression:
        """Make a model from a formula and a frame.

        Parameters
        ----------
        formula, data, subset, indicators, families, variances, direct_effects, associations,
        eval_env
            As for :meth:`LCRegression.from_formula`.
        groups, n_classes, re_cov, n_group_classes, missing, freq_weights, missing_values
            As for :class:`MultilevelLCRegression`.
        known_class : array, Series or column name, optional
            With every class known and ``indicators=[]``, the model is a multinomial logit with
            random intercepts.

        Returns
        -------
        MultilevelLCRegression
        """
        names = {} if eval_env == -1 else patsy.EvalEnvironment.capture(eval_env, 1).namespace
        declared = Declared(families, variances, direct_effects, associations, names)
        reading = _reading(
            groups, missing, missing_values, freq_weights, known_class, declared, others
        )
        refuse_others(cls.from_formula, others)
        n_classes = class_count(n_classes)
        sample = _building.from_formula(formula, data, subset, indicators, names, reading)
        return cls._of(_with_effects(sample, re_cov, n_group_classes), n_classes)._seen_from(names)

    def _set_up(self, sample: Sample, n_classes: int) -> None:
        super()._set_up(sample, n_classes)
        groups = self._sample.groups
        assert groups is not None
        self.groups, self.n_groups = groups.index[groups.codes], len(groups)
        self.re_cov, self.n_group_classes = groups.re_cov or "factor", groups.n_group_classes
        self._init_keys.remove("sample_weights")
        self._init_keys += ["groups", "re_cov", "n_group_classes"]
        if sample.has_data and two_level(self._sample.by_row).membership.n_group_level >= len(
            groups
        ):
            raise ValueError(
                f"The covariates already tell all {len(groups)} groups of {groups.name!r} apart, "
                "which leaves nothing for their effects. Take the groups, or some covariates that "
                "belong to them, out of the formula."
            )
        if groups.re_cov and n_classes > 1 and sample.has_data and sample.known is not None:
            known = sample.known.classes
            if known.min() >= 0 and len(distinct([groups.codes, known])[0]) == len(groups):
                raise ValueError(
                    f"known_class never varies within a group of {groups.name!r}, so the groups' "
                    "variance would be infinite. The class belongs to the group: model one row for "
                    "each with LCRegression."
                )

    def _wrapped(self, fit: Fit) -> MultilevelLCRegressionResults:
        return MultilevelLCRegressionResults(self, fit)

    def _fitted(
        self,
        sample: Sample,
        options: Options,
        cov_kwds: Any,
        rng: np.random.Generator,
        start: Params | None,
        report: Callable[[Params], None] | None,
    ) -> Fit:
        check_two_level_options(sample, options, cov_kwds)

        def report_own(params: Params) -> None:
            mixture = two_level(self._sample.mixture)
            if report and params.beta.shape[1] == mixture.membership.width:  # not the single level
                report(mixture.canonical(params))

        with watched(report and report_own):
            return fit_two_level(sample, self.n_classes, options, rng, start)

    def pack_params(
        self,
        coefs: Any,
        item_probs: Any = None,
        *,
        item_means: Any = None,
        item_variances: Any = None,
        cov_re: Any = None,
        group_shifts: Any = None,
        group_shares: Any = None,
    ) -> Array:
        """Build the flat parameter vector from tables.

        The vector holds each class's coefficients and then its effects: the loadings, which are
        the Cholesky factor of a full covariance, or what the group classes add to the intercept.
        Then come the log-odds of the group classes, and the item parameters.

        Parameters
        ----------
        coefs, item_probs, item_means, item_variances
            As for :meth:`LCRegression.pack_params`.
        cov_re : DataFrame or array, optional
            For Gaussian effects, their covariance. One factor takes its first principal axis.
        group_shifts, group_shares : DataFrame, Series or array, optional
            For classes of groups, as in the results.

        Returns
        -------
        ndarray
        """
        sample, n = self._sample, self.n_classes
        own = read_effects(sample.grouped_logit.effects, n, cov_re, group_shifts, group_shares)
        beta = np.hstack([read_coefs(coefs, sample.design.names, n), own])
        return self._packed(beta, item_probs, item_means, item_variances)

    def _at(self, params: Any) -> tuple[TwoLevel, Params]:
        theta = self._whitened(params)
        return settled(two_level(self._sample.mixture), theta).mixture, theta

    def _scores(self, params: Any) -> Array:
        return group_scores(*self._at(params), self._coordinates).T

    def loglikeobs(self, params: Any) -> Array:
        """Return each group's log-likelihood, in the order of the results' tables."""
        return group_loglikes(*self._at(params))

    def predict(
        self, params: Any, exog: Any = None, which: str | None = None, *, endog: Any = None
    ) -> pd.DataFrame | pd.Series:
        """Predict at a flat parameter vector, as :meth:`MultilevelLCRegressionResults.predict`."""
        transform = not isinstance(exog, np.ndarray | list) or bool(np.asarray(exog).dtype.names)
        estimates, groups = self._estimates(params), Grouping(group_posterior(*self._at(params)))
        return predict(self._sample, estimates, exog, which, endog, transform, groups)
