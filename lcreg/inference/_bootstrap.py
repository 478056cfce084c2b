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
from ..engine._rules import Method
from ..engine._stages import hopeless_margin, run_starts
from ..engine._starts import class_shares, random_starts, relabelled, softened
from ..engine._table import Table, distinct
from ._later_steps import LaterStep, StepwiseError
from ._record import Fit, Settings

_PER_TASK = 10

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


def _identified(table: Table, coefs: Array) -> bool:
    prior = class_priors(table.covariates, coefs[None])[1:]
    values = np.linalg.eigvalsh(curvature(table.covariates, prior)[0])
    return bool(values.min(initial=np.inf) > 1e-7 * table.total)


def _replicate(plan: _Plan, rng: np.random.Generator) -> Estimate | str:
    """Return a replicate's estimates, or the reason that it failed."""
    factor, p = plan.multipliers(rng), plan.table.n_columns
    rows = plan.table.reweighted(plan.table.weights * factor)
    table, method = rows.collapsed(), Method(tol=1e-8, smoothing=plan.settings.smoothing)
    if (
        np.linalg.eigvalsh(table.covariates.gram(np.ones(len(table.covariates.weights))))[0]
        < 1e-9 * table.total
    ):
        return "a covariate level was not drawn"
    starts = random_starts(table, len(plan.point), plan.n_starts - 1, rng)
    stack = np.concatenate([softened(plan.table, plan.point, 0.01)[None], starts])
    run = max(
        run_starts(table, method, stack, margin=hopeless_margin(table)), key=lambda run: run.value
    )
    if run.converged and class_priors(table.covariates, run.point[:, :p]).min() < 1e-4:
        run = polish(table, method, run)  # let infinite coefficients show themselves
    distance = ((plan.point[:, None, p:] - run.point[None, :, p:]) ** 2).sum(axis=2)
    point = relabelled(table, run.point, linear_sum_assignment(distance)[1])
    probs, converged = point[:, p:], run.converged
    if plan.later is not None and plan.link is not None:
        table = plan.later.reweighted(plan.later.weights * factor[plan.link])
        link = (np.cumsum(factor > 0) - 1)[plan.link[factor[plan.link] > 0]]
        kind = plan.settings.method, plan.settings.assignment or ""
        try:
            step = LaterStep.solve(*kind, rows, point, table, link)
        except StepwiseError:
            return "the later step could not be estimated"
        point, converged = step.run.point, converged and step.run.converged
    if not converged:
        return "no convergence"
    if not _identified(table, point[:, : table.n_columns]):
        return "an empty class or separation"
    return table.from_point(point)[0], probs, class_shares(table, point)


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
    return [one for some in spread(_replicates, tasks, base.table.task_kind) for one in some]
