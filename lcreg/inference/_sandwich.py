"""The variance of a sum of the rows' scores, under weights, clusters and priors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from ..common._arrays import Array
from ..data._weights import Clusters, Weights

_PRIOR_MATTERS = 0.01  # its share of the information; for an SD of 2.5, a cell under 10 rows


def outer_product(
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
