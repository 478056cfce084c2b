"""Standard errors of later steps that allow for the uncertainty of the first.

All steps are stacked into one set of estimating equations over the first step's rows: its
scores, the equations of the classification table, and the later step's own. An estimate's
*influence* is a linear map of these, and its covariance is their sandwich.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, stats

from ..data._sample import Sample
from ..data._weights import Clusters
from ..engine._derivatives import Block, blocks, information, slope_at
from ..engine._estep import class_priors, classify
from ..engine._layout import Array, safe_log
from ..engine._table import Covariates, Table
from ._covariance import Covariance, generalized_inverse, invert_information, outer_product
from ._identification import duplicate_classes, empty_classes
from ._later_steps import Classification, LaterStep
from ._prediction import average_prior
from ._record import Fit


@dataclass(frozen=True)
class Equations:
    """A later step's q estimating equations, scaled so that their sum is the estimates' error.

    `terms(at, assigned)` gives them (q, rows) for the later step's rows `at`, and is linear
    in these rows' assignments (rows, R). Row i there is row `link[i]` of the first step.
    """

    link: Array
    terms: Callable[[Array, Array], Array]
    classification: Classification
    by_errors: Array  # (q, R R): the estimates' response to the table of errors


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

    @cached_property
    def _log_share_slopes(self) -> Array:
        """The derivative of the log shares by the cells that are coefficients, (cells, R)."""
        p, covariates = self.table.n_columns, self.table.covariates
        shares, slopes = average_prior(self.point[:, :p], covariates.x.T, covariates.weights)
        owner, column = np.divmod(self.bread.cells, self.bread.width)
        return slopes[:, owner[column < p], column[column < p]].T / np.maximum(shares, 1e-100)

    def _log_odds_slope(self, block: Block, contrast: Array) -> Array:
        """Differentiate a contrast (R, rows) of the logs of the posterior from the answers."""
        slope = contrast[block.owner] * block.residuals
        slope[block.is_coef] = self._log_share_slopes @ contrast
        return slope

    def _assignment_slopes(self, block: Block, classification: Classification) -> Iterator[Array]:
        """Differentiate each class's assignments by the cells, (k, rows).

        A modal assignment jumps, so it is smoothed over the sampling distribution of the
        log-odds between the row's two likeliest classes.
        """
        posterior, one = classification.by_answers[block.rows].T, np.eye(len(self.point))
        if not classification.modal:
            return (
                self._log_odds_slope(block, p * (e[:, None] - posterior))
                for p, e in zip(posterior, one, strict=True)
            )
        second, top = np.argsort(posterior, axis=0)[-2:]
        contrast = one[:, top] - one[:, second]
        slope = self._log_odds_slope(block, contrast)
        spread = np.sqrt(np.maximum((slope * (self.bread.matrix @ slope)).sum(axis=0), 1e-12))
        slope *= stats.norm.pdf((contrast * safe_log(posterior)).sum(axis=0), scale=spread)
        return (sign * slope for sign in contrast)

    def _walk(self, link: Array) -> Iterator[tuple[Block, Array]]:
        """Walk over the rows, with each one's place among the later step's, or -1."""
        place = np.full(self.table.n_rows, -1)
        place[link] = np.arange(len(link))
        return (
            (block, place[block.rows]) for block in blocks(self.table, self.point, self.bread.cells)
        )

    def _deviations(self, block: Block, classification: Classification, assigned: Array) -> Array:
        """Return the rows' terms (R R, rows) in the error of the table of errors."""
        gaps = (assigned.T - classification.errors[..., None]) / classification.sizes[:, None, None]
        return (block.posterior[:, None] * gaps).reshape(-1, len(assigned))

    def response(self, later: Equations) -> Array:
        """Differentiate the later estimates by this step's cells, (q, k).

        They move with the posteriors in the table of errors, and with the assignments. The
        second part averages out if the model is exactly true, but matters on real data.
        """
        classification, n = later.classification, len(self.point)
        out = np.zeros((len(later.by_errors), len(self.bread.cells)))
        for block, at in self._walk(later.link):
            weights = self.table.weights[block.rows]
            terms = (
                self._deviations(block, classification, classification.assigned[block.rows])
                * weights
            )
            own = np.repeat(np.arange(n), n)[:, None] == block.owner
            mean = block.posterior[block.owner] * block.residuals
            out += later.by_errors @ (own * (terms @ block.residuals.T) - terms @ mean.T)
            for one, slope in zip(
                np.eye(n), self._assignment_slopes(block, classification), strict=True
            ):
                assigned = np.tile(one, (len(at), 1))
                effect = later.terms(at, assigned) * (at >= 0)
                effect += later.by_errors @ self._deviations(block, classification, assigned)
                out += (effect * weights) @ slope.T
        return out

    def sandwich(self, later: Equations, response: Array, known: bool = False) -> Array:
        """Return the covariance of estimates with that `response` to this step's cells.

        The first of them are `later`'s. With `known`, these take this step as given.
        """
        q, by_scores = len(later.by_errors), response @ self.bread.matrix
        by_scores[:q] *= not known

        def influence() -> Iterator[tuple[slice, Array]]:
            for block, at in self._walk(later.link):
                assigned = later.classification.assigned[block.rows]
                total = by_scores @ block.scores()
                total[:q] += later.terms(at, assigned) * (at >= 0)
                if not known and later.by_errors.any():
                    total[:q] += later.by_errors @ self._deviations(
                        block, later.classification, assigned
                    )
                yield block.rows, total

        return outer_product(influence(), self.sample.weights, self.clusters)

    def along_flat(self, response: Array) -> Array:
        """Return how far estimates move along each of this step's flat directions, (q, m)."""
        return response @ (self.bread.null / self.bread.root[:, None])


