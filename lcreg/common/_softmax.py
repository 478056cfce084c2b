"""The sums of a softmax over all rows, for a stack of runs: where a fit spends its time.

`softmax_sums` says what is computed. All else here is for speed.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ._arrays import Array, equal_slices, row_blocks, stretches
from ._parallel import both

_CACHE_BYTES = 1 << 27  # larger features are made afresh on each pass, to bound the memory
_LOGITS_AT_ONCE = 1 << 19  # few enough for the cache, yet long between turns at the GIL
_BYTES_IN_CACHE = 1 << 20  # of small tables and their logits, between their two products
_TINY_SAMPLE = 1000  # numbers; a copy for each run then costs less than a call for each sample
_LOGITS_TO_SHARE = 150_000  # in a smaller pass, waking a second thread costs more than it saves
_FRESH_PAGES = 100_000  # bytes; a smaller array comes from memory that the process holds
_local = threading.local()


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


class ManyFeatures:
    """The features of several small samples, padded to one length with rows of no weight."""

    def __init__(self, samples: Sequence[Features]) -> None:
        self.dtype, self.totals = samples[0].dtype, np.array([one.totals for one in samples])
        rows = max(one.n_rows for one in samples)
        self.blocks: Array = np.zeros((*self.totals.shape, rows), self.dtype)
        self.weights = np.zeros((len(samples), rows))
        for i, one in enumerate(samples):
            blocks, _, weights = zip(*one.blocks(), strict=True)
            np.concatenate(blocks, axis=1, out=self.blocks[i, :, : one.n_rows])
            np.concatenate(weights, out=self.weights[i, : one.n_rows])


# Which rows a stack reads: the same for all runs, or a sample for each, in sorted order.
StackRows = Features | tuple[ManyFeatures, Array]


def softmax_sums(rows: StackRows, eta: Array) -> tuple[Array, Array]:
    """Sum ``log sum_r exp(eta_r . t)`` (S,) and ``softmax_r(eta . t) t`` (R, S, width).

    The sums are over the weighted rows t of the features, for `eta` (R, S, width).
    """
    # Logits are taken against the first class, which saves it the product and the exponential.
    exact = eta[1:] - eta[0]
    if isinstance(rows, Features):
        rounded = exact.astype(rows.dtype, copy=False)
        total, sums = eta[0].dot(rows.totals), np.zeros(eta.shape)
        _add_in_halves(rows, rounded, total, sums)
    else:
        many, sample = rows
        rounded = exact.astype(many.dtype, copy=False)
        total, sums = _by_sample(many, sample, rounded)
        total += np.einsum("sd,sd->s", eta[0], many.totals[sample])
    if rounded is not exact:  # a rounded eta errs alike in every row: undo that
        total += np.einsum("rsd,rsd->s", exact - rounded, sums[1:])
    return total, sums


def _scratch(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return this thread's room for logits, since fresh pages cost as much as their softmax."""
    size = math.prod(shape) * dtype.itemsize
    if not _FRESH_PAGES < size <= 8 * _LOGITS_AT_ONCE:
        return np.empty(shape, dtype)
    if not hasattr(_local, "room"):
        _local.room = np.empty(8 * _LOGITS_AT_ONCE, np.uint8)
    return np.ndarray(shape, dtype, _local.room)


def _by_sample(many: ManyFeatures, sample: Array, eta: Array) -> tuple[Array, Array]:
    """Give each sample its two products, and several of them one softmax, to save calls."""
    classes, runs, (_, width, rows) = len(eta) + 1, len(sample), many.blocks.shape
    coefs = np.zeros((runs, classes, width), eta.dtype)
    coefs[:, 1:] = eta.transpose(1, 0, 2)
    total, sums, spans = np.empty(runs), np.empty_like(coefs), stretches(sample)
    size = (runs * classes + len(spans) * width) * rows * eta.itemsize
    for group in equal_slices(len(spans), math.ceil(size / _BYTES_IN_CACHE)):
        some = slice(spans[group][0].start, spans[group][-1].stop)
        logits = _scratch((some.stop - some.start, classes, rows), eta.dtype)
        products: list[tuple[Array, ...]]
        if width * rows <= _TINY_SAMPLE:
            products = [(coefs[some], many.blocks[sample[some]], logits, sums[some])]
        else:
            products = [
                (
                    coefs[own].reshape(-1, width),
                    many.blocks[sample[own.start]],
                    logits[own.start - some.start : own.stop - some.start].reshape(-1, rows),
                    sums[own].reshape(-1, width),
                )
                for own in spans[group]
            ]
        for own_coefs, block, own_logits, _ in products:
            np.matmul(own_coefs, block, out=own_logits)
        weights = many.weights[sample[some]]
        logs = _weighted_softmax(logits.swapaxes(0, 1), weights.astype(eta.dtype, copy=False))
        total[some] = np.einsum("sn,sn->s", logs.astype(float, copy=False), weights)
        for _, block, own_logits, own_sums in products:
            np.matmul(own_logits, block.swapaxes(-1, -2), out=own_sums)
    return total, sums.transpose(1, 0, 2).astype(float)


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
    classes, runs, _ = sums.shape
    for block in blocks:
        size = runs * classes * len(block[1])
        if size <= _LOGITS_AT_ONCE:
            _add_block(*block, eta=eta, total=total, sums=sums)
            continue
        for some in equal_slices(runs, math.ceil(size / _LOGITS_AT_ONCE)):
            _add_block(*block, eta=eta[:, some], total=total[some], sums=sums[:, some])


def _add_block(
    block: Array, weights: Array, precise_weights: Array, *, eta: Array, total: Array, sums: Array
) -> None:
    (classes, runs, width), rows = sums.shape, len(weights)
    flat = _scratch((classes * runs, rows), block.dtype)
    np.matmul(eta.reshape(-1, width), block, out=flat[runs:])
    logs = _weighted_softmax(flat.reshape(classes, runs, rows), weights)
    total += logs.astype(float, copy=False).dot(precise_weights)
    sums += flat.dot(block.T).reshape(sums.shape)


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
