"""Second-step estimates from fixed classes, with errors that allow for the first step.

All steps are stacked into one set of estimating equations over the first step's rows: its
scores, the equations of the classification table, and the second step's own. An estimate's
*influence* is a linear map of these, and its covariance is their sandwich.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..data._sample import Sample
from ..data._weights import Clusters
from ..engine._derivatives import blocks, information, slope_at
from ..engine._estep import class_priors, classify
from ..engine._layout import Array, Items, safe_log, softmax
from ..engine._loop import Run, iterate
from ..engine._polish import polish
from ..engine._rules import Method
from ..engine._starts import class_shares
from ..engine._table import Covariates, Table
from ._covariance import Covariance, generalized_inverse, invert_information, outer_product
from ._identification import duplicate_classes, empty_classes
from ._record import Fit

METHODS = ("three-step", "three-step-ml", "three-step-bch", "two-step")
ASSIGNMENTS = ("modal", "proportional")


class StepwiseError(ValueError):
    """A later step cannot be estimated from these classes."""


@dataclass(frozen=True)
class Classification:
    """Rows' `posterior` and `assigned` classes (n, R), and `errors[true, assigned]`."""

    posterior: Array
    assigned: Array
    sizes: Array
    errors: Array

    @classmethod
    def of(cls, table: Table, point: Array, assignment: str) -> Classification:
        """Assign the rows from their answers alone.

        The corrections need assignments that are independent of all else given the class,
        so a fit's covariates are left out of them, though not out of the posterior.
        """
        posterior = assigned = classify(table, point)[1]
        if len(table.covariates.weights) > 1:
            # The coefficients are zero, so that each class has the same prior.
            even = np.hstack([0 * point[:, : table.n_columns], point[:, table.n_columns :]])
            assigned = softmax(safe_log(classify(table, even)[1] * class_shares(table, point)), 1)
        if assignment == "modal":
            assigned = np.eye(len(point))[assigned.argmax(axis=1)]
        sizes = table.weights @ posterior
        joint = (posterior.T * table.weights) @ assigned
        return cls(posterior, assigned, sizes, joint / np.maximum(sizes, 1e-300)[:, None])

    def require_members(self, rows: Array, weights: Array) -> None:
        """Refuse a class to which none of the rows is assigned."""
        empty = np.flatnonzero(weights @ self.assigned[rows] < 1e-6 * weights.min())
        if len(empty):
            raise StepwiseError(
                f"The assigned class {', '.join(str(r + 1) for r in empty)} is empty: no row used "
                "is assigned to it. Use assignment='proportional', or fit fewer classes."
            )

    def require_invertible(self) -> None:
        """Refuse a table of errors that cannot be undone."""
        if np.linalg.svd(self.errors, compute_uv=False)[-1] < 1e-6:
            raise StepwiseError(
                "The classification table is singular: the assignments cannot tell some classes "
                "apart, so their errors cannot be corrected. Fit fewer classes, or add indicators."
            )

    def bch_weights(self, rows: Array, weights: Array) -> Array:
        """Return the rows' weights (m, R) on the true classes; some are negative."""
        self.require_invertible()
        bch = self.assigned[rows] @ np.linalg.inv(self.errors)
        shares = weights @ bch / weights.sum()
        if shares.min() <= 0:
            raise StepwiseError(
                f"The BCH weights give class {shares.argmin() + 1} the impossible proportion "
                f"{shares.min():.3f} among the rows used: the classes are too poorly separated "
                "for so few rows. Fit fewer classes, or for covariates use method='three-step-ml'."
            )
        return bch

    def bch_sensitivity(self, bch: Array, terms: Array) -> Array:
        """Differentiate ``sum_i bch[i, r] terms[i, r, :]`` by `errors`: (R, q, R, R)."""
        sums = np.stack([terms[:, r].T @ bch for r in range(bch.shape[1])])
        return -np.einsum("rqt,sr->rqts", sums, np.linalg.inv(self.errors))


def _later_table(model: Table, assigned: Array) -> Table:
    """Make the assigned class the one indicator, with a row for each class it may be."""
    rows, classes = np.nonzero(assigned)
    weights = model.weights[rows] * assigned[rows, classes]
    codes = classes.astype(np.int8)[None]
    items = Items([assigned.shape[1]])
    return Table(items, codes, weights, model.group[rows], model.covariates).collapsed()


