"""The nonparametric bootstrap, by row or by cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data._sample import Sample
from ..data._weights import Clusters
from ..engine._estep import class_priors
from ..engine._layout import Array
from ..engine._membership import curvature
from ..engine._parallel import spread
from ..engine._polish import polish
from ..engine._prior import Prior
from ..engine._rules import Method
from ..engine._separation import drawn_in, feeble_directions
from ..engine._stages import hopeless_margin, run_starts
from ..engine._starts import class_shares, random_starts, relabelled, softened
from ..engine._table import Table, distinct
from ._classification import Classification, StepwiseError
from ._covariance import EMPTY_CLASS, generalized_inverse, shortfall
from ._later_steps import LaterStep
from ._record import Fit, Settings

_PER_TASK = 10
_FLAT = 1e-7  # the curvature a row, along a direction of separation
_LEANING = 1e-4  # the cosine with such a direction that makes a coefficient infinite

Estimate = tuple[Array, Array, Array]  # coefficients, item probabilities, shares


@dataclass(frozen=True)
class _Plan:
    """All that a replicate needs, as arrays that another process can take."""

    table: Table  # the rows that are resampled
    point: Array
    settings: Settings
    n_starts: int
    clusters: Clusters | None
    respondents: Array
    unit: Array  # each row's group of equal rows, which are drawn as one
    later: Table | None  # for a stepwise fit, the model's rows
    link: Array | None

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


def marked_coefs(table: Table, point: Array) -> Array:
    """Return the user's coefficients, infinite under separation and NaN for a level not drawn."""
    covariates, whitened = table.covariates, point[:, : table.n_columns]
    coefs = whitened @ covariates.basis.T
    rows = covariates.basis / np.linalg.norm(covariates.basis, axis=1, keepdims=True)
    flat = feeble_directions(covariates, whitened, _FLAT)
    flat = flat.reshape(len(point) - 1, len(rows), flat.shape[1])
    infinite = np.linalg.norm(rows @ flat, axis=2) > _LEANING
    coefs[1:][infinite] = np.copysign(np.inf, coefs[1:][infinite])
    values, vectors = np.linalg.eigh(covariates.gram(np.ones(len(covariates.weights))))
    coefs[1:, np.linalg.norm(rows @ vectors[:, values < 1e-9 * table.total], axis=1) > _LEANING] = (
        np.nan
    )
    return coefs


def _replicate(plan: _Plan, rng: np.random.Generator) -> Estimate | str:
    """Return a replicate's estimates, or the reason that it failed."""
    factor, p, settings = plan.multipliers(rng), plan.table.n_columns, plan.settings
    rows = plan.table.reweighted(plan.table.weights * factor)
    prior = settings.prior if plan.later is None else Prior(settings.smoothing)
    table, method = rows.collapsed(), Method(tol=1e-8, prior=prior)
    starts = random_starts(table, len(plan.point), plan.n_starts - 1, rng)
    stack = np.concatenate([softened(plan.table, plan.point, 0.01)[None], starts])
    run = max(
        run_starts(table, method, stack, margin=hopeless_margin(table)), key=lambda run: run.value
    )
    if run.value > -np.inf and drawn_in(table.covariates, run.point) is not None:
        run = polish(table, method, run)  # let infinite coefficients show themselves
    if not run.converged:
        return "no convergence"
    if class_shares(table, run.point).min() * table.total < EMPTY_CLASS:
        return "an empty class"
    distance = ((plan.point[:, None, p:] - run.point[None, :, p:]) ** 2).sum(axis=2)
    point = relabelled(table, run.point, linear_sum_assignment(distance)[1])
    probs = point[:, p:]
    if plan.later is not None and plan.link is not None:
        table = plan.later.reweighted(plan.later.weights * factor[plan.link])
        link = (np.cumsum(factor > 0) - 1)[plan.link[factor[plan.link] > 0]]
        classification = Classification.of(rows, point, settings.assignment)
        on_slopes = Prior(coef_sd=settings.coef_prior)
        try:
            run = LaterStep.solve(settings.method, classification, table, link, on_slopes).run
        except StepwiseError:
            return "the later step could not be estimated"
        if not run.converged:
            return "no convergence"
        point = run.point
    return marked_coefs(table, point), probs, class_shares(table, point)


def _replicates(plan: _Plan, seeds: Array) -> list[Estimate | str]:
    return [_replicate(plan, np.random.default_rng(seed)) for seed in seeds]


def resample(
    sample: Sample, fit: Fit, clusters: Clusters | None, n_starts: int, seeds: Array
) -> list[Estimate | str]:
    """Refit on a resample for each seed. A stepwise fit repeats all of its steps."""
    first = fit.measurement
    base, base_fit = (sample, fit) if first is None else (first.sample, first.fit)
    base.weights.require_whole("The bootstrap")
    table, later = base.by_row, None
    keys = [table.group, *table.codes, base.weights.scaled / base.weights.respondents]
    if first is not None:
        later = first.linked_table(sample)
        keys.append(np.full(table.n_rows, -1))
        keys[-1][first.link] = later.group
    plan = _Plan(
        table,
        base_fit.point(base),
        fit.settings,
        n_starts,
        clusters,
        base.weights.respondents,
        distinct(keys)[1],
        later,
        None if first is None else first.link,
    )
    tasks = [(plan, seeds[i : i + _PER_TASK]) for i in range(0, len(seeds), _PER_TASK)]
    done = [one for some in spread(_replicates, tasks, base.table.task_kind) for one in some]
    if fit.settings.coef_prior:
        _add_shortfall(sample, fit, [one[0] for one in done if not isinstance(one, str)], seeds)
    return done


def _add_shortfall(sample: Sample, fit: Fit, replicates: list[Array], seeds: Array) -> None:
    """Scatter the replicates' coefficients, in place, where the rows alone say too little."""
    covariates, (n, p) = sample.table.covariates, fit.coefs.shape
    whitened = np.linalg.inv(covariates.basis).T
    finite = [(x[1:] @ whitened).ravel() for x in replicates if np.isfinite(x).all()]
    if len(finite) < 2 or n == 1:
        return
    of_prior = fit.settings.prior.information(covariates, n, np.arange(1, n))
    information = curvature(covariates, class_priors(covariates, (fit.coefs @ whitened)[None])[1:])
    posterior = generalized_inverse(information[0] + of_prior, 1e-8)[0]
    lacking = shortfall(np.atleast_2d(np.cov(finite, rowvar=False)), posterior, of_prior)
    rng = np.random.default_rng(seeds)
    for coefs in replicates:
        coefs[1:] += (lacking @ rng.normal(size=lacking.shape[1])).reshape(
            -1, p
        ) @ covariates.basis.T
