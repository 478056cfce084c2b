"""Gaussian random intercepts: u = L z, with z standard normal."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...common._arrays import Array
from ._effects import Derivatives, Effects, Nodes
from ._quadrature import Placement, place, rule

MAX_FULL_CLASSES = 4
# Nodes on each axis, by the dimension of z: to begin with, and to average over the population.
_AT_FIRST, _OF_POPULATION = {1: 9, 2: 7, 3: 5}, {1: 400, 2: 60, 3: 22}
_NO_SD = 1e-4  # where Newton's steps have long since decided for zero


@dataclass(frozen=True)
class Gaussian(Effects):
    """`own` is L, with a column for each dimension of z.

    The nodes follow each group's posterior at every evaluation, unless a `placement` holds them.
    """

    on_axes: tuple[int, ...] = ()  # the numbers of nodes, if not those to begin with
    placement: Placement | None = field(default=None, compare=False)

    def nodes(self, own: Array, groups: Array, derivatives: Derivatives) -> Nodes:
        if self.placement is None:
            placement = place(own, np.zeros((len(own), len(groups), self.size)), derivatives)
        else:
            placement = Placement(*(x[:, groups] for x in self.placement))
        return placement.nodes(self.counts)

    @property
    def counts(self) -> tuple[int, ...]:
        return self.on_axes or (_AT_FIRST[self.size],) * self.size

    @property
    def node_count(self) -> int:
        return math.prod(self.counts)

    def population(self, own: Array) -> tuple[Array, Array]:
        values, log_weights = rule((_OF_POPULATION[self.size],) * self.size)
        weights = np.exp(log_weights[kept := log_weights > -22])
        return values[:, kept], weights / weights.sum()

    def draw(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(size=(count, self.size))

    def weight_scores(self, own: Array, n_nodes: int) -> Array:
        return np.zeros((*own.shape[:-2], 0, n_nodes))

    def slow_steps(
        self, own: Array, log_odds: Array, between: Array, n_groups: int, total: float
    ) -> Callable[[Array], Array]:
        """Take the variances that J observed effects would leave."""
        centred, columns = own - own.mean(axis=1, keepdims=True), between.copy()
        columns[-self.size :, -self.size :] = np.eye(self.size) / (2 * n_groups)
        covariance = centred @ centred.swapaxes(1, 2)
        return lambda gradient: covariance @ gradient @ columns

    def random_start(self, count: int, n_classes: int, rng: np.random.Generator) -> Array:
        spreads = np.exp(rng.uniform(-1.2, 0.2, (count, 1, 1))) / np.sqrt(self.size)
        return spreads * rng.normal(size=(count, n_classes, self.size))

    def moved(self, own: Array, rng: np.random.Generator) -> Array:
        """Mostly, tie one class far more closely to the groups, as a class of a few groups is."""
        if rng.random() < 0.3:
            return super().moved(own, rng)
        own, change = own.copy(), rng.normal(size=self.size)
        own[rng.integers(len(own))] += change * rng.uniform(1.5, 4) / np.linalg.norm(change)
        return own

    def canonical(self, own: Array) -> tuple[Array, Array]:
        """Turn z to the principal axes, so that a singular covariance has columns of zeros."""
        centred = own - own.mean(axis=0)
        own = (own - own[0]) @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
        largest = own[np.abs(own).argmax(axis=0), np.arange(self.size)]
        return own * np.sign(largest) * (np.abs(largest) > _NO_SD), np.zeros(len(own))

    def free(self, n_classes: int, reference: int, near: Array | None) -> Array:
        """Hold a triangle, since turning z changes nothing. `near` chooses its pivots."""
        free = np.repeat(np.arange(n_classes)[:, None] != reference, self.size, axis=1)
        left = np.zeros(free.shape) if near is None else near - near[reference]
        for axis in range(min(self.size, n_classes - 1) - 1):
            pivot = np.where(free[:, axis], np.abs(left[:, axis]), -1).argmax()
            free[pivot, axis + 1 :] = False
            if left[pivot, axis]:
                left = left - np.outer(left[:, axis] / left[pivot, axis], left[pivot])
        free[:, max(n_classes - 1, 0) :] = False
        return free

    def packed(self, own: Array) -> Array:
        """Return one factor's loadings as they are, or the covariance's Cholesky factor."""
        own = own - own[0]
        if self.size != len(own) - 1:
            return own
        triangle: Array = np.linalg.qr(own[1:].T, mode="r").T  # type: ignore[attr-defined]
        return np.vstack([own[0], triangle * np.where(np.diag(triangle) < 0, -1, 1)])

    def name(self, r: int, column: int) -> str:
        return f"class{r + 1}.loading[{column + 1}]"

    def covariance(self, own: Array) -> Array:
        """Return that of the intercepts of classes 2..R, against class 1."""
        return (own[1:] - own[0]) @ (own[1:] - own[0]).T
