"""A softmax whose logits each group shifts in several ways: where a multilevel fit spends its time.

Axes are R classes, S runs, J groups, Q nodes and m rows of a group. A node multiplies each class's
exponential by its `odds` (R, S, J, Q), so the normalizers of all nodes are one product a group.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ._arrays import Array, equal_slices

_BLOCK_ROWS, _BLOCK_GROUPS = 8192, 256  # which bound the memory of a pass
_IDLE_ROWS = 600  # of padding, which cost as much as another block's calls
_NUMBERS_AT_ONCE = 1 << 19


def similar_groups(sizes: Array) -> list[Array]:
    """Cut the groups into blocks of like size, so that padding them to one length wastes little."""
    order, blocks = np.argsort(-sizes, kind="stable"), []
    while len(order):
        own = sizes[order[:_BLOCK_GROUPS]]
        idle = np.cumsum(own[0] - own)
        count = max(1, min(int((idle <= _IDLE_ROWS).sum()), _BLOCK_ROWS // own[0]))
        blocks.append(order[:count])
        order = order[count:]
    return blocks


def padded(unit: Array, weights: Array, blocks: list[Array]) -> list[tuple[Array, Array]]:
    """Return each block's rows (J m,) and weights (J, m). Rows of no weight fill up its groups."""
    order, sizes = np.argsort(unit, kind="stable"), np.bincount(unit)
    first, out = np.cumsum(sizes) - sizes, []
    for groups in blocks:
        place = np.arange(sizes[groups].max())
        real = place < sizes[groups, None]
        rows = order[first[groups, None] + place * real]
        out.append((rows.ravel(), weights[rows] * real))
    return out


def odds_of(offsets: Array, dtype: type) -> Array:
    """Exponentiate offsets (R, ...) against their largest, so that no normalizer is zero."""
    least = -34 if dtype is np.float32 else -230
    shifted = (offsets - offsets.max(axis=0)).astype(dtype, copy=False)
    return np.exp(np.maximum(shifted, least, out=shifted), out=shifted)


def by_group(values: Array) -> Array:
    """View (R, S, J, x) as a matrix (R, x) for each run and group."""
    return values.transpose(1, 2, 0, 3)


class GroupSoftmax:
    """The logits (R, S, J m) of padded rows, which it overwrites, with their `weights` (J, m)."""

    def __init__(self, logits: Array, weights: Array) -> None:
        logits = logits.reshape(*logits.shape[:2], *weights.shape)
        top = logits.max(axis=0)
        logits -= top
        least = -44 if logits.dtype == np.float32 else -400  # beyond the odds', short of denormals
        self.exps = np.exp(np.maximum(logits, least, out=logits), out=logits)
        self.weights = weights.astype(logits.dtype, copy=False)
        self._tops = np.einsum("sjm,jm->sj", top.astype(float, copy=False), weights)

    def normalizers(self, odds: Array) -> Iterator[tuple[slice, Array]]:
        """Walk over the nodes, with each row's sum of exponentials at them, (S, J, some, m)."""
        count = math.ceil(odds.shape[-1] * self.exps[0].size / _NUMBERS_AT_ONCE)
        for some in equal_slices(odds.shape[-1], min(count, math.ceil(odds.shape[-1] / 8))):
            yield some, by_group(odds[..., some]).swapaxes(2, 3) @ by_group(self.exps)

    def upward(self, odds: Array) -> Array:
        """Sum each group's log normalizers at each node, (S, J, Q)."""
        sums = [np.log(x, out=x) @ self.weights[..., None] for _, x in self.normalizers(odds)]
        return np.concatenate(sums, axis=2)[..., 0] + self._tops[..., None]

    def downward(self, odds: Array, posterior: Array) -> tuple[Array, Array]:
        """Sum the weighted softmax over the nodes (R, S, J m), and over the rows (R, S, J, Q).

        The nodes count by their `posterior` (S, J, Q).
        """
        weighted, shares = self.exps * self.weights, odds * posterior
        by_row, by_node = np.zeros_like(weighted), np.empty_like(shares)
        for some, normalizers in self.normalizers(odds):
            inverse = np.reciprocal(normalizers, out=normalizers)
            by_group(by_row)[:] += by_group(shares[..., some]) @ inverse
            by_group(by_node)[..., some] = by_group(weighted) @ inverse.swapaxes(2, 3)
        by_row *= weighted
        return by_row.reshape(*by_row.shape[:2], -1), by_node * shares

    def derivatives(self, odds: Array) -> tuple[Array, Array]:
        """Differentiate `upward` by the offsets of one node (R, S, J): (S, J, R), (S, J, R, R)."""
        probs = self.exps * odds[..., None]
        probs /= probs.sum(axis=0)
        products = by_group(probs * self.weights) @ by_group(probs).swapaxes(2, 3)
        products = products.astype(float, copy=False)
        sums = products @ np.ones(len(odds))
        return sums, sums[..., None] * np.eye(len(odds)) - products
