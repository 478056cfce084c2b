"""Errors of means over the rows, such as class shares and average marginal effects.

Such a mean errs because the coefficients do, and because the rows' covariates are a sample.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common._arrays import Array, distinct, row_blocks, softmax
from ..estimation._derivatives import score_blocks
from ..inference._survey import score_variance
from ..membership._gradients import average_probs, probs_by_logits
from ._record import Fit
from ._two_level import groups_as_clusters
from .stepwise._first_step import Steps


@dataclass(frozen=True)
class Average:
    """A quantity for each class: its `values` by row (n, R), `mean` and `gradient` (R, R, P)."""

    values: Array
    mean: Array
    gradient: Array

    @classmethod
    def of_probs(cls, coefs: Array, exog: Array, weights: Array) -> Average:
        """Average the class probabilities over the rows of a design."""
        return cls(softmax(exog @ coefs.T, axis=1), *average_probs(coefs, exog, weights))

    @classmethod
    def of_fit(cls, fit: Fit, exog: Array, weights: Array) -> Average:
        """Do the same for a fit, and average over new groups too if it has any."""
        if fit.groups is None:
            return cls.of_probs(fit.estimates.beta, exog, weights)
        logit, beta, (first, row) = fit.sample.grouped_logit, fit.estimates.beta, distinct(exog.T)
        shares, values = (
            np.bincount(row, weights) / weights.sum(),
            logit.averaged(beta, exog[first]),
        )
        walk = logit.averaged_gradients(beta, exog[first])
        gradient = np.sum([np.tensordot(shares[rows], x, 1) for rows, x in walk], axis=0)
        return cls(values[row], shares @ values, gradient)

    def __truediv__(self, step: float) -> Average:
        return Average(self.values / step, self.mean / step, self.gradient / step)

    def __sub__(self, other: Average) -> Average:
        return Average(
            self.values - other.values, self.mean - other.mean, self.gradient - other.gradient
        )


def _influence(fit: Fit) -> Array:
    """Return the rows' influence on the coefficients, (R, P, n); step 1's rows, if stepwise."""
    (n, p), rows_used = fit.estimates.beta.shape, (fit.step1 or fit).sample.by_row
    walk: Iterable[tuple[Any, Array]]
    if fit.step1 is None:
        bread = fit.inverse_information
        classes, by_scores = bread.at.coef_classes, bread.matrix[: bread.at.n_coefs]
        walk = ((rows, by_scores @ x) for rows, x in score_blocks(rows_used, fit.params, bread.at))
    else:
        classes, walk = (
            np.arange(1, n),
            Steps(fit.sample, fit.step1, fit.link, fit.options).influence(),
        )
    out, basis = np.zeros((n, p, rows_used.n_rows)), fit.require_errors().basis
    for rows, block in walk:
        for r, own in zip(classes, block.reshape(len(classes), p, -1), strict=True):
            out[r][:, rows] = basis @ own
    return out


def prior_gradients(fit: Fit, nu: Array, design: Array) -> Iterator[tuple[slice, Array]]:
    """Walk over some rows, with the gradient of their class probabilities in beta."""
    if fit.groups is not None:
        yield from fit.sample.grouped_logit.averaged_gradients(fit.estimates.beta, design)
        return
    for rows in row_blocks(len(design), fit.n_classes * fit.estimates.beta.size):
        yield rows, probs_by_logits(nu[rows])[..., None] * design[rows, None, None, :]


def sampling_variance(fit: Fit, terms: Iterable[tuple[slice, Array]]) -> Array:
    """Return the variance (m,) of weighted sums over the fit's rows, given in blocks (m, rows)."""
    clusters = fit.clusters if fit.groups is None else groups_as_clusters(fit.sample)
    if clusters is not None and fit.step1 is not None:
        clusters = replace(clusters, cluster=clusters.cluster[fit.link])
    return np.diag(score_variance(terms, fit.sample.weights, clusters))


class AverageErrors:
    """Standard errors of a fit's averages. With `fixed`, the covariates are taken as given."""

    def __init__(self, fit: Fit, fixed: bool = False) -> None:
        self._fit = fit
        self._fixed = fixed or not fit.sample.has_covariates or fit.n_classes == 1
        self._weights = (fit.step1 or fit).sample.weights
        self._link = slice(None) if fit.step1 is None else fit.link
        # Where the model is trusted, its scores are uncorrelated with the covariates.
        robust = fit.options.cov_type in ("HC0", "cluster") and not self._fixed
        self._influence = _influence(fit) if robust and fit.groups is None else None
        self._clusters = fit.clusters if fit.groups is None else groups_as_clusters(fit.sample)

    def _variance(self, terms: Array) -> Array:
        return np.diag(score_variance([(slice(None), terms)], self._weights, self._clusters))

    def __call__(self, average: Average) -> Array:
        """Return the errors, (R,)."""
        errors = self._fit.coef_errors(average.gradient)
        if self._fixed:
            return errors
        weights = self._weights.scaled
        own = np.zeros((len(errors), len(weights)))
        own[:, self._link] = (average.values - average.mean).T / weights[self._link].sum()
        if self._influence is None:
            return np.sqrt(errors**2 + self._variance(own))
        moved = np.tensordot(average.gradient, self._influence)
        return np.sqrt(np.abs(errors**2 - self._variance(moved) + self._variance(own + moved)))
