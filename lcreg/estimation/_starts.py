"""Starting values: random ones, and moves away from a good fit.

The ranges that moves draw from were tuned on the problems of tests/benchmarks/search.py.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..common._arrays import Array, safe_log
from ._estep import classify
from ._mixture import Mixture
from ._params import Params

MOVES = ("split", "jitter", "merge", "seed", "jitter", "tilt")


def random_starts(mixture: Mixture, n_classes: int, count: int, rng: np.random.Generator) -> Params:
    """Scatter pi around the pooled fit, some starts mildly and some widely."""
    noise = rng.normal(size=(count, n_classes, mixture.measurement.width))
    noise *= rng.uniform(0.4, 1.4, (count, 1, 1))
    beta = mixture.membership.random_start(count, n_classes, rng)
    stack = Params(beta, mixture.measurement.random_start(noise))
    if mixture.known is None or not count:
        return stack
    return Params.stack(mixture.aligned(stack.take(s)) for s in range(count))


class Mover:
    """Makes starts that keep most of a fit and change one thing about it."""

    def __init__(self, mixture: Mixture, fitted: Params, rng: np.random.Generator) -> None:
        self._mixture, self._fitted, self._rng = mixture, fitted, rng
        self._membership, self._measurement = mixture.membership, mixture.measurement
        self._shares = np.maximum(self._membership.shares(fitted.beta), 1e-4)

    def move(self, turn: int, kinds: tuple[str, ...] = MOVES) -> tuple[str, Params]:
        """Return a start with as many classes, and its kind. The kinds take turns."""
        usable = [kind for kind in kinds if kind != "tilt" or self._membership.varies]
        kind = usable[turn % len(usable)]
        return kind, self._labelled(self._moved(kind))

    def grown(self, n_classes: int, parent: int) -> Params:
        """Return a start with more classes: split `parent` first, then any class."""
        params = self._loosened()
        while params.n_classes < n_classes:
            params = self._split(params, parent)
            parent = int(self._rng.integers(params.n_classes))
        return self._labelled(params)

    def embedded(self, n_classes: int) -> Params:
        """Return the fit with its first class in equal copies: more classes, the same llf."""
        classes = np.arange(n_classes)
        classes[self._fitted.n_classes :] = 0
        params = self._fitted.take(classes)
        if self._mixture.known is None:
            params.beta[classes == 0] -= self._membership.constant(np.log((classes == 0).sum()))
        else:  # the known rows would lose what the copies gain, so these stay empty
            params.beta[self._fitted.n_classes :] -= self._membership.constant(30)
        return self._mixture.relabelled(params)

    def _labelled(self, params: Params) -> Params:
        params = Params(self._membership.stirred(params.beta, self._rng), params.pi)
        return self._mixture.aligned(self._mixture.relabelled(params))

    @cached_property
    def _softened(self) -> Params:
        return self._mixture.softened(self._fitted, 0.03)

    def _loosened(self) -> Params:
        """Leave the boundary, and often draw in beta: an empty or separated class would stay so."""
        beta, pi = self._softened.copy()
        shrink = self._shares.min() < 1e-3 or self._rng.random() < 0.6
        return Params(self._membership.moderated(beta, self._shares, shrink), pi)

    def _moved(self, kind: str) -> Params:
        rng, params = self._rng, self._loosened()
        if kind == "tilt":
            beta, pi = self._mixture.softened(params, rng.uniform(0, 0.5))
            return Params(self._membership.tilted(beta, rng), pi)
        if kind == "jitter":
            beta, pi = self._mixture.softened(params, rng.uniform(0, 0.3))
            noise = rng.normal(0, rng.uniform(0.2, 1.2), pi.shape)
            return Params(beta, self._measurement.jittered(pi, noise))
        # The other moves remove a class, more often a small one, and add another.
        odds = self._shares**-0.5
        gone = rng.choice(len(odds), p=odds / odds.sum())
        if kind == "merge":
            self._merge(params, gone)
        params = params.take(np.arange(len(odds)) != gone)
        if kind == "seed":
            return self._seed(params)
        return self._split(params, int(rng.integers(params.n_classes)))

    def _merge(self, params: Params, gone: int) -> None:
        """Blend a class into a near one, in place."""
        distance = self._mixture.distances(params.pi, params.pi)[gone] + 1e-9
        distance[gone] = np.inf
        into = self._rng.choice(len(distance), p=distance**-2 / (distance**-2).sum())
        part = self._shares[gone] / self._shares[[gone, into]].sum()
        for own in params:
            own[into] += part * (own[gone] - own[into])
        params.beta[into] += self._membership.constant(np.log(2))

    def _split(self, params: Params, parent: int) -> Params:
        """Replace a class by two halves that differ in opposite ways."""
        noise = self._rng.normal(0, self._rng.uniform(0.2, 1.0), params.pi.shape[1])
        beta, pi = params.take([*range(params.n_classes), parent])
        beta[[parent, -1]] -= self._membership.constant(np.log(2))
        pi[[parent, -1]] = self._measurement.jittered(pi[parent], np.stack([noise, -noise]))
        return Params(beta, pi)

    @cached_property
    def _worst_explained(self) -> Array:
        """The rows, by how much commoner they are than the fit expects."""
        return np.argsort(
            classify(self._mixture, self._fitted)[0] - safe_log(self._mixture.weights)
        )

    def _seed(self, params: Params) -> Params:
        """Add a small class around the answers of a row that the fit explains badly."""
        rng, measurement = self._rng, self._measurement
        row = self._worst_explained[int(self._mixture.n_rows * rng.random() ** 3)]
        pi = measurement.around(row, rng.uniform(0.5, 0.97))
        beta = params.beta.mean(axis=0) - self._membership.constant(rng.uniform(0, 3.5))
        return Params(np.vstack([params.beta, beta]), np.vstack([params.pi, pi]))
