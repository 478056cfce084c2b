"""A batch of blocks on its rows: the cells' probabilities, and the sums over them.

Rows with the same covariates form one of U *strata*. A row's answers to a block are one of its
*kinds*: a cell or, if some are missing, a pattern that covers several. Arrays are (cells or kinds,
N, U), where N runs over the stack, the classes and the batch's B blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common._arrays import TINY, Array, distinct
from .._family import FLOOR
from ..tied._block import Block

_MOST_FEATURES = 128  # of a block; with more, looking its rows up beats a product


def _partial_patterns(block: Block, y: Array) -> tuple[Array, Any]:
    """Return the patterns (items, M) with gaps, and the sparse matrix of the cells they cover.

    In a small block they include all that could be drawn with these gaps.
    """
    answers = y.swapaxes(0, 1).reshape(len(block.items), -1)
    answers = answers[:, (answers < 0).any(axis=0) & (answers >= 0).any(axis=0)]
    n_cells, patterns, covers = block.cells.shape[1], [block.cells[:, :0]], []
    for gaps in (answers[:, distinct(answers < 0)[0]] < 0).T:
        blanked = np.where(gaps[:, None], -1, block.cells)
        first, kind = distinct(blanked)
        seen = np.arange(len(first))
        if n_cells > _MOST_FEATURES:
            own = answers[:, ((answers < 0) == gaps[:, None]).all(axis=0)]
            seen = np.unique(kind[np.ravel_multi_index(tuple(np.maximum(own, 0)), block.sizes)])
        patterns.append(blanked[:, first[seen]])
        covers.append(sparse.csr_matrix((np.ones(n_cells), (kind, np.arange(n_cells))))[seen])
    matrix = sparse.vstack(covers, "csr") if covers else sparse.csr_matrix((0, n_cells))
    return np.hstack(patterns), matrix.toarray() if n_cells <= _MOST_FEATURES else matrix


def _along_cells(matrix: Any, values: Array) -> Array:
    """Multiply the first axis by a matrix."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@dataclass(frozen=True)
