"""The record of a fit, from which every table of the results is derived."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from ..common._arrays import Array, numeric_jacobian
from ..common._checks import UnavailableError, require_covariance, warn
from ..data._sample import Sample
from ..data._weights import Clusters
from ..estimation._derivatives import gradient_at
from ..estimation._loop import ever_fell
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..inference._covariance import Covariance
from ..inference._information import invert_information
from ..inference._survey import Survey, design_df
from ..membership.groups._posterior import GroupPosterior

_LARGE_SCORE = 0.05  # in standard errors: enough to show in the printed digits


@dataclass(frozen=True)
class Trace:
    """How the estimate was reached."""

    history: Array
    converged: bool
    score: float  # the largest entry, in complete-data standard errors
    starts: dict[str, list[Any]]
    subsample: tuple[int, int, int] = (0, 0, 0)  # rows, random starts, hits
    steps: dict[str, int] = field(default_factory=dict)  # the history's iterations, by kind
    n_collapsed: int = 0  # runs, those on a subsample included

    @property
    def fell(self) -> bool:
        return ever_fell(self.history)


@dataclass(frozen=True)
class TableNull:
    """The null distribution of G2 and chi-square."""

    df: float  # their mean; NaN if unknown
    weights: Array | None = None  # of the chi-squares, beside those of 1; None if all are 1
    informative_gaps: str = ""  # items that go missing depending on other answers
    shifts: tuple[float, float] = (0.0, 0.0)  # what small expected counts add to the means
    stretches: tuple[float, float] = (1.0, 1.0)  # and by what they multiply the SDs


@dataclass
class Statistics:
    """The sums over rows that the summary needs, and that outlive `remove_data`."""

    shares: Array  # (R,)
    share_gradient: Array  # (R, R, P)
    entropy_sum: float
    assigned: Array  # (R, R): summed posteriors, by likeliest class
    g2: float
    chi2: float
    n_complete: float
    share_errors: Array | None = None  # format 1 lacks it
    # These are found only when asked for, or before the rows go.
    design_effect: float | None = None
    table_null: TableNull | None = None
    spare_class: bool | None = None
    llnull: float | None = None

    @property
    def assigned_given_true(self) -> Array:
        """Each class's probabilities of being assigned to each, (R, R)."""
        return (self.assigned / np.maximum(self.assigned.sum(axis=0), 1e-300)).T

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


@dataclass
class GroupRecord:
    """What a multilevel fit has found of its groups."""

    posterior: GroupPosterior
    n_nodes: int  # of each group
    error: float  # how much finer nodes changed the llf
    # These are found when first needed, or before the rows go.
    single_llf: float | None  # the maximum without the groups
    class_probs: Array | None = None  # (2, K, R): the shares in each group class, and their errors

    def reordered(self, order: Array) -> GroupRecord:
        probs = None if self.class_probs is None else self.class_probs[..., order]
        return replace(self, class_probs=probs)


