"""The nonparametric bootstrap, by row or by cluster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from ..common._arrays import Array
from ..common._checks import listed, one_of, repeats, warn
from ..common._parallel import workers
from ..data._class_names import class_title, pair_title
from ..data._linking import link_rows
from ..data._parameters import category_index, indicator_index
from ..fitting._items import items_of
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of
from ..fitting._two_level import groups_as_clusters, require_own_groups
from ..inference._distributions import critical_value
from ..inference._parametric import Replicates
from ..inference._survey import design_df, few_clusters
from ..membership._separation import marked_coefs
from ..report._frames import coef_error_table, item_table, share_errors
from ..report._numeric import moment_table
from ..report._tables import Panel, Summary, number
from ._group_bootstrap import resample_groups, tabulate_effects
from ._replicate import Estimate
from ._resampling import add_shortfall, resample

_SHOWN: dict[str, tuple[str, Callable[[Any], str]]] = {  # each table's title and rows' labels
    "coefs": (
        "membership coefficients",
        lambda key: ("{}: {}" if isinstance(key[0], str) else "class{}.{}").format(*key),
    ),
    "cov_re": (
        "covariance of the random intercepts",
        lambda key: pair_title(key[0], key[1], "with"),
    ),
    "group_shares": ("shares of the group classes", "Group class {}".format),
    "class_shares": ("class shares", class_title),
}
_MOMENTS = "mean", "variance"


def _spread(replicates: pd.DataFrame) -> pd.Series:
    """Return each column's standard deviation; NaN if it has an infinite value."""
    infinite = np.isinf(replicates)
    return replicates.mask(infinite).std().mask(infinite.any())


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Estimates refitted on resamples, with the classes matched to the original fit.

    Attributes
    ----------
    bse, coefs_se, item_probs_se, class_shares_se : Series or DataFrame
        Standard errors, shaped as in the results. Coefficients and log-odds that are infinite
        in any replicate get NaN.
    item_means_se, item_variances_se : DataFrame
        Likewise, for numeric indicators.
    replicates : dict of DataFrame
        For "params", "coefs", "item_probs" and "class_shares", a row for each good replicate.
        A coefficient is infinite where its level has nobody in a class, and NaN where the level
        was not drawn. Numeric indicators add "item_means" and "item_variances", and a multilevel
        fit "cov_re" or "group_shares".
    n_boot, n_failed : int
        The replicates drawn, and those of them that failed and are left out.
    failures : dict
        The failed replicates by cause.
    scheme : str
        What was resampled.
    df_design : float
        The clusters less the strata; infinite if rows were resampled.
    """

    bse: pd.Series = field(repr=False)
    coefs_se: pd.DataFrame
    item_probs_se: pd.DataFrame = field(repr=False)
    class_shares_se: pd.Series
    replicates: dict[str, pd.DataFrame] = field(repr=False)
    n_boot: int
    n_failed: int
    failures: dict[str, int]
    scheme: str
    _estimates: dict[str, pd.Series] = field(repr=False)
    df_design: float = np.inf
    item_means_se: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    item_variances_se: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    def conf_int(self, alpha: float = 0.05, which: str = "params") -> pd.DataFrame:
        """Return percentile intervals for one of the keys of `replicates`.

        With clusters they are stretched about the median, by the ratio of t to the normal.
        """
        draws = self.replicates[one_of("which", which, self.replicates)]
        stretch = critical_value(alpha, self.df_design) / critical_value(alpha, np.inf)
        # Between an infinite draw and any other, the percentile is infinite.
        finite = draws.clip(-1e300, 1e300)
        limits = finite.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
        if stretch != 1:
            limits = limits + (stretch - 1) * (limits - finite.median().to_numpy())
        limits = np.where(np.abs(limits) > 1e200, np.copysign(np.inf, limits), limits)
        limits = limits.clip(0, 1) if which.endswith(("_probs", "_shares")) else limits
        if which == "cov_re":
            limits = np.where([a == b for a, b in draws.columns], np.maximum(limits, 0), limits)
        return pd.DataFrame(limits.T, draws.columns, ["ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients and the class shares, with errors and percentile intervals."""
        header: list[Any] = ["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        panels = []
        for which, (title, label_of) in _SHOWN.items():
            if which not in self.replicates:
                continue
            columns = [
                self._estimates[which],
                _spread(self.replicates[which]),
                *self.conf_int(alpha, which).T.values,
            ]
            keys = self._estimates[which].index
            labels = [label_of(k) for k in keys]
            rows = [
                [label, *(number(x, 4) for x in row)]
                for label, *row in zip(labels, *columns, strict=True)
            ]
            panels += [Panel(f"Bootstrap: {title}", header, rows)] * bool(rows)
        causes = "".join(f"; {n}: {cause}" for cause, n in self.failures.items())
        note = f"{self.n_boot} resamples of {self.scheme}; {self.n_failed} failed{causes}."
        widened = f", widened for {self.df_design:g} degrees of freedom" * (self.df_design < np.inf)
        return Summary(panels, [f"{note} The intervals are percentile intervals{widened}."])


def _size(key: str, table: pd.DataFrame) -> Any:
    """Return the scale against which a column's spread is only rounding."""
    return table.abs().max() / 100 if key in ("item_means", "item_variances") else 1


def _count_failures(done: list[Estimate | str]) -> dict[str, int]:
    failures = dict(Counter(one for one in done if isinstance(one, str)))
    if lost := sum(failures.values()):
        message = f"{lost} of {len(done)} bootstrap replicates failed ({listed(failures)})"
        if len(done) - lost < 2:
            raise ValueError(f"{message}. Fit fewer classes or covariates.")
        warn(f"{message} and are left out, so the errors may be too small.", ConvergenceWarning)
    return failures


def _tabulate(fit: Fit, estimates: list[Estimate]) -> dict[str, pd.DataFrame]:
    """Label the estimates, a row for each."""
    sample, classes = fit.sample, fit.classes
    categories = category_index(sample.categories)
    indexes = {
        "params": pd.Index(fit.names),
        "coefs": pd.MultiIndex.from_product([classes[1:], sample.design.names]),
        "item_probs": pd.MultiIndex.from_tuples(
            [(*key, r) for r in classes for key in categories], names=[*categories.names, "class"]
        ),
        "class_shares": classes,
    }
    p = len(sample.design.names)
    flat = [
        (
            x.flat(sample.layout),
            x.params.beta[1:, :p].ravel(),
            x.probs[:, sample.kinds == "prob"].ravel(),
            x.shares,
        )
        for x in estimates
    ]
    tables = {
        key: pd.DataFrame(np.array(x), columns=index)
        for (key, index), x in zip(indexes.items(), zip(*flat, strict=True), strict=True)
    }
    for kind in _MOMENTS if sample.structure.numeric else ():
        index = pd.MultiIndex.from_product([classes, indicator_index(sample.structure.numeric)])
        values = [x.probs[:, sample.kinds == kind].ravel() for x in estimates]
        tables[f"item_{kind}s"] = pd.DataFrame(np.array(values), columns=index.swaplevel())
    return tables if fit.groups is None else tables | tabulate_effects(fit, estimates)


def _withhold_coefs(fit: Fit, replicates: dict[str, pd.DataFrame]) -> None:
    """Blank the coefficients that resampling says nothing of, and warn of infinite ones."""
    params = replicates["params"]
    marked = marked_coefs(fit.sample.mixture.membership, fit.params.beta)
    separated = np.isinf(marked[1:, : fit.coefs.shape[1]].ravel())
    undrawn = (replicates["coefs"].isna().mean() > 0.1).to_numpy()
    if undrawn.any():
        warn(
            "Over a tenth of the resamples lack a level that "
            f"{listed(params.columns[fit.coef_places[undrawn]])} need, so these get no bootstrap "
            "error or interval. Merge rare levels.",
            ConvergenceWarning,
        )
    params.iloc[:, fit.coef_places[separated | undrawn]] = np.nan
    replicates["coefs"].iloc[:, np.flatnonzero(separated | undrawn)] = np.nan
    of_beta = params.iloc[:, : fit.sample.layout.membership.free(fit.n_classes).sum()]
    if (run_off := np.isinf(of_beta)).any(axis=None):
        remedy = "" if fit.options.coef_prior else " coef_prior=2.5 keeps them finite."
        cause = "a covariate"
        if fit.sample.groups and fit.sample.groups.n_group_classes:
            cause, remedy = "a group class or a covariate", ""
        warn(
            f"In {run_off.any(axis=1).sum()} of {len(params)} bootstrap replicates {cause} "
            f"separates the classes, so {listed(of_beta.columns[run_off.any()])} get no standard "
            "error, and their intervals may be unbounded. The other estimates keep "
            f"theirs.{remedy}",
            ConvergenceWarning,
        )


def _withhold_unidentified(fit: Fit, replicates: dict[str, pd.DataFrame]) -> None:
    """Blank what has no standard error in the fit: its replicates just stay where they start."""
    errors = {
        "params": fit.flat_errors,
        "coefs": fit.flat_errors[fit.coef_places],
        "class_shares": share_errors(fit),
    }
    for kind in ("prob", *_MOMENTS):
        errors[f"item_{kind}s"] = items_of(fit)[1][:, fit.sample.kinds == kind].ravel()
    for key in errors.keys() & replicates.keys():
        replicates[key].loc[:, np.isnan(errors[key])] = np.nan


def _withhold_unseen(
    fit: Fit, tables: dict[str, pd.DataFrame], replicates: dict[str, pd.DataFrame]
) -> Array:
    """Blank what nobody in a class gave, which no resample can show. Mark such probabilities."""

    def is_unseen(rates: pd.Series) -> Array:
        members = statistics_of(fit).shares * fit.sample.nobs
        return (rates.to_numpy().reshape(len(members), -1) * members[:, None] < 1).ravel()

    if counts := fit.sample.structure.of_family("poisson"):
        means = tables["item_means"]
        none = is_unseen(means.max()) & means.columns.get_level_values(0).isin(counts)
        replicates["item_means"].loc[:, none] = replicates["item_variances"].loc[:, none] = np.nan
    unseen = is_unseen(np.minimum(tables["item_probs"].max(), 1 - tables["item_probs"].min()))
    replicates["item_probs"].loc[:, unseen] = np.nan
    return unseen


def bootstrap(
    fit: Fit, options: Replicates, *, groups: Any, strata: Any, n_starts: int
) -> Bootstrap:
    """Resample, refit, and label the replicates."""
    sample, clusters, n = fit.sample, fit.clusters, fit.n_classes
    sample.require_data()
    resampled, shares = fit, statistics_of(fit).shares
    if fit.groups is not None:
        if groups is not None or strata is not None:
            require_own_groups(sample, {"groups": groups, "strata": strata})
        clusters = groups_as_clusters(sample)
    elif groups is not None or strata is not None:
        design = {"groups": groups, "strata": strata}
        clusters = (fit.step1 or fit).sample.clusters(design)
        if fit.step1 is not None:  # rows that were interchangeable now differ by cluster
            resampled = replace(fit, link=link_rows(sample, fit.step1.sample, design))
    n_starts = repeats("n_starts", n_starts, 1, 4 * fit.estimates.pi.size)
    with workers(options.n_jobs, options.disp, "Bootstrap"):
        if fit.groups is None:
            done = resample(resampled, clusters, n_starts, options.seeds)
        else:
            done = resample_groups(fit, n_starts, options.seeds)
    failures, good = _count_failures(done), [one for one in done if not isinstance(one, str)]
    if fit.options.coef_prior:
        add_shortfall(fit, [x.params.beta for x in good], options.seeds)
    tables = _tabulate(
        fit, [Estimate(fit.estimates, shares, items_of(fit)[0], np.zeros(0, bool)), *good]
    )
    replicates = {key: table.iloc[1:].reset_index(drop=True) for key, table in tables.items()}

    for problem in fit.problems:
        warn(problem, HessianInversionWarning)
    rows = slice(None) if fit.step1 is None else resampled.link
    for caution in few_clusters(clusters, rows):
        warn(caution)
    _withhold_coefs(fit, replicates)
    if fit.problems and fit.covariance is not None:
        _withhold_unidentified(fit, replicates)
    unseen = _withhold_unseen(fit, tables, replicates)

    errors = {key: _spread(table) for key, table in replicates.items()}
    if sample.structure.constraints:  # what they fix has no error
        errors = {
            key: own.mask(own < 1e-10 * _size(key, tables[key])) for key, own in errors.items()
        }
    if not sample.layout.measurement.restricted.any():
        at_zero = np.r_[
            np.zeros(fit.estimates.beta.size), unseen | (tables["item_probs"].min() < 1e-6)
        ]
        errors["params"] = errors["params"].mask(abs(fit.flat_jacobian) @ at_zero > 0)
    of_items = np.empty((n, len(sample.kinds)))
    for kind in map(str, np.unique(sample.kinds)):
        of_items[:, sample.kinds == kind] = errors[f"item_{kind}s"].to_numpy().reshape(n, -1)
    unit = "clusters" if fit.groups is None else "groups"
    return Bootstrap(
        errors["params"],
        coef_error_table(sample, n, errors["coefs"].to_numpy()),
        item_table(sample, of_items),
        errors["class_shares"],
        replicates,
        len(done),
        len(done) - len(good),
        failures,
        "rows" if clusters is None else f"{len(clusters.stratum)} {unit}",
        {key: table.iloc[0] for key, table in tables.items()},
        design_df(clusters, rows),
        *(moment_table(sample, of_items, kind) for kind in _MOMENTS),
    )
