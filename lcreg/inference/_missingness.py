"""What the missing answers depend on, which some methods need to know."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..common._arrays import Array, row_blocks, softmax
from ..common._checks import listed
from ..data._cells import Cells
from ..data._sample import Sample
from ..data._weights import Clusters
from ..estimation._params import Params
from ..measurement._family import is_given
from ._survey import design_df

_FEWEST_GAPS = 20  # below this the F test is unreliable, and the gaps do little harm
_MOST_CATEGORIES = 2000  # of the answers regressed on, which bounds the memory
_NOTABLE = 0.05  # the SD over the rows of the chance of a gap, below which any bias is slight


def _regress_gaps(
    sample: Sample,
    estimates: Params,
    clusters: Clusters | None,
    rows: Array | slice,
    tested: Array | None,
) -> tuple[Array, Array]:
    """Regress each item's gaps on the answers, the covariates and `tested` (m, b).

    Test `tested` or, with None, the answers. Return each item's p-value, adjusted for the number
    of items, and the SD of what the tested columns add to the fitted chance.
    """
    items, codes = sample.items, sample.codes[:, rows]
    given = is_given(codes)
    weights, counts = sample.weights.scaled[rows], sample.weights.respondents[rows]
    gappy = np.flatnonzero(np.minimum(~given @ counts, given @ counts) >= _FEWEST_GAPS)
    pvalues, spread = np.ones(len(codes)), np.zeros(len(codes))
    if not len(gappy):
        return pvalues, spread
    outside = np.column_stack(
        [sample.exog[rows], sample.z[1:, rows].T, *([] if tested is None else [tested])]
    )
    varies = np.ptp(outside, axis=0) > 0
    outside = (outside - outside.mean(axis=0)) / np.where(varies, outside.std(axis=0), np.inf)
    exog, probs = sample.exog[rows], sample.by_row.measurement.reported(estimates.pi)
    cells = Cells.of(sample)
    kept = np.flatnonzero((items.level_of > 0) | cells.is_number)[:_MOST_CATEGORIES]
    probs, units = probs[:, cells.of_means], np.ones((items.width, 1))
    units[cells.is_number, 0] = np.nanstd(sample.codes[sample.is_numeric], axis=1)
    gram = np.zeros((1 + len(kept) + outside.shape[1] + len(gappy),) * 2)
    for some in row_blocks(len(weights), items.width + len(gram)):
        own = given[:, some]
        # A missing answer counts as expected, so that gaps do not explain one another.
        expected = probs.T @ softmax(estimates.beta @ exog[some].T, axis=0)
        answers = ((cells.filled(codes[:, some]) - expected * own[items.item_of]) / units)[kept]
        block = np.vstack([np.ones(own.shape[1]), answers, outside[some].T, ~own[gappy]])
        gram += (block * weights[some]) @ block.T / weights.sum()

    def unexplained(columns: Array) -> tuple[Array, int]:
        cross = gram[columns, -len(gappy) :]
        slopes, _, rank, _ = np.linalg.lstsq(gram[np.ix_(columns, columns)], cross, 1e-10)
        return np.maximum(np.diag(gram)[-len(gappy) :] - (slopes * cross).sum(axis=0), 1e-9), rank

    every = np.arange(len(gram) - len(gappy))
    left_out = every[1 : 1 + len(kept)] if tested is None else every[-tested.shape[1] :]
    (after, rank), (before, smaller) = unexplained(every), unexplained(np.delete(every, left_out))
    spare = weights.sum() ** 2 / (weights**2 / counts).sum() - rank
    if rank > smaller and spare > 0:
        if clusters is not None:  # gaps that belong to the cluster are only as many as those
            cluster = np.unique(clusters.cluster[rows], return_inverse=True)[1]
            gaps, sizes = ~given[gappy], np.bincount(cluster)
            means = np.array([(np.bincount(cluster, own) / sizes)[cluster] for own in gaps])
            between = means.var(axis=1) / gaps.var(axis=1)
            spare = 1 / (between / max(design_df(clusters, rows), 1) + (1 - between) / spare)
        ratio = (before / after - 1) * spare / (rank - smaller)
        pvalues[gappy] = len(gappy) * stats.f.sf(ratio, rank - smaller, spare)
        spread[gappy] = np.sqrt(np.abs(before - after))
    return pvalues, spread


def gaps_follow_answers(sample: Sample, estimates: Params) -> str:
    """Name the items that go missing depending on other answers, given the covariates."""
    pvalues, _ = _regress_gaps(sample, estimates, None, slice(None), None)
    return listed(name for name, p in zip(sample.indicators, pvalues, strict=True) if p < 0.01)


def gaps_follow(
    sample: Sample,
    estimates: Params,
    clusters: Clusters | None,
    rows: Array,
    columns: Array,
    names: list[str],
) -> str:
    """Say which answers go missing depending on `columns` (m, b) of some rows, if any do.

    The fit's own covariates and the other answers are held constant, since its likelihood allows
    for gaps that depend on these, as behind a filter question.
    """
    pvalues, spread = _regress_gaps(sample, estimates, clusters, rows, columns)
    found = (pvalues < 0.001) & (spread > _NOTABLE)
    if not found.any():
        return ""
    gaps, centred = ~sample.answered[(spread * found).argmax(), rows], columns - columns.mean(0)
    closeness = np.abs((gaps - gaps.mean()) @ centred) / (1e-300 + np.linalg.norm(centred, axis=0))
    items = listed(name for name, hit in zip(sample.indicators, found, strict=True) if hit)
    return f"Whether {items} is answered depends on {names[closeness.argmax()]!r}."
