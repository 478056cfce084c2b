"""Indicators with unordered categories, independent within a class."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..common._arrays import TINY, Array, row_blocks, safe_log
from ._family import Family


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
        if 0 < self.width <= 128:  # a small product beats reduceat's many short loops
            return values.reshape(-1, self.width).dot(self._same_item).reshape(values.shape)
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


@dataclass(frozen=True, kw_only=True)
class Nominal(Family):
    """pi holds each category's probability, and the features are the one-hot answers.

    `y` has positions in an indicator's `labels`, and -1 for a missing answer. `smoothing` is a
    Dirichlet prior: so many more answers to each indicator, in proportion to its margin.
    """

    labels: list[list[Any]]
    items: Items

    @classmethod
    def of(cls, categories: dict[Any, list[Any]], y: Array, weights: Array) -> Nominal:
        labels = list(categories.values())
        items = Items([len(own) for own in labels])
        return cls(indicators=list(categories), y=y, weights=weights, labels=labels, items=items)

    def features(self, rows: Any, kept: Any = slice(None)) -> Array:
        y = self.y[:, rows]
        return y[self.items.item_of[kept]] == self.items.level_of[kept, None].astype(y.dtype)

    def natural(self, pi: Array) -> Array:
        return safe_log(pi)

    def m_step(self, statistics: Array, floor: float = 0, pi: Array | None = None) -> Array:
        """Return each category's share of its indicator's expected answers."""
        return self.items.normalize(self._counts(statistics), floor)

    def _pseudo_counts(self, n_classes: int) -> Array:
        return self.smoothing / n_classes * self.items.normalize(self.totals)

    def _counts(self, statistics: Array) -> Array:
        if not self.smoothing:
            return statistics
        return statistics + self._pseudo_counts(statistics.shape[-2])

    def log_prior(self, pi: Array) -> Array:
        """Return the log-likelihood of the pseudo-counts."""
        return safe_log(pi).sum(axis=-2) @ self._pseudo_counts(pi.shape[-2])

    def draw(self, pi: Array, classes: Array, rng: np.random.Generator, rows: Any = None) -> Array:
        """Draw by one search, with all cumulative probabilities laid along one line."""
        items, n_items = self.items, len(self.labels)
        edges, y = pi.cumsum(), np.empty((n_items, len(classes)), dtype=np.int16)
        for some in row_blocks(len(classes), n_items):
            own = classes[some, None]
            chance = own * n_items + np.arange(n_items) + rng.random((len(own), n_items))
            found = np.searchsorted(edges, chance, side="right") - own * items.width - items.first
            y[:, some] = np.clip(found, 0, items.sizes - 1).T
        return y

    def draw_counts(
        self, pi: Array, classes: Array, counts: Array, rng: np.random.Generator, rows: Array
    ) -> tuple[Array, Array, Array]:
        """Split the counts over each indicator's categories in turn."""
        source, y = np.arange(len(counts)), np.zeros((0, len(counts)), self.y.dtype)
        for own in np.split(pi, self.items.first[1:], axis=1):
            probs = own / own.sum(axis=1, keepdims=True)
            split = rng.multinomial(counts, probs[classes[source]])
            part, answers = np.nonzero(split)
            source, counts = source[part], split[part, answers]
            y = np.vstack([y[:, part], answers.astype(y.dtype)])
        return source, y, counts

    def free(self, n_classes: int, near: Array | None = None) -> Array:
        """Leave out each indicator's first category or, `near` a pi, its likeliest."""
        free = np.ones((n_classes, self.items.width), dtype=bool)
        pivots = self.items.first[None] if near is None else self.items.largest(near)
        np.put_along_axis(free, pivots, False, axis=1)
        return free

    def gradient(self, pi: Array, statistics: Array) -> tuple[Array, Array, Array]:
        """Compare the counts with those that pi expects."""
        counts = self._counts(statistics)
        answers = self.items.totals(counts)
        return counts - answers * pi, np.maximum(answers * pi, 1e-30), answers

    def scores(self, pi: Array, index: Any, rows: Any, dtype: type) -> Array:
        column, answered = index[1], self.answered(rows)
        expected: Array = pi[index][:, None].astype(dtype)
        if not answered.all():
            expected = expected * answered[self.items.item_of[column]]
        return self.features(rows, column) - expected

    def information(self, pi: Array, statistics: Array, index: Any) -> Array:
        """Return a multinomial's, for each class and indicator."""
        probs, answers = pi[index], self.items.totals(self._counts(statistics))[index]
        block = index[0] * len(self.labels) + self.items.item_of[index[1]]
        i, j = np.nonzero(block[:, None] == block)
        out = np.zeros((len(probs), len(probs)))
        out[i, j] = answers[i] * probs[i] * ((i == j) - probs[j])
        return out

    def prior_information(self, pi: Array, index: Any) -> Array:
        return np.diag(self._pseudo_counts(len(pi))[index[1]])

    @property
    def columns(self) -> list[tuple[int, Any]]:
        return [(j, label) for j, own in enumerate(self.labels) for label in own]

    @property
    def width(self) -> int:
        return self.items.width

    @property
    def reference(self) -> Array:
        return self.items.first[self.items.item_of]

    def jacobian(self, pi: Array, weights: Array | None = None) -> Any:
        """Return ``diag(p) - p p'`` for each class and indicator."""
        items = self.items
        counts = items.sizes[items.item_of]
        row, starts = np.repeat(np.arange(items.width), counts), np.cumsum(counts) - counts
        column = np.arange(len(row)) - starts[row] + self.reference[row]
        values = -pi[:, row] * pi[:, column] * (row != column)
        # Summing the other entries keeps p (1 - p) precise when p is nearly one.
        values[:, row == column] = -np.add.reduceat(values, starts, axis=1)
        offset = np.arange(len(pi))[:, None] * items.width
        places = (offset + row).ravel(), (offset + column).ravel()
        return sparse.csr_array((values.ravel(), places), shape=(pi.size, pi.size))

    def at_limit(self, boundary: Array) -> Array:
        """Add the categories whose fellows are all at zero."""
        sizes = self.items.sizes[self.items.item_of]
        return boundary | (self.items.totals(boundary.astype(float)) == sizes - 1) & (sizes > 1)

    def unpack(self, flat: Array, n_classes: int) -> Array:
        items, logits = self.items, np.zeros((n_classes, self.items.width))
        logits[self.free(n_classes)] = flat
        top = np.maximum.reduceat(logits, items.first, axis=1)[:, items.item_of]
        return items.normalize(np.exp(logits - top))

    def normalize(self, pi: Array, floor: float = 0) -> Array:
        return self.items.normalize(pi, floor)

    @cached_property
    def totals(self) -> Array:
        counts = [
            np.bincount(codes.astype(np.intp) + 1, self.weights, size + 1)[1:]
            for codes, size in zip(self.y, self.items.sizes, strict=True)
        ]
        return np.concatenate([np.zeros(0), *counts])

    @property
    def n_patterns(self) -> int:
        """The cells of the table of answers, exactly."""
        return math.prod(int(size) for size in self.items.sizes)

    def implied(self) -> tuple[Array, Array]:
        """Drop a fully answered indicator's commonest category: it is one less the others."""
        items, kept = self.items, np.ones(self.items.width, dtype=bool)
        dropped = items.largest(self.totals)[self.answered().all(axis=1)]
        kept[dropped] = False
        expand = np.eye(items.width + 1)[:-1, np.r_[kept, True]]
        expand[dropped, :-1] -= items.item_of[dropped, None] == items.item_of[kept]
        expand[dropped, -1] = 1
        return kept, expand
