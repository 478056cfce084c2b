"""Standard errors of later steps that allow for the uncertainty of the first.

All steps are stacked into one set of estimating equations over the first step's rows: its
scores, the sums of the classification's cells, and the later step's own. An estimate's
*influence* is a linear map of these, and its covariance is their sandwich.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, stats

from ..data._sample import Sample
from ..data._weights import Clusters
from ..engine._derivatives import Block, blocks
from ..engine._features import row_blocks
from ..engine._layout import Array, safe_log
from ..engine._prior import Prior
from ._classification import Classification
from ._covariance import (
    Covariance,
    generalized_inverse,
    outer_product,
    prior_information,
    shortfall,
)
from ._equations import Equations
from ._later_steps import LaterStep
from ._prediction import average_prior
from ._record import Fit, Measurement, Settings


@dataclass(frozen=True)
class _Rows:
    """Some of the first step's rows, and what each does to the later equations."""

    block: Block
    assigned: Array  # (m, R)
    cells: Array  # (m, R): the row's cell under each assignment, or -1 if that is empty
    direct: Array  # (m, R, q): its own term under each
    by_joint: Array  # (m, R, R, q): the equations' response to each such cell's sums

    @property
    def effects(self) -> Array:
        """The row's whole effect under each assignment, (m, R, q)."""
        return self.direct + np.einsum("tm,mstq->msq", self.block.posterior, self.by_joint)


def _through_softmax(probs: Array, effects: Array) -> Array:
    """Turn effects (m, R, q) of probabilities (m, R) into those of their log-odds."""
    return probs[..., None] * (effects - probs[:, None] @ effects)


class FirstStep:
    """A fitted model's own estimating equations, and their effect on later ones."""

    def __init__(self, sample: Sample, fit: Fit) -> None:
        self.table, self.point = sample.by_row, fit.point(sample)
        self.bread = fit.inverse_information(sample)
        self._owner, column = np.divmod(self.bread.cells, self.bread.width)
        self.is_coef = column < self.table.n_columns

    @cached_property
    def _log_share_slopes(self) -> Array:
        """The derivative of the log shares by the cells that are coefficients, (cells, R)."""
        p, covariates = self.table.n_columns, self.table.covariates
        shares, slopes = average_prior(self.point[:, :p], covariates.x.T, covariates.weights)
        owner, column = np.divmod(self.bread.cells[self.is_coef], self.bread.width)
        return slopes[:, owner, column].T / np.maximum(shares, 1e-100)

    def _walk(self, later: Equations) -> Iterator[_Rows]:
        table, n = later.classification, len(self.point)
        place = np.full(self.table.n_rows, -1)
        place[later.link] = np.arange(len(later.link))
        width = max(4 * len(self.bread.cells), n * n * len(later.scale))
        for batch, rows in later.batches():
            by_joint = later.by_joint(batch)
            slices = [rows[some] for some in row_blocks(len(rows), width)]
            for block in blocks(self.table, self.point, self.bread.cells, slices):
                at, cells = place[block.rows], table.cell_of[table.pattern[block.rows]]
                weights = later.class_weights(at[:, None], cells) * (at >= 0)[:, None, None]
                own = by_joint[np.maximum(cells - batch.start, 0)]
                direct = weights @ later.summands(at)
                yield _Rows(block, table.assigned[block.rows], cells, direct, own)

    def _through_assignments(self, rows: _Rows, table: Classification) -> Array:
        """Return the effects (m, R, q) of the log-odds that the assignments are made from.

        A modal assignment jumps, so it is smoothed over the sampling distribution of the
        log-odds between the row's two likeliest classes.
        """
        posterior = table.by_answers[rows.block.rows]
        if not table.modal:
            return _through_softmax(rows.assigned, rows.effects)
        second, top = np.eye(len(self.point))[np.argsort(posterior, axis=1)[:, -2:].T]
        contrast = top - second
        slope = contrast.T[self._owner] * rows.block.residuals
        slope[self.is_coef] = self._log_share_slopes @ contrast.T
        spread = np.sqrt(np.maximum((slope * (self.bread.matrix @ slope)).sum(axis=0), 1e-12))
        density = stats.norm.pdf((contrast * safe_log(posterior)).sum(axis=1), scale=spread)
        # A row that would be alone in its new cell keeps its posterior: nothing moves.
        density *= (second * rows.cells).sum(axis=1) >= 0
        return (density[:, None] * contrast)[..., None] * (contrast[:, None] @ rows.effects)

    def response(self, later: Equations) -> Array:
        """Differentiate the later estimates by this step's cells, (q, k).

        They move with the posteriors in the cells' sums, and with the assignments. The
        second part averages out if the model is exactly true, but matters on real data.
        """
        out = np.zeros((len(later.scale), len(self.bread.cells)))
        for rows in self._walk(later) if out.size else ():
            block, weights = rows.block, self.table.weights[rows.block.rows, None, None]
            by_posterior = np.einsum("ms,mstq->mtq", rows.assigned, rows.by_joint)
            posterior = weights * _through_softmax(block.posterior.T, by_posterior)
            assigned = weights * self._through_assignments(rows, later.classification)
            out[:, self.is_coef] += (self._log_share_slopes @ assigned.sum(axis=0)).T
            for r in range(len(self.point)):
                coefs, items = ((self._owner == r) & x for x in (self.is_coef, ~self.is_coef))
                out[:, coefs] += (block.residuals[coefs] @ posterior[:, r]).T
                out[:, items] += (block.residuals[items] @ (posterior + assigned)[:, r]).T
        return later.scale @ out

    def influence(
        self, later: Equations, response: Array, known: bool = False
    ) -> Iterator[tuple[Array, Array]]:
        """Walk over the rows' influence on estimates with that `response` to this step's cells.

        The first of them are `later`'s. With `known`, these take this step as given.
        """
        q, by_scores = len(later.scale), response @ self.bread.matrix
        by_scores[:q] *= not known
        for rows in self._walk(later):
            total = by_scores @ rows.block.scores()
            own = rows.assigned[:, None] @ (rows.direct if known else rows.effects)
            total[:q] += later.scale @ own[:, 0].T
            yield rows.block.rows, total

    def along_flat(self, response: Array) -> Array:
        """Return how far estimates move along each of this step's flat directions, (q, m)."""
        return response @ (self.bread.null / self.bread.root[:, None])


