"""The last step of a stepwise fit: regressing the classes on the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common._arrays import Array, distinct, safe_log
from ...membership._logit import Logit
from ._classification import Classification, StepwiseError
from ._equations import Equations, LikelihoodEquations, WeightedEquations
from ._regression import Regression, Solution

METHODS = ("three-step", "three-step-ml", "three-step-bch", "two-step")


def _regression(method: str, table: Classification, logit: Logit, link: Array) -> Regression:
    """State a method's objective. The two-step one is Vermunt's, with finer cells."""
    if table.log_f is not None:
        return Regression(logit, link, table.log_f)
    if method != "two-step":
        table.require_members(link, logit.weights)
    if method == "three-step-ml":
        table.require_invertible()
    if method in ("three-step-ml", "two-step"):
        members = table.members(link, logit.weights).tocoo()
        at, evidence, weights = members.col, members.row, members.data
        log_likelihood = safe_log(table.joint / table.sizes).T
    else:
        bch = method == "three-step-bch"
        classes = table.bch_weights(link, logit.weights) if bch else table.assigned[link]
        at, evidence = np.nonzero(classes)
        weights = logit.weights[at] * classes[at, evidence]
        log_likelihood = np.where(np.eye(classes.shape[1]), 0, -np.inf)
    first, same = distinct([logit.group[at], evidence])
    return Regression(
        logit.take(at[first], np.bincount(same, weights)), evidence[first], log_likelihood
    )


@dataclass(frozen=True)
class LaterStep:
    """The solved regression. Row i of `logit` is row `link[i]` of the first step."""

    method: str
    classification: Classification
    logit: Logit
    link: Array
    regression: Regression
    solution: Solution

    @classmethod
    def solve(
        cls, method: str, classification: Classification, logit: Logit, link: Array
    ) -> LaterStep:
        regression = _regression(method, classification, logit, link)
        logs = np.log(np.maximum(classification.sizes / classification.sizes.sum(), 1e-6))
        solution = regression.solve(logit.constant(logs - logs[0]))
        if method == "three-step-bch" and not solution.converged:  # the coefficients have run off
            rarest = logit.probs(solution.beta).min(axis=1).argmin()
            remedy = "" if logit.coef_sd else " or coef_prior=2.5,"
            raise StepwiseError(
                f"The BCH weights give class {rarest + 1} an impossible (negative) proportion at "
                "some values of the covariates, so no coefficients fit them. Use "
                f"method='three-step-ml' or 'two-step',{remedy} or merge rare levels."
            )
        return cls(method, classification, logit, link, regression, solution)

    def equations(self, inverse: Array) -> Equations:
        """Return the score's equations, given the inverse information.

        A row of known class would add x times that class less its nu.
        """
        x, group = self.logit.covariates.x.T, self.logit.group
        nu = self.logit.probs(self.solution.beta).T[group]
        n = nu.shape[1]

        def summands(at: Array) -> Array:
            gaps = (np.eye(n) - nu[at, None])[..., 1:, None]
            return (gaps * x[group[at], None, None]).reshape(len(at), n, len(inverse))

        parts = self.classification, self.link, self.logit.weights, summands, inverse
        if self.method == "three-step":
            return Equations(*parts)
        if self.method == "three-step-bch":
            return WeightedEquations(*parts)
        return LikelihoodEquations(*parts, nu)
