"""Where each item's categories and each parameter sit in the engine's arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = 1e-300
# Probabilities on the boundary rest here: logits stay finite and EM can still lift them.
FLOOR = 1e-13


def log_softmax(values: Array, axis: int) -> Array:
    """Log of the softmax along an axis."""
    shifted = values - values.max(axis=axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=axis, keepdims=True))


def softmax(values: Array, axis: int) -> Array:
    """Softmax along an axis."""
    out = np.exp(values - values.max(axis=axis, keepdims=True))
    out /= out.sum(axis=axis, keepdims=True)
    return out


def safe_log(probs: Array) -> Array:
    """Log that stays finite at zero, so that a matrix product may multiply it by zero."""
    return np.log(np.maximum(probs, TINY))


class Items:
    """The categories of all items, laid end to end along an array's last axis."""

    def __init__(self, sizes: Sequence[int] | Array) -> None:
        self.sizes = np.asarray(sizes, dtype=np.intp)
        self.width = int(self.sizes.sum())
        self.first = np.cumsum(self.sizes) - self.sizes
        self.item_of = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.level_of = np.arange(self.width) - self.first[self.item_of]
        self.n_free = self.width - len(self.sizes)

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


class Layout:
    """The flat parameter vector.

    It holds the coefficients of classes 2..R, class by class, then for classes 1..R the
    log-odds of every category against its item's first.
    """

    def __init__(self, items: Items, n_columns: int, n_classes: int) -> None:
        self.items = items
        self.n_columns = n_columns
        self.n_classes = n_classes
        self.n_coefs = (n_classes - 1) * n_columns
        self.size = self.n_coefs + n_classes * items.n_free
        self.shape = (n_classes, n_columns + items.width)

    def pack(self, coefs: Array, probs: Array) -> Array:
        """Flat vector from coefficients (R, P) and probabilities (R, C)."""
        items = self.items
        logs = safe_log(probs)
        logits = (logs - logs[:, items.first[items.item_of]])[:, items.level_of > 0]
        return np.concatenate([(coefs[1:] - coefs[0]).ravel(), logits.ravel()])

    def unpack(self, params: Array) -> tuple[Array, Array]:
        """Coefficients (R, P) and probabilities (R, C) from a flat vector."""
        items = self.items
        full = np.zeros(self.shape)
        full.flat[self.cells()] = params
        coefs, logits = np.hsplit(full, [self.n_columns])
        top = np.maximum.reduceat(logits, items.first, axis=1)[:, items.item_of]
        return coefs, items.normalize(np.exp(logits - top))

    def cells(self, pivots: Array | None = None, reference: int = 0) -> Array:
        """Where the free parameters sit in a raveled point, in the flat vector's order.

        `pivots` (R, J) are the categories that the log-odds are taken against; by
        default each item's first. The `reference` class has no coefficients.
        """
        if pivots is None:
            pivots = np.tile(self.items.first, (self.n_classes, 1))
        position = np.arange(np.prod(self.shape)).reshape(self.shape)
        free = np.ones((self.n_classes, self.items.width), dtype=bool)
        np.put_along_axis(free, pivots, False, axis=1)
        coefs, logits = np.hsplit(position, [self.n_columns])
        return np.concatenate([np.delete(coefs, reference, axis=0).ravel(), logits[free]])