@dataclass(frozen=True)
class LaterStep:
    """The membership regression of a stepwise fit, solved as a model with fixed items."""

    method: str
    table: Table
    run: Run
    classification: Classification | None

    @classmethod
    def solve(
        cls,
        method: str,
        assignment: str,
        first: Table,
        point: Array,
        model: Table,
        link: Array,
        engine: Method,
    ) -> LaterStep:
        """Estimate the coefficients. Row i of `model` is row `link[i]` of `first`."""
        classification, probs = None, np.eye(len(point))
        if method == "two-step":
            table, probs = model.collapsed(), point[:, first.n_columns :]
        else:
            classification = Classification.of(first, point, assignment)
            classification.require_members(link, model.weights)
            assigned = classification.assigned[link]
            if method == "three-step-ml":
                classification.require_invertible()
                probs = classification.errors
            elif method == "three-step-bch":
                assigned = classification.bch_weights(link, model.weights)
            table = _later_table(model, assigned)
        logs = np.log(np.maximum(class_shares(first, point), 1e-6))
        start = np.hstack([(logs - logs[0])[:, None] * table.covariates.intercept, probs])
        engine = replace(engine, fixed_items=True, smoothing=0.0)
        run = iterate(table, engine, start[None])[0]
        if run.converged:
            run = polish(table, engine, run)
        step = cls(method, table, run, classification)
        if method == "three-step-bch":
            step._require_possible()
        return step

    def _require_possible(self) -> None:
        prior = class_priors(self.table.covariates, self.coefs)
        if not prior.min() > 1e-30:
            raise StepwiseError(
                f"The BCH weights give class {prior.min(axis=1).argmin() + 1} an impossible "
                "(negative) proportion at some values of the covariates, so no coefficients fit "
                "them. Use method='three-step-ml' or 'two-step', or merge rare levels."
            )

    @property
    def coefs(self) -> Array:
        """The coefficients on the whitened design, (R, P)."""
        return self.run.point[:, : self.table.n_columns]


class FirstStep:
    """A fitted model's own estimating equations, and the sandwich over all steps."""

    def __init__(self, sample: Sample, fit: Fit, clusters: Clusters | None) -> None:
        self.sample, self.clusters = sample, clusters
        self.table, self.point = sample.by_row, fit.point(sample)
        self._smoothing = fit.settings.smoothing

    @cached_property
    def bread(self) -> Covariance:
        """The inverse of the observed information."""
        slope = slope_at(self.sample.table, self.point, self._smoothing)
        empty = empty_classes(slope)
        unusable = empty | duplicate_classes(self.point[:, self.table.n_columns :], empty)
        return invert_information(self.sample.table, self.point, slope, unusable)

    def _deviations(self, classification: Classification, rows: slice) -> Array:
        """Return the terms (R R, rows) whose weighted sum the table of errors sets to zero."""
        gaps = classification.assigned[rows].T - classification.errors[..., None]
        return (classification.posterior[rows].T[:, None] * gaps).reshape(-1, gaps.shape[-1])

    def errors_response(self, classification: Classification) -> Array:
        """Differentiate the table of errors by the first step's cells, (R R, k).

        The assignments stay fixed: the corrections hold for any rule of assignment.
        """
        cells, n = self.bread.cells, len(self.point)
        out = np.zeros((n * n, len(cells)))
        for block in blocks(self.table, self.point, cells):
            terms = self._deviations(classification, block.rows) * self.table.weights[block.rows]
            own = np.repeat(np.arange(n), n)[:, None] == block.owner
            out += own * (terms @ block.residuals.T)
            out -= terms @ (block.posterior[block.owner] * block.residuals).T
        return out / np.repeat(classification.sizes, n)[:, None]

    def sandwich(
        self, classification: Classification | None, link: Array, own: Array, influence: Array
    ) -> Array:
        """Return the covariance for an `influence` on [scores, deviations, `own` terms].

        `own` (m, q) belongs to the rows `link`.
        """
        place = np.full(self.table.n_rows, -1)
        place[link] = np.arange(len(link))

        def terms() -> Iterator[tuple[slice, Array]]:
            for block in blocks(self.table, self.point, self.bread.cells):
                at = place[block.rows]
                parts = [block.scores(), own[at].T * (at >= 0)]
                if classification is not None:
                    parts.insert(1, self._deviations(classification, block.rows))
                yield block.rows, influence @ np.vstack(parts)

        return outer_product(terms(), self.sample.weights, self.clusters)

    def through_errors(
        self, classification: Classification, by_errors: Array
    ) -> tuple[Array, Array]:
        """From a response (q, R R) to the errors, give that to the cells and to the deviations."""
        sizes = np.repeat(classification.sizes, len(self.point))
        return by_errors @ self.errors_response(classification), by_errors / sizes


