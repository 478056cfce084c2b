"""The bootstrap's refits, on resamples of the rows or of the clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common._arrays import Array, distinct
from ..common._parallel import spread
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
from ..fitting._record import Fit
from ..fitting.stepwise._classification import Classification, StepwiseError
from ..fitting.stepwise._first_step import linked_logit
from ..fitting.stepwise._later_steps import LaterStep
from ..inference._covariance import generalized_inverse
from ..inference._survey import shortfall
from ..membership._logit import Logit
from ..membership._separation import drawn_in, marked_coefs
from ._replicate import Estimate

_REFIT = Options(tol=1e-8)  # as no polish follows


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
        return run.failure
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


def resample(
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


def add_shortfall(fit: Fit, replicates: list[Array], seeds: Array) -> None:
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
