"""The nonparametric bootstrap, by row or by cluster."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from ..common._arrays import Array, distinct
from ..common._checks import listed, one_of, repeats, warn
from ..common._parallel import spread, workers
from ..data._linking import link_rows
from ..data._parameters import category_index, class_index
from ..data._weights import Clusters
from ..estimation._boundary import EMPTY_CLASS
from ..estimation._bundle import best_of_each, bundled
from ..estimation._labelling import matched_in_levels
from ..estimation._loop import Run
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation._polish import polish
from ..estimation._starts import random_starts
from ..fitting._items import items_of
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of
from ..fitting._two_level import groups_as_clusters, require_own_groups
from ..fitting.stepwise._classification import Classification, StepwiseError
from ..fitting.stepwise._first_step import linked_logit
from ..fitting.stepwise._later_steps import LaterStep
from ..inference._covariance import generalized_inverse
from ..inference._distributions import critical_value
from ..inference._parametric import Replicates
from ..inference._survey import design_df, few_clusters, shortfall
from ..membership._logit import Logit
from ..membership._separation import drawn_in, marked_coefs
from ..report._frames import coef_error_table, item_table, share_errors
from ..report._tables import Panel, Summary, number
from ._group_bootstrap import resample_groups, tabulate_effects
from ._replicate import Estimate

_SHOWN = {  # by the summary: each table's title, and how its rows are labelled
    "coefs": ("membership coefficients", "class{0[0]}.{0[1]}"),
    "cov_re": ("covariance of the random intercepts", "Classes {0[0]} and {0[1]}"),
    "group_shares": ("shares of the group classes", "Group class {}"),
    "class_shares": ("class shares", "Class {}"),
}
_REFIT = Options(tol=1e-8)  # as no polish follows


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
        was not drawn. A multilevel fit adds "cov_re" or "group_shares".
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
            labels = [label_of.format(k) for k in keys]
            rows = [
                [label, *(number(x, 4) for x in row)]
                for label, *row in zip(labels, *columns, strict=True)
            ]
            panels += [Panel(f"Bootstrap: {title}", header, rows)] * bool(rows)
        causes = "".join(f"; {n}: {cause}" for cause, n in self.failures.items())
        note = f"{self.n_boot} resamples of {self.scheme}; {self.n_failed} failed{causes}."
        widened = f", widened for {self.df_design:g} degrees of freedom" * (self.df_design < np.inf)
        return Summary(panels, [f"{note} The intervals are percentile intervals{widened}."])


@dataclass(frozen=True)
class _Plan:
    """All that a replicate needs, as arrays that another process can take."""

    mixture: Mixture  # the rows that are resampled
    collapsed: Mixture
    params: Params
    options: Options
    n_starts: int
    clusters: Clusters | None
    respondents: Array
    unit: Array  # each row's group of equal rows, which are drawn as one
    later: Logit | None  # for a stepwise fit, the model's rows
    link: Any

    def multipliers(self, rng: np.random.Generator) -> Array:
        """Draw the factor on each row's weight."""
        if self.clusters is None:
            sizes = np.bincount(self.unit, self.respondents)
            return (rng.multinomial(round(sizes.sum()), sizes / sizes.sum()) / sizes)[self.unit]
        # Rao and Wu: n - 1 of a stratum's n clusters, rescaled, leave the variance unbiased.
        drawn = np.zeros(len(self.clusters.stratum))
        for stratum in range(self.clusters.stratum.max() + 1):
            own = self.clusters.stratum == stratum
            n = own.sum()
            drawn[own] = rng.multinomial(n - 1, np.full(n, 1 / n)) * n / (n - 1)
        return drawn[self.clusters.cluster]


def _replicates(plan: _Plan, seeds: Array) -> list[Estimate | str]:
    """Refit a bundle of resamples, from the fit's estimates and from random starts."""
    rngs, n_classes = [np.random.default_rng(seed) for seed in seeds], plan.params.n_classes
    factors = [plan.multipliers(rng) for rng in rngs]
    samples = [plan.mixture.reweighted(plan.mixture.weights * x).collapsed() for x in factors]
    warm, more = plan.mixture.softened(plan.params, 0.01).take(None), plan.n_starts - 1
    starts = [
        Params.concatenate([warm, random_starts(sample, n_classes, more, rng)])
        for sample, rng in zip(samples, rngs, strict=True)
    ]
    runs = best_of_each(plan.collapsed, samples, _REFIT, starts)
    return [_estimate(plan, *own) for own in zip(factors, samples, runs, strict=True)]


def _estimate(plan: _Plan, factor: Array, mixture: Mixture, run: Run) -> Estimate | str:
    """Return a replicate's estimates, or the reason that it failed."""
    logit, original = mixture.membership, plan.params
    if run.value > -np.inf and drawn_in(logit, run.params.beta) is not None:
        run = polish(mixture, _REFIT, run)  # let infinite coefficients show themselves
    if not run.converged:
        return "no convergence"
    if logit.shares(run.params.beta).min() * mixture.total < EMPTY_CLASS:
        return "an empty class"
    params = mixture.matched(run.params, original)
    beta, pi = params = matched_in_levels(mixture, params, original.pi)
    if plan.later is not None:
        logit = plan.later.reweighted(plan.later.weights * factor[plan.link])
        link = (np.cumsum(factor > 0) - 1)[plan.link[factor[plan.link] > 0]]
        rows = plan.mixture.reweighted(plan.mixture.weights * factor)
        classification = Classification.of(rows, params, plan.options.assignment)
        try:
            solution = LaterStep.solve(plan.options.method, classification, logit, link).solution
        except StepwiseError:
            return "the later step could not be estimated"
        if not solution.converged:
            return "no convergence"
        beta, mixture = solution.beta, Mixture(logit, rows.measurement.take(link, logit.weights))
    return Estimate.of(mixture, Params(beta, pi), marked_coefs(logit, beta))


