"""The record of a fit, from which every table of the results is derived."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data._sample import Sample
from ..data._weights import Clusters
from ..engine._layout import Array
from ..engine._loop import ever_fell
from ..engine._rules import RULES, Method
from ..engine._table import Table
from ._covariance import Covariance
from ._diagnostics import Statistics

_LARGE_SCORE = 0.05


@dataclass(frozen=True)
class Settings:
    """The options that a fit was made with."""

    method: str
    n_starts: int | None
    accelerate: bool
    maxiter: int
    tol: float
    epsilon: float
    step_size: float
    smoothing: float
    cov_type: str
    assignment: str | None = None  # of a three-step fit
    step1_known: bool = False

    @property
    def engine(self) -> Method:
        """The method for the engine. Where the fit's own is not EM, the default one."""
        if self.method not in RULES:
            return Method(smoothing=self.smoothing)
        options = self.maxiter, self.tol, self.epsilon, self.step_size, self.smoothing
        return Method(self.method, self.accelerate, *options)


@dataclass(frozen=True)
class Trace:
    """How the estimate was reached."""

    history: Array
    converged: bool
    score: float  # the largest entry, in complete-data standard errors
    starts: dict[str, list[Any]]
    subsample: tuple[int, int, int] = (0, 0, 0)  # rows, random starts, hits

    @property
    def fell(self) -> bool:
        """Whether the objective ever fell."""
        return ever_fell(self.history)


@dataclass(frozen=True)
class Measurement:
    """Step 1 of a stepwise fit. `link` gives the row in `sample` of each of the model's."""

    sample: Sample
    fit: Fit
    link: Array
    statistics: Statistics

    def linked_table(self, sample: Sample) -> Table:
        """Return the model's rows under step 1's weights, so that one scale serves both."""
        weights = self.sample.weights.scaled[self.link]
        return Table.build(sample.items, sample.codes, sample.exog, weights)


@dataclass(frozen=True)
class Fit:
    """Estimates on the user's design: `coefs` (R, P); `probs` and `boundary` (R, C)."""

    coefs: Array
    probs: Array
    boundary: Array
    llf: float
    covariance: Covariance | None
    settings: Settings
    trace: Trace
    problems: tuple[str, ...]
    n_clusters: tuple[int, int]  # clusters and strata
    clusters: Clusters | None  # for a stepwise fit, of the measurement's rows
    measurement: Measurement | None = None

    def point(self, sample: Sample) -> Array:
        """Return the estimate as a point of the sample's tables."""
        return sample.by_row.to_point(self.coefs, self.probs)

    def iteration_problems(self) -> list[str]:
        """Say what went wrong on the way to the estimate."""
        trace, messages = self.trace, []
        if falls := sum(trace.starts["fell"]):
            messages.append(
                f"The log-likelihood fell in {falls} of {len(trace.starts['fell'])} runs: this "
                "method does not guard its Newton step. The default method never falls."
            )
        if not trace.converged:
            messages.append(
                f"The fit did not converge in {len(trace.history) - 1} iterations. Raise maxiter, "
                "or use the default method."
            )
        elif trace.score > _LARGE_SCORE:
            messages.append(
                "The log-likelihood stopped changing, but its score is not zero, so this is not "
                "a maximum. Lower tol, or use the default method."
            )
        return messages

    def reordered(self, order: Array) -> Fit:
        """Return the fit with the classes in another order."""
        first = self.measurement
        moved = ", ".join(str(old + 1) for old in order)
        return replace(
            self,
            coefs=self.coefs[order] - self.coefs[order[0]],
            probs=self.probs[order],
            boundary=self.boundary[order],
            covariance=self.covariance and self.covariance.reordered(order),
            measurement=first
            and replace(
                first, fit=first.fit.reordered(order), statistics=first.statistics.reordered(order)
            ),
            problems=tuple(
                f"(In the numbering before reorder([{moved}]).) {problem}"
                if "class " in problem.lower() or "classes " in problem.lower()
                else problem
                for problem in self.problems
            ),
        )

    def without_rows(self) -> Fit:
        """Return the fit with nothing left of any single row."""
        first = self.measurement
        if first is not None:
            empty = np.zeros(0, dtype=int)
            first = Measurement(
                first.sample.without_rows(), first.fit.without_rows(), empty, first.statistics
            )
        return replace(self, clusters=None, measurement=first)


def count_clusters(clusters: Clusters | None) -> tuple[int, int]:
    """Return the numbers of clusters and of strata."""
    return (0, 0) if clusters is None else (len(clusters.stratum), int(clusters.stratum.max()) + 1)
