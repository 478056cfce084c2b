"""The variance of the rows' scores under a survey's design, and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..common._arrays import Array
from ..data._sample import Sample
from ..data._weights import Clusters, Weights
from ._identification import level_label, levels_of

_FEW_DF = 8  # below this, a standard error is itself uncertain by over a quarter
_FEW_CLUSTERS = 5  # in fewer, a level's true null is rejected several times too often
_PRIOR_MATTERS = 0.01  # its share of the information; for an SD of 2.5, a cell under 10 rows


class Survey(NamedTuple):
    """The weights and clusters of a model's rows, and their degrees of freedom."""

    weights: Weights
    clusters: Clusters | None
    df: float


def score_variance(
    scores: Iterable[tuple[Any, Array]], weights: Weights, clusters: Clusters | None
) -> Array:
    """Estimate the variance of the weighted sum of the rows' scores.

    Clusters are taken as drawn with replacement within strata: their totals are centred
    by stratum and scaled by n / (n - 1).
    """
    total: Any = 0
    if clusters is None:
        factor = weights.scaled / np.sqrt(weights.respondents)
        for rows, block in scores:
            block = block * factor[rows]
            total += block @ block.T
        return total
    for rows, block in scores:
        if np.ndim(total) == 0:
            total = np.zeros((len(clusters.stratum), len(block)))
        present, local = np.unique(clusters.cluster[rows], return_inverse=True)
        adder = sparse.csr_matrix((weights.scaled[rows], (local, np.arange(len(local)))))
        total[present] += adder @ block.T
    size = np.bincount(clusters.stratum)[clusters.stratum, None]
    sums = np.zeros((clusters.stratum.max() + 1, total.shape[1]))
    np.add.at(sums, clusters.stratum, total)
    total = (total - sums[clusters.stratum] / size) * np.sqrt(size / (size - 1))
    return total.T @ total


def shortfall(empirical: Array, posterior: Array, of_prior: Array) -> Array:
    """Return a square root (q, m) of what an empirical covariance lacks.

    A level or an answer with nobody in a class has scores of zero, and is alike in every resample,
    so a sandwich or a bootstrap would call it precise. Along the directions in which a prior
    matters, the variance is therefore raised to that of the posterior.
    """
    values, vectors = np.linalg.eigh(posterior)
    kept = values > 1e-14 * values.max(initial=0)
    vectors, sd = vectors[:, kept], np.sqrt(values[kept])
    share, axes = np.linalg.eigh((vectors * sd).T @ of_prior @ (vectors * sd))
    axes = axes[:, share > _PRIOR_MATTERS]
    measure = (vectors / sd) @ axes
    ratio, turn = np.linalg.eigh(measure.T @ empirical @ measure)
    return (vectors * sd) @ axes @ turn * np.sqrt(np.maximum(1 - ratio, 0))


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
    size = sample.layout.n_params(n_classes)
    return max(sample.nobs - size, 0) if clusters is None else design_df(clusters, rows)


def few_clusters(clusters: Clusters | None, rows: Array | slice = slice(None)) -> tuple[str, ...]:
    """Say so if the rows lie in too few clusters to trust."""
    if (df := design_df(clusters, rows)) >= _FEW_DF:
        return ()
    outcome = "are wide and only rough" if df else "are NaN"
    return (
        f"The rows used lie in too few clusters, which leave {df:g} degrees of freedom (clusters "
        f"less strata). Tests and intervals {outcome}.",
    )


def confined_levels(
    sample: Sample, clusters: Clusters | None, rows: Array | slice = slice(None)
) -> tuple[str, ...]:
    """Name the covariate levels that only a few clusters have."""
    if clusters is None or few_clusters(clusters, rows):
        return ()
    found = []
    for name, (codes, values) in levels_of(sample).items():
        pairs = np.unique((codes + 1) * len(clusters.stratum) + clusters.cluster[rows])
        counts = np.bincount(pairs // len(clusters.stratum), minlength=len(values) + 1)[1:]
        has_dummies = sample.design.variables[name] is not None or len(values) == 2
        if has_dummies or any(f"C({name}" in term for term in sample.design.terms):
            rare = np.flatnonzero(counts < _FEW_CLUSTERS)
            found += [f"{level_label(name, values[k])} in {counts[k]}" for k in rare]
    if not found:
        return ()
    shown = "; ".join(found[:6]) + "; and more" * (len(found) > 6)
    return (
        f"Some levels occur in very few clusters: {shown}. "
        "The clusters cannot show how much these vary, so their standard errors are far too small. "
        "Do not report their tests; merge them with other levels.",
    )
