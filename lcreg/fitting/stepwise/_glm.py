"""A generalized linear model in which each row stands in every class, with weights of any sign.

statsmodels' own solver takes the weights' square roots, so only its families are used here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import families

from ...common._arrays import Array
from ...common._checks import one_of

_NAMED = {"gaussian": families.Gaussian, "binomial": families.Binomial, "poisson": families.Poisson}
_MOST_STEPS = 60  # a finite solution takes under ten
_FLAT = 1e11  # a condition number beyond which the score has only vanished in rounding
_SETTLED = 1e-9  # a step's largest change of a predictor, relative to their size


def read_family(given: Any) -> Any:
    """Return a statsmodels family, from itself, its class or its name."""
    if given is None or isinstance(given, str):
        return _NAMED[one_of("family", (given or "gaussian").lower(), _NAMED)]()
    family = given() if isinstance(given, type) and issubclass(given, families.Family) else given
    if not isinstance(family, families.Family):
        raise TypeError(f"family must be like sm.families.Binomial(), not {given!r}.")
    return family


def range_of(family: Any, y: Array) -> tuple[Array, str]:
    """Mark the values that a family cannot have, and say what it can."""
    if isinstance(family, families.Binomial):
        return (y < 0) | (y > 1), "lie between 0 and 1"
    if isinstance(family, families.Gamma | families.InverseGaussian):
        return y <= 0, "be above 0"
    return (y < 0) & (not isinstance(family, families.Gaussian)), "be at least 0"


@dataclass(frozen=True)
class Glm:
    """The outcome (m, 1), and a well-conditioned design (m, R, P)."""

    family: Any
    y: Array
    x: Array

    def residuals(self, eta: Array) -> Array:
        """Return the scores (m, R) of the linear predictors."""
        mu = self.family.link.inverse(eta)
        return (self.y - mu) * self.family.link.inverse_deriv(eta) / self.family.variance(mu)

    def expected(self, eta: Array) -> Array:
        """Return their expected information."""
        mu = self.family.link.inverse(eta)
        return self.family.link.inverse_deriv(eta) ** 2 / self.family.variance(mu)

    def observed(self, eta: Array) -> Array:
        """Return minus their derivatives, which a sandwich needs unless the link is canonical."""
        link, variance = self.family.link, self.family.variance
        mu, slope = link.inverse(eta), link.inverse_deriv(eta)
        bend = link.inverse_deriv2(eta) - slope**2 * variance.deriv(mu.ravel()).reshape(
            mu.shape
        ) / variance(mu)
        return self.expected(eta) - (self.y - mu) * bend / variance(mu)

    def gram(self, weights: Array) -> Array:
        return np.tensordot(self.x * weights[..., None], self.x, ((0, 1), (0, 1)))

    def _deviance(self, beta: Array, weights: Array) -> float:
        mu = self.family.link.inverse(self.x @ beta)
        if range_of(self.family, mu)[0].any():  # as a link such as the identity allows
            return np.inf
        y = np.broadcast_to(self.y, mu.shape)
        return float(self.family.deviance(y.ravel(), mu.ravel(), weights.ravel()))

    def _descend(self, beta: Array, weights: Array) -> tuple[Array, bool]:
        """Lower the weighted deviance by Newton's steps, or by Fisher's where it is not convex."""
        value = self._deviance(beta, weights)
        for _ in range(_MOST_STEPS):
            eta = self.x @ beta
            score = np.tensordot(weights * self.residuals(eta), self.x, 2)
            matrix = self.gram(weights * self.observed(eta))
            fisher = self.gram(np.abs(weights) * self.expected(eta))
            convex = np.linalg.eigvalsh(matrix)[0] > 0
            step = np.linalg.solve(matrix if convex else fisher, score)
            if np.abs(self.x @ step).max() <= _SETTLED * (np.abs(eta).max() + self._unit(eta)):
                return beta + step, bool(
                    convex and value < np.inf and np.linalg.cond(fisher) < _FLAT
                )
            for _ in range(40):
                if (lower := self._deviance(beta + step, weights)) <= value + 1e-12 * abs(value):
                    break
                step /= 2
            beta, value = beta + step, lower
        return beta, False

    def _unit(self, eta: Array) -> float:
        """Return the change of a predictor that moves the mean by the outcome's SD."""
        return float(self.y.std() / np.abs(self.family.link.inverse_deriv(eta)).max())

    def solve(self, weights: Array, positive: Array) -> Array | None:
        """Return the coefficients under `weights` (m, R), or None if there are no finite ones.

        With negative weights the deviance may have no lower bound, so the nearby minimum is sought,
        from that under like weights that are `positive`.
        """
        mean = np.average(self.y[:, 0], weights=positive.sum(axis=1))
        with np.errstate(all="ignore"):
            level = self.family.link(np.array([mean]))
            try:
                beta = np.linalg.solve(
                    self.gram(positive), np.tensordot(positive * level, self.x, 2)
                )
                beta, settled = self._descend(self._descend(beta, positive)[0], weights)
            except np.linalg.LinAlgError:
                return None
        return beta if settled else None
