"""The log-linear family's density on its rows. `_family` estimates it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ...common._arrays import Array, row_blocks
from .._nominal import Items, Nominal
from ..tied._family import Tied
from ..tied._ties import Layout
from ._table import Table

Self = TypeVar("Self", bound="OnRows")


def _binned(z: Array, weights: Array, depth: int) -> Array:
    """Replace whitened columns (Q, n) by their means in bins, made by halving the widest."""
    centred = z - np.average(z, axis=1, weights=weights)[:, None]
    upper = centred[(centred**2 @ weights).argmax()] > 0
    if not depth or upper.all() or not upper.any():
        return np.repeat(np.average(z, axis=1, weights=weights)[:, None], len(weights), axis=1)
    out = np.empty(z.shape)
    for half in (upper, ~upper):
        out[:, half] = _binned(z[:, half], weights[half], depth - 1)
    return out


@dataclass(frozen=True, kw_only=True)
class OnRows(Tied):
    """`y` is coded as `Nominal`'s.

    The features are each block's one-hot kind and stratum. So `natural` is a table of
    log-probabilities, and the statistics are counts.
    """

    labels: list[list[Any]]
    tables: list[Table]  # one for each of the layout's batches

    @staticmethod
    def tabulated(layout: Layout, y: Array, z: Array) -> list[Table]:
        return [
            Table.of(
                layout.blocks[own[0]],
                np.array([layout.blocks[b].items for b in own]),
                layout.batch_columns(t),
                layout.fixed(own[0]),
                y,
                z,
            )
            for t, own in enumerate(layout.batches)
        ]

    def take(self: Self, rows: Array, weights: Array, drawn: Array | None = None) -> Self:
        y, z = self._taken(rows, drawn), self.z.take(rows, axis=1)
        tables = [table.take(rows, y, z) for table in self.tables]
        return replace(self, y=y, z=z, weights=weights, tables=tables)

    def on(self: Self, rows: Array, y: Array) -> Self:
        z, weights = self.z.take(rows, axis=1), np.ones(len(rows))
        return replace(self, y=y, z=z, weights=weights, tables=self.tabulated(self.layout, y, z))

    def _near(self: Self, rows: Any) -> tuple[Self, Any]:
        """Return a family with these rows and few other strata, and where they are in it."""
        chosen = np.arange(len(self.weights))[rows] if isinstance(rows, slice) else np.asarray(rows)
        if not any(x.is_wide for x in self.tables) or len(chosen) >= len(self.weights):
            return self, rows
        return self.take(chosen, self.weights[chosen]), slice(None)

    @property
    def covariate_keys(self) -> list[Array]:
        return [table.stratum for table in self.tables if table.z.shape[1] > 1]

    @property
    def varying_items(self) -> Array:
        own = [j for block in self.layout.blocks if len(block.covariates) > 1 for j in block.items]
        return np.isin(range(len(self.labels)), own)

    def coarse(self: Self) -> Self:
        """Round the covariates that have many values to a few."""
        z, depths = self.z, {}
        for table in self.tables:
            depth = 1 + math.ceil(math.log2(len(table.z)))
            if table.z.shape[1] > 2 ** (depth + 1):
                depths[tuple(table.block.covariates[1:])] = depth
        for columns, depth in depths.items():
            z = z.copy()
            z[list(columns)] = _binned(z[list(columns)], self.weights, depth)
        return replace(self, z=z, tables=self.tabulated(self.layout, self.y, z)) if depths else self

    # The features

    @cached_property
    def _order(self) -> list[int]:
        """The tables in the order of their features."""
        return sorted(range(len(self.tables)), key=lambda t: self.tables[t].is_wide)

    @cached_property
    def _places(self) -> dict[int, slice]:
        edges = np.cumsum(
            [0, *(self.tables[t].width * len(self.tables[t].items) for t in self._order)]
        )
        return {t: slice(edges[i], edges[i + 1]) for i, t in enumerate(self._order)}

    @cached_property
    def _codes(self) -> list[Array]:
        return [table.codes(self.y) for table in self.tables]

    @cached_property
    def _dense(self) -> Nominal:
        """The narrow blocks, each as one item with a category for each feature."""
        own = [pair for pair in zip(self.tables, self._codes, strict=True) if not pair[0].is_wide]
        y = np.vstack([self.y[:0], *(codes for _, codes in own)], dtype=np.int16)
        items = Items([table.width for table, codes in own for _ in codes])
        return Nominal(indicators=[], labels=[], items=items, y=y, weights=self.weights)

    def features(self, rows: Any, kept: Any = slice(None)) -> Array:
        return self._dense.features(rows, kept)

    @cached_property
    def totals(self) -> Array:
        return self._dense.totals

    def implied(self) -> tuple[Array, Array]:
        return self._dense.implied()

    @cached_property
    def sparse_features(self) -> Any:
        parts = []
        for table, of_blocks in zip(self.tables, self._codes, strict=True):
            for codes in of_blocks if table.is_wide else ():
                (rows,), shape = np.nonzero(codes >= 0), (len(codes), table.width)
                parts.append(sparse.csr_matrix((np.ones(len(rows)), (rows, codes[rows])), shape))
        return sparse.hstack(parts, "csr") if parts else None

    def natural(self, pi: Array) -> Array:
        tables = (self.tables[t] for t in self._order)
        return np.concatenate([x.as_features(x.log_probs(pi), pi) for x in tables], axis=-1)

    def log_density(self, pi: Array, rows: Any) -> Array:
        near, rows = self._near(rows)
        out = np.zeros((len(pi), len(near.weights[rows])))
        for table, codes in zip(near.tables, near._codes, strict=True):
            logs = table.as_features(table.log_probs(pi), pi)
            for b, own in enumerate(codes[:, rows]):
                out += logs.take(b * table.width + own, axis=1) * (own >= 0)
        return out

    def scores(self, pi: Array, index: Any, rows: Any, dtype: type) -> Array:
        near, rows = self._near(rows)
        out: Array = np.empty((len(index[0]), len(near.weights[rows])), dtype)
        for table, codes in zip(near.tables, near._codes, strict=True):
            residuals, block, n_strata = table.residuals(pi), table.block, table.z.shape[1]
            residuals = residuals.reshape(*residuals.shape[:2], len(pi), len(codes), n_strata)
            for b, (columns, own) in enumerate(zip(table.columns, codes[:, rows], strict=True)):
                (mine,) = np.nonzero((columns[0] <= index[1]) & (index[1] <= columns[-1]))
                entry = index[1][mine] - columns[0]
                values = residuals[block.function_of[entry], :, index[0][mine], b]
                values *= table.z[block.covariate_of[entry], None]
                values = values.reshape(len(mine), table.width).astype(dtype, copy=False)
                out[mine] = values.take(own, axis=1) * (own >= 0)
        return out

    # Draws

    def _cell_probs(
        self, pi: Array, classes: Array, rows: Array
    ) -> Iterator[tuple[Table, Array, Array]]:
        """Walk over the blocks, with their items and each row's probabilities (m, cells)."""
        near, at = self._near(rows)
        for table in near.tables:
            probs = table.probs(pi).reshape(table.n_cells, len(pi), len(table.items), -1)
            for b, items in enumerate(table.items):
                yield table, items, probs[:, classes, b, table.stratum[at]].T

    def draw(self, pi: Array, classes: Array, rng: np.random.Generator, rows: Any = None) -> Array:
        y = np.empty((len(self.labels), len(classes)), dtype=np.int16)
        for some in row_blocks(len(classes), max(table.n_cells for table in self.tables)):
            for table, items, probs in self._cell_probs(pi, classes[some], rows[some]):
                edges = probs.cumsum(axis=1)
                cell = (rng.random((len(probs), 1)) * edges[:, -1:] >= edges[:, :-1]).sum(axis=1)
                y[items, some] = table.block.cells[:, cell]
        return y

    def draw_counts(
        self, pi: Array, classes: Array, counts: Array, rng: np.random.Generator, rows: Array
    ) -> tuple[Array, Array, Array]:
        """Split the counts over each block's cells in turn."""
        source, y = np.arange(len(counts)), np.zeros((len(self.y), len(counts)), self.y.dtype)
        for table, items, probs in self._cell_probs(pi, classes, rows):
            split = rng.multinomial(counts, (probs / probs.sum(axis=1, keepdims=True))[source])
            part, cell = np.nonzero(split)
            source, counts, y = source[part], split[part, cell], y[:, part]
            y[items] = table.block.cells[:, cell]
        return source, y, counts

    # The probabilities of the categories

    @cached_property
    def items(self) -> Items:
        return Items(self.layout.sizes)

    @property
    def n_patterns(self) -> int:
        return math.prod(self.layout.sizes)

    @property
    def columns(self) -> list[tuple[int, Any]]:
        return [(j, label) for j, own in enumerate(self.labels) for label in own]

    def _categories(self, table: Table) -> Array:
        """Return where each block's categories stand among all, (B, categories)."""
        return np.array([np.flatnonzero(np.isin(self.items.item_of, x)) for x in table.items])

    def _shares(self, table: Table, n_classes: int, weights: Array | None = None) -> Array:
        """Return each stratum's share of each class, (R, U)."""
        if table.z.shape[1] == 1:
            return np.ones((n_classes, 1))
        of_rows = [self.weights] if weights is None else weights
        sums = np.array([np.bincount(table.stratum, x, table.z.shape[1]) for x in of_rows]) + 1e-300
        return np.broadcast_to(sums / sums.sum(axis=1, keepdims=True), (n_classes, sums.shape[1]))

    def _margins(self, table: Table, pi: Array) -> Array:
        """Return the categories' probabilities, (R, B, categories, U)."""
        probs = table.probs(pi).reshape(table.n_cells, len(pi), len(table.items), -1)
        return np.tensordot(table.block.margins, probs, 1).transpose(1, 2, 0, 3)

    def reported(self, pi: Array, weights: Array | None = None) -> Array:
        out = np.empty((len(pi), self.items.width))
        for table in self.tables:
            shares = self._shares(table, len(pi), weights)
            out[:, self._categories(table)] = np.einsum(
                "rbcu,ru->rbc", self._margins(table, pi), shares
            )
        return out

    def reported_by_row(self, pi: Array, rows: Any) -> Array:
        near, rows = self._near(rows)
        out = np.empty((len(pi), self.items.width, len(near.weights[rows])))
        for table in near.tables:
            out[:, self._categories(table)] = self._margins(table, pi)[..., table.stratum[rows]]
        return out

    def jacobian(self, pi: Array, weights: Array | None = None) -> Any:
        parts, classes = [], np.arange(len(pi))[:, None, None]
        for table in self.tables:
            probs, free, n = table.probs(pi), table.free_probs(pi), len(table.items)
            probs *= np.repeat(self._shares(table, len(pi), weights), n, axis=0) * (free > 0)
            for inside, places in zip(table.block.margins, self._categories(table).T, strict=True):
                own = probs * inside[:, None, None]
                values = table.sums(own - free * own.sum(axis=0)).reshape(len(pi), n, -1)
                row, column = classes * self.items.width + places[:, None], classes * self.width
                parts.append(np.broadcast_arrays(values, row, column + table.columns))
        values, row, column = (np.concatenate(x, axis=None) for x in zip(*parts, strict=True))
        return sparse.csr_array((values, (row, column)), (len(pi) * self.items.width, pi.size))

    def profile(self, pi: Array) -> Array:
        """Return the cells' probabilities in a few strata."""
        parts = []
        for table in self.tables:
            z = table.z[:, :: math.ceil(table.z.shape[1] / 8)]
            probs = replace(table, z=z).probs(pi) / np.sqrt(z.shape[1])
            parts.append(table.as_features(probs, pi))
        return np.concatenate(parts, axis=-1)
