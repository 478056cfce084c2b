"""Direct maximization of the full likelihood by statsmodels' optimizers."""

from __future__ import annotations

import threading
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .engine._derivatives import Slope, information, slope_at
from .engine._layout import Array
from .engine._loop import Run
from .engine._parallel import checkpoint, watcher
from .engine._prior import Prior
from .engine._table import Table

# The names that each optimizer has for its tolerance.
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
_SMALL_SCORE = 0.01
# SciPy's line searches swap the process's warning filters, which two threads would leave swapped.
_ONE_AT_A_TIME = threading.RLock()


class _Objective(LikelihoodModel):
    """The likelihood on the whitened design, where the optimizers are well conditioned."""

    def __init__(self, table: Table, n_classes: int, prior: Prior) -> None:
        self.table, self.layout, self.prior = table, table.layout(n_classes), prior
        self.cells = self.layout.cells()
        self._last: tuple[Array, Slope] | None = None
        super().__init__(table.weights)  # the base class only counts the rows

    def point(self, params: Array) -> Array:
        return np.hstack(self.layout.unpack(params))

    def slope(self, params: Array) -> Slope:
        checkpoint()
        if self._last is None or not np.array_equal(params, self._last[0]):
            self._last = params.copy(), slope_at(self.table, self.point(params), self.prior)
        return self._last[1]

    def loglike(self, params: Array) -> float:
        return self.slope(params).value

    def score(self, params: Array) -> Array:
        return self.slope(params).gradient.flat[self.cells]

    def hessian(self, params: Array) -> Array:
        return -information(self.table, self.point(params), self.cells, self.slope(params))


def optimize(table: Table, name: str, maxiter: int, tol: float, prior: Prior, start: Run) -> Run:
    """Run an optimizer from where `start` ended. The score says whether it converged."""
    objective = _Objective(table, len(start.point), prior)
    params = objective.layout.pack(*np.hsplit(start.point, [table.n_columns]))
    history = [objective.loglike(params)]
    options: dict[str, Any] = dict.fromkeys(OPTIMIZERS[name], tol)
    if name == "lbfgs":
        options["factr"] = 10.0
    if name == "basinhopping":
        options["seed"] = 0

    def record(params: Array, *_: Any) -> None:
        history.append(objective.loglike(params))
        if report := watcher():
            report(objective.point(params))

    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        try:
            params = objective.fit(
                params,
                name,
                maxiter=maxiter,
                disp=False,
                callback=record,
                skip_hessian=True,
                warn_convergence=False,  # the fit reports that once, itself
                **options,
            ).params
        except np.linalg.LinAlgError:  # Newton met a singular Hessian: this start has failed
            return replace(start, history=np.r_[history, np.nan], converged=False)
        slope = objective.slope(params)
        if slope.value != history[-1]:
            history.append(slope.value)
        converged = bool(np.abs(slope.standardized).max() < _SMALL_SCORE)
        steps = Counter({name: len(history) - 1})
        return Run(objective.point(params), np.array(history), converged, start.origin, steps)
