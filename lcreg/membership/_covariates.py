"""The distinct rows of the design, whitened so that every solver is well conditioned."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common._arrays import Array, row_blocks
from ..common._softmax import Features

_MOST_PRODUCTS = 1 << 21  # numbers; up to 16 MB, each row's x x' is kept


def _span(column: Array, weights: Array) -> float:
    """Return a dummy's step or, as Gelman (2008) scales the others, two standard deviations."""
    low, high = column.min(), column.max()
    if ((column == low) | (column == high)).all():
        return high - low
    gaps = column - np.average(column, weights=weights)
    return 2 * np.sqrt(np.average(gaps**2, weights=weights))


class Covariates:
    """Distinct rows of the design, whitened so that ``x @ diag(weights) @ x.T = n I``.

    Attributes: `x` (P, G); `weights` (G,); `basis` (P, P), with ``x = basis.T @ exog.T``;
    `intercept` (P,), the coefficients that come nearest to a constant logit of one;
    `spans` (P,), a typical change of each of the user's columns.
    """

    def __init__(
        self, x: Array, weights: Array, basis: Array, intercept: Array, spans: Array
    ) -> None:
        self.x, self.weights = x, weights
        self.basis, self.intercept, self.spans = basis, intercept, spans
        self.has_constant = bool(self.intercept @ self.intercept > 0.999)
        self._cache: dict[Any, Any] = {}

    @classmethod
    def whiten(cls, exog: Array, weights: Array) -> Covariates:
        """Build from distinct rows (G, P) of full rank."""
        triangle = np.linalg.qr(exog * np.sqrt(weights / weights.sum())[:, None], mode="r")
        basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        x = basis.T @ exog.T
        spans = np.array([_span(column, weights) for column in exog.T])
        return cls(x, weights, basis, x @ weights / weights.sum(), spans)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.x, self.weights, self.basis, self.intercept, self.spans)

    def take(self, rows: Array, weights: Array) -> Covariates:
        """Return some rows with other weights, on the same basis."""
        x = self.x.take(rows, axis=1)
        return Covariates(x, weights, self.basis, self.intercept, self.spans)

    def features(self, dtype: Any) -> Features:
        """Return `x` in the form that the fast E step reads."""
        if dtype not in self._cache:
            x = self.x
            self._cache[dtype] = Features(
                lambda rows: x[:, rows], self.weights, x @ self.weights, dtype
            )
        return self._cache[dtype]

    def rounded(self, dtype: Any) -> tuple[Array, Array]:
        """Return `x`, and its weighted transpose (G, P), in that precision."""
        if ("rounded", dtype) not in self._cache:
            x = self.x.astype(dtype, copy=False)
            self._cache["rounded", dtype] = x, (x * self.weights.astype(dtype, copy=False)).T
        return self._cache["rounded", dtype]

    def gram(self, factors: Array) -> Array:
        """Sum ``weight * factor * x x'`` over the rows: (..., G) to (..., P, P)."""
        (p, g), dtype = self.x.shape, factors.dtype.type
        flat, (x, weighted) = factors.reshape(-1, g), self.rounded(dtype)
        if g * p * p <= _MOST_PRODUCTS:  # with the rows' x x' at hand, it is one product
            if ("products", dtype) not in self._cache:
                self._cache["products", dtype] = (x[:, None] * weighted.T).reshape(-1, g).T
            out = np.dot(flat, self._cache["products", dtype]).astype(float, copy=False)
        else:
            out = np.zeros((len(flat) * p, p))
            for rows in row_blocks(g, p * len(flat)):
                out += (flat[:, None, rows] * x[:, rows]).reshape(len(out), -1) @ weighted[rows]
        return out.reshape(*factors.shape[:-1], p, p)

    def covariance_sum(self, probs: Array) -> Array:
        """Sum ``(diag(p) - p p') kron x x'`` over the rows, for some classes' `probs` (r, S, G).

        With nu for p, it is the information of the multinomial logit.
        """
        classes, runs, p = len(probs), probs.shape[1], len(self.x)
        out = np.empty((runs, classes, p, classes, p))
        for r in range(classes):
            factors = probs[r:] * -probs[r]
            factors[0] += probs[r]
            blocks = self.gram(factors)
            out[:, r, :, r:] = blocks.transpose(1, 2, 0, 3)
            out[:, r:, :, r] = blocks.transpose(1, 0, 2, 3)
        return out.reshape(runs, classes * p, classes * p)