def _score_by_errors(step: LaterStep, rows: Covariates, link: Array, prior: Array) -> Array:
    """Differentiate the later step's score by the table of errors: (R, P, R, R)."""
    classification, weighted, n = step.classification, (rows.x * rows.weights).T, prior.shape[1]
    out = np.zeros((n, len(rows.x), n, n))
    if step.method == "three-step-bch":
        terms = np.broadcast_to(weighted[:, None], (len(link), n, len(rows.x)))
        return classification.bch_sensitivity(classification.bch_weights(link, rows.weights), terms)
    if step.method == "three-step-ml":
        errors = classification.errors
        chance = np.maximum(prior @ errors, 1e-100)
        ratio = classification.assigned[link] / chance
        for r, s in np.ndindex(n, n):
            change = np.eye(n)[r] - (prior[:, r] * errors[r, s] / chance[:, s])[:, None]
            out[r, :, :, s] = weighted.T @ (change * prior * ratio[:, [s]])
    return out


def _regression_equations(step: LaterStep, model: Table, link: Array, inverse: Array) -> Equations:
    """Each method's score is x times the class that it imputes less the prior."""
    rows, errors = model.ungrouped(), step.classification.errors
    prior = class_priors(rows, step.coefs).T
    posterior = classify(model, step.run.point)[1] if step.method == "two-step" else prior

    def terms(at: Array, assigned: Array) -> Array:
        if step.method == "two-step":
            assigned = posterior[at]
        elif step.method == "three-step-bch":
            assigned = assigned @ np.linalg.inv(errors)
        elif step.method == "three-step-ml":
            assigned = prior[at] * ((assigned / np.maximum(prior[at] @ errors, 1e-100)) @ errors.T)
        return inverse @ ((assigned - prior[at]).T[1:, None] * rows.x[:, at]).reshape(
            len(inverse), len(at)
        )

    by_errors = _score_by_errors(step, rows, link, prior)[1:].reshape(len(inverse), errors.size)
    return Equations(link, terms, step.classification, inverse @ by_errors)


def stepwise_covariance(
    first: FirstStep, step: LaterStep, model: Table, link: Array, step1_known: bool
) -> Covariance:
    """Return the joint covariance of the later coefficients and the first step's items."""
    n, p, bread = len(step.coefs), model.n_columns, first.bread
    q, width = (n - 1) * p, p + model.items.width
    owner, column = np.divmod(bread.cells, bread.width)
    is_item = column >= first.table.n_columns
    item_cells = (owner * width + column - first.table.n_columns + p)[is_item]
    cells = np.r_[model.layout(n).cells()[:q], item_cells]

    own = cells if step.method == "two-step" else step.table.layout(n).cells()[:q]
    curvature = information(step.table, step.run.point, own, slope_at(step.table, step.run.point))
    inverse, flat = generalized_inverse(curvature[:q, :q] / model.total, bread.tolerance)
    inverse /= model.total
    later = _regression_equations(step, model, link, inverse)
    response = np.vstack([np.zeros((q, len(is_item))), np.eye(len(is_item))[is_item]])
    if step.method == "two-step":
        response[:q, is_item] = -inverse @ curvature[:q, q:]
    elif q:
        response[:q] = first.response(later)

    root = np.r_[np.full(q, np.sqrt(model.total)), bread.root[is_item]]
    flat = np.pad(flat, ((0, len(item_cells)), (0, 0)))
    null = np.hstack([flat, root[:, None] * first.along_flat(response)])
    null = linalg.orth(null, 1e-6) if null.size else null
    void = np.r_[np.zeros(q, dtype=bool), bread.void[is_item]]
    matrix = first.sandwich(later, response, step1_known)
    return Covariance(
        cells, matrix, root, void, null, bread.tolerance, model.covariates.basis, width
    )
