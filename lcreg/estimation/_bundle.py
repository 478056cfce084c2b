"""Many samples like one, fitted in one stack, as the bootstraps fit theirs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..common._arrays import Array, equal_slices, stretches
from ..common._softmax import ManyFeatures, StackRows
from ..membership._logit import Logit
from ._loop import Run
from ._mixture import Mixture
from ._options import Options
from ._params import Params
from ._stages import hopeless_margin, run_starts

# One stack takes so many runs, unless their features or their parameters would outgrow the cache.
_MOST_RUNS, _MOST_FEATURES, _MOST_PARAMS = 1000, 5_000_000, 400_000
_LONG_SAMPLE = 10_000  # rows, whose products outweigh the loop's overhead


class Bundle(Mixture):
    """Samples that are drawn, or resampled, from the rows of one that they are `like`.

    Run s reads ``samples[owner[s]]``, with `owner` sorted. Small samples cost mostly the loop's
    overhead, which they then share. Only the hybrid reads a bundle.
    """

    def __init__(self, like: Mixture, samples: list[Mixture], owner: Array) -> None:
        super().__init__(like.membership, like.measurement)
        self.coding = like.coding
        self._samples, self._owner = samples, owner
        self._shares_covariates = samples[0].membership.covariates is like.membership.covariates
        self._padded: dict[type, list[Any]] = getattr(like, "_padded", {})

    def fast_rows(self, dtype: type) -> tuple[StackRows, StackRows]:
        """Return the lean features and the covariates of each run's sample."""
        if dtype not in self._padded:
            coded = (self.coding.rows(x.membership, x.measurement, dtype) for x in self._samples)
            joint, covariates = zip(*coded, strict=True)
            of_x = covariates[0] if self._shares_covariates else ManyFeatures(covariates)
            self._padded[dtype] = [ManyFeatures(joint), of_x]
        joint_rows, of_x = self._padded[dtype]
        return (joint_rows, self._owner), of_x if self._shares_covariates else (of_x, self._owner)

    def runs_by_sample(self) -> list[slice]:
        """Say which runs of a stack read the same rows."""
        return stretches(self._owner)

    def memberships(self) -> list[tuple[Logit, slice]]:
        """Say which runs read which covariates. Drawn samples all keep the same."""
        if self._shares_covariates:
            return super().memberships()
        return [(self._samples[self._owner[x.start]].membership, x) for x in self.runs_by_sample()]

    def for_runs(self, runs: Array) -> Mixture:
        """Return the model for some of a stack's runs."""
        return Bundle(self, self._samples, self._owner[runs])

    def of_run(self, run: Any) -> Mixture:
        return self._samples[self._owner[run]]


def bundled(seeds: Array, rows: int, n_starts: int, start: Params) -> list[Array]:
    """Cut the samples' seeds into bundles, given a sample's rows and what its starts are like."""
    features, params = rows * start.take(0).size, n_starts * start.size
    size = min(_MOST_RUNS // n_starts, _MOST_FEATURES // features, _MOST_PARAMS // params)
    size = 1 if rows > _LONG_SAMPLE else max(size, 1)
    return [seeds[some] for some in equal_slices(len(seeds), math.ceil(len(seeds) / size))]


def best_of_each(
    like: Mixture,
    samples: list[Mixture],
    options: Options,
    starts: list[Params],
) -> list[Run]:
    """Run each sample from its own stack of starts, all in one stack."""
    if len(samples) > 1 and not like.can_bundle:
        pairs = zip(samples, starts, strict=True)
        return [best_of_each(like, [sample], options, [own])[0] for sample, own in pairs]
    size = starts[0].n_runs
    owner = np.repeat(np.arange(len(samples)), size)
    bundle = Bundle(like, samples, owner) if len(samples) > 1 else samples[0]
    runs = run_starts(bundle, options, Params.concatenate(starts), margin=hopeless_margin(like))
    return [max(runs[i : i + size], key=lambda run: run.value) for i in range(0, len(runs), size)]