def _resample(
    fit: Fit, clusters: Clusters | None, n_starts: int, seeds: Array
) -> list[Estimate | str]:
    """Refit on a resample for each seed. A stepwise fit repeats all of its steps."""
    first, later = fit.step1 or fit, None
    weights = first.sample.weights
    weights.require_whole("The bootstrap")
    mixture = first.sample.by_row.with_priors(first.options.smoothing, first.options.coef_prior)
    keys = [*mixture.row_keys, weights.scaled / weights.respondents]
    if fit.step1 is not None:
        later = linked_logit(fit.sample, first, fit.link, fit.options)
        keys.append(np.full(mixture.n_rows, -1))
        keys[-1][fit.link] = later.group
    unit = distinct(keys)[1]
    plan = _Plan(
        mixture,
        first.penalized,
        first.params,
        fit.options,
        n_starts,
        clusters,
        weights.respondents,
        unit,
        later,
        fit.link,
    )
    # Smoothing follows each resample's own margins, which a bundle's M step does not know.
    alone = first.options.smoothing > 0
    bundles = (
        seeds[:, None] if alone else bundled(seeds, plan.collapsed.n_rows, n_starts, first.params)
    )
    tasks = [(plan, some) for some in bundles]
    return [
        one
        for some in spread(_replicates, tasks, plan.collapsed.task_kind(n_starts))
        for one in some
    ]


def _add_shortfall(fit: Fit, replicates: list[Array], seeds: Array) -> None:
    """Scatter the replicates' coefficients, in place, where the rows alone say too little."""
    logit = fit.penalized.membership.plain
    replicates = [beta[:, : logit.width] for beta in replicates]
    finite = [logit.pack(logit.whiten(x)) for x in replicates if np.isfinite(x).all()]
    if len(finite) < 2 or fit.n_classes == 1:
        return
    of_prior = logit.prior.information(fit.n_classes)
    of_rows = logit.information(fit.params.beta[None, :, : logit.width])[0]
    posterior = generalized_inverse(of_rows + of_prior, 1e-8)[0]
    lacking = shortfall(np.atleast_2d(np.cov(finite, rowvar=False)), posterior, of_prior)
    rng = np.random.default_rng(seeds)
    for coefs in replicates:
        noise = logit.unpack(lacking @ rng.normal(size=lacking.shape[1]), fit.n_classes)
        coefs += logit.unwhiten(
            logit.against_first(logit.space.along(noise)) if logit.space else noise
        )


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
    sample, classes = fit.sample, class_index(fit.n_classes)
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
        (x.flat(sample.layout), x.params.beta[1:, :p].ravel(), x.probs.ravel(), x.shares)
        for x in estimates
    ]
    tables = {
        key: pd.DataFrame(np.array(x), columns=index)
        for (key, index), x in zip(indexes.items(), zip(*flat, strict=True), strict=True)
    }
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
        "item_probs": items_of(fit)[1].ravel(),
        "class_shares": share_errors(fit),
    }
    for key, own in errors.items():
        replicates[key].loc[:, np.isnan(own)] = np.nan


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
            done = _resample(resampled, clusters, n_starts, options.seeds)
        else:
            done = resample_groups(fit, n_starts, options.seeds)
    failures, good = _count_failures(done), [one for one in done if not isinstance(one, str)]
    if fit.options.coef_prior:
        _add_shortfall(fit, [x.params.beta for x in good], options.seeds)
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
    # No resample can show an answer that nobody in a class gave.
    probs, members = tables["item_probs"], np.repeat(shares * sample.nobs, sample.items.width)
    unseen = np.minimum(probs.max(), 1 - probs.min()) * members < 1
    replicates["item_probs"].loc[:, unseen.to_numpy()] = np.nan

    errors = {key: _spread(table) for key, table in replicates.items()}
    if sample.structure.constraints:  # what they fix has no error
        errors = {key: own.mask(own < 1e-10) for key, own in errors.items()}
    if not sample.layout.measurement.restricted.any():
        at_zero = np.r_[np.zeros(fit.estimates.beta.size), unseen | (probs.min() < 1e-6)]
        errors["params"] = errors["params"].mask(abs(fit.flat_jacobian) @ at_zero > 0)
    unit = "clusters" if fit.groups is None else "groups"
    return Bootstrap(
        errors["params"],
        coef_error_table(sample, n, errors["coefs"].to_numpy()),
        item_table(sample, errors["item_probs"].to_numpy().reshape(n, -1)),
        errors["class_shares"],
        replicates,
        len(done),
        len(done) - len(good),
        failures,
        "rows" if clusters is None else f"{len(clusters.stratum)} {unit}",
        {key: table.iloc[0] for key, table in tables.items()},
        design_df(clusters, rows),
    )
