"""Direct maximization of the full likelihood by statsmodels' optimizers."""

from __future__ import annotations

import threading
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..common._arrays import Array
from ..common._parallel import checkpoint, watcher
from ._derivatives import Gradient, gradient_at, information
from ._loop import Run
from ._mixture import Mixture
from ._options import OPTIMIZERS, Options
from ._params import Params

_SMALL_SCORE = 0.01  # in standard errors; they stop by their own rules, short of a polished run
# SciPy's line searches swap the process's warning filters, which two threads would leave swapped.
_ONE_AT_A_TIME = threading.RLock()


class _Objective(LikelihoodModel):
    """The likelihood on the whitened design, where the optimizers are well conditioned."""

    def __init__(self, mixture: Mixture, n_classes: int) -> None:
        self._mixture, self._at = mixture, mixture.coordinates(n_classes)
        # Numeric indicators' entries are in the user's units, which are taken out here.
        self._n_classes, family = n_classes, mixture.measurement
        self._units, self._origin = np.pad(
            family.flat_units(n_classes), ((0, 0), (self._at.n_coefs, 0))
        )
        self._units[: self._at.n_coefs] = 1
        self._last: tuple[Array, Gradient] | None = None
        super().__init__(mixture.weights)  # the base class only counts the rows

    def pack(self, params: Params) -> Array:
        return (self._mixture.pack(params) - self._origin) / self._units

    def unpack(self, flat: Array) -> Params:
        return self._mixture.unpack(flat * self._units + self._origin, self._n_classes)

    def _to_flat(self, derivative: Array) -> Array:
        return (self._mixture.to_flat(derivative, self._n_classes).T * self._units).T

    def gradient(self, flat: Array) -> Gradient:
        checkpoint()
        if self._last is None or not np.array_equal(flat, self._last[0]):
            self._last = flat.copy(), gradient_at(self._mixture, self.unpack(flat))
        return self._last[1]

    def loglike(self, flat: Array) -> float:
        return self.gradient(flat).objective

    def score(self, flat: Array) -> Array:
        return self._to_flat(self._at.of(self.gradient(flat).entries))

    def hessian(self, flat: Array) -> Array:
        matrix = information(self._mixture, self.unpack(flat), self._at, self.gradient(flat))
        return -self._to_flat(self._to_flat(matrix).T)


def optimize(mixture: Mixture, options: Options, start: Run) -> Run:
    """Run an optimizer from where `start` ended. The score says whether it converged."""
    name, objective = options.method, _Objective(mixture, start.params.n_classes)
    flat = objective.pack(start.params)
    history = [objective.loglike(flat)]
    keywords: dict[str, Any] = dict.fromkeys(OPTIMIZERS[name], options.tol)
    if name == "lbfgs":
        keywords["factr"] = 10.0  # SciPy's value for extreme accuracy
    if name == "basinhopping":
        keywords["seed"] = 0

    def record(flat: Array, *_: Any) -> None:
        history.append(objective.loglike(flat))
        if report := watcher():
            report(objective.unpack(flat))

    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        try:
            flat = objective.fit(
                flat,
                name,
                maxiter=options.maxiter,
                disp=False,
                callback=record,
                skip_hessian=True,
                warn_convergence=False,  # the fit reports that once, itself
                **keywords,
            ).params
        except np.linalg.LinAlgError:  # Newton met a singular Hessian: this start has failed
            return replace(start, history=np.r_[history, np.nan], converged=False)
        gradient = objective.gradient(flat)
        if gradient.objective != history[-1]:
            history.append(gradient.objective)
        converged = bool(gradient.largest < _SMALL_SCORE)
        steps = Counter({name: len(history) - 1})
        return Run(objective.unpack(flat), np.array(history), converged, start.origin, steps)