@dataclass(eq=False, kw_only=True)
class Fit:
    """A fit never changes, but its last three fields are filled in when first needed."""

    sample: Sample
    estimates: Params  # on the user's design
    boundary: Array  # which entries of pi are on it
    llf: float
    covariance: Covariance | None
    options: Options
    trace: Trace
    problems: tuple[str, ...]  # of identification
    cautions: tuple[str, ...]
    clusters: Clusters | None  # for a stepwise fit, of step 1's rows
    n_clusters: tuple[int, int]  # clusters and strata
    residual_df: float  # with clusters, the design's
    step1: Fit | None = None  # of a stepwise fit
    link: Any = None  # each row's position among step 1's
    groups: GroupRecord | None = None
    statistics: Statistics | None = None
    items: Array | None = None  # (2, R, C): the family's reported table, and its errors
    bread: Covariance | None = None

    @property
    def n_classes(self) -> int:
        return self.estimates.n_classes

    @property
    def classes(self) -> pd.Index:
        """The classes' numbers, or their names."""
        return self.sample.classes(self.n_classes)

    @property
    def k_params(self) -> int:
        return self.sample.layout.n_params(self.n_classes)

    @property
    def params(self) -> Params:
        """The estimates as the sample's mixtures take them."""
        return self.sample.by_row.whiten(self.estimates)

    @property
    def penalized(self) -> Mixture:
        """The sample's mixture, with the priors of the options."""
        return self.sample.penalized(self.options)

    @property
    def inverse_information(self) -> Covariance:
        """The inverse of the objective's observed information, computed once."""
        if self.bread is None:
            assert self.groups is None  # its nodes are gone
            remedy = "Use fewer classes, indicators or categories."
            require_covariance(self.k_params, "an analysis that needs their covariance", remedy)
            mixture, params = self.penalized, self.params
            self.bread = invert_information(mixture, params, gradient_at(mixture, params))
        return self.bread

    @cached_property
    def names(self) -> list[str]:
        """The names of the flat vector."""
        return self.sample.param_names(self.n_classes)

    @cached_property
    def flat(self) -> Array:
        """The flat vector."""
        return self.sample.layout.pack(self.estimates)

    @property
    def coefs(self) -> Array:
        """The covariates' columns of beta, (R, P)."""
        return self.estimates.beta[:, : len(self.sample.design.names)]

    @cached_property
    def coef_places(self) -> Array:
        """Where those of classes 2..R stand in the flat vector, raveled."""
        columns = np.nonzero(self.sample.layout.membership.free(self.n_classes))[1]
        return np.flatnonzero(columns < len(self.sample.design.names))

    @cached_property
    def flat_jacobian(self) -> Any:
        """Its Jacobian, as the covariance takes one."""
        return self.sample.layout.flat_jacobian(self.estimates)

    @cached_property
    def flat_errors(self) -> Array:
        """Its standard errors."""
        if self.covariance is None:
            return np.full(len(self.flat), np.nan)
        return self.covariance.errors(self.flat_jacobian)

    def coef_errors(self, gradient: Array) -> Array:
        """Return the errors of functions of the coefficients, with gradient (..., R, P)."""
        if self.covariance is None:
            return np.full(gradient.shape[:-2], np.nan)
        return self.covariance.coef_errors(gradient)

    def errors_of(self, function: Callable[[Array], Array]) -> Array:
        """Return the errors of a small function of beta."""
        return self.coef_errors(numeric_jacobian(function, self.estimates.beta))

    def require_errors(self) -> Covariance:
        """Return the covariance, or refuse."""
        if self.covariance is None:
            raise UnavailableError(
                "This needs standard errors, but cov_type='none'. Refit without it."
            )
        return self.covariance

    def require_classes(self, what: str) -> None:
        """Refuse an analysis of the covariates if there is one class."""
        if self.n_classes == 1:
            raise ValueError(
                f"{what} needs two or more classes: with one, covariates have no effect."
            )

    @property
    def is_clustered(self) -> bool:
        """Whether the rows lie in clusters that the likelihood ignores."""
        return bool(self.n_clusters[0]) and self.groups is None

    @property
    def design(self) -> Survey | None:
        """The weights and clusters that the likelihood ignores, if there are any."""
        if self.sample.weights.kind != "sample" and not self.is_clustered:
            return None
        return Survey(self.sample.weights, self.clusters, design_df(self.clusters))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F."""
        return bool(self.n_clusters[0]) if self.options.use_t is None else self.options.use_t

    @property
    def df(self) -> float:
        """Their degrees of freedom; infinite for the normal and chi-square."""
        return self.residual_df if self.use_t else np.inf

    def iteration_problems(self) -> list[str]:
        """Say what went wrong on the way to the estimate."""
        trace, messages = self.trace, []
        otherwise = "." if self.options.is_default else ", or use the default method."
        if falls := sum(trace.starts["fell"]):
            cause = (
                "which is a numerical failure. Centre and scale the covariates, and refit."
                if self.options.accelerate
                else "as this method does not guard its step. The default method never falls."
            )
            runs = len(trace.starts["fell"])
            messages.append(f"The log-likelihood fell in {falls} of {runs} runs, {cause}")
        if not trace.converged:
            first = self.step1 and self.step1.trace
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

    def why_no_likelihood_theory(self) -> str | None:
        """Say why likelihood-ratio and chi-square statistics have no reference distribution."""
        if self.sample.weights.kind == "sample":
            return "under sampling weights the likelihood is a pseudo-likelihood"
        if self.is_clustered:
            return "clustered rows are not independent"
        return "a stepwise fit does not maximize the likelihood" if self.step1 else None

    def why_no_likelihood_ratio(self) -> str | None:
        """Say why the likelihood cannot be compared with another fit's."""
        kind = "a smoothed fit" if self.options.smoothing else "a fit with coef_prior"
        penalized = f"{kind} does not maximize the likelihood" if self.options.has_prior else None
        return self.why_no_likelihood_theory() or penalized

    def warn_of_problems(self, prefix: str = "") -> None:
        """Warn once about the iterations, and once about identification."""
        if messages := self.iteration_problems():
            warn(prefix + " ".join(messages), ConvergenceWarning)
        for problem in self.problems:
            warn(prefix + problem, HessianInversionWarning)
        for caution in self.cautions:
            warn(prefix + caution)

    def reordered(self, order: Array) -> Fit:
        """Return the fit with the classes in another order."""
        moved = ", ".join(str(old + 1) for old in order)
        return replace(
            self,
            sample=self.sample.reordered(order),
            estimates=self.sample.layout.relabelled(self.estimates, order),
            boundary=self.boundary[order],
            covariance=self.covariance and self.covariance.reordered(order),
            step1=self.step1 and self.step1.reordered(order),
            statistics=self.statistics and self.statistics.reordered(order),
            items=None if self.items is None else self.items[:, order],
            groups=self.groups and self.groups.reordered(order),
            bread=self.bread and self.bread.reordered(order),
            problems=tuple(
                f"(In the numbering before reorder([{moved}]).) {problem}"
                if "class " in problem.lower() or "classes " in problem.lower()
                else problem
                for problem in self.problems
            ),
        )

    def named(self, names: list[str] | None) -> Fit:
        """Return the fit with other names for its classes."""
        step1 = self.step1 and self.step1.named(names)
        return replace(self, sample=self.sample.named(names), step1=step1)

    def without_rows(self) -> Fit:
        """Return the fit with nothing left of any single row."""
        step1, sample = self.step1 and self.step1.without_rows(), self.sample.without_rows()
        return replace(self, sample=sample, clusters=None, step1=step1, link=None)
