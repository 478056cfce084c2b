"""The sums of a softmax over all rows, for a stack of runs: where a fit spends its time.

`softmax_sums` says what is computed. All else here is for speed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ._arrays import Array, equal_slices, row_blocks
from ._parallel import both

_CACHE_BYTES = 1 << 27  # larger features are made afresh on each pass, to bound the memory
_LOGITS_AT_ONCE = 1 << 19  # few enough for the cache, yet long between turns at the GIL
_LOGITS_TO_SHARE = 150_000  # in a smaller pass, waking a second thread costs more than it saves


class Features:
    """Blocks (width, rows) of features, each with its weights in `dtype` and in float64."""

    def __init__(
        self, make: Callable[[slice], Array], weights: Array, totals: Array, dtype: Any
    ) -> None:
        self.totals = totals
        self.dtype = dtype
        self._make, self._weights = make, weights
        self._slices = row_blocks(len(weights), len(totals))
        self.n_rows, self.n_blocks = len(weights), len(self._slices)
        small = len(weights) * len(totals) * np.dtype(dtype).itemsize <= _CACHE_BYTES
        self._blocks = [self._block(rows) for rows in self._slices] if small else None

    def _block(self, rows: slice) -> tuple[Array, Array, Array]:
        block, weights = self._make(rows), self._weights[rows]
        return np.ascontiguousarray(block, self.dtype), weights.astype(self.dtype), weights

    def blocks(self, part: slice = slice(None)) -> Iterable[tuple[Array, Array, Array]]:
        return self._blocks[part] if self._blocks else map(self._block, self._slices[part])


def softmax_sums(tables: list[tuple[Features, slice]], eta: Array) -> tuple[Array, Array]:
    """Sum ``log sum_r exp(eta_r . t)`` (S,) and ``softmax_r(eta . t) t`` (R, S, width).

    The sums are over the weighted rows t of the features, for `eta` (R, S, width). `tables` says
    which runs read which features.
    """
    # Logits are taken against the first class, which saves it the product and the exponential.
    exact = eta[1:] - eta[0]
    rounded = exact.astype(tables[0][0].dtype, copy=False)
    total, sums = np.empty(eta.shape[1]), np.zeros(eta.shape)
    for features, runs in tables:
        total[runs] = np.dot(eta[0, runs], features.totals)
        _add_in_halves(features, rounded[:, runs], total[runs], sums[:, runs])
    if rounded is not exact:  # a rounded eta errs alike in every row: undo that
        total += np.einsum("rsd,rsd->s", exact - rounded, sums[1:])
    return total, sums


def _add_in_halves(features: Features, eta: Array, total: Array, sums: Array) -> None:
    """Halve a large pass, by rows or else by runs, so that two cores can share it."""
    classes, runs, _ = sums.shape
    if classes * runs * features.n_rows < _LOGITS_TO_SHARE:
        _add(features.blocks(), eta, total, sums)
    elif features.n_blocks > 3 or runs == 1:
        rest = np.zeros(total.shape), np.zeros(sums.shape)
        even, odd = features.blocks(slice(0, None, 2)), features.blocks(slice(1, None, 2))
        both(_add, (even, eta, total, sums), (odd, eta, *rest))
        total += rest[0]
        sums += rest[1]
    else:
        halves = slice(runs // 2), slice(runs // 2, None)
        both(
            _add,
            *((features.blocks(), eta[:, x], total[x], sums[:, x]) for x in halves),
        )


def _add(blocks: Iterable[tuple[Array, ...]], eta: Array, total: Array, sums: Array) -> None:
    classes, runs, width = sums.shape
    for block, weights, precise_weights in blocks:
        rows = len(weights)
        for some in equal_slices(runs, math.ceil(runs * classes * rows / _LOGITS_AT_ONCE)):
            logits = np.empty((classes, some.stop - some.start, rows), dtype=block.dtype)
            np.dot(eta[:, some].reshape(-1, width), block, out=logits[1:].reshape(-1, rows))
            logs = _weighted_softmax(logits, weights).astype(float, copy=False)
            total[some] += np.dot(logs, precise_weights)
            sums[:, some] += np.dot(logits.reshape(-1, rows), block.T).reshape(classes, -1, width)


def _weighted_softmax(logits: Array, weights: Array) -> Array:
    """Turn logits (R, ...) into `weights` times their softmax, in place.

    The first class's logit is zero and is not read. Returns the log normalizer.
    """
    # Beyond these, exp overflows, or gives the denormal numbers that make products slow.
    least, most = (-50, 70) if logits.dtype == np.float32 else (-600, 600)
    rest = logits[1:]
    if rest.size and not rest.max() < most:
        logits[0] = 0
        shift = logits.max(axis=0)
        logits -= shift
        np.exp(np.maximum(logits, least, out=logits), out=logits)
        total = logits.sum(axis=0)
        logits *= weights / total
        return np.log(total) + shift
    np.exp(rest, out=rest)
    total = rest.sum(axis=0)
    total += 1
    np.divide(weights, total, out=logits[0])
    rest *= logits[0]
    return np.log(total, out=total)
