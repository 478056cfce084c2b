"""Estimating the log-linear family: a guarded Newton step within its restrictions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common._arrays import Array, safe_log
from .._family import FLOOR, Directions, Name
from ..tied._ties import Layout, Parameter
from ._rows import OnRows
from ._table import Table

_POOLED_STEPS = 8  # enough for a start, and too few to reach the boundary
_RARE, _FEW = 1e-4, 1e-2  # a cell with less probability and a smaller expected count has vanished


def parameter_name(
    parameter: Parameter, indicators: list[Any], labels: list[list[Any]], covariates: list[str]
) -> Name:
    """Name it like ``class2.item[level]:covariate``. A score has no level."""
    term, owner, levels = parameter
    parts = [
        f"{indicators[j]}" + ("" if level is None else f"[{labels[j][level]}]")
        for j, level in zip(term.items, levels, strict=True)
    ]
    text = ":".join(parts + [covariates[term.column]] * bool(term.column))
    return Name(term.prefix(owner) + text, term.kind, owner, indicators[term.items[0]])


@dataclass(frozen=True, kw_only=True)
class LogLinear(OnRows):
    """`smoothing` adds so many answers to each block, in proportion to its items' margins."""

    @classmethod
    def of(
        cls, categories: dict[Any, list[Any]], layout: Layout, y: Array, z: Array, **others: Any
    ) -> LogLinear:
        return cls(
            indicators=list(categories),
            labels=list(categories.values()),
            y=y,
            z=z,
            layout=layout,
            tables=cls.tabulated(layout, y, z),
            **others,
        )

    # The counts

    @cached_property
    def _prior_shares(self) -> list[Array]:
        """Each table's cells under independence, (cells, B, U)."""
        margins, out = self.items.one_hot(self.y) @ self.weights, []
        for table in self.tables:
            logs = safe_log(self.items.normalize(margins))[self._categories(table)]
            out.append(np.exp(logs @ table.block.margins).T[..., None] * self._shares(table, 1))
        return out

    def _pseudo_counts(self, t: int, pi: Array) -> Array:
        return (
            np.tile(self._prior_shares[t], (1, pi[..., 0].size, 1)) * self.smoothing / pi.shape[-2]
        )

    def log_prior(self, pi: Array) -> Array:
        """Return the log-likelihood of the pseudo-counts."""
        out = np.zeros(pi.shape[:-2])
        for t, table in enumerate(self.tables if self.smoothing else ()):
            terms = self._pseudo_counts(t, pi) * table.log_probs(pi)[: table.n_cells]
            out += terms.sum(axis=(0, 2)).reshape(*out.shape, -1).sum(axis=-1)
        return out

    def _counts(self, t: int, pi: Array, statistics: Array) -> Array:
        counts = self.tables[t].counts(statistics[..., self._places[t]])
        if self.smoothing:
            counts[: self.tables[t].n_cells] += self._pseudo_counts(t, pi)
        return counts

    def _filled(self, pi: Array, statistics: Array) -> Iterator[tuple[Table, Array, Array]]:
        """Walk over the tables, with their cells' probabilities and counts."""
        for t, table in enumerate(self.tables):
            probs = table.free_probs(pi)
            yield table, probs, table.filled(pi, probs, self._counts(t, pi, statistics))

    def joint_tables(
        self, pi: Array, statistics: Array
    ) -> Iterator[tuple[list[Any], Array, Array]]:
        for table, probs, counts in replace(self, smoothing=0)._filled(pi, statistics):
            both = np.array([counts, probs * counts.sum(axis=0)])
            both = both.reshape(2, table.n_cells, len(pi), len(table.items), -1).sum(axis=(2, 4))
            for b, items in enumerate(table.items if table.items.shape[1] > 1 else ()):
                observed, expected = (
                    table.block.margins * both[:, None, :, b]
                ) @ table.block.margins.T
                yield [self.indicators[j] for j in items], observed, expected

    # The M step

    def _quadratic(
        self, pi: Array, statistics: Array, second: bool = True
    ) -> tuple[Array, list[Array]]:
        gradient, informations = np.empty(pi.shape), []
        for table, probs, counts in self._filled(pi, statistics):
            sizes = counts.sum(axis=0)
            sums = table.sums(counts - probs * sizes)
            gradient[..., table.columns] = sums.reshape(*pi.shape[:-1], *table.columns.shape)
            informations += [table.information(probs, sizes)] if second else []
        return gradient, informations

    def m_step(self, statistics: Array, floor: float = 0, pi: Array | None = None) -> Array:
        """Take Newton's step, shortened by the most that it moves any log-odds."""
        assert pi is not None
        step = self._newton(*self._quadratic(pi, statistics), floor)
        moves = [np.ptp(table.logits(step), axis=0).max(axis=1) for table in self.tables]
        return pi + self._shortened(step, moves)

    # The derivatives

    def gradient(self, pi: Array, statistics: Array) -> tuple[Array, Array, Array]:
        """Keep the allowed part. One scale for all entries keeps it so in standard units."""
        gradient = self._quadratic(pi[None], statistics[None], second=False)[0][0]
        total = np.full(pi.shape, self._total)
        return self._projected(gradient, False), total, total

    def information(self, pi: Array, statistics: Array, index: Any) -> Array:
        informations = [
            table.information(probs, counts.sum(axis=0))
            - table.lost_information(pi, probs, self._counts(t, pi, statistics))
            for t, (table, probs, counts) in enumerate(self._filled(pi, statistics))
        ]
        return self._placed(informations, len(pi), index)

    def prior_information(self, pi: Array, index: Any) -> Array:
        informations = [
            table.information(
                np.tile(own / own.sum(axis=0), (1, len(pi), 1)), self._pseudo_counts(t, pi).sum(0)
            )
            for t, (table, own) in enumerate(zip(self.tables, self._prior_shares, strict=True))
        ]
        return self._placed(informations, len(pi), index)

    # The boundary

    def vanished(self, pi: Array, statistics: Array) -> Iterator[Directions]:
        """Find the directions that move no cell but those with next to no answers expected."""
        of_alive, actual = [], self._quadratic(pi[None], statistics[None])[1]
        for table, probs, counts in self._filled(pi, statistics):
            sizes = counts.sum(axis=0)
            alive = (probs > _RARE) | (probs * sizes > _FEW)
            of_alive.append(
                table.information(alive / alive.sum(axis=0), (sizes > _RARE) / len(sizes.T))
            )
        for tie in self.layout.ties(len(pi)):
            values, vectors = np.linalg.eigh(self._within(tie, of_alive)[0])
            informed = np.einsum("bji,bjk,bki->bi", vectors, self._within(tie, actual)[0], vectors)
            for b, gone in enumerate((values < 1e-11) & (informed < 10 * _FEW)):
                if gone.any():
                    yield tie.columns[b], np.moveaxis(tie.basis @ vectors[b][:, gone], 2, 0)

    def is_stuck(self, pi: Array, statistics: Array) -> bool:
        return any(
            ((probs < 1e-5) & (counts > (1 + 1e-6) * probs * counts.sum(axis=0))).any()
            for _, probs, counts in self._filled(pi, statistics)
        )

    # Moves

    def jittered(self, pi: Array, noise: Array) -> Array:
        return pi + noise * self.layout.spread

    def random_start(self, noise: Array) -> Array:
        return self.jittered(self.pooled, noise)

    def generic(self, noise: Array) -> Array:
        return self.normalize(noise * self.layout.spread / 2)

    @cached_property
    def pooled(self) -> Array:
        wide = self.sparse_features
        totals = np.r_[self.totals, [] if wide is None else wide.T @ self.weights]
        pi = self.normalize(np.zeros((1, 1, self.width)))
        for _ in range(_POOLED_STEPS):
            pi = self.m_step(totals[None, None], 1e-3, pi)
        return pi[0, 0]

    def softened(self, pi: Array, amount: float) -> Array:
        """Near the boundary, mix the probabilities, and fit their logs by least squares."""
        probs = [table.free_probs(pi) for table in self.tables]
        if min(own.min() for own in probs) > _RARE:
            return self.normalize(super().softened(pi, amount))
        pi, informations = self.normalize(pi), []
        gradient, pooled = np.empty(pi.shape), np.tile(self.pooled, (len(pi), 1))
        for table in self.tables:
            mixed = (1 - amount) * table.free_probs(pi) + amount * table.free_probs(pooled)
            sizes = np.repeat(self._shares(table, len(pi)), len(table.items), 0) * self._total
            gaps = mixed * (safe_log(mixed) - table.logits(pi))
            sums = table.sums(sizes * (gaps - mixed * gaps.sum(axis=0)))
            gradient[:, table.columns] = sums.reshape(len(pi), *table.columns.shape)
            informations.append(table.information(mixed, sizes))
        return pi + self._newton(gradient[None], informations, 1e-9)[0]

    def around(self, row: int, pull: float) -> Array:
        pi, odds = self.pooled.copy(), np.log(1 + 3 * pull / (1 - pull))
        for block, columns in zip(self.layout.blocks, self.layout.columns, strict=True):
            answers = self.y[block.items, row]
            shifts = [
                (np.arange(1, n) == y) - 1.0 * (y == 0)
                for n, y in zip(block.sizes, answers, strict=True)
            ]
            pi[columns[block.is_main]] += odds * np.concatenate(shifts)
        return pi[None]

    def spliced(self, pi: Array, other: Array, rows: Array) -> Array:
        """Fit the log-odds by least squares."""
        out = pi.copy()
        for table in self.tables:
            sizes = [
                np.bincount(table.stratum, self.weights * x, table.z.shape[1]) for x in (1, rows)
            ]
            even = np.full((table.n_cells, 2, table.z.shape[1]), 1 / table.n_cells)
            of_all, of_rows = table.information(even, np.array(sizes))
            share = np.linalg.lstsq(of_all, of_rows, 1e-12)[0]
            out[:, table.columns] += (other - pi)[:, table.columns] @ share.T
        return out

    # The flat vector

    def names(self, n_classes: int) -> list[Name]:
        own = self.indicators, self.labels, self.covariates
        return [parameter_name(x, *own) for x in self.layout.parameters(n_classes)]

    def _with_fixed(self) -> Iterator[tuple[int, Table]]:
        pairs = zip(self.layout.batches, self.tables, strict=True)
        return ((own[0], table) for own, table in pairs if table.fixed is not None)

    def pack(self, pi: Array) -> Array:
        pi = pi.copy()
        for _, table in self._with_fixed():
            logs = safe_log(table.probs(pi, FLOOR)[..., 0])
            pi[:, table.columns[0]] = (logs[1:] - logs[0]).T
        return super().pack(pi)

    def pack_jacobian(self, pi: Array) -> Any:
        matrices = [self.layout.embedding(b, len(pi))[1] for b in range(len(self.layout.blocks))]
        for b, table in self._with_fixed():
            residuals = table.residuals(pi)[..., 0].T
            matrices[b] = matrices[b] @ sparse.block_diag(list(residuals[:, 1:] - residuals[:, :1]))
        return self._by_blocks(matrices, len(pi))

    def unpack(self, flat: Array, n_classes: int) -> Array:
        pi = super().unpack(flat, n_classes)
        for b, columns in enumerate(self.layout.columns):
            if (fixed := self.layout.fixed(b)) is not None:  # its reference is the first free cell
                logits = np.pad(pi[:, columns], ((0, 0), (1, 0)))
                pi[:, columns] -= logits[range(n_classes), np.isnan(fixed).argmax(axis=1), None]
        return self.normalize(pi) if self.names_classes else pi
