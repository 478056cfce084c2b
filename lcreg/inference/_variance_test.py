"""The likelihood ratio's distribution when all variances of the groups are zero.

A covariance must be positive semi-definite, so zero is on its boundary. With the q logits
standardized, its unconstrained estimate is a symmetric matrix of independent normals, and the ratio
is the squared length of that matrix's projection: the sum of the squares of its positive
eigenvalues or, for one factor, the square of the largest. For q = 1 this is the usual equal mixture
of 0 and chi-square(1).
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import stats

from ..common._arrays import Array

_DIRECTIONS = 20_000  # the length is integrated exactly, so small p-values err by a few percent


@lru_cache(maxsize=8)
def _projections(q: int, rank: int) -> Array:
    """Return the share of a random matrix's squared length that the projection keeps."""
    noise = np.random.default_rng(0).normal(size=(min(_DIRECTIONS, 4_000_000 // q**2), q, q))
    values = np.linalg.eigvalsh(noise + noise.swapaxes(1, 2))
    values = np.vstack([values, -values[:, ::-1]])
    return (np.maximum(values[:, -rank:], 0) ** 2).sum(axis=1) / (values**2).sum(axis=1)


def variance_pvalue(statistic: float, q: int, rank: int) -> float:
    """Return the p-value against a covariance of q logits that has at most this rank."""
    if statistic <= 0 or not q:
        return 1.0
    shares = _projections(q, rank)
    return float(stats.chi2.sf(statistic / shares[shares > 0], q * (q + 1) / 2).sum() / len(shares))
