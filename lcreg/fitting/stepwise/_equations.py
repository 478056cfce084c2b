"""A later step's estimating equations, and how they respond to the classification.

They all have one shape. A row would add `summands(at)[r]` if it were known to be in class r; each
correction has its own way to weight these over the classes, given the row's cell.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common._arrays import Array, row_blocks
from ._classification import Classification

_BATCH_NUMBERS = 1 << 22  # 32 MB


@dataclass(frozen=True)
class Equations:
    """Equations that take the assigned class for the true one.

    Row i here is row `link[i]` of the first step. `scale` (q, q) turns the equations' sum into
    the estimates' error.
    """

    classification: Classification
    link: Array
    weights: Array
    summands: Callable[[Array], Array]  # rows (m,) to (m, R, q)
    scale: Array

    def class_weights(self, at: Array, cells: Array) -> Array:
        """Return the weights (..., R) on the classes of rows `at`, were they in these cells."""
        return self._own_class[cells]

    def by_joint(self, cells: slice) -> Array:
        """Differentiate the equations by some cells' summed posteriors, (cells, R, q)."""
        return np.zeros((*self.classification.joint[cells].shape, len(self.scale)))

    @cached_property
    def _own_class(self) -> Array:
        return np.eye(len(self.classification.sizes))[self.classification.cell_class]

    @cached_property
    def _members(self) -> Any:
        return self.classification.members(self.link, self.weights)

    def batches(self) -> Iterator[tuple[slice, Array]]:
        """Cut the cells, in whole patterns, so that `by_joint` stays small. Add their rows."""
        pattern, cell_of = self.classification.pattern, self.classification.cell_of
        size = max(1, _BATCH_NUMBERS // (cell_of.shape[1] ** 2 * (1 + len(self.scale))))
        order = np.argsort(pattern, kind="stable")
        firsts = np.arange(0, len(cell_of), size)
        for first, rows in zip(
            firsts, np.split(order, np.searchsorted(pattern[order], firsts[1:])), strict=True
        ):
            cells = cell_of[first : first + size]
            yield slice(cells[cells >= 0].min(), cells.max() + 1), rows

    def _cell_sums(self, cells: slice, terms: Callable[[Array, Array], Array]) -> Array:
        """Sum ``terms(at, cell)`` (m, R, q) over the rows in each of some cells."""
        members = self._members[cells].tocoo()
        shape = members.shape[0], len(self.classification.sizes), len(self.scale)
        out = np.zeros((shape[0], shape[1] * shape[2]))
        for some in row_blocks(members.nnz, out.shape[1]):
            cell, weights = members.row[some], members.data[some]
            adder = sparse.csr_matrix((weights, (cell - cell[0], np.arange(len(cell)))))
            values = terms(members.col[some], cell + cells.start)
            out[cell[0] : cell[-1] + 1] += adder @ values.reshape(len(cell), out.shape[1])
        return out.reshape(shape)


class WeightedEquations(Equations):
    """Equations under the weights of Bolck, Croon and Hagenaars."""

    def class_weights(self, at: Array, cells: Array) -> Array:
        return self.classification.bch[cells]

    def _sums(self, cells: slice) -> Array:
        return self._cell_sums(cells, lambda at, _: self.summands(at))

    @cached_property
    def _regressions(self) -> Array:
        """Each form's regression of the summands on the cells' means, (F, R, R, q)."""
        table, n = self.classification, len(self.classification.sizes)
        moments = np.zeros((len(table.grams), n, n, len(self.scale)))
        for cells, _ in self.batches():
            sums = self._sums(cells)
            for f, moment in enumerate(moments):
                own = table.form[cells] == f
                moment += np.tensordot(table.means[cells][own], sums[own], (0, 0))
        return np.einsum("fts,fsrq->ftrq", np.linalg.inv(table.grams), moments)

    def by_joint(self, cells: slice) -> Array:
        """Differentiate through a cell's own means, and its form's Gram matrix and sizes."""
        table, sums = self.classification, self._sums(cells)
        out = np.empty(sums.shape)
        for f, (gram, fit) in enumerate(zip(table.grams, self._regressions, strict=True)):
            own = table.form[cells] == f
            means, bch, mass = (x[cells][own] for x in (table.means, table.bch, table.joint))
            residuals = sums[own] / mass.sum(axis=1)[:, None, None] - np.tensordot(means, fit, 1)
            through_means = (np.linalg.inv(gram) * gram.sum(axis=0) - bch[:, None]) @ residuals
            out[own] = through_means - np.tensordot(bch, fit, (1, 1)) + np.einsum("ttq->tq", fit)
        return out


@dataclass(frozen=True)
class LikelihoodEquations(Equations):
    """The score of a likelihood in which the cell is the one indicator, as Vermunt's is."""

    nu: Array  # (m, R)

    def class_weights(self, at: Array, cells: Array) -> Array:
        """Return the posterior, given the covariates and the cell."""
        table = self.classification
        joint = self.nu[at] * table.means[cells] * (table.sizes.sum() / table.sizes)
        return joint / np.maximum(joint.sum(axis=-1, keepdims=True), 1e-300)

    def _by_log_likelihood(self, cells: slice) -> Array:
        def terms(at: Array, cell: Array) -> Array:
            posterior, summands = self.class_weights(at, cell), self.summands(at)
            return posterior[..., None] * (summands - posterior[:, None] @ summands)

        return self._cell_sums(cells, terms)

    @cached_property
    def _by_log_sizes(self) -> Array:
        return -np.sum([self._by_log_likelihood(x).sum(axis=0) for x, _ in self.batches()], axis=0)

    def by_joint(self, cells: slice) -> Array:
        """Differentiate through a cell's likelihood: its summed posteriors over the sizes."""
        table = self.classification
        own = self._by_log_likelihood(cells) / np.maximum(table.joint[cells], 1e-200)[..., None]
        return own + self._by_log_sizes / table.sizes[:, None]
