"""Tests of one number of classes against a larger: Vuong-Lo-Mendell-Rubin, and the bootstrap."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import linalg

from ..common._arrays import Array, row_blocks
from ..common._parallel import spread
from ..data._weights import Weights
from ..estimation._bundle import best_of_each
from ..estimation._derivatives import blocks
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation._starts import Mover, random_starts
from ..fitting._record import Fit
from ..inference._parametric import Rng, over_draws, ratios_of, refitted
from ..inference._survey import score_variance

# The replicates' search: about the first round of the default one.
_LARGER_STARTS = 20
_MOVES = 12


def vuong_weights(small: Fit, large: Fit) -> Array:
    """Return the weights of the chi-squares whose sum approximates the likelihood ratio.

    They are the eigenvalues of the joint outer product of both fits' scores, times
    ``diag(V_large, -V_small)``. For V, Vuong has the inverse information and Mplus the
    sandwich. We follow Mplus, whose version rejects a true model less often.
    """
    mixture, breads = small.sample.mixture, [small.inverse_information, large.inverse_information]
    slices = row_blocks(mixture.n_rows, 4 * sum(len(bread.at) for bread in breads))
    walks = [blocks(mixture, x.params, x.inverse_information.at, slices) for x in (small, large)]
    scores = ((a.rows, np.vstack([a.scores(), b.scores()])) for a, b in zip(*walks, strict=True))
    units = np.concatenate([bread.units for bread in breads])
    outer = score_variance(scores, Weights("freq", mixture.weights), None) / units / units[:, None]
    # With outer = half @ half.T, the product has the eigenvalues of a symmetric matrix.
    factor, pivots, rank, _ = linalg.lapack.dpstrf(outer, lower=True)
    half = np.tril(factor)[np.argsort(pivots), :rank]
    symmetric = np.zeros((rank, rank))
    for sign, bread, own in zip((-1, 1), breads, np.split(half, [len(breads[0].at)]), strict=True):
        sandwich_half = own.T @ (bread.matrix * bread.units * bread.units[:, None]) @ own
        symmetric += sign * sandwich_half @ sandwich_half.T
    return np.linalg.eigvalsh(symmetric)


def _ratios(
    n_classes: int,
    n_starts: int | None,
    like: Mixture,
    truth: Params,
    samples: list[Mixture],
    rngs: list[Rng],
) -> Array:
    """Fit both models to each sample, with a fixed effort."""
    options = Options(n_starts=n_starts, tol=1e-4)  # a statistic is only ranked
    small = refitted(like, truth, options, samples, rngs)
    count = n_starts or _LARGER_STARTS
    splits, starts = math.ceil(count / 4), []
    for sample, run, rng in zip(samples, small, rngs, strict=True):
        mover = Mover(sample, run.params, rng)
        grown = Params.stack(mover.grown(n_classes, i % truth.n_classes) for i in range(splits))
        starts.append(
            Params.concatenate([grown, random_starts(like, n_classes, count - splits, rng)])
        )
    large = best_of_each(like, samples, options, starts)
    values = np.array([run.value for run in large])
    if n_starts is None:
        movers = map(Mover, samples, [run.params for run in large], rngs)
        starts = [Params.stack(mover.move(i)[1] for i in range(_MOVES)) for mover in movers]
        values = np.maximum(
            values, [run.value for run in best_of_each(like, samples, options, starts)]
        )
    return ratios_of(values, small)


def bootstrap_ratios(small: Fit, large: Fit, seeds: Array) -> tuple[float, Array]:
    """Return the likelihood ratio against the `large` fit: the data's, and a draw's for each seed.

    A longer search finds a higher ratio, so the data get the same search as the draws.
    """
    mixture, n_starts = large.sample.mixture, small.options.n_starts
    truth, ratios = mixture.widened(small.params), partial(_ratios, large.n_classes, n_starts)
    task = mixture, truth, [mixture], [np.random.default_rng(seeds)]
    (observed,) = spread(ratios, [task])  # a bundle must stay inside one task
    drawn = over_draws(ratios, mixture, truth, seeds, n_starts or _LARGER_STARTS)
    return float(observed[0]) if observed[0] < np.inf else np.nan, drawn
