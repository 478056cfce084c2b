"""Rows assigned to classes, and what an assignment says about the true class.

How often it is wrong depends on which items were answered. So rows fall into *cells*, by the
items answered and the class assigned, and each cell has its own distribution of true classes:
the mean of its rows' posteriors. With complete answers that is the usual table of errors. A row
alone in its cell keeps its own posterior, so rare patterns need no pooling.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common._arrays import Array, distinct, safe_log, softmax
from ...common._checks import UnsupportedError
from ...estimation._estep import classify
from ...estimation._mixture import Mixture
from ...estimation._params import Params
from ...measurement._family import Family, blanked

ASSIGNMENTS = ("modal", "proportional")

# BCH inverts the table of a pattern on its own if it has this share of the rows, ...
_FORM_SHARE = 0.05
# ... has this share of every class, ...
_FORM_MEMBERS = 0.03
# ... and tells the classes apart at least this well, against all rows.
_FORM_STRENGTH = 0.1


class StepwiseError(ValueError):
    """A later step cannot be estimated from these classes."""


def _strength(gram: Array) -> float:
    """Return the least squared canonical correlation between the cells and the true classes."""
    scale = np.sqrt(np.maximum(gram.sum(axis=0), 1e-300))
    return float(np.linalg.eigvalsh(gram / scale / scale[:, None])[0])


def _without_varying(answers: Family) -> Family:
    if answers.varying_items.all():
        raise UnsupportedError(
            "Three-step fits and distal are not available when direct_effects reach every "
            "indicator: rows are assigned by the others. Use method='two-step', or fit()."
        )
    y = blanked(answers.y, answers.varying_items[:, None])
    return answers.on(np.arange(len(answers.weights)), y)


@dataclass(frozen=True)
class Classification:
    """The rows' `posterior` and `assigned` classes (n, R), and the K cells that they fill."""

    posterior: Array
    by_answers: Array  # the posterior that the assignment is made from
    assigned: Array
    modal: bool
    pattern: Array  # (n,)
    cell_of: Array  # (patterns, R): cells are numbered in order of pattern; -1 if empty
    joint: Array  # (K, R): summed posteriors
    by_some: bool  # the assignments leave some indicators out
    log_f: Array | None  # (R, n), for a two-step fit with direct effects, which no cell can hold

    @classmethod
    def of(cls, mixture: Mixture, params: Params, assignment: str | None) -> Classification:
        """Assign the rows from their answers alone. With None, equal answers make a cell.

        The corrections need assignments that are independent of all else given the class,
        so a fit's covariates, and the answers that they act on, are left out of them, though not
        out of the posterior.
        """
        posterior = by_answers = classify(mixture, params)[1]
        answers, log_f, assigning = mixture.measurement, None, mixture
        if answers.varying_items.any() and assignment is None:
            log_f = safe_log(classify(mixture, Params(0 * params.beta, params.pi))[1]).T
        elif answers.varying_items.any():
            assigning = Mixture(mixture.membership, _without_varying(answers))
        if mixture.membership.varies or assigning is not mixture:
            likelihood = classify(assigning, Params(0 * params.beta, params.pi))[1]
            by_answers = softmax(safe_log(likelihood * mixture.membership.shares(params.beta)), 1)
        modal = assignment != "proportional"
        if modal:
            assigned = np.eye(params.n_classes)[by_answers.argmax(axis=1)]
        else:
            assigned = np.where(by_answers > 1e-30, by_answers, 0)
        first, pattern = distinct(answers.y if assignment is None else ~answers.answered())
        rows, classes = np.nonzero(assigned)
        filled = np.zeros((len(first), params.n_classes), dtype=bool)
        filled[pattern[rows], classes] = True
        cell_of = np.where(filled, filled.cumsum().reshape(filled.shape) - 1, -1)
        entries = mixture.weights[rows] * assigned[rows, classes]
        joint = sparse.csr_array((entries, (cell_of[pattern[rows], classes], rows))) @ posterior
        return cls(
            posterior,
            by_answers,
            assigned,
            modal,
            pattern,
            cell_of,
            joint,
            assigning is not mixture,
            log_f,
        )

    @cached_property
    def sizes(self) -> Array:
        """The expected members of each class, (R,)."""
        return np.maximum(self.joint.sum(axis=0), 1e-100)

    @cached_property
    def means(self) -> Array:
        """Each cell's distribution of true classes, (K, R)."""
        return self.joint / self.joint.sum(axis=1, keepdims=True)

    @property
    def cell_class(self) -> Array:
        """Each cell's assigned class, (K,)."""
        return np.nonzero(self.cell_of >= 0)[1]

    def members(self, link: Array, weights: Array) -> Any:
        """Return the weight (K, m) that each of the rows `link` puts in each cell; sparse."""
        at, classes = np.nonzero(self.assigned[link])
        cells = self.cell_of[self.pattern[link[at]], classes]
        entries = weights[at] * self.assigned[link[at], classes]
        return sparse.csr_matrix((entries, (cells, at)), (len(self.joint), len(link)))

    def require_members(self, link: Array, weights: Array) -> None:
        """Refuse a class to which none of the rows is assigned."""
        empty = np.flatnonzero(weights @ self.assigned[link] < 1e-6 * weights.min())
        if len(empty):
            by = " by the indicators without direct effects" * self.by_some
            remedy = "Use assignment='proportional', or fit" if self.modal else "Fit"
            raise StepwiseError(
                f"The assigned class {', '.join(str(r + 1) for r in empty)} is empty: no row used "
                f"is assigned to it{by}. {remedy} fewer classes."
            )

    def _gram(self, cells: Any) -> Array:
        return self.means[cells].T @ self.joint[cells]

    def require_invertible(self) -> None:
        """Refuse a table of errors that cannot be undone."""
        if _strength(self._gram(slice(None))) < 1e-12:
            raise StepwiseError(
                "The classification table is singular: the assignments cannot tell some classes "
                "apart, so their errors cannot be corrected. Fit fewer classes, or add indicators."
            )

    @cached_property
    def form(self) -> Array:
        """Number the sets of cells (K,) whose errors BCH undoes together.

        A common pattern of answered items is a form, if it can tell the classes apart. The other
        patterns make one more or, if they cannot either, join the largest.
        """
        pattern = np.nonzero(self.cell_of >= 0)[0]
        rows = np.bincount(pattern, self.joint.sum(axis=1))
        least = _FORM_STRENGTH * _strength(self._gram(slice(None)))

        def stands_alone(cells: Array) -> bool:
            members = (self.joint[cells].sum(axis=0) / self.sizes).min()
            return bool(members >= _FORM_MEMBERS and _strength(self._gram(cells)) >= least)

        form = np.full(len(pattern), -1)
        for common in sorted(np.flatnonzero(rows > _FORM_SHARE * rows.sum()), key=(-rows).item):
            if stands_alone(pattern == common):
                form[pattern == common] = form.max() + 1
        rest = form < 0
        form[rest] = form.max() + 1 if stands_alone(rest) else 0
        return form

    @cached_property
    def grams(self) -> Array:
        """Each form's sum over its rows of their cell's means times their posterior, (F, R, R)."""
        return np.stack([self._gram(self.form == f) for f in range(self.form.max() + 1)])

    @cached_property
    def bch(self) -> Array:
        """Each cell's weights on the true classes, (K, R); some are negative.

        They regress on the cells' means. For one pattern that is the inverse table of errors.
        """
        out = np.empty(self.joint.shape)
        for f, gram in enumerate(self.grams):
            own = self.form == f
            out[own] = self.means[own] @ np.linalg.inv(gram) * gram.sum(axis=0)
        return out

    def bch_weights(self, link: Array, weights: Array) -> Array:
        """Return the weights (m, R) of the rows `link` on the true classes."""
        self.require_invertible()
        bch = self.members(link, np.ones(len(link))).T @ self.bch
        shares = weights @ bch / weights.sum()
        if shares.min() <= 0:
            raise StepwiseError(
                f"The BCH weights give class {shares.argmin() + 1} the impossible proportion "
                f"{shares.min():.3f} among the rows used: the classes are too poorly separated "
                "for so few rows. Fit fewer classes, or for covariates use method='three-step-ml'."
            )
        return bch

    def bch_caution(self, link: Array, weights: Array) -> tuple[str, ...]:
        """Say so if the weights are far from unbiased in the rows `link`, or in a common form."""
        pattern = np.nonzero(self.cell_of >= 0)[0]
        rows = np.bincount(pattern, self.joint.sum(axis=1))
        used = np.bincount(self.pattern[link], weights, len(rows))
        common = np.flatnonzero(used > _FORM_SHARE * used.sum())
        for share in [(used / rows)[pattern], *(pattern == x for x in common)]:
            joint = self.joint * share[:, None]
            sizes = np.maximum(joint.sum(axis=0), 1e-100)
            # A filter question makes patterns with their own mix of classes, and pooling is right.
            typical = np.abs(sizes / sizes.sum() - self.sizes / self.sizes.sum()).max() < 0.1
            if typical and np.abs(self.bch.T @ joint / sizes - np.eye(len(sizes))).max() > 0.25:
                return (
                    "Many rows answered too few items to tell some classes apart, so BCH cannot "
                    "correct them on their own. The estimates hold only if the classes differ "
                    "alike in these rows and in the rest. Leave them out, or for covariates use "
                    "method='three-step-ml'.",
                )
        return ()
