"""From `fit_stepwise`'s options to the record of a stepwise fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._checks import listed
from ._fitting import OUT_OF_MEMORY
from .data._labels import Coded
from .data._sample import Sample
from .data._weights import Clusters, read_design_columns
from .engine._derivatives import slope_at
from .engine._layout import Array
from .engine._table import distinct
from .inference._few_clusters import confined_levels, few_clusters
from .inference._first_step import Steps
from .inference._identification import find_problems
from .inference._missingness import gaps_follow
from .inference._record import Fit, Measurement, Settings, count_clusters, residual_df


def on_categories_of(sample: Sample, first: Sample) -> Sample:
    """Code the sample's answers as the measurement model does, which may know more labels."""
    if set(sample.categories) != set(first.categories):
        odd = [
            x
            for x in [*sample.categories, *first.categories]
            if (x in first.categories) != (x in sample.categories)
        ]
        raise ValueError(
            f"measurement must have the model's indicators, but only one has {listed(odd)}."
        )
    if list(sample.categories.items()) == list(first.categories.items()):
        return sample
    own = dict(zip(sample.categories, sample.codes, strict=True))
    codes = [
        Coded(own[name], sample.categories[name], False).against(labels, f"Indicator {name!r}")
        for name, labels in first.categories.items()
    ]
    return replace(sample, categories=first.categories, codes=np.array(codes, first.codes.dtype))


def link_rows(sample: Sample, first: Sample, cov_kwds: Any) -> Array:
    """Find each of the model's rows among the measurement's.

    Rows with the same answers, weight and cluster are interchangeable, so they are matched
    on these and not on an index, which may have been reset or hold duplicates.
    """
    if sample.weights.kind != first.weights.kind:
        raise ValueError("measurement must be fitted with the same weights as the model.")
    n = len(sample.exog)
    keys = [*np.hstack([sample.codes, first.codes]), np.r_[sample.weights.raw, first.weights.raw]]
    if cov_kwds:
        mine, theirs = (read_design_columns(s.rows, cov_kwds) for s in (sample, first))
        keys += [np.r_[mine[k].against(theirs[k].labels, k), theirs[k].codes] for k in mine]
    _, group = distinct(keys)
    sides = [pd.Series(side) for side in (group[:n], group[n:])]
    wanted, offered = (pd.MultiIndex.from_arrays([s, s.groupby(s).cumcount()]) for s in sides)
    link = offered.get_indexer(wanted)
    if (link < 0).any():
        raise ValueError(
            "measurement must cover every row that the model uses, but it lacks "
            f"{(link < 0).sum()} of them (or gives them other weights). Fit it on the same data, "
            "or on more."
        )
    return link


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
