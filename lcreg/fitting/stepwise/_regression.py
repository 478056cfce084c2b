"""The membership logit alone, given how likely each row's evidence is under each class."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common._arrays import Array, normalize_logs, row_blocks
from ...common._parallel import checkpoint
from ...estimation._loop import levelled
from ...estimation._polish import MAX_NEWTON_STEPS, SMALL_SCORE, ZERO_SCORE
from ...membership._covariates import Covariates
from ...membership._logit import ExpectedSums, Logit

_FAR_GAIN = 0.01  # in llf per row; lower than the hybrid's, as a Newton step costs more than a leap
_RUN_OFF = 1e6  # a coefficient that only negative weights can drive so far


class Solution(NamedTuple):
    """The coefficients, and how they were reached."""

    beta: Array
    history: Array
    steps: Counter[str]
    score: float

    @property
    def converged(self) -> bool:
        return self.score < SMALL_SCORE


@dataclass(frozen=True)
class Regression:
    """The objective ``sum_i weights_i log sum_r nu_r(x_i) likelihood_r(evidence_i)``.

    `evidence` points into `log_likelihood` (R, K), for each of the logit's rows. Where the evidence
    reveals the class, weights may be negative.
    """

    logit: Logit
    evidence: Array
    log_likelihood: Array

    def _posteriors(self, beta: Array) -> Iterator[tuple[Covariates, Array, Array]]:
        """Walk over the rows, with their log-likelihoods (m,) and posteriors (R, m)."""
        logit = self.logit
        for rows in row_blocks(len(self.evidence), beta.size):
            log_joint = logit.log_probs(beta, rows) + self.log_likelihood[:, self.evidence[rows]]
            yield (
                logit.covariates.take(logit.group[rows], logit.weights[rows]),
                *normalize_logs(log_joint),
            )

    def _e_step(self, beta: Array) -> tuple[float, ExpectedSums]:
        objective, moments = self.logit.prior.log_density(beta), np.zeros(beta.shape)
        for some, loglike, s_bar in self._posteriors(beta):
            objective += some.weights @ loglike
            moments += (s_bar * some.weights) @ some.x.T
        return float(objective), ExpectedSums(moments[None], self.logit.normalizer(beta[None])[1])

    def information(self, beta: Array) -> Array:
        """Return minus the Hessian in the coefficients of classes 2..R."""
        out = self.logit.information(beta[None])[0]
        for some, _, s_bar in self._posteriors(beta):
            out -= some.covariance_sum(s_bar[1:, None])[0]
        return out + self.logit.prior.information(len(beta))

    def _newton_steps(self, beta: Array, gradient: Array) -> Iterator[Array]:
        """Yield Newton's step, uphill whatever the curvature, and then shorter ones."""
        values, vectors = np.linalg.eigh(self.information(beta))
        x, least = self.logit.covariates.x, 1e-14 * self.logit.covariates.weights.sum()
        flat = vectors @ (gradient @ vectors / np.maximum(np.abs(values), least))
        step = self.logit.unpack(flat, len(beta))
        # No row's log-odds may much more than double, or a rare level could be thrown far out.
        step /= max(1, (np.abs(step @ x) / (3 + np.abs(beta @ x))).max())
        return (beta + step / 4**k for k in range(8))

    def solve(self, beta: Array) -> Solution:
        """Maximize by nested steps, then guarded Newton steps."""
        logit, total = self.logit, self.logit.covariates.weights.sum()
        value, posterior = self._e_step(beta)
        history, steps, far = [value], Counter[str](), True
        rounding = 1e-14 * abs(value) + 1e-13
        while True:
            checkpoint()
            gradient = logit.gradient(beta, posterior.moments[0], posterior.fitted[0])[1:].ravel()
            score = float(np.abs(gradient).max(initial=0) / np.sqrt(total))
            if (
                score < ZERO_SCORE
                or len(history) > MAX_NEWTON_STEPS
                or np.abs(beta).max() > _RUN_OFF
            ):
                break
            for trial in () if far else self._newton_steps(beta, gradient):
                if (reached := self._e_step(trial))[0] >= value - rounding:
                    steps["newton"] += 1
                    break
            else:
                with np.errstate(over="ignore"):
                    trial = logit.m_step("nested", beta[None], posterior)[0]
                reached = self._e_step(trial)
                steps["nested"] += 1
            far = (
                far
                and reached[0] - value > _FAR_GAIN * total
                and len(history) < MAX_NEWTON_STEPS / 3
            )
            beta, (value, posterior) = trial, reached
            history.append(value)
        return Solution(
            beta, levelled(np.array(history), MAX_NEWTON_STEPS * rounding), steps, score
        )
