"""Where the blocks' parameters stand in pi, and the restrictions that tie them together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...common._arrays import Array, solutions
from ._block import Block, Term, joined


class Parameter(NamedTuple):
    """An entry of the flat vector."""

    term: Term
    owner: int  # its class, or -1
    levels: tuple[int | None, ...]


@dataclass(frozen=True)
class Limits:
    """The user's constraints on a model with so many classes, as `order` has since moved them.

    An equation is its parameters' factors and its value. `fixed` has an item's probabilities
    (R, categories), with NaN for the free ones.
    """

    order: Array
    equations: list[tuple[dict[Parameter, float], float]] = field(default_factory=list)
    fixed: dict[int, Array] = field(default_factory=dict)

    @property
    def sets(self) -> list[set[int]]:
        """The items of each constraint."""
        of_equations = [{j for x in own for j in x.term.items} for own, _ in self.equations]
        return of_equations + [{j} for j in self.fixed]


class Tie(NamedTuple):
    """B sets of columns of pi (B, K), each of which is `origin` plus a mix of `basis` (R, K, k).

    The sets are the blocks of one batch, or there is one set over several batches.
    """

    batches: list[int]
    columns: Array
    origin: Array
    basis: Array  # orthonormal

    @property
    def directions(self) -> Array:
        return self.basis.reshape(self.origin.size, self.basis.shape[2])

    @property
    def is_free(self) -> bool:
        """Whether it restricts nothing."""
        return self.basis.shape[2] == self.origin.size

    def reduce(self, values: Array) -> Array:
        """Take a stack shaped like pi to the free directions, (S, B, k)."""
        own = values[:, :, self.columns].swapaxes(1, 2)
        reduced = own.reshape(-1, self.origin.size).dot(self.directions)
        return reduced.reshape(*own.shape[:2], self.basis.shape[2])

    def expand(self, reduced: Array) -> Array:
        """Go back to the entries, (S, R, B, K)."""
        runs, sets, k = reduced.shape
        entries = reduced.reshape(runs * sets, k).dot(self.directions.T)
        return entries.reshape(runs, sets, *self.origin.shape).swapaxes(1, 2)


def left_inverse(matrix: Array) -> Array:
    """Invert a tall matrix whose columns may differ vastly in size."""
    lengths = np.linalg.norm(matrix, axis=0)
    orthonormal, triangle = np.linalg.qr(matrix / lengths)
    return linalg.solve_triangular(triangle, orthonormal.T) / lengths[:, None]


class Layout:
    """The blocks, in the order of their columns of pi. It knows no rows.

    A *batch* lists blocks of one shape, which are computed side by side.
    """

    def __init__(
        self, sizes: Sequence[int], terms: list[Term], mixing: Array, limits: Limits | None
    ) -> None:
        self.sizes, self.mixing, self.limits = sizes, mixing, limits
        self.blocks = [
            Block(items, sizes, [term for term in terms if term.items[0] in items])
            for items in joined(term.items for term in terms)
        ]
        edges = np.cumsum([0, *map(len, self.blocks)])
        self.width = int(edges[-1])
        self.columns = np.split(np.arange(self.width), edges[1:-1])
        block_of = {j: b for b, block in enumerate(self.blocks) for j in block.items}
        self._linked = joined({block_of[j] for j in own} for own in (limits.sets if limits else ()))
        limited, batches = {b for own in self._linked for b in own}, dict[Any, list[int]]()
        for b, block in enumerate(self.blocks):
            batches.setdefault(b if b in limited else block.shape, []).append(b)
        self.batches = list(batches.values())
        self._cache: dict[Any, Any] = {}

    def batch_columns(self, batch: int) -> Array:
        return np.array([self.columns[b] for b in self.batches[batch]])

    def _of_block(self, b: int, n_classes: int) -> list[Parameter]:
        return [
            Parameter(term, r, levels)
            for term in self.blocks[b].terms
            for r in term.classes(n_classes)
            for levels in term.levels(self.sizes)
        ]

    def parameters(self, n_classes: int) -> list[Parameter]:
        """List the flat vector's entries, block by block."""
        return [x for b in range(len(self.blocks)) for x in self._of_block(b, n_classes)]

    def embedding(self, b: int, n_classes: int) -> tuple[Array, Array]:
        """Return the matrices from a block's flat entries to its raveled theta, and back."""
        if (key := (self.blocks[b].shape, n_classes)) not in self._cache:
            matrix = np.vstack(list(self.blocks[b].embedding(n_classes, self.mixing)))
            self._cache[key] = matrix, left_inverse(matrix)
        return self._cache[key]

    def _span(self, b: int, n_classes: int) -> Array:
        """Return an orthonormal basis (R, K, k) of what the terms allow, for any units."""
        matrix = self.embedding(b, n_classes)[0]
        basis = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]
        return basis.reshape(n_classes, len(self.blocks[b]), -1)

    def fixed(self, b: int) -> Array | None:
        """Return a block's fixed probabilities (R, cells), if it has any."""
        if self.limits is None or self.blocks[b].items[0] not in self.limits.fixed:
            return None
        return self.limits.fixed[self.blocks[b].items[0]][self.limits.order]

    def _equations(self, b: int, limits: Limits) -> Array:
        """Return the equations' factors on a block's theta, (m, R, K)."""
        n, own = len(limits.order), self._of_block(b, len(limits.order))
        factors = np.array([[x.get(y, 0.0) for y in own] for x, _ in limits.equations])
        factors = factors.reshape(-1, len(own)) @ self.embedding(b, n)[1]
        return factors.reshape(-1, n, len(self.blocks[b]))[:, limits.order]

    def _limited(self, blocks: list[int], limits: Limits) -> Tie:
        n, columns = len(limits.order), np.concatenate([self.columns[b] for b in blocks])
        spans = [self._span(b, n) for b in blocks]
        span = np.vstack([linalg.block_diag(*own) for own in zip(*spans, strict=True)])
        factors = np.concatenate([self._equations(b, limits) for b in blocks], axis=2)
        own = factors.any(axis=(1, 2))
        idle = np.hstack([_idle(self.fixed(b), n, len(self.blocks[b])) for b in blocks]).ravel()
        matrix = np.vstack([factors[own].reshape(-1, len(span)) @ span, span[idle]])
        values = np.array([value for _, value in limits.equations])[own]
        origin, free = solutions(matrix, np.pad(values, (0, idle.sum())))
        batches = [self.batches.index([b]) for b in blocks]
        basis = (span @ free).reshape(n, len(columns), free.shape[1])
        return Tie(batches, columns[None], (span @ origin).reshape(n, -1), basis)

    def ties(self, n_classes: int) -> list[Tie]:
        """Return the restrictions. With another number of classes, the user's do not apply."""
        if n_classes not in self._cache:
            ties = []
            if self.limits is not None and len(self.limits.order) == n_classes:
                ties = [self._limited(blocks, self.limits) for blocks in self._linked]
            for t in sorted(set(range(len(self.batches))) - {t for x in ties for t in x.batches}):
                span = self._span(self.batches[t][0], n_classes)
                ties.append(Tie([t], self.batch_columns(t), np.zeros(span.shape[:2]), span))
            self._cache[n_classes] = ties
        return self._cache[n_classes]

    @cached_property
    def spread(self) -> Array:
        """How much of a start's noise each column takes: enough to vary what the classes share."""
        out = np.empty(self.width)
        for block, columns in zip(self.blocks, self.columns, strict=True):
            largest = block.functions.max(axis=0)[block.function_of]
            out[columns] = np.where(block.is_main, 1.5, 0.2) / largest
        return out


def _idle(fixed: Array | None, n_classes: int, width: int) -> Array:
    """Mark the log-odds (R, K) that fixed probabilities leave without a job."""
    if fixed is None:
        return np.zeros((n_classes, width), dtype=bool)
    idle = ~np.isnan(fixed)
    idle[np.arange(n_classes), idle.argmin(axis=1)] = True  # the first free one is the reference
    return idle[:, 1:]
