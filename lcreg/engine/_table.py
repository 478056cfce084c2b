"""The data as the engine reads them: distinct rows, weights and a whitened design."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ._features import Features, LeanCoding, row_blocks
from ._layout import Array, Items, Layout

_PRODUCT_CELLS = 1 << 21


def distinct(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Group equal rows. Return one row number for each group, and each row's group.

    The order of the groups depends on their values alone, so shuffled rows, and
    frequency weights in place of repeated rows, give the same table.
    """
    columns = list(columns)
    key = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        bits = (column + 0.0).view(np.uint64) if column.dtype == float else column
        key ^= bits.astype(np.uint64)
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    order = np.argsort(key)
    key = key[order]
    new = np.ones(len(key), dtype=bool)
    new[1:] = key[1:] != key[:-1]
    ties = np.flatnonzero(~new)
    this, previous = order[ties], order[ties - 1]
    for column in columns:  # equal hashes are not yet equal rows
        new[ties[column[this] != column[previous]]] = True
    group = np.empty(len(key), dtype=np.intp)
    group[order] = np.cumsum(new) - 1
    return order[new], group


def _span(column: Array, weights: Array) -> float:
    """Return a dummy's step or, as Gelman (2008) scales the others, two standard deviations."""
    low, high = column.min(), column.max()
    if ((column == low) | (column == high)).all():
        return high - low
    gaps = column - np.average(column, weights=weights)
    return 2 * np.sqrt(np.average(gaps**2, weights=weights))


class Covariates:
    """Distinct rows of the design, whitened so that ``x @ diag(weights) @ x.T = n I``.

    Attributes: `x` (P, G); `weights` (G,); `basis` (P, P), with ``x = basis.T @ exog.T``;
    `intercept` (P,), the coefficients that come nearest to a constant score of one;
    `spans` (P,), a typical change of each of the user's columns.
    """

    def __init__(
        self, x: Array, weights: Array, basis: Array, intercept: Array, spans: Array
    ) -> None:
        self.x = x
        self.weights = weights
        self.basis = basis
        self.intercept = intercept
        self.spans = spans
        self.has_constant = bool(self.intercept @ self.intercept > 0.999)
        self._cache: dict[Any, Any] = {}

    @classmethod
    def whiten(cls, exog: Array, weights: Array) -> Covariates:
        """Build from distinct rows (G, P) of full rank."""
        root = np.linalg.qr(exog * np.sqrt(weights / weights.sum())[:, None], mode="r")
        basis = np.linalg.inv(root * np.sign(np.diag(root))[:, None])
        x = basis.T @ exog.T
        spans = np.array([_span(column, weights) for column in exog.T])
        return cls(x, weights, basis, x @ weights / weights.sum(), spans)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.x, self.weights, self.basis, self.intercept, self.spans)

    def take(self, rows: Array, weights: Array) -> Covariates:
        """Return some rows with other weights, on the same basis."""
        x = self.x.take(rows, axis=1)
        return Covariates(x, weights, self.basis, self.intercept, self.spans)

    def features(self, dtype: Any) -> Features:
        """Return `x` in the form that the fast E step reads."""
        if dtype not in self._cache:
            x = self.x
            self._cache[dtype] = Features(
                lambda rows: x[:, rows], self.weights, x @ self.weights, dtype
            )
        return self._cache[dtype]

    def rounded(self, dtype: Any) -> tuple[Array, Array]:
        """Return `x`, and its weighted transpose (G, P), in that precision."""
        if ("rounded", dtype) not in self._cache:
            x = self.x.astype(dtype, copy=False)
            self._cache["rounded", dtype] = x, (x * self.weights.astype(dtype, copy=False)).T
        return self._cache["rounded", dtype]

    def gram(self, factors: Array) -> Array:
        """Sum ``weight * factor * x x'`` over the rows: (..., G) to (..., P, P)."""
        (p, g), dtype = self.x.shape, factors.dtype.type
        flat, (x, weighted) = factors.reshape(-1, g), self.rounded(dtype)
        if g * p * p <= _PRODUCT_CELLS:  # with the rows' x x' at hand, it is one product
            if ("products", dtype) not in self._cache:
                self._cache["products", dtype] = (x[:, None] * weighted.T).reshape(-1, g).T
            out = np.dot(flat, self._cache["products", dtype]).astype(float, copy=False)
        else:
            out = np.zeros((len(flat) * p, p))
            for rows in row_blocks(g, p * len(flat)):
                out += (flat[:, None, rows] * x[:, rows]).reshape(len(out), -1) @ weighted[rows]
        return out.reshape(*factors.shape[:-1], p, p)


