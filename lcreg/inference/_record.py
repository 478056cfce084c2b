"""The record of a fit, from which every table of the results is derived."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import require_covariance
from ..data._sample import Sample
from ..data._weights import Clusters
from ..engine._derivatives import slope_at
from ..engine._layout import Array, Layout
from ..engine._loop import ever_fell
from ..engine._prior import Prior
from ..engine._rules import RULES, Method
from ..engine._table import Table
from ._covariance import Covariance, invert_information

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
    coef_prior: float | None = None
    use_t: bool | None = None  # by default, with clusters

    @property
    def prior(self) -> Prior:
        """The prior whose log is added to the log-likelihood."""
        return Prior(self.smoothing, self.coef_prior)

    @property
    def is_default(self) -> bool:
        """Whether the iterations are those of the default method, as a stepwise fit's are."""
        return self.accelerate and (self.method == "hybrid" or "-step" in self.method)

    @property
    def engine(self) -> Method:
        """The method for the engine. Where the fit's own is not EM, the default one."""
        if self.method not in RULES:
            return Method(prior=self.prior)
        options = self.maxiter, self.tol, self.epsilon, self.step_size, self.prior
        return Method(self.method, self.accelerate, *options)


@dataclass(frozen=True)
class Trace:
    """How the estimate was reached."""

    history: Array
    converged: bool
    score: float  # the largest entry, in complete-data standard errors
    starts: dict[str, list[Any]]
    subsample: tuple[int, int, int] = (0, 0, 0)  # rows, random starts, hits
    steps: dict[str, int] = field(default_factory=dict)  # the history's iterations, by kind

    @property
    def fell(self) -> bool:
        """Whether the objective ever fell."""
        return ever_fell(self.history)


@dataclass(frozen=True)
class TableNull:
    """The null distribution of G2 and chi-square."""

    df: float  # their mean; NaN if unknown
    weights: Array | None = None  # of the chi-squares, beside those of 1; None if all are 1
    informative_gaps: str = ""  # items that go missing depending on other answers
    shifts: tuple[float, float] = (0.0, 0.0)  # what small expected counts add to the means
    stretches: tuple[float, float] = (1.0, 1.0)  # and by what they multiply the SDs


@dataclass(frozen=True)
class Statistics:
    """The sums over rows that the summary needs, and that outlive `remove_data`."""

    shares: Array  # (R,)
    share_gradient: Array  # (R, R, P)
    entropy_sum: float
    assigned: Array  # (R, R): summed posteriors, by likeliest class
    g2: float
    chi2: float
    n_complete: float
    share_errors: Array | None = None  # format 1 lacks this and the rest
    design_effect: float | None = None
    # These are found only when asked for, or before the rows go.
    table_null: TableNull | None = None
    spare_class: bool | None = None
    llnull: float | None = None

    def reordered(self, order: Array) -> Statistics:
        """Return them with the classes in another order."""
        both = np.ix_(order, order)
        return replace(
            self,
            shares=self.shares[order],
            share_gradient=self.share_gradient[both],
            assigned=self.assigned[both],
            share_errors=None if self.share_errors is None else self.share_errors[order],
        )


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
    residual_df: float = np.inf  # with clusters, the design's
    cautions: tuple[str, ...] = ()
    bread: Covariance | None = None  # the inverse information, if at hand; never saved

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F."""
        return bool(self.n_clusters[0]) if self.settings.use_t is None else self.settings.use_t

    @property
    def df(self) -> float:
        """Their degrees of freedom; infinite for the normal and chi-square."""
        return self.residual_df if self.use_t else np.inf

    def inverse_information(self, sample: Sample) -> Covariance:
        """Return the inverse of the objective's observed information."""
        if self.bread is not None:
            return self.bread
        table, point = sample.table, self.point(sample)
        size, remedy = table.layout(len(point)).size, "Use fewer classes, indicators or categories."
        require_covariance(size, "an analysis that needs their covariance", remedy)
        return invert_information(table, point, slope_at(table, point, self.settings.prior))

    def point(self, sample: Sample) -> Array:
        """Return the estimate as a point of the sample's tables."""
        return sample.by_row.to_point(self.coefs, self.probs)

    def iteration_problems(self) -> list[str]:
        """Say what went wrong on the way to the estimate."""
        trace, messages = self.trace, []
        otherwise = "." if self.settings.is_default else ", or use the default method."
        if falls := sum(trace.starts["fell"]):
            cause = (
                "which is a numerical failure. Centre and scale the covariates, and refit."
                if self.settings.accelerate
                else "as this method does not guard its step. The default method never falls."
            )
            runs = len(trace.starts["fell"])
            messages.append(f"The log-likelihood fell in {falls} of {runs} runs, {cause}")
        if not trace.converged:
            first = self.measurement and self.measurement.fit.trace
            which, failed = (
                ("Step 1", first) if first and not first.converged else ("The fit", trace)
            )
            messages.append(
                f"{which} did not converge in {len(failed.history) - 1} iterations. Raise "
                f"maxiter{otherwise}"
            )
        elif trace.score > _LARGE_SCORE:
            messages.append(
                "The log-likelihood stopped changing, but its score is not zero, so this is not "
                f"a maximum. Lower tol{otherwise}"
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
            bread=self.bread and self.bread.reordered(order),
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


def design_df(clusters: Clusters | None, rows: Array | slice = slice(None)) -> float:
    """Return the clusters less the strata. As in R's survey, only those with rows count."""
    if clusters is None:
        return np.inf
    used = np.unique(clusters.cluster[rows])
    return float(len(used) - len(np.unique(clusters.stratum[used])))


def residual_df(
    sample: Sample, n_classes: int, clusters: Clusters | None, rows: Array | slice = slice(None)
) -> float:
    """Return the degrees of freedom that t has, if it is used."""
    size = Layout(sample.items, len(sample.design.names), n_classes).size
    return max(sample.nobs - size, 0) if clusters is None else design_df(clusters, rows)
