"""The later steps of a stepwise fit: assigning classes, and regressing them on covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine._estep import class_priors, classify
from ..engine._layout import Array, Items, safe_log, softmax
from ..engine._loop import Run, iterate
from ..engine._polish import polish
from ..engine._rules import Method
from ..engine._starts import class_shares
from ..engine._table import Table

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
    by_answers: Array  # the posterior that the assignment is made from
    modal: bool

    @classmethod
    def of(cls, table: Table, point: Array, assignment: str) -> Classification:
        """Assign the rows from their answers alone.

        The corrections need assignments that are independent of all else given the class,
        so a fit's covariates are left out of them, though not out of the posterior.
        """
        posterior = by_answers = classify(table, point)[1]
        if len(table.covariates.weights) > 1:
            # The coefficients are zero, so that each class has the same prior.
            even = np.hstack([0 * point[:, : table.n_columns], point[:, table.n_columns :]])
            by_answers = softmax(safe_log(classify(table, even)[1] * class_shares(table, point)), 1)
        modal = assignment == "modal"
        assigned = np.eye(len(point))[by_answers.argmax(axis=1)] if modal else by_answers
        sizes = table.weights @ posterior
        joint = (posterior.T * table.weights) @ assigned
        return cls(
            posterior,
            assigned,
            sizes,
            joint / np.maximum(sizes, 1e-300)[:, None],
            by_answers,
            modal,
        )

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
    classification: Classification

    @classmethod
    def solve(
        cls,
        method: str,
        assignment: str,
        first: Table,
        point: Array,
        model: Table,
        link: Array,
    ) -> LaterStep:
        """Estimate the coefficients. Row i of `model` is row `link[i]` of `first`."""
        classification, probs = Classification.of(first, point, assignment), np.eye(len(point))
        if method == "two-step":
            table, probs = model.collapsed(), point[:, first.n_columns :]
        else:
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
        engine = Method(fixed_items=True)
        run = iterate(table, engine, start[None])[0]
        if run.converged:
            run = polish(table, engine, run)
        step = cls(method, table, run, classification)
        if method == "three-step-bch":
            step._require_possible()
        return step

    def _require_possible(self) -> None:
        prior = class_priors(self.table.covariates, self.coefs)
        if not (self.run.converged and prior.min() > 1e-250):  # the coefficients have run off
            raise StepwiseError(
                f"The BCH weights give class {prior.min(axis=1).argmin() + 1} an impossible "
                "(negative) proportion at some values of the covariates, so no coefficients fit "
                "them. Use method='three-step-ml' or 'two-step', or merge rare levels."
            )

    @property
    def coefs(self) -> Array:
        """The coefficients on the whitened design, (R, P)."""
        return self.run.point[:, : self.table.n_columns]
