"""Analytic derivatives of the log-likelihood.

They are taken in a point's coefficients and log-odds, at the `cells` that
`Layout.cells` lists. With z_r = [x, y - p_r] (zero for an unanswered item) and posterior
t, a row's score is t_r z_r less prior_r x, and by Louis's identity the information is
the complete data's less the posterior covariance of e_r kron z_r.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._estep import class_priors, expect_exactly, row_terms
from ._features import row_blocks
from ._layout import Array
from ._membership import curvature
from ._parallel import checkpoint, spread
from ._prior import FLAT_PRIOR, Prior
from ._table import Table


@dataclass(frozen=True)
class Slope:
    """The objective and its gradient at a point. Arrays are shaped like the point."""

    llf: float
    value: float  # llf plus the log of the prior
    gradient: Array
    scale: Array  # the size of each cell's complete-data information
    answered: Array  # (R, C): expected answers to each category's item, with the prior's
    prior: Prior

    @property
    def standardized(self) -> Array:
        """The gradient in units of complete-data standard errors."""
        return self.gradient / np.sqrt(self.scale)


def slope_at(table: Table, point: Array, prior: Prior = FLAT_PRIOR) -> Slope:
    """Evaluate the objective and its gradient."""
    expected = expect_exactly(table, point[None])
    probs = point[:, table.n_columns :]
    counts = expected.counts[0] + prior.pseudo_counts(table, len(point))
    answered = table.items.totals(counts)
    coefs = expected.slope[0] + prior.pull(table.covariates, point[:, : table.n_columns])
    llf = float(expected.llf[0])
    return Slope(
        llf=llf,
        value=llf + (float(prior.log_density(table, point)) if prior else 0),
        gradient=np.hstack([coefs, counts - answered * probs]),
        scale=np.hstack([np.full(coefs.shape, table.total), np.maximum(answered * probs, 1e-30)]),
        answered=answered,
        prior=prior,
    )


@dataclass(frozen=True)
class Block:
    """Terms of some rows' derivatives."""

    rows: Any  # a slice, or positions
    residuals: Array  # (k, rows): z at each cell
    posterior: Array  # (R, rows)
    log_prior: Array  # (R, rows)
    owner: Array  # (k,): each cell's class
    is_coef: Array  # (k,)

    def scores(self) -> Array:
        """Return the rows' unweighted scores, (k, rows)."""
        factor = self.posterior[self.owner]
        factor[self.is_coef] -= np.exp(self.log_prior)[self.owner[self.is_coef]]
        factor *= self.residuals
        return factor


def blocks(
    table: Table, point: Array, cells: Array, slices: list[Any] | None = None, dtype: type = float
) -> Iterator[Block]:
    """Walk over the table's rows."""
    p = table.n_columns
    owner, column = np.divmod(cells, point.shape[1])
    is_coef = column < p
    centre: Array = np.where(is_coef, 0, point.flat[cells])[:, None].astype(dtype)
    item = table.items.item_of[np.maximum(column - p, 0)]
    for rows in slices or row_blocks(table.n_rows, 4 * len(cells)):
        checkpoint()
        features, answered = table.features(rows), table.codes[:, rows] >= 0
        _, posterior, log_prior = row_terms(features, point, p)
        residuals: Array = features.astype(dtype, copy=False)[column]
        residuals -= centre if answered.all() else centre * answered[item]
        yield Block(rows, residuals, posterior, log_prior, owner, is_coef)


def _missing_information(
    table: Table, point: Array, cells: Array, slices: list[slice], dtype: type
) -> Array:
    """Sum the posterior covariance of the complete-data score, for sorted `cells`."""
    out = np.zeros((len(cells), len(cells)))
    edges = np.searchsorted(cells, point.shape[1] * np.arange(len(point) + 1))
    # Negligible posteriors are zeroed, or their products would be slow denormals.
    least = 1e-9 if dtype is np.float32 else 1e-60
    for block in blocks(table, point, cells, slices, dtype):
        root = np.sqrt(np.where(block.posterior > least, block.posterior, 0), dtype=dtype)
        weighted = root * np.sqrt(table.weights[block.rows], dtype=dtype)
        z = block.residuals
        for r, own in enumerate(map(slice, edges[:-1], edges[1:])):
            z[own] *= weighted[r]
            out[own, own] += np.dot(z[own], z[own].T)
            z[own] *= root[r]
        out -= np.dot(z, z.T)
    return out


def _complete_information(table: Table, point: Array, cells: Array, slope: Slope) -> Array:
    p, items = table.n_columns, table.items
    owner, column = np.divmod(cells, point.shape[1])
    out = np.zeros((len(cells), len(cells)))
    n = int((column < p).sum())
    if n:
        free = np.unique(owner[:n])
        prior = class_priors(table.covariates, point[None, :, :p])
        out[:n, :n] = curvature(table.covariates, prior[free])[0]
        out[:n, :n] += slope.prior.information(table.covariates, len(point), free)
    probs, answered = point.flat[cells[n:]], slope.answered[owner[n:], column[n:] - p]
    family = owner[n:] * len(items.sizes) + items.item_of[column[n:] - p]
    i, j = np.nonzero(family[:, None] == family)
    out[n + i, n + j] = answered[i] * probs[i] * ((i == j) - probs[j])
    return out


def information(
    table: Table, point: Array, cells: Array, slope: Slope, dtype: type = float
) -> Array:
    """Return minus the Hessian of the objective that `slope` was taken of."""
    out = _complete_information(table, point, cells, slope)
    if len(point) == 1 or not len(cells):
        return out
    order = np.argsort(cells)
    slices = row_blocks(table.n_rows, min(4 * len(cells), 4096))
    work = table.n_rows * len(cells) ** 2
    parts = min(len(slices), 1 if work < 3e8 else 2 if work < 2e10 or len(cells) > 2000 else 8)
    tasks = [(table, point, cells[order], slices[i::parts], dtype) for i in range(parts)]
    for part in spread(_missing_information, tasks, "local"):
        out[np.ix_(order, order)] -= part
    return out
