"""The sums over the rows that the summary needs, and that outlive `remove_data`."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._checks import MAX_COVARIANCE
from ..data._sample import Sample
from ..data._weights import Clusters, Weights
from ..engine._estep import classify
from ..engine._parallel import one_blas_thread
from ..engine._starts import softened
from ._averages import Average, AverageErrors
from ._covariance import generalized_inverse, outer_product, score_blocks
from ._diagnostics import table_fit
from ._record import Fit, Statistics


@one_blas_thread()
def design_effect(sample: Sample, fit: Fit) -> float:
    """Return the factor by which weights and clusters multiply the scores' variance, on average.

    It is the mean eigenvalue of that variance against the scores' weighted outer product. The
    observed information would serve as well in a true model, but is erratic with too many classes.
    """
    if sample.weights.kind != "sample" and not fit.n_clusters[0]:
        return 1.0
    if not sample.has_data or sample.by_row.layout(len(fit.coefs)).size > MAX_COVARIANCE:
        return np.nan
    table, clusters = sample.by_row, fit.clusters
    if clusters is not None and fit.measurement is not None:
        clusters = Clusters(clusters.cluster[fit.measurement.link], clusters.stratum)
    point = softened(table, fit.point(sample), 1e-3)  # so that a boundary's scores count too
    cells = table.layout(len(point)).cells(table.items.largest(point[:, table.n_columns :]))
    plain = outer_product(score_blocks(table, point, cells), Weights("freq", table.weights), None)
    actual = outer_product(score_blocks(table, point, cells), sample.weights, clusters)
    root = np.sqrt(np.maximum(np.diag(plain), 1e-200))
    inverse, flat = generalized_inverse(plain / root / root[:, None], 1e-8)
    rank = len(cells) - flat.shape[1]
    return float((inverse * actual / root / root[:, None]).sum() / rank) if rank else 1.0


@one_blas_thread()
def statistics_of(sample: Sample, fit: Fit) -> Statistics:
    """Compute them from the rows."""
    table, point = sample.table, fit.point(sample)
    posterior = classify(table, point)[1]
    likeliest, n = posterior.argmax(axis=1), len(point)
    shares = Average.of_priors(fit.coefs, sample.exog, sample.weights.scaled)
    return Statistics(
        shares.mean,
        shares.gradient,
        float(table.weights @ special.entr(posterior).sum(axis=1)),
        np.array([np.bincount(likeliest, table.weights * own, n) for own in posterior.T]).T,
        *table_fit(table, point),
        AverageErrors(sample, fit)(shares),
        design_effect(sample, fit),
    )
