"""Testing whether the classes mean the same in several groups."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from .common._arrays import Array
from .common._checks import generator, job_count, one_of
from .common._parallel import workers
from .data._ladder import RUNGS, Ladder
from .fitting._averages import Average
from .fitting._invariance import climb, nested_test
from .fitting._items import items_among
from .fitting._one_step import read_options
from .fitting._record import Fit
from .fitting._statistics import CRITERIA, figure
from .inference._distributions import proportion_interval
from .model import LCRegression, fit_defaults
from .report._frames import item_table
from .report._invariance import summarize_ladder
from .report._profiles import chosen_indicators, profiles_by_group, shown_categories
from .report._tables import Summary
from .results import LCRegressionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["GroupComparison", "compare_groups"]


@dataclass(frozen=True, eq=False)
class GroupComparison:
    """The ladder of invariance, as :func:`compare_groups` returns it.

    Attributes
    ----------
    table : DataFrame
        For "pooled", "shares", "uniform" and "free": ``k_params``, ``llf``, ``aic``, ``bic``,
        ``sabic``, ``caic``, ``icl``, ``dbic``, ``entropy`` and ``nobs``; and the test against the
        row above, ``lr``, ``df`` and ``pvalue``. A survey design adds its mean ``design_effect``.
    results : dict
        The fit of each.
    invariance : Series
        The same test of "free" against "shares": that all item parameters are equal.
    anchor : label
        The indicator that "uniform" does not shift.
    """

    table: pd.DataFrame
    results: dict[str, LCRegressionResults] = field(repr=False)
    invariance: pd.Series = field(repr=False)
    anchor: Any
    _ladder: Ladder = field(repr=False)

    def _fit(self, which: str) -> Fit:
        return self.results[one_of("which", which, RUNGS)]._fit

    @property
    def _levels(self) -> pd.Index:
        return pd.Index(self._ladder.group.labels, name=self._ladder.name, tupleize_cols=False)

    def _by_group(self, which: str) -> list[tuple[Array, Array]]:
        """Return each group's shares and items, with its classes matched to the largest group's."""
        fit, codes = self._fit(which), self._ladder.group.codes
        weights = fit.sample.weights.scaled
        nu, groups = Average.of_fit(fit, fit.sample.exog, weights).values, range(len(self._levels))
        items = [items_among(fit, codes == g) for g in groups]
        asked = self._ladder.asked[:, fit.sample.items.item_of]
        largest = np.bincount(codes, weights).argmax()
        like, out = items[largest][0], []
        for g, own in enumerate(items):
            order = np.arange(fit.n_classes)
            if which == "free" and fit.sample.known is None:
                order = linear_sum_assignment(
                    (like[:, None] - own[0]) ** 2 @ (asked[g] & asked[largest])
                )[1]
            own = np.where(asked[g] | (which in RUNGS[:2]), own, np.nan)
            out.append((np.average(nu, 0, weights * (codes == g))[order], own[:, order]))
        return out

    def class_shares(self, which: str = "free") -> pd.DataFrame:
        """Return each group's class shares under one of the models: groups by classes."""
        shares = [own for own, _ in self._by_group(which)]
        return pd.DataFrame(shares, self._levels, self._fit(which).classes)

    def item_probs(self, which: str = "free", *, se: bool = False) -> pd.DataFrame:
        """Return each group's item probabilities, or their errors, in columns (group, class)."""
        tables = [
            item_table(self._fit(which).sample, own[int(se)]) for _, own in self._by_group(which)
        ]
        return pd.concat(tables, axis=1, keys=self._levels)

    def summary(self) -> Summary:
        """Return the ladder, the tests and the groups' class shares."""
        fits = {rung: res._fit for rung, res in self.results.items()}
        sizes = np.bincount(self._ladder.group.codes, fits["free"].sample.weights.respondents)
        return summarize_ladder(
            self.table, self.invariance, fits, self.class_shares(), self.anchor, sizes.min()
        )

    def plot_profiles(
        self,
        which: str = "free",
        indicators: Any = None,
        *,
        category: Any = None,
        alpha: float = 0.05,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the groups' item probabilities side by side, with intervals.

        Parameters
        ----------
        which : {"pooled", "shares", "uniform", "free"}
            The model.
        indicators, category, alpha, fig
            As for :meth:`LCRegressionResults.plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit = self._fit(which)
        values = [
            np.array([x.T, *proportion_interval(x.T, se.T, alpha, fit.df)])
            for _, (x, se) in self._by_group(which)
        ]
        names = chosen_indicators(fit.sample.indicators, indicators)
        shown = shown_categories(fit.sample.categories, names, category)
        return profiles_by_group(
            fit.sample.categories, shown, values, self.class_shares(which), fig
        )

    plot = plot_profiles


def compare_groups(
    model: LCRegression, group: Any, *, anchor: Any = None, **fit_options: Any
) -> GroupComparison:
    """Test whether the classes mean the same in several groups, by a ladder of nested models.

    In "pooled" the group plays no part. In "shares" it enters membership. In "uniform" it also
    shifts each indicator but the anchor, alike in all classes. In "free" each group has its own
    item parameters, and its classes are matched to the largest group's. Other covariates keep one
    effect for all groups.

    Parameters
    ----------
    model : LCRegression or MultilevelLCRegression
        The data, the formula and the number of classes. Terms with the group, or that it
        determines, are left out of "pooled".
    group : column name, Series or array
        Up to 50 groups. Rows that lack one are dropped from all four models, and counted.
    anchor : label, optional
        The indicator that is taken to work alike in all groups; by default the first that all
        of them were asked.
    **fit_options
        Options of :meth:`LCRegression.fit`. Under sampling weights or clusters the likelihood
        ratios get Rao and Scott's adjustment.

    Returns
    -------
    GroupComparison
    """
    if not isinstance(model, LCRegression):
        raise TypeError("model must be an LCRegression. For results, pass their .model.")
    n = model.n_classes
    given = fit_defaults(compare_groups, fit_options, "start_params", "callback")
    cov_kwds, rng, n_jobs, disp = (given.pop(key) for key in ("cov_kwds", "rng", "n_jobs", "disp"))
    model._sample.require_data()
    model._sample.require_indicators("compare_groups")
    model._sample.require_categorical(
        "compare_groups", ". Give them direct_effects of the group, and use compare_lr_test."
    )
    ladder = Ladder.of(model._sample.as_coded(), group, anchor)
    options = read_options(ladder.samples["free"], n, **given)
    models = {rung: model._of(sample, n) for rung, sample in ladder.samples.items()}
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        rng = generator(rng).integers(2**63)
    with workers(job_count(n_jobs), disp, "Comparing"):
        fits = climb(ladder, n, options, cov_kwds, rng)
        tests = [{}, *(nested_test(*pair) for pair in pairwise(fits.values()))]
        invariance = pd.Series(
            nested_test(fits["shares"], fits["free"]), name="free against shares"
        )
    names, rows = ("k_params", "llf", *CRITERIA, "dbic", "entropy"), []
    for (rung, fit), test in zip(fits.items(), tests, strict=True):
        cautions = tuple(x for x in fit.cautions if rung == "free")
        replace(fit, cautions=cautions).warn_of_problems(f"In the model {rung!r}: ")
        rows.append(
            {name: figure(fit, name) for name in names} | {"nobs": models[rung].nobs} | test
        )
    table = pd.DataFrame(rows, pd.Index(RUNGS, name="model"))
    results = {rung: models[rung]._wrapped(fit) for rung, fit in fits.items()}
    return GroupComparison(table, results, invariance, ladder.anchor, ladder)
