"""The covariance of the estimates, and the delta method over it.

Every reported quantity is differentiated with respect to *all* coefficients and all
log-probabilities, shaped like a point. That form does not depend on a reference class or
category. A quantity that leans on a parameter at the boundary, or on a direction in which
the likelihood is flat, gets NaN; all others keep their valid errors.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..data._weights import Clusters, Weights
from ..engine._derivatives import Slope, blocks, information, slope_at
from ..engine._features import row_blocks
from ..engine._layout import Array, Layout
from ..engine._loop import Run
from ..engine._parallel import one_blas_thread
from ..engine._polish import polish
from ..engine._prior import Prior
from ..engine._rules import Method
from ..engine._starts import softened
from ..engine._table import Table
from ._rank import blind_directions

EMPTY_CLASS = 0.05  # expected members
_SAME_PROFILE = 2e-3
_FLAT = 1e-8
_PRIOR_MATTERS = 0.01  # its share of the information; for an SD of 2.5, a cell under 10 rows
_DENSE = 200_000


@dataclass(frozen=True)
class Covariance:
    """Covariance over `cells` of a point, whose coefficients are on the whitened design."""

    cells: Array  # (k,)
    matrix: Array  # (k, k), finite: a generalized inverse where the information is singular
    root: Array  # (k,): square root of each cell's scale of information
    void: Array  # (k,): cells without a standard error
    null: Array  # (k, m): orthonormal flat directions, in units of 1 / root
    tolerance: float  # the least eigenvalue that was not taken for zero
    basis: Array  # (P, P): as in `Covariates`
    width: int  # P + C

    def reordered(self, order: Array) -> Covariance:
        """Return the covariance after the classes are put in another order."""
        owner, column = np.divmod(self.cells, self.width)
        return replace(self, cells=np.argsort(order)[owner] * self.width + column)

    def _on_cells(self, jacobian: Any) -> Any:
        """Carry a Jacobian to the cells, as a dense array while that is small."""
        p = len(self.basis)
        if jacobian.shape[0] * jacobian.shape[1] <= _DENSE:
            full = jacobian.toarray().reshape(
                jacobian.shape[0], jacobian.shape[1] // self.width, self.width
            )
            full[..., :p] = full[..., :p] @ self.basis
            return full.reshape(jacobian.shape)[:, self.cells]
        one_class = sparse.block_diag([self.basis, sparse.identity(self.width - p)])
        every = sparse.block_diag([one_class] * (jacobian.shape[1] // self.width), "csc")
        return sparse.csr_array(jacobian @ every[:, self.cells])

    def _unusable(self, gradient: Any, cells: Any = slice(None)) -> Array:
        """Mark rows of a gradient on some cells that touch a void cell or a flat direction."""
        squares, root = gradient**2, self.root[cells]
        flat = gradient @ (self.null[cells] / root[:, None])
        leaning = squares @ (self.void[cells] / root**2) + (flat**2).sum(axis=1)
        total = squares @ root**-2
        return (leaning > self.tolerance / 100 * total) | (total == 0)

    def of(self, jacobian: Any) -> Array:
        """Return the covariance of quantities with a sparse Jacobian (m, R (P + C))."""
        gradient = self._on_cells(jacobian)
        out = gradient @ (gradient @ self.matrix).T
        unusable = self._unusable(gradient)
        out[unusable] = out[:, unusable] = np.nan
        return out

    def orthonormal(self, jacobian: Any, gap: Array) -> tuple[Array, Array]:
        """Restate constraints as independent ones. Return their gaps and their covariance.

        On the user's design they can be nearly collinear, as for powers of a calendar year,
        and their own covariance then loses real constraints to rounding.
        """
        gradient = self._on_cells(jacobian)
        gradient = (gradient.toarray() if sparse.issparse(gradient) else gradient) / self.root
        length = np.maximum(np.linalg.norm(gradient, axis=1), 1e-300)
        left, values, right = np.linalg.svd(gradient / length[:, None], full_matrices=False)
        kept = values > 1e-13
        rotated = left[:, kept].T @ (gap / length)
        if not kept.any() or np.abs(left[:, kept] @ rotated - gap / length).max() > 1e-6 * (
            1 + np.abs(rotated).max()
        ):
            raise ValueError("The constraints are empty, or contradict one another.")
        right = right[kept] * self.root
        covariance = right @ self.matrix @ right.T
        return rotated / values[kept], covariance * (np.nan if self._unusable(right).any() else 1)

    @one_blas_thread()
    def errors(self, jacobian: Any) -> Array:
        """Return just their standard errors, (m,)."""
        gradient = self._on_cells(jacobian)
        variance = np.zeros(gradient.shape[0])
        for rows in row_blocks(len(variance), len(self.cells)) if len(self.cells) else []:
            part = gradient[rows]
            variance[rows] = np.ravel((part * (part @ self.matrix)).sum(axis=1))
        return np.where(self._unusable(gradient), np.nan, np.sqrt(np.abs(variance)))

    def coef_errors(self, gradient: Array) -> Array:
        """Return the errors (...) of functions of the coefficients with gradient (..., R, P)."""
        owner, column = np.divmod(self.cells, self.width)
        cells = np.flatnonzero(column < len(self.basis))
        if not len(cells):
            return np.full(gradient.shape[:-2], np.nan)
        flat = (gradient @ self.basis)[..., owner[cells], column[cells]].reshape(-1, len(cells))
        errors = np.sqrt(np.abs(((flat @ self.matrix[np.ix_(cells, cells)]) * flat).sum(axis=1)))
        return np.where(self._unusable(flat, cells), np.nan, errors).reshape(gradient.shape[:-2])


def params_jacobian(layout: Layout) -> Any:
    """Differentiate the flat vector: each entry is one cell less its reference's."""
    cells = layout.cells()
    p, width = layout.n_columns, layout.shape[1]
    column = cells % width
    level = layout.items.level_of[np.maximum(column - p, 0)]
    columns = np.stack([np.where(column < p, column, cells - level), cells], axis=1).ravel()
    entries = np.tile([-1.0, 1.0], len(cells)), columns, 2 * np.arange(len(cells) + 1)
    return sparse.csr_array(entries, shape=(len(cells), np.prod(layout.shape)))


