"""From `fit_stepwise`'s arguments to the record of a stepwise fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...common._arrays import Array
from ...common._checks import UnsupportedError, listed, one_of
from ...data._linking import link_rows, on_categories_of
from ...data._rebuilding import terms_of, with_terms
from ...data._sample import Sample
from ...data._weights import Clusters
from ...estimation._derivatives import gradient_at
from ...estimation._options import Options
from ...estimation._params import Params
from ...inference._identification import find_problems
from ...inference._missingness import gaps_follow
from ...inference._survey import confined_levels, count_clusters, few_clusters, residual_df
from .._one_step import OUT_OF_MEMORY, clusters_for, finish, read_options, search_sample
from .._record import Fit
from ._classification import ASSIGNMENTS
from ._first_step import Steps
from ._later_steps import METHODS


def _require_no_direct_effect(sample: Sample, method: str) -> None:
    if both := [x for x in sample.design.variables if x in sample.structure.variables]:
        raise UnsupportedError(
            f"method={method!r} is not available for {listed(both)}, which has a direct effect on "
            "the answers. Use method='two-step', or fit()."
        )


def _first_sample(sample: Sample) -> Sample:
    """Keep in step 1 the covariates with direct effects, which would else take up the classes'."""
    terms = dict.fromkeys(x for own in sample.structure.effects for x in terms_of(own.design))
    return with_terms(sample, list(terms), {}) if terms else sample.without_covariates()


def read_stepwise_options(
    sample: Sample,
    n_classes: int,
    *,
    method: str,
    assignment: str,
    step1_known: bool,
    cov_type: str,
    **others: Any,
) -> Options:
    sample.require_plain("fit_stepwise", "Use fit().")
    one_of("method", method, METHODS)
    if method != "two-step":
        _require_no_direct_effect(sample, method)
    one_of("assignment", assignment, ASSIGNMENTS)
    one_of("cov_type", cov_type, ("HC0", "cluster", "none", "nonrobust"))
    cov_type = "HC0" if cov_type == "nonrobust" else cov_type
    return replace(
        read_options(sample, n_classes, cov_type=cov_type, **others),
        method=method,
        assignment=None if method == "two-step" else assignment,
        step1_known=bool(step1_known),
    )


def fit_all_steps(
    sample: Sample, n_classes: int, options: Options, cov_kwds: Any, rng: np.random.Generator
) -> Fit:
    """Fit step 1 on the model's own rows, and then the later steps."""
    first = _first_sample(sample)
    clusters = clusters_for(first, options.cov_type, cov_kwds)
    own = replace(options, method="hybrid", assignment=None, step1_known=False, coef_prior=None)
    step1 = finish(first, own, clusters, search_sample(first, n_classes, own, rng))
    return _fit_later_steps(sample, step1, np.arange(len(sample.exog)), options, clusters)


def fit_after(step1: Fit, sample: Sample, n_classes: int, options: Options, cov_kwds: Any) -> Fit:
    """Fit the later steps after the user's own step 1, which may have more rows."""
    first = step1.sample
    first.require_data()
    if first.has_covariates and not first.structure.effects:
        raise ValueError("measurement has covariates. Fit it with the formula '~ 1'.")
    if step1.n_classes != n_classes:
        raise ValueError(
            f"measurement has {step1.n_classes} classes, but the model has "
            f"n_classes={n_classes}. Make them equal."
        )
    sample = on_categories_of(sample, first).named(first.class_names)
    clusters = clusters_for(first, options.cov_type, cov_kwds)
    later = "method", "cov_type", "assignment", "step1_known", "coef_prior", "use_t"
    options = replace(step1.options, **{name: getattr(options, name) for name in later})
    link = link_rows(sample, first, cov_kwds)
    if first.structure:  # in whose terms step 1's estimates are
        sample = replace(sample, structure=first.structure.where(link))
    return _fit_later_steps(sample, step1, link, options, clusters)


def _fit_later_steps(
    sample: Sample, step1: Fit, link: Array, options: Options, clusters: Clusters | None
) -> Fit:
    steps = Steps(sample, step1, link, options)
    later, solution = steps.later, steps.later.solution
    estimates = Params(later.logit.unwhiten(solution.beta), step1.estimates.pi)
    cautions = few_clusters(clusters, link) + confined_levels(sample, clusters, link)
    try:
        covariance = None if options.cov_type == "none" else steps.covariance(clusters)
    except MemoryError:
        covariance, options = None, replace(options, cov_type="none")
        cautions += (OUT_OF_MEMORY,)
    params, none_empty = sample.by_row.whiten(estimates), np.zeros(step1.n_classes, dtype=bool)
    problems = step1.problems or find_problems(
        sample, params, step1.boundary, none_empty, covariance, options
    )
    trace = replace(
        step1.trace,
        history=solution.history,
        converged=solution.converged and step1.trace.converged,
        score=solution.score,
        steps=dict(solution.steps),
    )
    if options.method == "three-step-bch":
        cautions += later.classification.bch_caution(link, later.logit.weights)
    if lacking := [x for x in sample.structure.variables if x not in step1.sample.design.variables]:
        cautions += (
            f"Step 1 has direct effects of {listed(lacking)}, but not in its formula. If that also "
            "predicts the class, the estimates are biased: put it there too.",
        )
    if found := gaps_follow(
        step1.sample, step1.estimates, clusters, link, sample.exog, sample.design.names
    ):
        cautions += (
            f"{found} Step 1 leaves the covariates out, so if that one also predicts the class, "
            "the classes and coefficients of a stepwise fit are biased. The one-step fit() is not.",
        )
    return Fit(
        sample=sample,
        estimates=estimates,
        boundary=step1.boundary,
        llf=gradient_at(sample.mixture, params).llf,
        covariance=covariance,
        options=options,
        trace=trace,
        problems=tuple(problems),
        cautions=cautions,
        clusters=clusters,
        n_clusters=count_clusters(clusters),
        residual_df=residual_df(sample, step1.n_classes, clusters, link),
        step1=step1,
        link=link,
    )