class Table:
    """The blocks are all like `block`. Their `items` are (B, items), their `columns` (B, K)."""

    block: Block
    items: Array
    columns: Array
    fixed: Array | None  # (R, cells), of a single block: its fixed probabilities, or NaN
    z: Array  # (Q, U)
    stratum: Array  # (n,)
    partial: Array  # (items, M)
    covers: Any  # (M, cells)

    @classmethod
    def of(
        cls, block: Block, items: Array, columns: Array, fixed: Array | None, y: Array, z: Array
    ) -> Table:
        """Find the strata and the patterns among all answers (J, n) and covariates."""
        z = z[block.covariates]
        first, stratum = distinct(z)
        return cls(
            block, items, columns, fixed, z[:, first], stratum, *_partial_patterns(block, y[items])
        )

    def take(self, rows: Array, y: Array, z: Array) -> Table:
        """Return it for some rows, which have `y` and `z`. Its features stay, unless it is wide."""
        if self.is_wide:
            return self.of(self.block, self.items, self.columns, self.fixed, y, z)
        return replace(self, stratum=self.stratum[rows])

    @cached_property
    def n_cells(self) -> int:
        return self.block.cells.shape[1]

    @cached_property
    def width(self) -> int:
        """A block's features: its kinds in each stratum."""
        return (self.n_cells + self.partial.shape[1]) * self.z.shape[1]

    @property
    def is_wide(self) -> bool:
        return self.width > _MOST_FEATURES

    def kinds(self, y: Array) -> Array:
        """Return each row's kind (B, n), or -1 if it has no answer."""
        base = np.add(self.block.sizes, 1)
        kind = np.full(base.prod(), -1)
        known = np.ravel_multi_index(tuple(np.hstack([self.block.cells, self.partial]) + 1), base)
        kind[known] = np.arange(len(known))
        return kind[np.ravel_multi_index(tuple(y[self.items.T].astype(np.intp) + 1), base)]

    def codes(self, y: Array) -> Array:
        """Return each row's feature (B, n), or -1."""
        kinds = self.kinds(y)
        return np.where(kinds < 0, -1, kinds * self.z.shape[1] + self.stratum)

    # The probabilities

    def logits(self, pi: Array) -> Array:
        """Return the linear predictor."""
        block, theta = self.block, pi[..., self.columns].reshape(-1, len(self.block))
        if len(self.z) == 1:
            return block.functions.dot(theta.T)[..., None]
        grid = np.zeros((block.n_functions, len(self.z), len(theta)))
        grid[block.function_of, block.covariate_of] = theta.T
        grid = _along_cells(block.functions, grid).swapaxes(1, 2)
        return grid.reshape(-1, len(self.z)).dot(self.z).reshape(self.n_cells, len(theta), -1)

    def _fixed(self, pi: Array) -> Array | None:
        """Return the fixed probabilities (cells, N, 1), if they apply to so many classes."""
        if self.fixed is None or pi.ndim < 2 or pi.shape[-2] != len(self.fixed):
            return None
        return np.tile(self.fixed.T, pi[..., 0, 0].size)[..., None]

    def free_probs(self, pi: Array) -> Array:
        """Return the softmax over the cells that are not fixed."""
        logits = self.logits(pi)
        if (fixed := self._fixed(pi)) is not None:
            logits[~np.isnan(fixed)] = -np.inf
        logits -= logits.max(axis=0)
        probs = np.exp(logits, out=logits)
        probs /= probs.sum(axis=0)
        return probs

    def probs(self, pi: Array, least: float = 0) -> Array:
        """Return the cells' probabilities, with a fixed zero at `least`."""
        if (fixed := self._fixed(pi)) is None:
            return self.free_probs(pi)
        rest = 1 - np.nansum(fixed, axis=0)
        return np.where(np.isnan(fixed), rest * self.free_probs(pi), np.maximum(fixed, least))

    def log_probs(self, pi: Array) -> Array:
        """Return the logs of the kinds' probabilities."""
        probs = self.probs(pi, FLOOR)
        if self.partial.size:
            probs = np.concatenate([probs, _along_cells(self.covers, probs)])
        return np.log(np.maximum(probs, TINY, out=probs), out=probs)

    def as_features(self, values: Array, like: Array) -> Array:
        """Lay values by kind along the last axis of a stack that is shaped `like` pi."""
        return values.swapaxes(0, 1).reshape(*like.shape[:-1], -1)

    def counts(self, statistics: Array) -> Array:
        """Invert that for the E step's sums, whose rounding can fall below zero."""
        by_kind = statistics.reshape(-1, self.width // self.z.shape[1], self.z.shape[1])
        return np.maximum(by_kind.swapaxes(0, 1), 0, order="C")

    # The sums

    def filled(self, pi: Array, probs: Array, counts: Array) -> Array:
        """Return the counts of the free cells, with those of partial answers shared out."""
        if (fixed := self._fixed(pi)) is not None:
            return counts * np.isnan(fixed)
        if not self.partial.size:
            return counts
        ratios = counts[self.n_cells :] / (_along_cells(self.covers, probs) + 1e-200)
        return counts[: self.n_cells] + probs * _along_cells(self.covers.T, ratios)

    def sums(self, counts: Array) -> Array:
        """Sum what each entry of theta multiplies, (N, K)."""
        block, by_covariate = self.block, counts.reshape(-1, counts.shape[2]).dot(self.z.T)
        sums = _along_cells(block.functions.T, by_covariate.reshape(*counts.shape[:2], -1))
        return sums[block.function_of, :, block.covariate_of].T

    @cached_property
    def _products(self) -> Array:
        return (self.z[:, None] * self.z).reshape(-1, self.z.shape[1]).T

    def _scatter(self, counts: Array, means: Array, sizes: Array) -> Array:
        """Sum the squares (N, K, K) about the `means` (F, sets, N, U) of sets of cells."""
        block, q, (_, n, u) = self.block, len(self.z), counts.shape
        out, weighted = np.empty((block.n_functions, block.n_functions, n, q, q)), means * sizes
        for f, own in enumerate(block.functions.T):
            squares = _along_cells(block.functions.T[f:] * own, counts)
            squares -= np.einsum("fsnu,snu->fnu", means[f:], weighted[f])
            out[f, f:] = out[f:, f] = (
                squares.reshape(-1, u).dot(self._products).reshape(-1, n, q, q)
            )
        function, column = block.function_of, block.covariate_of
        return out[function[:, None], function, :, column[:, None], column].transpose(2, 0, 1)

    def information(self, probs: Array, sizes: Array) -> Array:
        """Return that of complete answers (N, K, K), from so many (N, U) in each stratum."""
        means = _along_cells(self.block.functions.T, probs)
        return self._scatter(probs * sizes, means[:, None], sizes[None])

    def _partial_means(self, probs: Array) -> Array:
        """Return the functions' means in each partial pattern, (F, M, N, U)."""
        sums = [
            _along_cells(self.covers, own[:, None, None] * probs) for own in self.block.functions.T
        ]
        return np.array(sums) / (_along_cells(self.covers, probs) + 1e-200)

    def lost_information(self, pi: Array, probs: Array, counts: Array) -> Array | float:
        """Return how much less the partial answers have."""
        if not self.partial.size:
            return 0.0
        shared_out = self.filled(pi, probs, counts) - counts[: self.n_cells]
        return self._scatter(shared_out, self._partial_means(probs), counts[self.n_cells :])

    def residuals(self, pi: Array) -> Array:
        """Return each function's mean in a kind, less its mean: (F, kinds, N, U)."""
        probs, functions = self.free_probs(pi), self.block.functions.T
        means = np.broadcast_to(functions[..., None, None], (len(functions), *probs.shape))
        if self.partial.size:
            means = np.concatenate([means, self._partial_means(probs)], axis=1)
        out = means - _along_cells(functions, probs)[:, None]
        return out if (fixed := self._fixed(pi)) is None else out * np.isnan(fixed)
