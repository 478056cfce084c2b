"""The covariance of the estimates, and the delta method over it.

Every reported quantity is differentiated with respect to *all* coefficients and all of log pi. That
form does not depend on a reference class or category. A quantity that leans on a parameter at the
boundary, or on a direction in which the likelihood is flat, gets NaN; all others keep their errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..common._arrays import Array, row_blocks
from ..common._parallel import one_blas_thread
from ..estimation._params import Coordinates
from ..measurement._family import Family

_OFF_BOUNDARY = 1e-6  # a probability leans on a vanished cell beside it by about that cell's
_DENSE = 200_000  # numbers in a Jacobian; up to here, sparse matrices cost more than they save


@dataclass(frozen=True)
class Covariance:
    """The covariance of k coordinates, whose coefficients are on the whitened design."""

    at: Coordinates
    matrix: Array  # (k, k), finite: a generalized inverse where the information is singular
    units: Array  # (k,): one over each coordinate's complete-data standard error
    without_error: Array  # (k,): on the boundary, or of an empty or duplicate class
    flat: Array  # (k, m): orthonormal directions in which the likelihood is flat, times `units`
    tolerance: float  # the least eigenvalue that was not taken for zero
    basis: Array  # (P, P): the user's coefficients are basis @ beta_r
    shape: tuple[int, ...]  # of pi
    vanished: Array  # (k, m): as `flat`, those in which restricted entries rest on the boundary
    fixed: Array  # (k, m): likewise, with the user's constraints, all that are ruled out

    def reordered(self, order: Array) -> Covariance:
        """Return the covariance after the classes are put in another order."""
        return replace(self, at=self.at.reordered(order))

    def _gradient(self, jacobian: Any) -> Any:
        """Carry a Jacobian to the coordinates, as a dense array while that is small."""
        (classes, width), p, count = self.shape, len(self.basis), jacobian.shape[0]
        (of_beta, column), (of_pi, entry) = self.at.beta, self.at.pi
        places = np.r_[of_beta * p + column, classes * p + of_pi * width + entry]
        if count * jacobian.shape[1] <= _DENSE:
            dense = jacobian.toarray()
            by_coefs = dense[:, : classes * p]
            by_coefs[:] = (by_coefs.reshape(-1, p) @ self.basis).reshape(by_coefs.shape)
            return dense[:, places]
        whiten = sparse.block_diag(
            [self.basis] * classes + [sparse.identity(classes * width)], "csc"
        )
        return sparse.csr_array(jacobian @ whiten[:, places])

    def _unusable(self, gradient: Any, some: slice = slice(None)) -> Array:
        """Mark the gradients that touch what has no error, or that the constraints fix."""
        squares, units = gradient**2, self.units[some]

        def along(directions: Array) -> Array:
            return ((gradient @ (directions[some] / units[:, None])) ** 2).sum(axis=1)

        leaning = squares @ (self.without_error[some] / units**2) + along(self.flat)
        total = squares @ units**-2
        return (
            (leaning > self.tolerance / 100 * total)
            | (along(self.vanished) > _OFF_BOUNDARY * total)
            | (along(self.fixed) >= (1 - 1e-12) * total)
        )

    def of(self, jacobian: Any) -> Array:
        """Return the covariance of quantities with a sparse Jacobian (m, R P + R C)."""
        gradient = self._gradient(jacobian)
        out = gradient @ (gradient @ self.matrix).T
        unusable = self._unusable(gradient)
        out[unusable] = out[:, unusable] = np.nan
        return out

    def orthonormal(self, jacobian: Any, gap: Array) -> tuple[Array, Array]:
        """Restate constraints as independent ones. Return their gaps and their covariance.

        On the user's design they can be nearly collinear, as for powers of a calendar year,
        and their own covariance then loses real constraints to rounding.
        """
        gradient = self._gradient(jacobian)
        gradient = (gradient.toarray() if sparse.issparse(gradient) else gradient) / self.units
        length = np.maximum(np.linalg.norm(gradient, axis=1), 1e-300)
        gradient -= gradient @ self.fixed @ self.fixed.T
        left, values, right = np.linalg.svd(gradient / length[:, None], full_matrices=False)
        kept = values > (1e-9 if self.fixed.size else 1e-13)
        if self.fixed.size and not kept.any():
            return gap, np.full((len(gap),) * 2, np.nan)
        rotated = left[:, kept].T @ (gap / length)
        if not kept.any() or np.abs(left[:, kept] @ rotated - gap / length).max() > 1e-6 * (
            1 + np.abs(rotated).max()
        ):
            raise ValueError(
                "The constraints are empty, or contradict one another or the fit's own."
            )
        right = right[kept] * self.units
        covariance = right @ self.matrix @ right.T
        return rotated / values[kept], covariance * (np.nan if self._unusable(right).any() else 1)

    @one_blas_thread()
    def errors(self, jacobian: Any) -> Array:
        """Return just their standard errors, (m,)."""
        gradient = self._gradient(jacobian)
        variance = np.zeros(gradient.shape[0])
        for rows in row_blocks(len(variance), len(self.at)) if len(self.at) else []:
            part = gradient[rows]
            variance[rows] = np.ravel((part * (part @ self.matrix)).sum(axis=1))
        return np.where(self._unusable(gradient), np.nan, np.sqrt(np.abs(variance)))

    def item_errors(
        self, family: Family, pi: Array, weights: Array | None = None, by_coefs: Array | None = None
    ) -> Array:
        """Return the errors of the reported table, whose `weights` may make it depend on beta."""
        by_pi = family.jacobian(pi, weights)
        shape = by_pi.shape[0], len(pi) * len(self.basis)
        of_beta = sparse.csr_array(shape if by_coefs is None else by_coefs.reshape(shape))
        return self.errors(sparse.hstack([of_beta, by_pi], "csr")).reshape(len(pi), -1)

    def coef_errors(self, gradient: Array) -> Array:
        """Return the errors (...) of functions of the coefficients with gradient (..., R, P)."""
        count, (classes, columns) = self.at.n_coefs, self.at.beta
        if not count:
            return np.full(gradient.shape[:-2], np.nan)
        own = (gradient @ self.basis)[..., classes, columns].reshape(-1, count)
        errors = np.sqrt(np.abs(((own @ self.matrix[:count, :count]) * own).sum(axis=1)))
        errors[self._unusable(own, slice(count))] = np.nan
        return errors.reshape(gradient.shape[:-2])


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
