"""The nonparametric bootstrap's replicates, errors and intervals."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from .._checks import listed, one_of, repeats, warn
from ..data._linking import link_rows
from ..data._parameters import category_index, class_index
from ..data._sample import Sample
from ..engine._layout import Array, Layout
from ..inference._bootstrap import Estimate, marked_coefs, resample
from ..inference._covariance import params_jacobian
from ..inference._distributions import (
    critical_value,
)
from ..inference._few_clusters import few_clusters
from ..inference._record import Fit, design_df
from ..report._tables import Panel, Summary, number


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
    replicates : dict of DataFrame
        For "params", "coefs", "item_probs" and "class_shares", a row for each good replicate.
        A coefficient is infinite where its level has nobody in a class, and NaN where the level
        was not drawn.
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
        limits = limits.clip(0, 1) if which in ("item_probs", "class_shares") else limits
        return pd.DataFrame(limits.T, draws.columns, ["ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients and the class shares, with errors and percentile intervals."""
        header: list[Any] = ["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        panels = []
        for which, title in (
            ("coefs", "membership coefficients"),
            ("class_shares", "class shares"),
        ):
            columns = [
                self._estimates[which],
                _spread(self.replicates[which]),
                *self.conf_int(alpha, which).T.values,
            ]
            keys = self._estimates[which].index
            labels = [f"class{k[0]}.{k[1]}" if which == "coefs" else f"Class {k}" for k in keys]
            rows = [
                [label, *(number(x, 4) for x in row)]
                for label, *row in zip(labels, *columns, strict=True)
            ]
            panels += [Panel(f"Bootstrap: {title}", header, rows)] * bool(rows)
        causes = "".join(f"; {n}: {cause}" for cause, n in self.failures.items())
        note = f"{self.n_boot} resamples of {self.scheme}; {self.n_failed} failed{causes}."
        widened = f", widened for {self.df_design:g} degrees of freedom" * (self.df_design < np.inf)
        return Summary(panels, [f"{note} The intervals are percentile intervals{widened}."])


def _count_failures(done: list[Estimate | str]) -> dict[str, int]:
    failures = dict(Counter(one for one in done if isinstance(one, str)))
    if lost := sum(failures.values()):
        message = f"{lost} of {len(done)} bootstrap replicates failed ({listed(failures)})"
        if len(done) - lost < 2:
            raise ValueError(f"{message}. Fit fewer classes or covariates.")
        warn(f"{message} and are left out, so the errors may be too small.", ConvergenceWarning)
    return failures


def _tabulate(
    sample: Sample, names: list[str], estimates: list[Estimate]
) -> dict[str, pd.DataFrame]:
    """Label the estimates, a row for each."""
    n, p = estimates[0][0].shape
    layout, classes = Layout(sample.items, p, n), class_index(n)
    categories = category_index(sample.categories)
    indexes = {
        "params": pd.Index(names),
        "coefs": pd.MultiIndex.from_product([classes[1:], sample.design.names]),
        "item_probs": pd.MultiIndex.from_tuples(
            [(*key, r) for r in classes for key in categories], names=[*categories.names, "class"]
        ),
        "class_shares": classes,
    }
    flat = [(layout.pack(b, pi), b[1:].ravel(), pi.ravel(), s) for b, pi, s in estimates]
    return {
        key: pd.DataFrame(np.array(x), columns=index)
        for (key, index), x in zip(indexes.items(), zip(*flat, strict=True), strict=True)
    }


def _withhold_coefs(sample: Sample, fit: Fit, replicates: dict[str, pd.DataFrame]) -> None:
    """Blank the coefficients that resampling says nothing of, and warn of infinite ones."""
    params = replicates["params"]
    separated = np.isinf(marked_coefs(sample.table, fit.point(sample))[1:].ravel())
    undrawn = (replicates["coefs"].isna().mean() > 0.1).to_numpy()
    if undrawn.any():
        warn(
            "Over a tenth of the resamples lack a level that "
            f"{listed(params.columns[np.flatnonzero(undrawn)])} need, so these get no bootstrap "
            "error or interval. Merge rare levels.",
            ConvergenceWarning,
        )
    for key in ("params", "coefs"):
        replicates[key].iloc[:, np.flatnonzero(separated | undrawn)] = np.nan
    if (run_off := np.isinf(params)).any(axis=None):
        remedy = "" if fit.settings.coef_prior else " coef_prior=2.5 keeps them finite."
        warn(
            f"In {run_off.any(axis=1).sum()} of {len(params)} bootstrap replicates a covariate "
            f"separates the classes, so {listed(params.columns[run_off.any()])} get no standard "
            "error, and their intervals may be unbounded. The other estimates keep "
            f"theirs.{remedy}",
            ConvergenceWarning,
        )


def bootstrap(
    sample: Sample,
    fit: Fit,
    names: list[str],
    shares: Array,
    unidentified: dict[str, Array],
    seeds: Array,
    groups: Any,
    strata: Any,
    n_starts: int,
) -> Bootstrap:
    """Resample, refit, and label the replicates."""
    sample.require_data()
    clusters, (n, p) = fit.clusters, fit.coefs.shape
    if groups is not None or strata is not None:
        design, first = {"groups": groups, "strata": strata}, fit.measurement
        clusters = (sample if first is None else first.sample).clusters(design)
        if first is not None:  # rows that were interchangeable now differ by cluster
            link = link_rows(sample, first.sample, design)
            fit = replace(fit, measurement=replace(first, link=link))
    n_starts = repeats("n_starts", n_starts, 1, 4 * fit.probs.size)
    done = resample(sample, fit, clusters, n_starts, seeds)
    failures, good = _count_failures(done), [one for one in done if not isinstance(one, str)]
    tables = _tabulate(sample, names, [(fit.coefs, fit.probs, shares), *good])
    replicates = {key: table.iloc[1:].reset_index(drop=True) for key, table in tables.items()}

    for problem in fit.problems:
        warn(problem, HessianInversionWarning)
    rows = slice(None) if fit.measurement is None else fit.measurement.link
    for caution in few_clusters(clusters, rows):
        warn(caution)
    _withhold_coefs(sample, fit, replicates)
    for key, columns in unidentified.items():  # their replicates just stay near where they start
        replicates[key].loc[:, columns] = np.nan
    # No resample can show an answer that nobody in a class gave.
    probs, members = tables["item_probs"], np.repeat(shares * sample.nobs, sample.items.width)
    unseen = np.minimum(probs.max(), 1 - probs.min()) * members < 1
    replicates["item_probs"].loc[:, unseen.to_numpy()] = np.nan

    errors = {key: _spread(table) for key, table in replicates.items()}
    at_zero = (unseen | (probs.min() < 1e-6)).to_numpy().reshape(n, -1)
    touches = abs(params_jacobian(Layout(sample.items, p, n)))
    infinite = touches @ np.hstack([np.zeros((n, p)), at_zero]).ravel() > 0
    coefs_se = np.vstack([np.full(p, np.nan), errors["coefs"].to_numpy().reshape(n - 1, p)])
    probs_se = errors["item_probs"].to_numpy().reshape(n, -1)
    return Bootstrap(
        errors["params"].mask(infinite),
        pd.DataFrame(coefs_se.T, sample.design.names, class_index(n)),
        pd.DataFrame(probs_se.T, category_index(sample.categories), class_index(n)),
        errors["class_shares"],
        replicates,
        len(done),
        len(done) - len(good),
        failures,
        "rows" if clusters is None else f"{len(clusters.stratum)} clusters",
        {key: table.iloc[0] for key, table in tables.items()},
        design_df(clusters, rows),
    )
