"""Updates of the membership coefficients, given the posterior's moments.

Shapes: `coefs`, `moments` and `slope` are (S, R, P), as in `Expectation`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ._layout import Array, safe_log
from ._prior import Prior
from ._table import Covariates


def _solve(matrices: Array, vectors: Array) -> Array:
    """Solve stacked semi-definite systems. The ridge only shortens a step."""
    size = matrices.shape[-1]
    ridge = 1e-12 * np.abs(matrices).max(axis=(-2, -1), keepdims=True) + 1e-100
    return np.linalg.solve(matrices + ridge * np.eye(size), vectors[..., None])[..., 0]


def closed_form(covariates: Covariates, moments: Array) -> Array:
    """Exact maximizer when all rows have the same covariates."""
    x = covariates.x[0, 0]
    logs = safe_log(moments / x)
    return (logs - logs[:, :1]) / x


def curvature(covariates: Covariates, probs: Array) -> Array:
    """Sum ``(diag(p) - p p') kron x x'`` for the free classes' `probs` (R - 1, S, G)."""
    free, runs, p = len(probs), probs.shape[1], len(covariates.x)
    out = np.empty((runs, free, p, free, p))
    for r in range(free):
        factors = probs[r:] * -probs[r]
        factors[0] += probs[r]
        blocks = covariates.gram(factors)
        out[:, r, :, r:] = blocks.transpose(1, 2, 0, 3)
        out[:, r:, :, r] = blocks.transpose(1, 0, 2, 3)
    return out.reshape(runs, free * p, free * p)


def _moved(coefs: Array, step: Array) -> Array:
    out = coefs.copy()
    out[:, 1:] += step.reshape(out[:, 1:].shape)
    return out


def newton(coefs: Array, slope: Array, information: Array, step_size: float) -> Array:
    """One unguarded Newton step through a pseudo-inverse, as the paper's rivals take it."""
    usable = np.isfinite(information).all(axis=(1, 2))  # one bad run must not stop the rest
    inverse = np.full(information.shape, np.nan)
    inverse[usable] = np.linalg.pinv(information[usable], np.finfo(float).eps ** 0.5, True)
    return _moved(coefs, step_size * inverse @ slope[:, 1:].reshape(len(coefs), -1, 1))


def bohning(covariates: Covariates, coefs: Array, slope: Array, prior: Prior) -> Array:
    """Böhning's bound: step by ``kron(2 (I + 11'), inv(X'X))`` times the gradient."""
    step = 2 * (slope[:, 1:] + slope[:, 1:].sum(axis=1, keepdims=True))
    bound = covariates.gram(np.ones(len(covariates.weights))) + 2 * prior.precision(covariates)
    return _moved(coefs, step @ np.linalg.pinv(bound))


def nested(
    covariates: Covariates,
    coefs: Array,
    moments: Callable[[Array], Array],
    prior: Prior,
    dtype: type = float,
) -> Array:
    """Run the Pólya-gamma cycles of Algorithm 1 over classes 2..R.

    `moments` gives posterior' X at the current coefficients. The paper refreshes it in
    every cycle; a constant also raises Q1, and so the llf.

    With z the log-odds of class r against the rest and w = tanh(z / 2) / (2 z), the
    paper's least-squares update equals ``coefs + inv(X' W X) X' (posterior - prior)``.
    """
    x, weighted = covariates.rounded(dtype)
    coefs, classes = coefs.copy(), coefs.shape[1]
    scores = np.dot(coefs.transpose(1, 0, 2).reshape(-1, len(x)).astype(dtype), x)
    scores = scores.reshape(classes, len(coefs), -1)
    odds = np.exp(scores)
    for r in range(1, classes):
        odds[r] = 0
        half_z = scores[r] - _log_rest(odds, scores, r)
        half_z *= 0.5
        half_z += 1e-30  # the weight's limit at zero is 1/4
        tanh = np.tanh(half_z)
        slope = moments(coefs)[:, r] - 0.5 * np.dot(1 + tanh, weighted)
        information = 0.25 * covariates.gram(tanh / half_z)
        if prior.coef_sd:
            slope += prior.pull(covariates, coefs)[:, r]
            information += prior.precision(covariates) * (1 - 1 / classes)
        coefs[:, r] += _solve(information, slope)
        if r + 1 < classes:
            np.exp(np.dot(coefs[:, r].astype(dtype), x, out=scores[r]), out=odds[r])
    return coefs


def _log_rest(odds: Array, scores: Array, r: int) -> Array:
    """Return the log of the summed odds of all classes but r, whose own are set to zero."""
    rest = odds.sum(axis=0)
    if rest.max() < np.inf:
        return np.log(rest, out=rest)
    others = np.delete(scores, r, axis=0)
    top = others.max(axis=0)
    return top + np.log(np.exp(others - top).sum(axis=0))
