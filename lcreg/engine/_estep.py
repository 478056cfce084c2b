"""The E step: one matrix product, a softmax and a second product."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._features import Features
from ._layout import Array, log_softmax, safe_log, softmax
from ._parallel import both
from ._table import Covariates, Table

# Numbers in one block of class scores: small for the cache, yet long between turns at the GIL.
_SCORE_CELLS = 1 << 19
_HALVING_CELLS = 150_000


@dataclass(frozen=True)
class Expectation:
    """What the M step needs, for a stack of points."""

    llf: Array  # (S,)
    moments: Array  # (S, R, P): posterior' X
    counts: Array  # (S, R, C): expected answers
    fitted: Array  # (S, R, P): prior' X
    pull: Array | float = 0.0  # (S, R, P): the gradient of a prior on the coefficients

    @property
    def slope(self) -> Array:
        """Gradient of Q1, and so of the objective, in every class's coefficients."""
        return self.moments - self.fitted + self.pull


def _softmax_against_first(scores: Array, weights: Array) -> Array:
    """Turn scores (R, ...) into `weights` times their softmax, in place.

    The first class's score is zero and is not read. Returns the log normalizer.
    """
    rest = scores[1:]
    if rest.size and not rest.max() < (70 if scores.dtype == np.float32 else 600):
        scores[0] = 0
        shift = scores.max(axis=0)
        scores -= shift
        np.maximum(scores, -50 if scores.dtype == np.float32 else -600, out=scores)  # denormals
        np.exp(scores, out=scores)
        total = scores.sum(axis=0)
        scores *= weights / total
        return np.log(total) + shift
    np.exp(rest, out=rest)
    total = rest.sum(axis=0)
    total += 1
    np.divide(weights, total, out=scores[0])
    rest *= scores[0]
    return np.log(total, out=total)


def class_priors(covariates: Covariates, coefs: Array) -> Array:
    """Return the priors (R, ..., G) of coefficients (..., R, P)."""
    return softmax(np.moveaxis(coefs, -2, 0) @ covariates.x, axis=0)


