"""The Vuong-Lo-Mendell-Rubin test of one number of classes against another."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..data._sample import Sample
from ..data._weights import Weights
from ..engine._derivatives import blocks
from ..engine._features import row_blocks
from ..engine._layout import Array
from ._covariance import outer_product
from ._record import Fit


def vuong_weights(sample: Sample, small: Fit, large: Fit) -> Array:
    """Return the weights of the chi-squares whose sum approximates the likelihood ratio.

    They are the eigenvalues of the joint outer product of both fits' scores, times
    ``diag(V_large, -V_small)``. For V, Vuong has the inverse information and Mplus the
    sandwich. We follow Mplus, whose version rejects a true model less often.
    """
    table, breads = sample.table, [fit.inverse_information(sample) for fit in (small, large)]
    slices = row_blocks(table.n_rows, 4 * sum(len(bread.cells) for bread in breads))
    walks = [
        blocks(table, fit.point(sample), bread.cells, slices)
        for fit, bread in zip((small, large), breads, strict=True)
    ]
    scores = ((a.rows, np.vstack([a.scores(), b.scores()])) for a, b in zip(*walks, strict=True))
    root = np.concatenate([bread.root for bread in breads])
    outer = outer_product(scores, Weights("freq", table.weights), None) / root / root[:, None]
    bread = linalg.block_diag(*(bread.matrix for bread in breads)) * root * root[:, None]
    sign = np.repeat([-1, 1], [len(bread.cells) for bread in breads])
    bread = bread @ (outer * (sign == sign[:, None])) @ bread
    values, vectors = linalg.eigh(outer)
    half = vectors * np.sqrt(np.maximum(values, 0))
    return linalg.eigvalsh(half.T @ (bread * sign) @ half)


def weighted_chi2_sf(x: float, weights: Array, ones: int = 0) -> float:
    """Return P(sum of weights times independent chi-squares(1) > x), with `ones` more of 1.

    The moment generating function is inverted along a contour that leaves the real axis
    at the saddle point, which keeps relative precision far into the tail, and leans toward
    the side where exp(-s x) dies out.
    """
    weights = weights[np.abs(weights) > 1e-10 * np.abs(weights).max(initial=0)]
    df = np.ones(len(weights))
    if ones:
        weights, df = np.append(weights, 1), np.append(df, ones)
    if not len(weights):
        return float(x <= 0)
    if x < weights @ df:
        return 1 - _upper_tail(-x, -weights, df)
    return _upper_tail(x, weights, df)


def _upper_tail(x: float, weights: Array, df: Array) -> float:
    if weights.max() < 0 <= x:
        return 0.0
    top = 0.5 / weights.max() if weights.max() > 0 else (df.sum() + 2) / -x

    def log_integrand(s: Array) -> Array:
        return -0.5 * np.log(1 - 2 * s[:, None] * weights) @ df - s * x - np.log(s)

    grid = top / (1 + np.exp(np.linspace(-15, 15, 121)))
    saddle = grid[log_integrand(grid).argmin()]
    lean = 0.3 * np.sign(x) + 1j
    u, step = np.linspace(-20, 20, 801, retstep=True)
    t = saddle * np.exp(u)
    tail = (np.exp(log_integrand(saddle + lean * t)) * lean * t).imag.sum() * step / np.pi
    return float(np.clip(tail, 0, 1))
