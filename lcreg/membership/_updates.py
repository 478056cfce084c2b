"""Updates of beta (S, R, P): the nested step of Algorithm 1, and the paper's rivals.

They see the E step only through its *moments*, the sums over the rows of s_bar times x.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..common._arrays import Array, normalize_logs, safe_log
from ._covariates import Covariates
from ._prior import SlopePrior


def nested(
    covariates: Covariates,
    prior: SlopePrior,
    beta: Array,
    moments: Callable[[Array], Array],
    dtype: type = float,
) -> Array:
    """Run the Pólya-gamma cycles of Algorithm 1 over all classes but the reference.

    The paper's reference is class R, and ours is class 1. `moments` gives s_bar' X at the current
    beta. The paper refreshes s_bar in every cycle; a constant one also raises Q1, and so the llf.

    The paper's least-squares update, ``inv(X' Omega X) X' Omega eta_bar``, is written as the step
    that it equals: ``beta_r + inv(X' Omega X) X' (s_bar_r - nu_r)``.
    """
    x, weighted_x = covariates.rounded(dtype)
    beta, (runs, classes, p) = beta.copy(), beta.shape
    logits = np.dot(beta.transpose(1, 0, 2).reshape(-1, p).astype(dtype), x)
    logits = logits.reshape(classes, runs, -1)
    odds = np.exp(logits)
    for r in range(1, classes):
        # Nested expectation. z = x' beta_r - a is the log-odds of class r against the rest.
        half_z = logits[r] - _log_odds_of_rest(odds, logits, r)
        half_z *= 0.5
        half_z += 1e-30  # omega_bar = tanh(z / 2) / (2 z) has the limit 1/4 at zero
        tanh = np.tanh(half_z)
        omega_bar = tanh / (4 * half_z)
        information = covariates.gram(omega_bar)  # X' Omega X
        gradient = moments(beta)[:, r] - 0.5 * np.dot(1 + tanh, weighted_x)  # nu = (1 + tanh) / 2
        if prior:
            gradient += prior.gradient(beta)[:, r]
            information += prior.precision * (1 - 1 / classes)
        # Nested maximization.
        beta[:, r] += solve(information, gradient)
        if r + 1 < classes:
            np.dot(beta[:, r].astype(dtype), x, out=logits[r])
            np.exp(logits[r], out=odds[r])
    return beta


def _log_odds_of_rest(odds: Array, logits: Array, r: int) -> Array:
    """Return the paper's a, the log of the summed odds of all classes but r; spoil odds[r]."""
    odds[r] = 0
    rest = odds.sum(axis=0)
    if rest.max() < np.inf:
        return np.log(rest, out=rest)
    return normalize_logs(np.delete(logits, r, axis=0))[0]


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve stacked semi-definite systems. The ridge only shortens a step."""
    size = matrices.shape[-1]
    ridge = 1e-12 * np.abs(matrices).max(axis=(-2, -1), keepdims=True) + 1e-100
    return np.linalg.solve(matrices + ridge * np.eye(size), vectors[..., None])[..., 0]


def closed_form(covariates: Covariates, moments: Array) -> Array:
    """Exact maximizer when all rows have the same covariates."""
    x = covariates.x[0, 0]
    logs = safe_log(moments / x)
    return (logs - logs[:, :1]) / x


def _moved(beta: Array, step: Array) -> Array:
    out = beta.copy()
    out[:, 1:] += step.reshape(out[:, 1:].shape)
    return out


def newton(beta: Array, gradient: Array, information: Array, step_size: float) -> Array:
    """One unguarded Newton step through a pseudo-inverse, as the paper's rivals take it."""
    usable = np.isfinite(information).all(axis=(1, 2))  # one bad run must not stop the rest
    inverse = np.full(information.shape, np.nan)
    inverse[usable] = np.linalg.pinv(information[usable], np.finfo(float).eps ** 0.5, True)
    return _moved(beta, step_size * inverse @ gradient[:, 1:].reshape(len(beta), -1, 1))


def bohning(covariates: Covariates, prior: SlopePrior, beta: Array, gradient: Array) -> Array:
    """Böhning's bound: step by ``kron(2 (I + 11'), inv(X'X))`` times the gradient."""
    step = 2 * (gradient[:, 1:] + gradient[:, 1:].sum(axis=1, keepdims=True))
    bound = covariates.gram(np.ones(len(covariates.weights))) + 2 * prior.precision
    return _moved(beta, step @ np.linalg.pinv(bound))