def _add_softmax_sums(
    blocks: Iterable[tuple[Array, ...]], slopes: Array, total: Array, sums: Array
) -> None:
    classes, runs, width = sums.shape
    for block, weights, precise_weights in blocks:
        rows = len(weights)
        size = -(-runs // -(-runs * classes * rows // _SCORE_CELLS))
        for start in range(0, runs, size):
            some = slice(start, min(start + size, runs))
            scores = np.empty((classes, some.stop - start, rows), dtype=block.dtype)
            np.dot(slopes[:, some].reshape(-1, width), block, out=scores[1:].reshape(-1, rows))
            logs = _softmax_against_first(scores, weights).astype(float, copy=False)
            total[some] += np.dot(logs, precise_weights)
            sums[:, some] += np.dot(scores.reshape(-1, rows), block.T).reshape(classes, -1, width)


def _add_in_halves(features: Features, slopes: Array, total: Array, sums: Array) -> None:
    """Halve a large pass, by rows or else by runs, so that two cores can share it."""
    classes, runs, _ = sums.shape
    if classes * runs * features.n_rows < _HALVING_CELLS:
        _add_softmax_sums(features.blocks(), slopes, total, sums)
    elif features.n_blocks > 3 or runs == 1:
        rest = np.zeros(total.shape), np.zeros(sums.shape)
        even, odd = features.blocks(slice(0, None, 2)), features.blocks(slice(1, None, 2))
        both(_add_softmax_sums, (even, slopes, total, sums), (odd, slopes, *rest))
        total += rest[0]
        sums += rest[1]
    else:
        halves = slice(runs // 2), slice(runs // 2, None)
        both(
            _add_softmax_sums,
            *((features.blocks(), slopes[:, x], total[x], sums[:, x]) for x in halves),
        )


def _softmax_sums(parts: list[tuple[Features, slice]], slopes: Array) -> tuple[Array, Array]:
    """Sum the log normalizer (S,) and softmax' features (R, S, width) of slopes (R, S, width).

    Scores are taken against the first class, which saves it the product and the
    exponential; its own term is linear in the data and comes from the feature totals.
    """
    exact = slopes[1:] - slopes[0]
    rounded = exact.astype(parts[0][0].dtype, copy=False)
    total, sums = np.empty(slopes.shape[1]), np.zeros(slopes.shape)
    for features, runs in parts:
        total[runs] = np.dot(slopes[0, runs], features.totals)
        _add_in_halves(features, rounded[:, runs], total[runs], sums[:, runs])
    if rounded is not exact:  # rounded slopes err alike in every row: undo that
        total += np.einsum("rsd,rsd->s", exact - rounded, sums[1:])
    return total, sums


def expect(table: Table, stack: Array, dtype: Any) -> Expectation:
    """Fast E step, for positive probabilities.

    Counts below about 1e-15 of their class (1e-6 in float32) are rounding noise.
    """
    p, coding = table.n_columns, table.coding
    slopes = stack.transpose(1, 0, 2).copy()
    slopes[..., p:] = np.log(slopes[..., p:])
    parts = [(member.lean(coding, dtype), runs) for member, runs in table.shares_of_stack()]
    joint, sums = _softmax_sums(parts, coding.slopes(slopes))
    design = table.covariates.features(dtype if len(table.covariates.weights) > 200 else float)
    normalizer, fitted = _softmax_sums([(design, slice(None))], slopes[..., :p])
    sums = coding.sums(sums.transpose(1, 0, 2))
    return Expectation(joint - normalizer, sums[..., :p], sums[..., p:], fitted.transpose(1, 0, 2))


def _normalized(joint: Array) -> tuple[Array, Array]:
    """Turn log joints (R, ...) into log-likelihoods and, in place, posteriors."""
    top = joint.max(axis=0)
    joint -= top
    total = np.exp(joint, out=joint).sum(axis=0)
    joint /= total
    return top + np.log(total), joint


def row_terms(features: Array, point: Array, n_columns: int) -> tuple[Array, Array, Array]:
    """Return the rows' log-likelihoods (n,), posteriors and log priors (R, n)."""
    log_prior = log_softmax(point[:, :n_columns] @ features[:n_columns], axis=0)
    return *_normalized(
        log_prior + safe_log(point[:, n_columns:]) @ features[n_columns:]
    ), log_prior


def expect_exactly(table: Table, stack: Array) -> Expectation:
    """E step without shortcuts: the smallest counts keep their relative precision."""
    runs, classes, width = stack.shape
    p, covariates, by_class = table.n_columns, table.covariates, stack.transpose(1, 0, 2)
    log_prior = log_softmax(by_class[..., :p] @ covariates.x, axis=0)
    log_probs = safe_log(by_class[..., p:]).reshape(classes * runs, -1)
    llf, sums = np.zeros(runs), np.zeros((classes * runs, width))
    for rows, features in table.feature_blocks():
        joint = (log_probs @ features[p:]).reshape(classes, runs, -1)
        joint += log_prior.take(table.group[rows], axis=2)
        loglike, posterior = _normalized(joint)
        llf += (loglike * table.weights[rows]).sum(axis=1)
        posterior *= table.weights[rows]
        sums += posterior.reshape(len(sums), -1) @ features.T
    sums = sums.reshape(classes, runs, width).transpose(1, 0, 2)
    fitted = np.exp(log_prior, out=log_prior) @ (covariates.x * covariates.weights).T
    return Expectation(llf, sums[..., :p], sums[..., p:], fitted.transpose(1, 0, 2))


def classify(table: Table, point: Array) -> tuple[Array, Array]:
    """Return each row's log-likelihood (n,) and posterior (n, R)."""
    loglike, posterior = np.empty(table.n_rows), np.empty((table.n_rows, len(point)))
    for rows, features in table.feature_blocks():
        loglike[rows], block, _ = row_terms(features, point, table.n_columns)
        posterior[rows] = block.T
    return loglike, posterior