class Steps:
    """The solved steps of a stepwise fit, and the errors of its estimates."""

    def __init__(self, sample: Sample, first: Measurement, settings: Settings) -> None:
        self._measurement, self._known = first, settings.step1_known
        table, point = first.sample.by_row, first.fit.point(first.sample)
        self.later = LaterStep.solve(
            settings.method,
            Classification.of(table, point, settings.assignment),
            first.linked_table(sample),
            first.link,
            Prior(coef_sd=settings.coef_prior),
        )

    @cached_property
    def _linearized(self) -> tuple[FirstStep, Equations, Array, Array]:
        """Step 1, the later equations, their flat directions and their response to step 1."""
        first, total = (
            FirstStep(self._measurement.sample, self._measurement.fit),
            self.later.model.total,
        )
        information = self.later.logit.information(self.later.run.point) / total
        inverse, flat = generalized_inverse(information, first.bread.tolerance)
        equations = self.later.equations(inverse / total)
        return first, equations, flat, first.response(equations)

    def influence(self) -> Iterator[tuple[Array, Array]]:
        """Walk over the influence of step 1's rows on the whitened coefficients."""
        first, equations, _, response = self._linearized
        return first.influence(equations, response, self._known)

    def covariance(self, clusters: Clusters | None) -> Covariance:
        """Return the joint covariance of the later coefficients and the first step's items."""
        first, equations, flat, response = self._linearized
        model, bread, is_item = self.later.model, first.bread, ~first.is_coef
        n, p, q = len(first.point), model.n_columns, len(response)
        width = p + model.items.width
        owner, column = np.divmod(bread.cells[is_item], bread.width)
        item_cells = owner * width + column - first.table.n_columns + p
        cells = np.r_[model.layout(n).cells()[:q], item_cells]
        response = np.vstack([response, np.eye(len(is_item))[is_item]])

        influence = first.influence(equations, response, self._known)
        matrix = outer_product(influence, self._measurement.sample.weights, clusters)
        of_prior = self.later.logit.prior.information(model.covariates, n, np.arange(1, n))
        lacking = shortfall(matrix[:q, :q], equations.scale, of_prior)
        matrix[:q, :q] += lacking @ lacking.T
        if prior := self._measurement.fit.settings.prior:
            own = np.ix_(is_item, is_item)
            of_prior = prior_information(first.table, first.point, bread.cells, prior)[own]
            lacking = shortfall(matrix[q:, q:], bread.matrix[own], of_prior)
            matrix[q:, q:] += lacking @ lacking.T

        root = np.r_[np.full(q, np.sqrt(model.total)), bread.root[is_item]]
        flat = np.pad(flat, ((0, len(item_cells)), (0, 0)))
        null = np.hstack([flat, root[:, None] * first.along_flat(response)])
        null = linalg.orth(null, 1e-6) if null.size else null
        void = np.r_[np.zeros(q, dtype=bool), bread.void[is_item]]
        basis = model.covariates.basis
        return Covariance(cells, matrix, root, void, null, bread.tolerance, basis, width)
