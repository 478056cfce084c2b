"""Where each indicator's categories sit in an array."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..common._arrays import TINY, Array


class Items:
    """The categories of all items, laid end to end along an array's last axis."""

    def __init__(self, sizes: Sequence[int] | Array) -> None:
        self.sizes = np.asarray(sizes, dtype=np.intp)
        self.width = int(self.sizes.sum())
        self.first = np.cumsum(self.sizes) - self.sizes
        self.item_of = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.level_of = np.arange(self.width) - self.first[self.item_of]

    @cached_property
    def _same_item(self) -> Array:
        return (self.item_of[:, None] == self.item_of).astype(float)

    def totals(self, values: Array) -> Array:
        """Replace each entry by the sum over its item's categories."""
        if self.width <= 128:  # a small product beats reduceat's many short loops
            return np.dot(values.reshape(-1, self.width), self._same_item).reshape(values.shape)
        return np.add.reduceat(values, self.first, axis=-1)[..., self.item_of]

    def normalize(self, values: Array, floor: float = 0.0) -> Array:
        """Scale each item's entries to sum to one, lifting them to about `floor`."""
        values = np.maximum(values, TINY)
        values /= self.totals(values)
        if floor:
            np.maximum(values, floor, out=values)
            values /= self.totals(values)
        return values

    def largest(self, values: Array) -> Array:
        """Position of each item's largest entry: (..., C) to (..., J)."""
        top = np.maximum.reduceat(values, self.first, axis=-1)[..., self.item_of]
        position = np.where(values == top, np.arange(self.width), self.width)
        return np.minimum.reduceat(position, self.first, axis=-1)

    def one_hot(self, codes: Array) -> Array:
        """Return indicators (C, n) of codes (J, n). A missing answer, -1, marks nothing."""
        return codes[self.item_of] == self.level_of.astype(codes.dtype)[:, None]
