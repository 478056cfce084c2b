"""Standard errors of later steps that allow for the uncertainty of the first.

All steps are stacked into one set of estimating equations over the first step's rows: its
scores, the sums of the classification's cells, and the later step's own. An estimate's
*influence* is a linear map of these, and its covariance is their sandwich.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, stats

from ...common._arrays import Array, row_blocks, safe_log
from ...data._sample import Sample
from ...data._weights import Clusters
from ...estimation._derivatives import Block, blocks, gradient_at, information, score_blocks
from ...estimation._mixture import Mixture
from ...estimation._options import Options
from ...estimation._params import Coordinates, Params
from ...inference._covariance import Covariance, generalized_inverse
from ...inference._survey import score_variance, shortfall
from ...membership._gradients import average_probs
from ...membership._logit import Logit
from .._record import Fit
from ._classification import Classification
from ._equations import Equations
from ._later_steps import LaterStep

# From a response to a walk over the rows.
Influence = Callable[[Array], Iterator[tuple[Any, Array]]]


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

    def __init__(self, fit: Fit) -> None:
        self.mixture, self.params = fit.sample.by_row, fit.params
        self.bread = fit.inverse_information
        self.at = self.bread.at
        varying = self.mixture.measurement.varying_columns[self.at.pi[1]]
        self._assigning = ~np.pad(varying, (self.at.n_coefs, 0))  # which shape the assignments

    @cached_property
    def _log_share_gradient(self) -> Array:
        """The derivative of the log shares by the coefficients, (coefficients, R)."""
        covariates, (classes, columns) = self.mixture.membership.covariates, self.at.beta
        shares, gradient = average_probs(self.params.beta, covariates.x.T, covariates.weights)
        return gradient[:, classes, columns].T / np.maximum(shares, 1e-100)

    def _walk(self, later: Equations) -> Iterator[_Rows]:
        table, n = later.classification, self.params.n_classes
        place = np.full(self.mixture.n_rows, -1)
        place[later.link] = np.arange(len(later.link))
        width = max(4 * len(self.at), n * n * len(later.scale))
        for batch, rows in later.batches():
            by_joint = later.by_joint(batch)
            slices = [rows[some] for some in row_blocks(len(rows), width)]
            for block in blocks(self.mixture, self.params, self.at, slices):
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
        second, top = np.eye(self.params.n_classes)[np.argsort(posterior, axis=1)[:, -2:].T]
        contrast = top - second
        gradient = contrast.T[self.at.owner] * rows.block.complete_scores * self._assigning[:, None]
        gradient[self.at.is_coef] = self._log_share_gradient @ contrast.T
        spread = np.sqrt(np.maximum((gradient * (self.bread.matrix @ gradient)).sum(axis=0), 1e-12))
        density = stats.norm.pdf((contrast * safe_log(posterior)).sum(axis=1), scale=spread)
        # A row that would be alone in its new cell keeps its posterior: nothing moves.
        density *= (second * rows.cells).sum(axis=1) >= 0
        return (density[:, None] * contrast)[..., None] * (contrast[:, None] @ rows.effects)

    def response(self, later: Equations) -> Array:
        """Differentiate the later estimates by this step's coordinates, (q, k).

        They move with the posteriors in the cells' sums, and with the assignments. The
        second part averages out if the model is exactly true, but matters on real data.
        """
        out = np.zeros((len(later.scale), len(self.at)))
        for rows in self._walk(later) if out.size else ():
            block, weights = rows.block, self.mixture.weights[rows.block.rows, None, None]
            by_posterior = np.einsum("ms,mstq->mtq", rows.assigned, rows.by_joint)
            posterior = weights * _through_softmax(block.posterior.T, by_posterior)
            assigned = weights * self._through_assignments(rows, later.classification)
            out[:, self.at.is_coef] += (self._log_share_gradient @ assigned.sum(axis=0)).T
            for r in range(self.params.n_classes):
                both = (self.at.owner == r) & self._assigning & ~self.at.is_coef
                others = (self.at.owner == r) & ~both
                out[:, others] += (block.complete_scores[others] @ posterior[:, r]).T
                out[:, both] += (block.complete_scores[both] @ (posterior + assigned)[:, r]).T
        return later.scale @ out

    def influence(
        self, later: Equations, response: Array, known: bool = False
    ) -> Iterator[tuple[Array, Array]]:
        """Walk over the rows' influence on estimates with that `response` to this step's.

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
        return response @ (self.bread.flat / self.bread.units[:, None])