def probs_jacobian(layout: Layout, probs: Array) -> Any:
    """Differentiate the item probabilities (R, C), raveled."""
    items = layout.items
    counts = items.sizes[items.item_of]
    row, starts = np.repeat(np.arange(items.width), counts), np.cumsum(counts) - counts
    column = np.arange(len(row)) - starts[row] + items.first[items.item_of[row]]
    values = -probs[:, row] * probs[:, column] * (row != column)
    # Summing the other entries keeps p (1 - p) precise when p is nearly one.
    values[:, row == column] = -np.add.reduceat(values, starts, axis=1)
    r = np.arange(len(probs))[:, None]
    places = (
        (r * items.width + row).ravel(),
        (r * layout.shape[1] + layout.n_columns + column).ravel(),
    )
    return sparse.csr_array((values.ravel(), places), shape=(probs.size, np.prod(layout.shape)))


def on_boundary(table: Table, point: Array, slope: Slope) -> Array:
    """Mark the probabilities (R, C) that are at zero, or tiny and still falling."""
    p = table.n_columns
    count = slope.scale[:, p:]
    vanishing = (point[:, p:] < 1e-6) | (slope.gradient[:, p:] < -0.01 * count)
    return vanishing & (count < 1e-2) & (point[:, p:] < 1e-3)


def empty_classes(slope: Slope) -> Array:
    """Mark the classes with next to no members."""
    return slope.answered.max(axis=1) < EMPTY_CLASS + slope.prior.smoothing / len(slope.answered)


def duplicate_classes(probs: Array, empty: Array) -> Array:
    """Mark the classes that have the same item probabilities as another."""
    same = np.array([np.abs(probs - own).max(axis=1) < _SAME_PROFILE for own in probs])
    return (same & ~empty).sum(axis=1) * ~empty > 1


def _along_ridge(table: Table, point: Array, slope: Slope) -> tuple[Array, Slope]:
    """Step off the boundary if the likelihood stays the same there.

    A zero that nothing presses on may be the end of a ridge, which holding it would hide.
    """
    p = table.n_columns
    loose = on_boundary(table, point, slope) & (np.abs(slope.gradient) < 1e-3 * slope.scale)[:, p:]
    loose &= (slope.scale[:, p:] > 1e-25) & (slope.answered > EMPTY_CLASS)
    if not loose.any() or slope.prior:
        return point, slope
    lifted = np.hstack([point[:, :p], table.items.normalize(np.where(loose, 1e-3, point[:, p:]))])
    inside = polish(table, Method(), Run(lifted, np.zeros(1), True)).point
    there = slope_at(table, inside)
    same = abs(there.llf - slope.llf) < 1e-5 and not on_boundary(table, inside, there)[loose].all()
    return (inside, there) if same else (point, slope)


