"""From `fit`'s arguments to the record of a one-step fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..common._arrays import Array
from ..common._checks import UnsupportedError, listed, repeats, require_covariance
from ..data._sample import Sample
from ..data._weights import Clusters
from ..estimation._boundary import empty_classes, on_boundary
from ..estimation._derivatives import Gradient, gradient_at
from ..estimation._labelling import is_unmatched, matched_in_levels
from ..estimation._maximize import GIVEN, maximize
from ..estimation._mixture import Mixture
from ..estimation._options import EM_METHODS, OPTIMIZERS, WITHOUT_MATRIX, Options
from ..estimation._params import Params
from ..estimation._polish import release_coefs
from ..estimation._search import Search
from ..inference._identification import find_problems, unanswered_causes
from ..inference._information import invert_information, sandwich
from ..inference._survey import confined_levels, count_clusters, few_clusters, residual_df
from ..membership._logit import MONOTONE_RULES
from ._record import Fit, Trace

OUT_OF_MEMORY = (
    "Memory ran out for the covariance, so the fit has no standard errors, as with "
    'cov_type="none". On a larger machine, pass its params as start_params to get them.'
)


def read_options(sample: Sample, n_classes: int, **given: Any) -> Options:
    """Check the options, and refuse what would not fit in memory before any work is done."""
    options, size = Options.read(**given), sample.layout.n_params(n_classes)
    if sample.weights.kind == "sample" and options.cov_type in ("nonrobust", "opg"):
        options = replace(options, cov_type="HC0")
    if options.cov_type != "none":
        remedy = 'Pass cov_type="none" to fit without standard errors.'
        require_covariance(size, f"a covariance matrix (with {n_classes} classes)", remedy)
    if options.method in OPTIMIZERS and options.method not in WITHOUT_MATRIX:
        require_covariance(size, f"method={options.method!r}", "Use the default method.")
    if constraints := sample.structure.constraints:
        allowed = ("hybrid", *MONOTONE_RULES) if constraints.of_coefs else EM_METHODS
        if options.method not in allowed:
            raise UnsupportedError(
                f"method={options.method!r} is not available with these constraints. Use one of "
                f"{listed(allowed)}."
            )
    repeats("n_starts", options.n_starts or 1, 1, 4 * size)  # each run keeps several copies
    return options


def clusters_for(sample: Sample, cov_type: str, cov_kwds: Any) -> Clusters | None:
    """Read the clusters, if the kind of covariance has any."""
    if cov_type == "cluster":
        return sample.clusters(cov_kwds)
    if cov_kwds:
        raise ValueError(
            "cov_kwds is read only with cov_type='cluster'. Set that, or leave it out."
        )
    return None


def search_sample(
    sample: Sample,
    n_classes: int,
    options: Options,
    rng: np.random.Generator,
    start: Params | None = None,
) -> Search:
    """Maximize the sample's likelihood, times any priors."""
    return maximize(sample.penalized(options), options, n_classes, rng, start)


def trace_of(mixture: Mixture, found: Search, gradient: Gradient) -> Trace:
    runs, best = found.runs, found.best
    values = [run.value if run.value > -np.inf else np.nan for run in runs]
    starts: dict[str, list[Any]] = {
        "llf": values,
        "iterations": [run.iterations for run in runs],
        "converged": [run.converged and run.value > -np.inf for run in runs],
        "origin": [run.origin for run in runs],
        "fell": [run.fell for run in runs],
    }
    if mixture.measurement.can_collapse:
        starts["collapsed"] = [bool(run.collapsed) for run in runs]
    if mixture.has_prior:
        with np.errstate(all="ignore"):  # failed runs
            priors = [mixture.log_prior(run.params) for run in runs]
        starts.update(llf=[float(x) for x in np.subtract(values, priors)], penalized_llf=values)
    subsample = found.subsample_rows, found.subsample_starts, found.subsample_hits
    return Trace(
        best.history,
        best.converged,
        gradient.largest,
        starts,
        subsample,
        dict(+best.steps),
        found.n_collapsed,
    )


def unmatched_caution(sample: Sample, pi: Array) -> tuple[str, ...]:
    """Say so if a class means something else in one level of a class-specific direct effect."""
    if not is_unmatched(sample.mixture, pi):
        return ()
    names = [
        x
        for own in sample.structure.effects
        if set(own.sharing) != {"shared"}
        for x in own.design.variables
    ]
    return (
        f"The classes do not match across {listed(dict.fromkeys(names))}: in some level, a class "
        "is more like another class of the other levels than like its own. That can fit best "
        "where the levels share some parameters. Read item_probs_at for each level before you "
        "name them.",
    )


def finish(sample: Sample, options: Options, clusters: Clusters | None, found: Search) -> Fit:
    """Turn a search into a fit: number the classes, and find errors and problems."""
    mixture, best = sample.penalized(options), found.best
    if best.value == -np.inf:
        found.refuse_collapse()
        remedy = "Check start_params." if options.is_default else "Use the default method."
        raise ValueError(
            f"Every start failed: method={options.method!r} reached a log-likelihood that is "
            f"not finite. {remedy}"
        )
    params = best.params
    if best.origin != GIVEN:
        params = mixture.by_falling_share(matched_in_levels(mixture, params))
    gradient = gradient_at(mixture, params)
    boundary, empty = on_boundary(mixture, params, gradient), empty_classes(gradient)
    cautions = few_clusters(clusters) + confined_levels(sample, clusters)
    cautions += unmatched_caution(sample, params.pi)
    bread = covariance = None
    try:
        if options.cov_type == "opg":
            covariance = invert_information(mixture, params, gradient, opg=True)
        elif options.cov_type != "none":
            covariance = bread = invert_information(mixture, params, gradient)
            if options.cov_type != "nonrobust":
                covariance = sandwich(sample, mixture, params, bread, clusters)
    except MemoryError:
        bread, covariance, options = None, None, replace(options, cov_type="none")
        cautions += (OUT_OF_MEMORY,)
    # Only the polish has tried to release coefficients that look infinite.
    stuck = (
        not (options.accelerate and best.converged)
        and covariance is not None
        and bool(covariance.flat.size and not empty.any())
        and release_coefs(mixture, Options(), best) is not None
    )
    skipped = unanswered_causes(sample, params.pi, gradient.statistics, empty)
    problems = find_problems(sample, params, boundary, empty, covariance, options, stuck, skipped)
    return Fit(
        sample=sample,
        estimates=mixture.unwhiten(params),
        boundary=boundary,
        llf=gradient.llf,
        covariance=covariance,
        options=options,
        trace=trace_of(mixture, found, gradient),
        problems=tuple(problems),
        cautions=cautions,
        clusters=clusters,
        n_clusters=count_clusters(clusters),
        residual_df=residual_df(sample, params.n_classes, clusters),
        bread=bread,
    )
