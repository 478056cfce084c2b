"""A survey design's degrees of freedom, and warnings that it has too few clusters."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array
from ..data._sample import Sample
from ..data._weights import Clusters
from ._identification import level_label, levels_of

_FEW_DF = 8  # below this, a standard error is itself uncertain by over a quarter
_FEW_CLUSTERS = 5  # in fewer, a level's true null is rejected several times too often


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