def _three_step_terms(step: LaterStep, rows: Covariates, link: Array) -> tuple[Array, Array]:
    """Return the rows' residuals (m, R), and the score's derivative by the errors (R, P, R, R)."""
    classification = step.classification
    assert classification is not None
    prior, assigned = class_priors(rows, step.coefs).T, classification.assigned[link]
    weighted, n = (rows.x * rows.weights).T, len(step.coefs)
    if step.method == "three-step":
        return assigned - prior, np.zeros((n, len(rows.x), n, n))
    if step.method == "three-step-bch":
        bch = classification.bch_weights(link, rows.weights)
        terms = np.broadcast_to(weighted[:, None], (len(link), n, len(rows.x)))
        return bch - prior, classification.bch_sensitivity(bch, terms)
    errors = classification.errors
    chance = np.maximum(prior @ errors, 1e-100)
    by_errors = np.empty((n, len(rows.x), n, n))
    for r in range(n):
        for s in range(n):
            change = np.eye(n)[r] - (prior[:, r] * errors[r, s] / chance[:, s])[:, None]
            by_errors[r, :, :, s] = weighted.T @ (change * prior * (assigned / chance)[:, [s]])
    return prior * ((assigned / chance) @ errors.T) - prior, by_errors


def stepwise_covariance(
    first: FirstStep, step: LaterStep, model: Table, link: Array, step1_known: bool
) -> Covariance:
    """Return the joint covariance of the later coefficients and the first step's items."""
    n, p, bread = len(step.coefs), model.n_columns, first.bread
    width, rows = p + model.items.width, model.ungrouped()
    owner, column = np.divmod(bread.cells, bread.width)
    is_item = column >= first.table.n_columns
    item_cells = (owner * width + column - first.table.n_columns + p)[is_item]
    q = (n - 1) * p
    cells = np.r_[model.layout(n).cells()[:q], item_cells]

    slope = slope_at(step.table, step.run.point)
    known = cells if step.classification is None else step.table.layout(n).cells()[:q]
    curvature = information(step.table, step.run.point, known, slope)[:q]
    inverse, flat = generalized_inverse(curvature[:, :q] / model.total, bread.tolerance)
    inverse /= model.total
    if step.classification is None:
        residuals = classify(model, step.run.point)[1] - class_priors(rows, step.coefs).T
        by_cells, by_deviations = np.zeros((q, len(bread.cells))), np.zeros((q, 0))
        by_cells[:, is_item] = -inverse @ curvature[:, q:]
    else:
        residuals, by_errors = _three_step_terms(step, rows, link)
        by_errors = inverse @ by_errors[1:].reshape(q, n * n)
        by_cells, by_deviations = first.through_errors(step.classification, by_errors)
    if step1_known:
        by_cells, by_deviations = 0 * by_cells, 0 * by_deviations

    by_cells = np.vstack([by_cells, np.eye(len(bread.cells))[is_item]])
    later = np.pad(np.hstack([by_deviations, inverse]), ((0, len(item_cells)), (0, 0)))
    own = (residuals[:, 1:, None] * rows.x.T[:, None]).reshape(len(link), q)
    matrix = first.sandwich(
        step.classification, link, own, np.hstack([by_cells @ bread.matrix, later])
    )

    root = np.r_[np.full(q, np.sqrt(model.total)), bread.root[is_item]]
    inherited = root[:, None] * (by_cells @ (bread.null / bread.root[:, None]))
    null = np.hstack([np.pad(flat, ((0, len(item_cells)), (0, 0))), inherited])
    null = linalg.orth(null, 1e-6) if null.size else null
    void = np.r_[np.zeros(q, dtype=bool), bread.void[is_item]]
    return Covariance(cells, matrix, root, void, null, bread.tolerance, rows.basis, width)