def generalized_inverse(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Invert a scaled information matrix where it is curved. Return the flat directions too."""
    try:
        factor = linalg.cholesky(matrix, lower=True)
        inverse = (
            linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0] if len(matrix) else factor
        )
        if np.trace(inverse) < 1 / tolerance:  # which bounds every eigenvalue
            inverse += np.tril(inverse, -1).T
            return inverse, np.zeros((len(matrix), 0))
    except linalg.LinAlgError:
        pass  # not positive definite: find out where
    values, vectors = linalg.eigh(matrix)
    curved = values > tolerance
    return (vectors[:, curved] / values[curved]) @ vectors[:, curved].T, vectors[:, ~curved]


def invert_information(
    table: Table, point: Array, slope: Slope, outer: Weights | None = None
) -> Covariance:
    """Invert the observed information, holding the boundary's probabilities fixed.

    Empty and duplicate classes get no errors. With `outer`, the weights of the table's rows, the
    outer product of the scores is inverted instead.
    """
    p, width = table.n_columns, point.shape[1]
    empty = empty_classes(slope)
    unusable = empty | duplicate_classes(point[:, p:], empty)
    void = np.pad(on_boundary(table, point, slope) | unusable[:, None], ((0, 0), (p, 0)))
    point, slope = _along_ridge(table, point, slope)
    size = slope.answered.max(axis=1)
    cells = table.layout(len(point)).cells(table.items.largest(point[:, p:]), int(size.argmax()))
    held = np.pad(on_boundary(table, point, slope) | (slope.answered < 1e-4), ((0, 0), (p, 0)))
    held[empty] = True
    held, void = held.flat[cells], (held | void).flat[cells]

    free = cells[~held]
    root = np.sqrt(slope.scale.flat[cells])
    if outer is None:
        matrix = information(table, point, free, slope)
    else:
        matrix = outer_product(score_blocks(table, point, free), outer, None)
        matrix += prior_information(table, point, free, slope.prior) if slope.prior else 0
    matrix /= root[~held]
    matrix /= root[~held, None]
    # Short of the maximum, a flat direction shows a curvature of about the score's size.
    score = np.abs(slope.standardized.flat[free]).max(initial=0) / np.sqrt(table.total)
    tolerance = float(np.clip(10 * score, _FLAT, 1e-4))
    inverse, flat = generalized_inverse(matrix, tolerance)
    del matrix
    inverse /= root[~held]
    inverse /= root[~held, None]
    if held.any():
        inverse, inner = np.zeros((len(cells), len(cells))), inverse
        inverse[np.ix_(~held, ~held)] = inner
    null = np.zeros((len(cells), flat.shape[1]))
    null[~held] = flat
    root[held] = np.sqrt(table.total)
    if slope.prior and len(point) > 1:  # it curves a ridge, which stays one of the likelihood
        alive = ~empty[cells // width]
        inside = softened(table, point, 0.01) if held[alive].any() else point
        if (found := blind_directions(table, inside, cells[alive])).size:
            blind = np.zeros((len(cells), found.shape[1]))
            blind[alive] = found * root[alive, None]
            null = linalg.orth(np.hstack([null, blind / np.linalg.norm(blind, axis=0)]), 1e-6)
    return Covariance(cells, inverse, root, void, null, tolerance, table.covariates.basis, width)


def prior_information(table: Table, point: Array, cells: Array, prior: Prior) -> Array:
    """Return what the priors would add to the scores' outer product (k, k), were they data."""
    owner, column = np.divmod(cells, point.shape[1])
    counts = np.r_[np.zeros(table.n_columns), prior.pseudo_counts(table, len(point))]
    out, of_coefs = (
        np.diag(counts[column]),
        prior.information(table.covariates, len(point), owner[column == 0]),
    )
    out[: len(of_coefs), : len(of_coefs)] = of_coefs
    return out


def shortfall(empirical: Array, posterior: Array, of_prior: Array) -> Array:
    """Return a root (q, m) of what an empirical covariance lacks.

    A level or an answer with nobody in a class has scores of zero, and is alike in every resample,
    so a sandwich or a bootstrap would call it precise. Along the directions in which a prior
    matters, the variance is therefore raised to that of the posterior.
    """
    values, vectors = np.linalg.eigh(posterior)
    kept = values > 1e-14 * values.max(initial=0)
    vectors, root = vectors[:, kept], np.sqrt(values[kept])
    share, axes = np.linalg.eigh((vectors * root).T @ of_prior @ (vectors * root))
    axes = axes[:, share > _PRIOR_MATTERS]
    measure = (vectors / root) @ axes
    ratio, turn = np.linalg.eigh(measure.T @ empirical @ measure)
    return (vectors * root) @ axes @ turn * np.sqrt(np.maximum(1 - ratio, 0))


def score_blocks(table: Table, point: Array, cells: Array) -> Iterator[tuple[slice, Array]]:
    """Walk over the rows' unweighted scores, (k, rows)."""
    return ((block.rows, block.scores()) for block in blocks(table, point, cells))


def outer_product(
    scores: Iterable[tuple[Any, Array]], weights: Weights, clusters: Clusters | None
) -> Array:
    """Estimate the variance of the weighted sum of the rows' scores.

    Clusters are taken as drawn with replacement within strata: their totals are centred
    by stratum and scaled by n / (n - 1).
    """
    total: Any = 0
    if clusters is None:
        root = weights.scaled / np.sqrt(weights.respondents)
        for rows, block in scores:
            block = block * root[rows]
            total += block @ block.T
        return total
    for rows, block in scores:
        if np.ndim(total) == 0:
            total = np.zeros((len(clusters.stratum), len(block)))
        present, local = np.unique(clusters.cluster[rows], return_inverse=True)
        adder = sparse.csr_matrix((weights.scaled[rows], (local, np.arange(len(local)))))
        total[present] += adder @ block.T
    size = np.bincount(clusters.stratum)[clusters.stratum, None]
    sums = np.zeros((clusters.stratum.max() + 1, total.shape[1]))
    np.add.at(sums, clusters.stratum, total)
    total = (total - sums[clusters.stratum] / size) * np.sqrt(size / (size - 1))
    return total.T @ total
