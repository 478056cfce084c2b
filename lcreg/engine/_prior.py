"""The optional priors, whose log is added to the log-likelihood that a fit maximizes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._layout import Array, safe_log
from ._table import Covariates, Table


@dataclass(frozen=True)
class Prior:
    """A Dirichlet prior on the item probabilities, and a normal one on the slopes.

    Each class's slopes scatter about the mean over the classes, so no class is singled out.
    """

    smoothing: float = 0.0
    coef_sd: float | None = None

    def __bool__(self) -> bool:
        return bool(self.smoothing or self.coef_sd)

    def pseudo_counts(self, table: Table, n_classes: int) -> Array:
        """Return the Dirichlet prior's count for each category, the same in every class."""
        return self.smoothing / n_classes * table.items.normalize(table.counts)

    def precision(self, covariates: Covariates) -> Array:
        """Return the precision (P, P) of one class's whitened coefficients."""
        to_slopes = covariates.spans[:, None] * covariates.basis / (self.coef_sd or np.inf)
        return to_slopes.T @ to_slopes

    def information(self, covariates: Covariates, n_classes: int, free: Array) -> Array:
        """Return minus the Hessian in the coefficients of the `free` classes."""
        centring = np.eye(n_classes) - 1 / n_classes
        return np.kron(centring[np.ix_(free, free)], self.precision(covariates))

    def pull(self, covariates: Covariates, coefs: Array) -> Array:
        """Return the gradient in coefficients (..., R, P)."""
        if not self.coef_sd:
            return np.zeros(coefs.shape)
        return (coefs.mean(axis=-2, keepdims=True) - coefs) @ self.precision(covariates)

    def of_coefs(self, covariates: Covariates, coefs: Array) -> Array:
        """Return the normal prior's log density, less its constant."""
        return 0.5 * (self.pull(covariates, coefs) * coefs).sum(axis=(-2, -1))

    def log_density(self, table: Table, points: Array) -> Array:
        """Return both priors' log density at points (..., R, P + C), less its constant."""
        coefs, probs = np.split(points, [table.n_columns], axis=-1)
        of_probs = safe_log(probs).sum(axis=-2) @ self.pseudo_counts(table, points.shape[-2])
        return of_probs + self.of_coefs(table.covariates, coefs)


FLAT_PRIOR = Prior()
