"""From `fit`'s options to the record of a one-step fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from ._checks import non_negative, one_of, positive, repeats, require_covariance, warn, whole_number
from ._optimizers import OPTIMIZERS, WITHOUT_MATRIX, optimize
from .data._sample import Sample
from .data._weights import Clusters, Weights
from .engine._derivatives import Slope, slope_at
from .engine._layout import Array, Layout
from .engine._loop import Run, iterate
from .engine._parallel import spread, workers
from .engine._polish import polish, release_coefs
from .engine._rules import RULES, UNGUARDED, Method
from .engine._search import Search, search
from .engine._stages import LOOSE_TOL
from .engine._starts import class_shares, relabelled, softened
from .engine._table import Table
from .inference._covariance import (
    Covariance,
    empty_classes,
    invert_information,
    on_boundary,
    outer_product,
    prior_information,
    score_blocks,
    shortfall,
)
from .inference._few_clusters import confined_levels, few_clusters
from .inference._identification import find_problems
from .inference._record import Fit, Settings, Trace, count_clusters, residual_df

GIVEN = "start_params"
OUT_OF_MEMORY = (
    "Memory ran out for the covariance, so the fit has no standard errors, as with "
    'cov_type="none". On a larger machine, pass its params as start_params to get them.'
)
_COV_TYPES = ("nonrobust", "opg", "HC0", "cluster", "none")


def read_settings(
    sample: Sample,
    method: str = "hybrid",
    n_starts: int | None = None,
    accelerate: bool = True,
    maxiter: int | None = None,
    tol: float | None = None,
    epsilon: float = 0.01,
    step_size: float = 1.0,
    smoothing: float = 0.0,
    cov_type: str = "nonrobust",
    coef_prior: float | None = None,
    use_t: bool | None = None,
    skip_hessian: bool = False,
    full_output: bool = True,
) -> Settings:
    """Check the options, and fill in the defaults that depend on the method."""
    if isinstance(method, str) and "-step" in method:
        raise ValueError(f"method={method!r} is a stepwise estimator. Use fit_stepwise.")
    one_of("method", method, [*RULES, *OPTIMIZERS])
    if not isinstance(accelerate, bool | np.bool_):
        raise ValueError(f"accelerate must be True or False, not {accelerate!r}.")
    if positive("step_size", step_size) != 1 and method not in UNGUARDED:
        raise ValueError("step_size applies only to method='em-newton' and 'em-newton-q1'.")
    accelerate = bool(accelerate) and method in RULES and method not in UNGUARDED
    if maxiter is None:
        maxiter = 100 if method == "newton" else Method.maxiter
    if tol is None:
        tol = Method.tol if accelerate else 1e-10 if method in RULES else 1e-8
    one_of("cov_type", cov_type, _COV_TYPES)
    if skip_hessian:
        cov_type = "none"
    if sample.weights.kind == "sample" and cov_type in ("nonrobust", "opg"):
        cov_type = "HC0"
    return Settings(
        method,
        None if n_starts is None else whole_number("n_starts", n_starts, 1),
        accelerate,
        whole_number("maxiter", maxiter, 0),
        non_negative("tol", tol),
        non_negative("epsilon", epsilon),
        float(step_size),
        non_negative("smoothing", smoothing),
        cov_type,
        coef_prior=read_coef_prior(coef_prior),
        use_t=None if use_t is None else bool(use_t),
    )


def read_coef_prior(value: Any) -> float | None:
    """Check the SD of the prior on the slopes."""
    return None if value is None else positive("coef_prior", value)


def check_size(sample: Sample, n_classes: int, settings: Settings) -> None:
    """Refuse what would not fit in memory, before any work is done."""
    size = Layout(sample.items, len(sample.design.names), n_classes).size
    if settings.cov_type != "none":
        remedy = 'Pass cov_type="none" to fit without standard errors.'
        require_covariance(size, f"a covariance matrix (with {n_classes} classes)", remedy)
    if settings.method in OPTIMIZERS and settings.method not in WITHOUT_MATRIX:
        require_covariance(size, f"method={settings.method!r}", "Use the default method.")
    repeats("n_starts", settings.n_starts or 1, 1, 4 * size)  # each run keeps several points


def clusters_for(sample: Sample, cov_type: str, cov_kwds: Any) -> Clusters | None:
    """Read the clusters, if the kind of covariance has any."""
    if cov_type == "cluster":
        return sample.clusters(cov_kwds)
    if cov_kwds:
        raise ValueError(
            "cov_kwds is read only with cov_type='cluster'. Set that, or leave it out."
        )
    return None


def explore(
    table: Table,
    n_classes: int,
    settings: Settings,
    rng: np.random.Generator,
    start: Array | None = None,
) -> Search:
    """Run the starts, or the one given point, and polish the best."""
    method = settings.engine
    if settings.method in OPTIMIZERS:
        if start is not None:
            found = Search([Run(start, np.zeros(1), False, GIVEN)])
        else:
            # From a random point these optimizers stray; a rough EM fit brings them in range.
            found = search(table, replace(method, tol=LOOSE_TOL), n_classes, settings.n_starts, rng)
        chosen = found.runs if settings.n_starts else [found.best]
        options = settings.method, settings.maxiter, settings.tol, settings.prior
        tasks = [(table, *options, run) for run in chosen]
        return Search(spread(optimize, tasks, "light"))
    if start is None:
        found = search(table, method, n_classes, settings.n_starts, rng)
    else:
        run = iterate(table, method, start[None])[0]
        if run.iterations:  # the accelerated loop sets out with its probabilities off zero
            run.history[0] = slope_at(table, start, method.prior).value
        found = Search([replace(run, origin=GIVEN)])
    return polished(table, settings, found)


def polished(table: Table, settings: Settings, found: Search) -> Search:
    """Take the best run on to a zero score, unless the method must run as published."""
    best = found.best
    cut_short = not best.converged and settings.maxiter < Method.maxiter
    if not settings.accelerate or cut_short or best.value == -np.inf:
        return found
    return found.replacing(best, polish(table, settings.engine, best))


def null_llf(sample: Sample, fit: Fit) -> float:
    """Return the maximum with as many classes and no covariates: searched, and from the fit."""
    null = sample.without_covariates()
    table, settings = null.table, read_settings(null)
    shares = np.maximum(class_shares(sample.table, fit.point(sample)), 1e-6)
    start = softened(table, table.to_point(np.log(shares)[:, None], fit.probs), 0.001)
    with workers(None):
        found = [
            explore(table, len(start), settings, np.random.default_rng(0), x) for x in (None, start)
        ]
    return max(one.best.value for one in found)


def _by_falling_share(sample: Sample, point: Array) -> Array:
    shares = class_shares(sample.table, point)
    ties = np.round(point[:, sample.table.n_columns :].T[::-1], 6)
    return relabelled(sample.table, point, np.lexsort([*-ties, -np.round(shares, 8)]))


def _covariances(
    sample: Sample, point: Array, slope: Slope, cov_type: str, clusters: Clusters | None
) -> tuple[Covariance | None, Covariance | None]:
    """Return the inverse information, if it is needed for the covariance, and the covariance."""
    if cov_type == "none":
        return None, None
    table, weights = sample.table, Weights("freq", sample.table.weights)
    if cov_type == "opg":
        return None, invert_information(table, point, slope, weights)
    bread = invert_information(table, point, slope)
    if cov_type == "nonrobust":
        return bread, bread
    if clusters is not None or sample.weights.kind == "sample":
        table, weights = sample.by_row, sample.weights
    meat = outer_product(score_blocks(table, point, bread.cells), weights, clusters)
    matrix = bread.matrix @ meat @ bread.matrix
    if slope.prior:
        of_prior = prior_information(table, point, bread.cells, slope.prior)
        lacking = shortfall(matrix, bread.matrix, of_prior)
        matrix += lacking @ lacking.T
    return bread, replace(bread, matrix=matrix)


def _starts_table(sample: Sample, settings: Settings, runs: list[Run]) -> dict[str, list[Any]]:
    values = [run.value if run.value > -np.inf else np.nan for run in runs]
    starts: dict[str, list[Any]] = {
        "llf": values,
        "iterations": [run.iterations for run in runs],
        "converged": [run.converged and run.value > -np.inf for run in runs],
        "origin": [run.origin for run in runs],
        "fell": [run.fell for run in runs],
    }
    if settings.prior:
        with np.errstate(all="ignore"):  # failed runs
            priors = [settings.prior.log_density(sample.table, run.point) for run in runs]
        starts.update(llf=[float(x) for x in np.subtract(values, priors)], penalized_llf=values)
    return starts


def finish(sample: Sample, settings: Settings, clusters: Clusters | None, found: Search) -> Fit:
    """Turn a search into a fit: number the classes, and find errors and problems."""
    table, best = sample.table, found.best
    if best.value == -np.inf:
        remedy = "Check start_params." if settings.is_default else "Use the default method."
        raise ValueError(
            f"Every start failed: method={settings.method!r} reached a log-likelihood that is "
            f"not finite. {remedy}"
        )
    point = best.point if best.origin == GIVEN else _by_falling_share(sample, best.point)
    slope = slope_at(table, point, settings.prior)
    coefs, probs = table.from_point(point)
    boundary, empty = on_boundary(table, point, slope), empty_classes(slope)
    cautions = few_clusters(clusters) + confined_levels(sample, clusters)
    try:
        bread, covariance = _covariances(sample, point, slope, settings.cov_type, clusters)
    except MemoryError:
        bread, covariance, settings = None, None, replace(settings, cov_type="none")
        cautions += (OUT_OF_MEMORY,)
    score = float(np.abs(slope.standardized).max())
    trace = Trace(
        best.history,
        best.converged,
        score,
        _starts_table(sample, settings, found.runs),
        (found.subsample_rows, found.subsample_starts, found.subsample_hits),
        dict(+best.steps),
    )
    # Only the polish has tried to release coefficients that look infinite.
    stuck = (
        not (settings.accelerate and best.converged)
        and covariance is not None
        and bool(covariance.null.size and not empty.any())
        and release_coefs(table, Method(prior=settings.prior), best) is not None
    )
    problems = find_problems(sample, point, boundary, empty, covariance, settings.prior, stuck)
    return Fit(
        coefs,
        probs,
        boundary,
        slope.llf,
        covariance,
        settings,
        trace,
        tuple(problems),
        count_clusters(clusters),
        clusters,
        residual_df=residual_df(sample, len(point), clusters),
        cautions=cautions,
        bread=bread,
    )


def warn_of(fit: Fit, prefix: str = "") -> None:
    """Warn once about the iterations, and once about identification."""
    if messages := fit.iteration_problems():
        warn(prefix + " ".join(messages), ConvergenceWarning)
    for problem in fit.problems:
        warn(prefix + problem, HessianInversionWarning)
    for caution in fit.cautions:
        warn(prefix + caution)