class Table:
    """Weighted rows of answers and covariates.

    Attributes: `codes` (J, n), with -1 for a missing answer; `weights` (n,); `group`
    (n,), each row's column in `covariates.x`.
    """

    def __init__(
        self, items: Items, codes: Array, weights: Array, group: Array, covariates: Covariates
    ) -> None:
        self.items = items
        self.codes = codes
        self.weights = weights
        self.group = group
        self.covariates = covariates
        self.n_rows = len(weights)
        self.n_columns = len(covariates.x)
        self.total = float(weights.sum())
        self._cache: dict[Any, Any] = {}

    @classmethod
    def build(cls, items: Items, codes: Array, exog: Array, weights: Array) -> Table:
        """Build from codes (J, n) and a full-rank design (n, P)."""
        first, group = distinct(exog.T)
        covariates = Covariates.whiten(exog[first], np.bincount(group, weights))
        return cls(items, codes, weights, group, covariates)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.items, self.codes, self.weights, self.group, self.covariates)

    def collapsed(self) -> Table:
        """Merge equal rows, adding their weights."""
        first, row = distinct([self.group, *self.codes])
        order = np.argsort(self.group[first], kind="stable")  # passes then read x in sequence
        first, weights = first[order], np.bincount(row, self.weights)[order]
        codes = self.codes.take(first, axis=1)
        return Table(self.items, codes, weights, self.group[first], self.covariates)

    def reweighted(self, weights: Array) -> Table:
        """Keep the rows of positive weight. Points carry over: the basis is the same."""
        rows = np.flatnonzero(weights > 0)
        used, group = np.unique(self.group[rows], return_inverse=True)
        covariates = self.covariates.take(used, np.bincount(group, weights[rows]))
        return Table(self.items, self.codes.take(rows, axis=1), weights[rows], group, covariates)

    def ungrouped(self) -> Covariates:
        """Return the covariates with a column for each row."""
        return self.covariates.take(self.group, self.weights)

    @property
    def task_kind(self) -> str:
        """Whether fitting this table is a "heavy" or a "light" task for `spread`."""
        return "heavy" if self.n_rows > 10_000 else "light"

    def layout(self, n_classes: int) -> Layout:
        """Return the layout of a model of this table."""
        return Layout(self.items, self.n_columns, n_classes)

    def to_point(self, coefs: Array, probs: Array) -> Array:
        """Point from coefficients (R, P) on the user's design and probabilities (R, C)."""
        whitened = np.linalg.solve(self.covariates.basis, (coefs - coefs[0]).T).T
        return np.hstack([whitened, probs])

    def from_point(self, point: Array) -> tuple[Array, Array]:
        """Invert `to_point`."""
        return point[:, : self.n_columns] @ self.covariates.basis.T, point[:, self.n_columns :]

    @cached_property
    def counts(self) -> Array:
        """Weighted count of each category, (C,)."""
        return np.concatenate(
            [
                np.bincount(codes.astype(np.intp) + 1, self.weights, size + 1)[1:]
                for codes, size in zip(self.codes, self.items.sizes, strict=True)
            ]
        )

    def features(self, rows: slice) -> Array:
        """Return the whitened design above the one-hot answers, (P + C, rows)."""
        x = self.covariates.x.take(self.group[rows], axis=1)
        return np.concatenate([x, self.items.one_hot(self.codes[:, rows])])

    def feature_blocks(self) -> Iterable[tuple[slice, Array]]:
        """Walk over `features` in blocks. A table that makes only one keeps it."""
        slices = row_blocks(self.n_rows, self.n_columns + self.items.width)
        if len(slices) > 1:
            return ((rows, self.features(rows)) for rows in slices)
        if "features" not in self._cache:
            self._cache["features"] = [(slices[0], self.features(slices[0]))]
        return self._cache["features"]

    @cached_property
    def coding(self) -> LeanCoding:
        """The coding of the features that the fast E step reads."""
        return LeanCoding(self.items, self.n_columns, self.counts, self.codes.min(axis=1) >= 0)

    def lean(self, coding: LeanCoding, dtype: Any) -> Features:
        """Return the features in a lean coding."""
        if (coding, dtype) not in self._cache:
            x, weights = self.covariates.x, self.covariates.weights
            totals = np.r_[x @ weights, self.counts[coding.kept], self.total]
            make = partial(coding.block, self.codes, self.group, x, dtype)
            self._cache[coding, dtype] = Features(make, self.weights, totals, dtype)
        return self._cache[coding, dtype]

    def shares_of_stack(self) -> list[tuple[Table, slice]]:
        """Say which runs of a stack read which table."""
        return [(self, slice(None))]

    def for_runs(self, runs: Array) -> Table:
        """Return the table for some of a stack's runs."""
        return self


class Bundle(Table):
    """Tables that differ only in their answers, so that one stack can fit them all.

    Run s reads ``members[owner[s]]``, with `owner` sorted. Small tables cost mostly the
    loop's overhead, which they then share. Only the accelerated loop reads a bundle.
    """

    def __init__(self, like: Table, members: list[Table], owner: Array) -> None:
        vars(self).update(vars(like), coding=like.coding, counts=like.counts)
        self._members, self._owner = members, owner
        edges = [0, *(np.flatnonzero(np.diff(owner)) + 1), len(owner)]
        self._shares = [(members[owner[a]], slice(a, b)) for a, b in pairwise(edges)]

    def shares_of_stack(self) -> list[tuple[Table, slice]]:
        """Say which runs of a stack read which table."""
        return self._shares

    def for_runs(self, runs: Array) -> Table:
        """Return the table for some of a stack's runs."""
        return Bundle(self, self._members, self._owner[runs])
