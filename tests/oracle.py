"""A slow, literal transcription of the paper's equations. It shares no code with lcreg.

`y` is rows by items, with NaN for missing; `beta` is P by R; `pi[j]` is K by R.
"""

import numpy as np


def tables(model, params):
    """Unpack a flat vector by the documented layout."""
    params, n, p = list(params), model.n_classes, model.exog.shape[1]
    beta = np.zeros((p, n))
    for r in range(1, n):
        beta[:, r] = [params.pop(0) for _ in range(p)]
    pi = [np.ones((len(labels), n)) for labels in model.categories.values()]
    for r in range(n):
        for item in pi:
            item[1:, r] = np.exp([params.pop(0) for _ in item[1:]])
    return beta, [item / item.sum(axis=0) for item in pi]


def prior(x, beta):
    odds = np.exp(x @ beta)
    return odds / odds.sum(axis=1, keepdims=True)


def joint(y, x, beta, pi):
    out = prior(x, beta)
    for j, item in enumerate(pi):
        seen = ~np.isnan(y[:, j])
        out[seen] *= item[y[seen, j].astype(int)]
    return out


def loglikeobs(y, x, beta, pi):
    return np.log(joint(y, x, beta, pi).sum(axis=1))


def posterior(y, x, beta, pi):
    both = joint(y, x, beta, pi)
    return both / both.sum(axis=1, keepdims=True)


def item_step(y, s, pi):
    counts = [
        np.array([s[y[:, j] == k].sum(axis=0) for k in range(len(item))])
        for j, item in enumerate(pi)
    ]
    return [item / item.sum(axis=0) for item in counts]


def nested_step(y, x, beta, pi):
    """Algorithm 1."""
    beta, pi = beta.copy(), item_step(y, posterior(y, x, beta, pi), pi)
    for r in range(1, beta.shape[1]):
        s = posterior(y, x, beta, pi)[:, r]
        a = np.log(np.delete(np.exp(x @ beta), r, axis=1).sum(axis=1))
        z = x @ beta[:, r] - a
        omega = 0.5 * np.tanh(0.5 * z) / z
        eta = (s - 0.5 + omega * a) / omega
        beta[:, r] = np.linalg.solve(x.T @ np.diag(omega) @ x, x.T @ np.diag(omega) @ eta)
    return beta, pi


def _curvature(x, probs):
    return sum(
        np.kron(np.diag(p[1:]) - np.outer(p[1:], p[1:]), np.outer(row, row))
        for row, p in zip(x, probs, strict=True)
    )


def matrix_step(y, x, beta, pi, method, step_size=1.0):
    """One step of the two Newton EMs, or of Böhning's."""
    s, nu, n = posterior(y, x, beta, pi), prior(x, beta), beta.shape[1]
    if method == "em-mm":
        inverse = np.kron(2 * (np.eye(n - 1) + 1), np.linalg.inv(x.T @ x))
    else:
        inverse = np.linalg.inv(_curvature(x, nu) - (method == "em-newton") * _curvature(x, s))
    step = step_size * inverse @ ((s - nu)[:, 1:].T @ x).ravel()
    return beta + np.c_[np.zeros(len(beta)), step.reshape(n - 1, -1).T], item_step(y, s, pi)


def jacobian(function, at, step=1e-5):
    """Central differences: the function's shape, then one axis for the argument."""
    at = np.asarray(at, dtype=float)
    moves = step * np.eye(len(at))
    return np.stack(
        [(np.asarray(function(at + h)) - function(at - h)) / (2 * step) for h in moves], -1
    )


def delta_errors(function, res):
    gradient = jacobian(function, res.params)
    return np.sqrt(((gradient @ res.cov_params().to_numpy()) * gradient).sum(axis=-1))
