"""Latent classes of groups, each with its own intercepts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...common._arrays import Array, log_softmax, safe_log, softmax
from ._effects import Derivatives, Effects, Nodes

_RUN_OFF = 1e-4  # a class's probability in a group class, below which EM hardly lifts it


@dataclass(frozen=True)
class GroupClasses(Effects):
    """z is a group class's dummies. `own` has K columns of shifts, then K for their log shares."""

    @property
    def width(self) -> int:
        return 2 * self.size

    def shares(self, own: Array) -> Array:
        """Return the group classes' probabilities, (..., K)."""
        return softmax(own[..., self.size :].sum(axis=-2), axis=-1)

    def of(self, shifts: Array, shares: Array) -> Array:
        """Return `own` for shifts (..., R, K) and shares (..., K)."""
        logs = safe_log(shares)[..., None, :] / shifts.shape[-2]
        return np.concatenate([shifts, np.broadcast_to(logs, shifts.shape)], axis=-1)

    def permuted(self, own: Array, order: Array) -> tuple[Array, Array]:
        """Renumber the group classes, and move the first one's shifts into the intercepts."""
        shifts = own[:, order]
        return self.of(shifts - shifts[:, :1], self.shares(own)[order]), shifts[:, 0]

    def nodes(self, own: Array, groups: Array, derivatives: Derivatives) -> Nodes:
        log_shares = log_softmax(own[..., self.size :].sum(axis=1), axis=1)
        return Nodes(np.eye(self.size)[None, None], log_shares[:, None])

    def population(self, own: Array) -> tuple[Array, Array]:
        return np.eye(self.size), self.shares(own)

    def draw(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        return np.eye(self.size)[rng.choice(self.size, count, p=self.shares(own))]

    def weight_scores(self, own: Array, n_nodes: int) -> Array:
        return np.eye(self.size) - self.shares(own)[..., None]

    def weights_step(self, own: Array, posterior: Array) -> Array:
        return self.of(own[..., : self.size], np.maximum(posterior, 1e-12))

    def slow_steps(
        self, own: Array, log_odds: Array, between: Array, n_groups: int, total: float
    ) -> Callable[[Array], Array]:
        """Count the rows behind each shift, and the groups behind each share."""
        shares = self.shares(own)[:, None]
        cells = softmax(log_odds[..., None] + own[..., : self.size], axis=1) * shares
        variances = np.zeros((*own.shape[:2], len(between)))
        variances[..., -self.width : -self.size] = 1 / (total * (cells + 0.002))
        variances[..., -self.size :] = 1 / (own.shape[1] * (n_groups * shares + 0.5))
        return lambda gradient: variances * gradient

    def random_start(self, count: int, n_classes: int, rng: np.random.Generator) -> Array:
        shifts = rng.normal(size=(count, n_classes, self.size)) * rng.uniform(0.2, 1, (count, 1, 1))
        return self.of(shifts - shifts.mean(axis=2, keepdims=True), np.ones((count, self.size)))

    def moved(self, own: Array, rng: np.random.Generator) -> Array:
        """Mostly, drop a group class, and split another or put a small one beside it."""
        if self.size < 2 or rng.random() < 0.25:
            return super().moved(own, rng)
        shifts, shares = own[:, : self.size].copy(), np.ones(self.size)
        gone, parent = rng.choice(self.size, 2, replace=False)
        noise = rng.normal(0, rng.uniform(0.2, 1), len(own))
        if rng.random() < 0.5:
            shifts[:, gone] = shifts[:, parent] + noise
            shifts[:, parent] -= noise
        else:
            shifts[:, gone], shares[gone] = shifts[:, parent] + 2 * noise, 0.2
        return self.of(shifts, shares)

    def drawn_in(self, own: Array, log_odds: Array) -> Array | None:
        cells = softmax(log_odds[:, None] + own[:, : self.size], axis=0)
        if cells.min() > _RUN_OFF:
            return None
        return self.of(np.log(np.maximum(cells, 0.01)) - log_odds[:, None], self.shares(own))

    def canonical(self, own: Array) -> tuple[Array, Array]:
        """Put the group classes in order of falling share."""
        return self.permuted(own, np.argsort(-self.shares(own), kind="stable"))

    def free(self, n_classes: int, reference: int, near: Array | None) -> Array:
        """Hold the first group class. One class's row stands for the shared columns."""
        free = np.zeros((n_classes, self.width), dtype=bool)
        classes = np.flatnonzero(np.arange(n_classes) != reference)
        free[classes, 1 : self.size] = free[classes[-1:], self.size + 1 :] = True
        return free

    def packed(self, own: Array) -> Array:
        """Take the first group class's shifts to be in the intercepts already."""
        out, logs = own - own[0], own[:, self.size :].sum(axis=0)
        out[:, self.size :] = 0
        out[-1, self.size :] = logs - logs[0]
        return out

    def name(self, r: int, column: int) -> str:
        shared, k = divmod(column, self.size)
        return f"class{r + 1}." * (not shared) + f"group_class[{k + 1}]"