class Steps:
    """The solved steps of a stepwise fit, and the errors of its estimates."""

    def __init__(self, sample: Sample, step1: Fit, link: Array, options: Options) -> None:
        self._step1, self._known = step1, options.step1_known
        classification = Classification.of(step1.sample.by_row, step1.params, options.assignment)
        logit = linked_logit(sample, step1, link, options)
        self.later = LaterStep.solve(options.method, classification, logit, link)

    @cached_property
    def _linearized(self) -> tuple[FirstStep, Array, Array, Array, Influence]:
        """Step 1; the later inverse information, flat directions, response to it and influence."""
        first, total = FirstStep(self._step1), self.later.logit.weights.sum()
        matrix = self.later.regression.information(self.later.solution.beta) / total
        inverse, flat = generalized_inverse(matrix, first.bread.tolerance)
        if self.later.classification.log_f is not None:
            return first, inverse / total, flat, *self._by_scores(first, inverse / total)
        equations = self.later.equations(inverse / total)
        influence = partial(first.influence, equations, known=self._known)
        return first, equations.scale, flat, first.response(equations), influence

    def _by_scores(self, first: FirstStep, inverse: Array) -> tuple[Array, Influence]:
        """Linearize a step 2 that maximizes the full likelihood, by the derivatives of that."""
        logit, link, q = self.later.logit, self.later.link, len(inverse)
        full = Mixture(logit, first.mixture.measurement.take(link, logit.weights))
        params = Params(self.later.solution.beta, first.params.pi)
        at = Coordinates(np.nonzero(logit.free(params.n_classes)), first.at.pi)
        cross = information(full, params, at, gradient_at(full, params))[:q, q:]
        own = np.zeros((q, first.mixture.n_rows))
        for rows, scores in score_blocks(full, params, at[at.is_coef]):
            own[:, link[rows]] = inverse @ scores

        def influence(response: Array) -> Iterator[tuple[Any, Array]]:
            by_scores = response @ first.bread.matrix
            by_scores[:q] *= not self._known
            for rows, scores in score_blocks(first.mixture, first.params, first.at):
                total = by_scores @ scores
                total[:q] += own[:, rows]
                yield rows, total

        return np.pad(-inverse @ cross, ((0, 0), (first.at.n_coefs, 0))), influence

    def influence(self) -> Iterator[tuple[Array, Array]]:
        """Walk over the influence of step 1's rows on the whitened coefficients."""
        *_, response, influence = self._linearized
        return influence(response)

    def covariance(self, clusters: Clusters | None) -> Covariance:
        """Return the joint covariance of the later coefficients and the first step's items."""
        first, inverse, flat, response, influence = self._linearized
        logit, bread, is_item = self.later.logit, first.bread, ~first.at.is_coef
        n, q = first.params.n_classes, len(response)
        response = np.vstack([response, np.eye(len(is_item))[is_item]])

        matrix = score_variance(influence(response), self._step1.sample.weights, clusters)
        lacking = shortfall(matrix[:q, :q], inverse, logit.prior.information(n))
        matrix[:q, :q] += lacking @ lacking.T
        if self._step1.options.has_prior:
            of_prior = self._step1.penalized.measurement.prior_information(
                first.params.pi, first.at.pi
            )
            lacking = shortfall(matrix[q:, q:], bread.matrix[np.ix_(is_item, is_item)], of_prior)
            matrix[q:, q:] += lacking @ lacking.T

        units = np.r_[np.full(q, np.sqrt(logit.weights.sum())), bread.units[is_item]]
        flat = np.pad(flat, ((0, is_item.sum()), (0, 0)))
        flat = np.hstack([flat, units[:, None] * first.along_flat(response)])
        return replace(
            bread,
            at=Coordinates(np.nonzero(logit.free(n)), first.at.pi),
            matrix=matrix,
            units=units,
            without_error=np.r_[np.zeros(q, dtype=bool), bread.without_error[is_item]],
            flat=linalg.orth(flat, 1e-6) if flat.size else flat,
            basis=logit.covariates.basis,
            vanished=np.pad(bread.vanished[is_item], ((q, 0), (0, 0))),
            fixed=np.pad(bread.fixed[is_item], ((q, 0), (0, 0))),
        )


def linked_logit(sample: Sample, step1: Fit, link: Array, options: Options) -> Logit:
    """Return the model's rows under step 1's weights, so that one scale serves both."""
    return Logit.whitened(sample.exog, step1.sample.weights.scaled[link], options.coef_prior)
