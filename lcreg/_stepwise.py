"""From `fit_stepwise`'s options to the record of a stepwise fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._fitting import OUT_OF_MEMORY
from .data._sample import Sample
from .data._weights import Clusters
from .engine._derivatives import slope_at
from .inference._few_clusters import confined_levels, few_clusters
from .inference._first_step import Steps
from .inference._identification import find_problems
from .inference._missingness import gaps_follow
from .inference._record import Fit, Measurement, Settings, count_clusters, residual_df


def fit_later_steps(
    sample: Sample, first: Measurement, settings: Settings, clusters: Clusters | None
) -> Fit:
    """Relate the classes of a finished first step to the covariates."""
    steps = Steps(sample, first, settings)
    later, probs = steps.later, first.fit.probs
    coefs = later.run.point @ later.model.covariates.basis.T
    cautions = few_clusters(clusters, first.link) + confined_levels(sample, clusters, first.link)
    try:
        covariance = None if settings.cov_type == "none" else steps.covariance(clusters)
    except MemoryError:
        covariance, settings = None, replace(settings, cov_type="none")
        cautions += (OUT_OF_MEMORY,)
    point, none = sample.by_row.to_point(coefs, probs), np.zeros(len(coefs), dtype=bool)
    problems = first.fit.problems or find_problems(
        sample, point, first.fit.boundary, none, covariance, settings.prior
    )
    trace = replace(
        first.fit.trace,
        history=later.run.history,
        converged=later.run.converged and first.fit.trace.converged,
        score=later.score,
        steps=dict(later.run.steps),
    )
    if settings.method == "three-step-bch":
        cautions += later.classification.bch_caution(first.link, later.model.weights)
    step1 = replace(first.fit, clusters=clusters)
    if found := gaps_follow(first.sample, step1, first.link, sample.exog, sample.design.names):
        cautions += (
            f"{found} Step 1 leaves the covariates out, so if that one also predicts the class, "
            "the classes and coefficients of a stepwise fit are biased. The one-step fit() is not.",
        )
    return Fit(
        coefs,
        probs,
        first.fit.boundary,
        slope_at(sample.table, point).llf,
        covariance,
        settings,
        trace,
        tuple(problems),
        count_clusters(clusters),
        clusters,
        first,
        residual_df(sample, len(coefs), clusters, first.link),
        cautions,
    )
