"""The membership logit alone, given how likely each row's evidence is under each class."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ._estep import class_priors
from ._features import row_blocks
from ._layout import Array, log_softmax
from ._loop import Run, levelled
from ._membership import curvature, nested
from ._parallel import checkpoint
from ._prior import Prior
from ._table import Covariates

_ZERO_SCORE = 1e-9
_SMALL_SCORE = 1e-3
_FAR_GAIN = 0.01  # a row; nested steps go on while they gain more
_MAX_STEPS = 150
_RUN_OFF = 1e6


@dataclass(frozen=True)
class Logit:
    """The objective ``sum_i weights_i log sum_r prior_r(x_i) likelihood_r(evidence_i)``.

    `group` (m,) points into `covariates`, and `evidence` (m,) into `log_likelihood` (R, K).
    Where the evidence reveals the class, weights may be negative.
    """

    covariates: Covariates
    group: Array
    evidence: Array
    weights: Array
    log_likelihood: Array
    prior: Prior

    def _posteriors(self, coefs: Array) -> Iterator[tuple[Covariates, Array, Array]]:
        """Walk over the rows, with their log-likelihoods (m,) and posteriors (R, m)."""
        for rows in row_blocks(len(self.weights), coefs.size):
            some = self.covariates.take(self.group[rows], self.weights[rows])
            joint = log_softmax(coefs @ some.x, axis=0)
            joint += self.log_likelihood[:, self.evidence[rows]]
            top = joint.max(axis=0)
            joint = np.exp(joint - top)
            total = joint.sum(axis=0)
            yield some, top + np.log(total), joint / total

    def evaluate(self, coefs: Array) -> tuple[float, Array]:
        """Return the objective, and posterior' X (R, P)."""
        value, moments = self.prior.of_coefs(self.covariates, coefs), np.zeros(coefs.shape)
        for some, loglike, posterior in self._posteriors(coefs):
            value += some.weights @ loglike
            moments += (posterior * some.weights) @ some.x.T
        return float(value), moments

    def gradient(self, coefs: Array, moments: Array) -> Array:
        """Return the gradient in the coefficients of classes 2..R, raveled."""
        covariates = self.covariates
        fitted = (class_priors(covariates, coefs) * covariates.weights) @ covariates.x.T
        return (moments - fitted + self.prior.pull(covariates, coefs))[1:].ravel()

    def information(self, coefs: Array) -> Array:
        """Return minus the Hessian in the same."""
        n = len(coefs)
        out = curvature(self.covariates, class_priors(self.covariates, coefs[None])[1:])[0]
        for some, _, posterior in self._posteriors(coefs):
            out -= curvature(some, posterior[1:, None])[0]
        return out + self.prior.information(self.covariates, n, np.arange(1, n))

    def _nested_step(self, coefs: Array, moments: Array) -> Array:
        with np.errstate(over="ignore"):
            return nested(self.covariates, coefs[None], lambda _: moments[None], self.prior)[0]

    def _newton_steps(self, coefs: Array, gradient: Array) -> Iterator[Array]:
        """Yield Newton's step, uphill whatever the curvature, and then shorter ones."""
        values, vectors = np.linalg.eigh(self.information(coefs))
        least = 1e-14 * self.covariates.weights.sum()
        step = np.zeros(coefs.shape)
        step[1:].flat[:] = vectors @ (gradient @ vectors / np.maximum(np.abs(values), least))
        # No row's log-odds may much more than double, or a rare level could be thrown far out.
        x = self.covariates.x
        step /= max(1, (np.abs(step @ x) / (3 + np.abs(coefs @ x))).max())
        return (coefs + step / 4**k for k in range(8))

    def solve(self, coefs: Array) -> tuple[Run, float]:
        """Maximize by nested steps, then guarded Newton steps. Return the last score too."""
        total = self.covariates.weights.sum()
        value, moments = self.evaluate(coefs)
        history, steps, far = [value], Counter[str](), True
        rounding = 1e-14 * abs(value) + 1e-13
        while True:
            checkpoint()
            gradient = self.gradient(coefs, moments)
            score = float(np.abs(gradient).max(initial=0) / np.sqrt(total))
            if score < _ZERO_SCORE or len(history) > _MAX_STEPS or np.abs(coefs).max() > _RUN_OFF:
                break
            for trial in () if far else self._newton_steps(coefs, gradient):
                if (reached := self.evaluate(trial))[0] >= value - rounding:
                    steps["newton"] += 1
                    break
            else:
                trial = self._nested_step(coefs, moments)
                reached = self.evaluate(trial)
                steps["nested"] += 1
            far = far and reached[0] - value > _FAR_GAIN * total and len(history) < _MAX_STEPS / 3
            coefs, (value, moments) = trial, reached
            history.append(value)
        path = levelled(np.array(history), _MAX_STEPS * rounding)
        return Run(coefs, path, score < _SMALL_SCORE, steps=steps), score
