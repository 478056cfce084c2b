"""The parametric bootstrap: samples drawn from a fit, and fitted many at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..common._arrays import Array
from ..common._checks import generator, job_count, repeats, require_drawable
from ..common._parallel import spread, workers
from ..estimation._bundle import best_of_each, bundled
from ..estimation._loop import Run
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation._starts import random_starts

REFIT_STARTS = 4  # the truth is one of them, and is nearly always enough

Rng = np.random.Generator


@dataclass(frozen=True)
class Replicates:
    """The options of a bootstrap. Each replicate has its own seed, whatever the workers."""

    seeds: Array
    n_jobs: int | None = None
    disp: bool | None = False

    @classmethod
    def read(
        cls,
        n_boot: Any,
        rng: Any,
        n_jobs: Any,
        disp: bool | None,
        *,
        least: int = 0,
        n_kept: int = 1,
    ) -> Replicates:
        """Check the user's arguments, for replicates that each keep `n_kept` numbers."""
        seeds = generator(rng).integers(2**63, size=repeats("n_boot", n_boot, least, n_kept))
        return cls(seeds, job_count(n_jobs), disp)

    def __len__(self) -> int:
        return len(self.seeds)


def _most_rows(mixture: Mixture) -> int:
    """Bound the distinct rows of a sample drawn like this one."""
    patterns = float(min(mixture.measurement.n_patterns, 1e17))
    return max(1, round(np.minimum(mixture.weights, patterns).sum()))


def require_drawable_sample(mixture: Mixture, n_classes: int) -> None:
    """Refuse a parametric bootstrap whose samples would not fit in memory."""
    rows = min(mixture.total, n_classes * _most_rows(mixture))
    remedy = "The frequency weights are too large for so many patterns; leave n_boot at 0."
    require_drawable(
        "The parametric bootstrap", rows, len(mixture.measurement.y) + n_classes, remedy
    )


def refitted(
    like: Mixture, truth: Params, options: Options, samples: list[Mixture], rngs: list[Rng]
) -> list[Run]:
    """Refit each sample, from the parameters that it was drawn from and from random ones."""
    warm, n = like.softened(truth, 0.01).take(None), truth.n_classes
    more = (options.n_starts or REFIT_STARTS) - 1 if n > 1 else 0
    starts = [Params.concatenate([warm, random_starts(like, n, more, rng)]) for rng in rngs]
    return best_of_each(like, samples, options, starts)


def ratios_of(larger: Any, smaller: list[Run]) -> Array:
    """Return the likelihood ratios, given the values that the `larger` model reached.

    It holds the smaller one, so no ratio is negative. If that has collapsed the ratio is infinite,
    and the replicate counts against the larger model.
    """
    lower = np.array([run.value for run in smaller])
    return 2 * (np.maximum(larger, np.nan_to_num(lower)) - lower)


def _on_draws(
    function: Callable[..., Array], mixture: Mixture, truth: Params, seeds: Array
) -> Array:
    rngs = [np.random.default_rng(seed) for seed in seeds]
    return function(mixture, truth, [mixture.redrawn(truth, rng) for rng in rngs], rngs)


def over_draws(
    function: Callable[..., Array], mixture: Mixture, truth: Params, seeds: Array, n_starts: int
) -> Array:
    """Call ``function(mixture, truth, samples, rngs)`` on bundles of a sample for each seed.

    Each sample will be given `n_starts` starts.
    """
    bundles = bundled(seeds, _most_rows(mixture), n_starts, truth)
    tasks = [(function, mixture, truth, some) for some in bundles]
    return np.concatenate(spread(_on_draws, tasks, mixture.task_kind(n_starts)))


def _statistics(
    statistic: Callable[..., Any],
    like: Mixture,
    truth: Params,
    samples: list[Mixture],
    rngs: list[Rng],
) -> Array:
    runs = refitted(like, truth, Options(), samples, rngs)
    found = np.array([statistic(one, run.params) for one, run in zip(samples, runs, strict=True)])
    found[[bool(run.collapsed) for run in runs]] = np.inf  # which errs toward a larger p-value
    return found


def statistic_pvalues(
    statistic: Callable[..., Any], mixture: Mixture, params: Params, replicates: Replicates
) -> Array:
    """Rank ``statistic(mixture, params)`` among its values on refitted draws."""
    require_drawable_sample(mixture, params.n_classes)
    function = partial(_statistics, statistic)
    with workers(replicates.n_jobs, replicates.disp, "Bootstrap"):
        drawn = over_draws(function, mixture, params, replicates.seeds, REFIT_STARTS)
    return bootstrap_pvalue(statistic(mixture, params), drawn)


def bootstrap_pvalue(observed: Any, replicates: Array) -> Array:
    """Return (b + 1) / (B + 1), with b the replicates at least as large as the observed."""
    as_large = replicates >= np.asarray(observed) * (1 - 1e-9) - 1e-6
    pvalue = (as_large.sum(axis=0) + 1) / (len(replicates) + 1)
    return np.where(np.isnan(observed), np.nan, pvalue)
