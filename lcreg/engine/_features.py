"""The matrix that the E step multiplies: its coding, and its blocks of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ._layout import Array, Items

_BLOCK_ROWS = 8192
_BLOCK_CELLS = 1 << 21
_CACHE_BYTES = 1 << 27
_MAX_LEAN_WIDTH = 512


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Cut rows into equal blocks that stay small at `width` numbers a row."""
    most = max(16, min(_BLOCK_ROWS, _BLOCK_CELLS // max(width, 1)))
    size = -(-n_rows // max(1, -(-n_rows // most)))
    return [slice(i, min(i + size, n_rows)) for i in range(0, n_rows, max(size, 1))]


class Features:
    """Blocks (width, rows) of features, each with its weights in `dtype` and in float64.

    Blocks are kept while they are small, and otherwise made afresh on each pass.
    """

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
        """Walk over some of the blocks."""
        return self._blocks[part] if self._blocks else map(self._block, self._slices[part])


class LeanCoding:
    """The design, the one-hot answers and a constant, less the rows that the others imply.

    The indicator of a fully answered item's commonest category is one less the others,
    which halves the products for binary items: ``features = expand @ lean``.
    """

    def __init__(self, items: Items, n_columns: int, counts: Array, complete: Array) -> None:
        p = n_columns
        self.kept = np.ones(items.width, dtype=bool)
        self._expand = None
        if p + items.width <= _MAX_LEAN_WIDTH:
            implied = items.largest(counts)[complete]
            self.kept[implied] = False
            self._expand = np.eye(p + items.width + 1)[:-1, np.r_[[True] * p, self.kept, True]]
            self._expand[p + implied, p:-1] -= (
                items.item_of[implied, None] == items.item_of[self.kept]
            )
            self._expand[p + implied, -1] = 1
        self._item, self._level = items.item_of[self.kept], items.level_of[self.kept, None]

    def block(self, codes: Array, group: Array, x: Array, dtype: Any, rows: slice) -> Array:
        """Make the lean features of some rows of a table."""
        block = np.empty((len(x) + len(self._item) + 1, len(group[rows])), dtype=dtype)
        block[: len(x)] = x.take(group[rows], axis=1)
        block[len(x) : -1] = codes[:, rows][self._item] == self._level.astype(codes.dtype)
        block[-1] = 1
        return block

    def slopes(self, full: Array) -> Array:
        """Rewrite slopes on the full features (..., P + C) as slopes on the lean ones."""
        if self._expand is None:
            return np.concatenate([full, np.zeros((*full.shape[:-1], 1))], axis=-1)
        return np.dot(full.reshape(-1, full.shape[-1]), self._expand).reshape(*full.shape[:-1], -1)

    def sums(self, lean: Array) -> Array:
        """Rewrite sums of the lean features as sums of the full ones, (..., P + C)."""
        if self._expand is None:
            return lean[..., :-1]
        return np.dot(lean.reshape(-1, lean.shape[-1]), self._expand.T).reshape(
            *lean.shape[:-1], -1
        )
