"""Errors of means over the rows, such as class shares and average marginal effects.

Such a mean errs because the coefficients do, and because the rows' covariates are a sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data._sample import Sample
from ..engine._layout import Array, softmax
from ._covariance import outer_product, score_blocks
from ._first_step import Steps
from ._prediction import average_prior
from ._record import Fit


@dataclass(frozen=True)
class Average:
    """A quantity for each class: its `values` by row (n, R), `mean` and `gradient` (R, R, P)."""

    values: Array
    mean: Array
    gradient: Array

    @classmethod
    def of_priors(cls, coefs: Array, exog: Array, weights: Array) -> Average:
        """Average the priors over the rows of a design."""
        return cls(softmax(exog @ coefs.T, axis=1), *average_prior(coefs, exog, weights))

    def __sub__(self, other: Average) -> Average:
        return Average(
            self.values - other.values, self.mean - other.mean, self.gradient - other.gradient
        )


def _influence(sample: Sample, fit: Fit) -> Array:
    """Return the rows' influence on the coefficients, (R, P, n); step 1's rows, if stepwise."""
    n, p = fit.coefs.shape
    if fit.measurement is None:
        bread, table = fit.inverse_information(sample), sample.by_row
        owner, column = np.divmod(bread.cells, bread.width)
        free, by_scores = owner[column == 0], bread.matrix[column < p]
        scores = score_blocks(table, fit.point(sample), bread.cells)
        walk = ((rows, by_scores @ block) for rows, block in scores)
    else:
        table, free = fit.measurement.sample.by_row, np.arange(1, n)
        walk = Steps(sample, fit.measurement, fit.settings).influence()  # type: ignore[assignment]
    assert fit.covariance is not None
    out = np.zeros((n, p, table.n_rows))
    for rows, block in walk:
        for r, own in zip(free, block.reshape(len(free), p, -1), strict=True):
            out[r][:, rows] = fit.covariance.basis @ own
    return out


class AverageErrors:
    """Standard errors of a fit's averages. With `fixed`, the covariates are taken as given."""

    def __init__(self, sample: Sample, fit: Fit, fixed: bool = False) -> None:
        self._fit = fit
        self._fixed = fixed or not sample.has_covariates or len(fit.coefs) == 1
        first = fit.measurement
        self._weights = (sample if first is None else first.sample).weights
        self._link = slice(None) if first is None else first.link
        # Where the model is trusted, its scores are uncorrelated with the covariates.
        robust = fit.settings.cov_type in ("HC0", "cluster") and not self._fixed
        self._influence = _influence(sample, fit) if robust else None

    def given_covariates(self, average: Average) -> Array:
        """Return the errors (R,) that come from the coefficients alone."""
        if self._fit.covariance is None:
            return np.full(len(average.mean), np.nan)
        return self._fit.covariance.coef_errors(average.gradient)

    def _variance(self, terms: Array) -> Array:
        return np.diag(outer_product([(slice(None), terms)], self._weights, self._fit.clusters))

    def __call__(self, average: Average) -> Array:
        """Return the errors, (R,)."""
        errors = self.given_covariates(average)
        if self._fixed:
            return errors
        weights = self._weights.scaled
        own = np.zeros((len(errors), len(weights)))
        own[:, self._link] = (average.values - average.mean).T / weights[self._link].sum()
        if self._influence is None:
            return np.sqrt(errors**2 + self._variance(own))
        moved = np.tensordot(average.gradient, self._influence)
        return np.sqrt(np.abs(errors**2 - self._variance(moved) + self._variance(own + moved)))
