"""The options of a fit, which travel as one object."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common._checks import non_negative, one_of, positive, whole_number
from ..membership._logit import MONOTONE_RULES, NEWTON_RULES

EM_METHODS = ("hybrid", *MONOTONE_RULES, *NEWTON_RULES)
# statsmodels' optimizers, and the names that each has for its tolerance.
OPTIMIZERS = {
    "newton": ("tol",),
    "bfgs": ("gtol",),
    "lbfgs": ("pgtol",),
    "cg": ("gtol",),
    "ncg": ("avextol",),
    "nm": ("xtol", "ftol"),
    "powell": ("ftol",),
    "basinhopping": (),
    "minimize": (),
}
WITHOUT_MATRIX = ("lbfgs", "cg")  # the others hold one of parameters by parameters
_COV_TYPES = ("nonrobust", "opg", "HC0", "cluster", "none")


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` and `fit_stepwise` that shape the result, checked and filled in."""

    method: str = "hybrid"
    n_starts: int | None = None
    accelerate: bool = True
    maxiter: int = 5000
    tol: float = 1e-6
    epsilon: float = 0.01
    step_size: float = 1.0
    smoothing: float = 0.0
    cov_type: str = "nonrobust"
    assignment: str | None = None  # of a three-step fit
    step1_known: bool = False
    coef_prior: float | None = None
    use_t: bool | None = None  # by default, with clusters

    @classmethod
    def read(cls, *, skip_hessian: bool = False, **given: Any) -> Options:
        """Check the user's arguments. None for `maxiter` or `tol` means the method's default."""
        raw = cls(**given)
        method = raw.method
        if isinstance(method, str) and "-step" in method:
            raise ValueError(f"method={method!r} is a stepwise estimator. Use fit_stepwise.")
        one_of("method", method, [*EM_METHODS, *OPTIMIZERS])
        if not isinstance(raw.accelerate, bool | np.bool_):
            raise ValueError(f"accelerate must be True or False, not {raw.accelerate!r}.")
        if positive("step_size", raw.step_size) != 1 and method not in NEWTON_RULES:
            raise ValueError("step_size applies only to method='em-newton' and 'em-newton-q1'.")
        one_of("cov_type", raw.cov_type, _COV_TYPES)
        accelerate = bool(raw.accelerate) and method in ("hybrid", *MONOTONE_RULES)
        maxiter, tol = given.get("maxiter"), given.get("tol")
        if maxiter is None:
            maxiter = 100 if method == "newton" else cls.maxiter
        if tol is None:  # an accelerated run is polished afterwards, and the others are not
            tol = cls.tol if accelerate else 1e-10 if method in EM_METHODS else 1e-8
        return cls(
            method=method,
            n_starts=None if raw.n_starts is None else whole_number("n_starts", raw.n_starts, 1),
            accelerate=accelerate,
            maxiter=whole_number("maxiter", maxiter, 0),
            tol=non_negative("tol", tol),
            epsilon=non_negative("epsilon", raw.epsilon),
            step_size=float(raw.step_size),
            smoothing=non_negative("smoothing", raw.smoothing),
            cov_type="none" if skip_hessian else raw.cov_type,
            coef_prior=None if raw.coef_prior is None else positive("coef_prior", raw.coef_prior),
            use_t=None if raw.use_t is None else bool(raw.use_t),
        )

    @property
    def has_prior(self) -> bool:
        """Whether the objective is more than the llf."""
        return bool(self.smoothing or self.coef_prior)

    @property
    def is_default(self) -> bool:
        """Whether the iterations are those of the default method, as a stepwise fit's are."""
        return self.accelerate and (self.method == "hybrid" or "-step" in self.method)
