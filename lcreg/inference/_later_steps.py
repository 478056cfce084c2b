"""The last step of a stepwise fit: regressing the classes on the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine._estep import class_priors
from ..engine._layout import Array, safe_log
from ..engine._logit import Logit
from ..engine._loop import Run
from ..engine._prior import Prior
from ..engine._table import Table, distinct
from ._classification import Classification, StepwiseError
from ._equations import Equations, LikelihoodEquations, WeightedEquations

METHODS = ("three-step", "three-step-ml", "three-step-bch", "two-step")


def _logit(method: str, table: Classification, model: Table, link: Array, prior: Prior) -> Logit:
    """State a method's objective. The two-step one is Vermunt's, with finer cells."""
    if method != "two-step":
        table.require_members(link, model.weights)
    if method == "three-step-ml":
        table.require_invertible()
    if method in ("three-step-ml", "two-step"):
        members = table.members(link, model.weights).tocoo()
        at, evidence, weights = members.col, members.row, members.data
        log_likelihood = safe_log(table.joint / table.sizes).T
    else:
        bch = method == "three-step-bch"
        classes = table.bch_weights(link, model.weights) if bch else table.assigned[link]
        at, evidence = np.nonzero(classes)
        weights = model.weights[at] * classes[at, evidence]
        log_likelihood = np.where(np.eye(classes.shape[1]), 0, -np.inf)
    first, same = distinct([model.group[at], evidence])
    group, weights = model.group[at[first]], np.bincount(same, weights)
    return Logit(model.covariates, group, evidence[first], weights, log_likelihood, prior)


@dataclass(frozen=True)
class LaterStep:
    """The solved regression. Row i of `model` is row `link[i]` of the first step."""

    method: str
    classification: Classification
    model: Table
    link: Array
    logit: Logit
    run: Run  # whose point is the coefficients on the whitened design, (R, P)
    score: float

    @classmethod
    def solve(
        cls, method: str, classification: Classification, model: Table, link: Array, prior: Prior
    ) -> LaterStep:
        """Estimate the coefficients."""
        logit = _logit(method, classification, model, link, prior)
        logs = np.log(np.maximum(classification.sizes / classification.sizes.sum(), 1e-6))
        run, score = logit.solve((logs - logs[0])[:, None] * model.covariates.intercept)
        if method == "three-step-bch" and not run.converged:  # the coefficients have run off
            rarest = class_priors(model.covariates, run.point).min(axis=1).argmin()
            remedy = "" if prior.coef_sd else " or coef_prior=2.5,"
            raise StepwiseError(
                f"The BCH weights give class {rarest + 1} an impossible (negative) proportion at "
                "some values of the covariates, so no coefficients fit them. Use "
                f"method='three-step-ml' or 'two-step',{remedy} or merge rare levels."
            )
        return cls(method, classification, model, link, logit, run, score)

    def equations(self, inverse: Array) -> Equations:
        """Return the score's equations, given the inverse information.

        A row of known class would add x times that class less its prior.
        """
        x, group = self.model.covariates.x.T, self.model.group
        prior = class_priors(self.model.covariates, self.run.point).T[group]
        n = prior.shape[1]

        def summands(at: Array) -> Array:
            gaps = (np.eye(n) - prior[at, None])[..., 1:, None]
            return (gaps * x[group[at], None, None]).reshape(len(at), n, len(inverse))

        parts = self.classification, self.link, self.model.weights, summands, inverse
        if self.method == "three-step":
            return Equations(*parts)
        if self.method == "three-step-bch":
            return WeightedEquations(*parts)
        return LikelihoodEquations(*parts, prior)
