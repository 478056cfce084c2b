"""Starting points: random ones, and moves away from a good fit."""

from __future__ import annotations

import numpy as np

from ._estep import class_priors, classify
from ._layout import Array, safe_log
from ._table import Table


def random_starts(table: Table, n_classes: int, count: int, rng: np.random.Generator) -> Array:
    """Scatter item probabilities around their margins, some starts mildly and some widely.

    The coefficients start at zero, which reaches the maximum more often than random ones.
    """
    noise = rng.normal(size=(count, n_classes, table.items.width))
    noise *= rng.uniform(0.4, 1.4, (count, 1, 1))
    probs = table.items.normalize((table.items.normalize(table.counts) + 0.02) * np.exp(noise))
    return np.concatenate([np.zeros((count, n_classes, table.n_columns)), probs], axis=-1)


def class_shares(table: Table, point: Array) -> Array:
    """Average the rows' priors, (R,)."""
    prior = class_priors(table.covariates, point[:, : table.n_columns])
    return prior @ table.covariates.weights / table.total


def relabelled(table: Table, point: Array, order: Array) -> Array:
    """Put the classes in another order, with the first as the reference."""
    point = point[order]
    point[:, : table.n_columns] -= point[0, : table.n_columns]
    return point


def softened(table: Table, point: Array, amount: float) -> Array:
    """Pull the item probabilities toward their margins, off the boundary."""
    p, margin = table.n_columns, table.items.normalize(table.counts)
    return np.hstack([point[:, :p], (1 - amount) * point[:, p:] + amount * margin])


class Mover:
    """Makes starts that keep most of a fitted point and change one thing about it."""

    def __init__(self, table: Table, point: Array, rng: np.random.Generator) -> None:
        self._table, self._rng, self._p = table, rng, table.n_columns
        self._fitted = point
        self._shares = np.maximum(class_shares(table, point), 1e-4)
        self._intercept = table.covariates.intercept
        self.kinds = ["split", "jitter", "merge", "seed", "jitter"]
        if len(table.covariates.weights) > 1:
            self.kinds.append("tilt")
        self._surprise: Array | None = None

    def _loosened(self) -> Array:
        """Return the point off the boundary, and often with extreme coefficients drawn in.

        A class that is empty or separated would otherwise stay so.
        """
        point = softened(self._table, self._fitted, 0.03)
        plain = np.log(self._shares)[:, None] * self._intercept
        away = point[:, : self._p] - plain
        away -= np.median(away, axis=0)
        if self._shares.min() < 1e-3 or self._rng.random() < 0.6:
            away *= 3 / np.abs(away).max(initial=3)
        point[:, : self._p] = plain + away
        return point

    def _tilt(self, point: Array) -> Array:
        """Make membership depend steeply on the covariates, as over-fitted maxima often do."""
        x, rng = self._table.covariates.x, self._rng
        if rng.random() < 0.3:
            point[:, : self._p] *= rng.uniform(2, 5)
            return point
        slope = rng.normal(size=self._p)
        slope -= self._intercept * (slope @ self._intercept)
        slope *= np.exp(rng.uniform(0.5, 3.5)) / max(np.linalg.norm(slope), 1e-9)
        pivot = x[:, rng.integers(x.shape[1])]
        point[rng.integers(len(point)), : self._p] += slope - self._intercept * (slope @ pivot)
        return point

    def _noisy(self, probs: Array, noise: Array) -> Array:
        return self._table.items.normalize(probs * np.exp(noise))

    def _split(self, point: Array, parent: int) -> Array:
        p = self._p
        noise = self._rng.normal(0, self._rng.uniform(0.2, 1.0), point.shape[1] - p)
        point = np.vstack([point, point[parent]])
        point[[parent, -1], :p] -= np.log(2) * self._intercept
        point[[parent, -1], p:] = self._noisy(point[parent, p:], np.stack([noise, -noise]))
        return point

    def _seed(self, point: Array) -> Array:
        """Add a small class around the answers of a row that the fit explains badly."""
        table, p = self._table, self._p
        if self._surprise is None:
            excess = safe_log(table.weights) - classify(table, self._fitted)[0]
            self._surprise = np.argsort(-excess)
        row = self._surprise[int(table.n_rows * self._rng.random() ** 3)]
        answers = table.items.one_hot(table.codes[:, [row]])[:, 0]
        pull = self._rng.uniform(0.5, 0.97)
        probs = pull * answers + (1 - pull) * table.items.normalize(table.counts)
        coefs = point[:, :p].mean(axis=0) - self._rng.uniform(0, 3.5) * self._intercept
        return np.vstack([point, np.r_[coefs, table.items.normalize(probs)]])

    def _finished(self, point: Array) -> Array:
        return relabelled(self._table, point, np.arange(len(point)))

    def move(self, turn: int) -> tuple[str, Array]:
        """Return a start with as many classes, and its kind. The `kinds` take turns."""
        kind = self.kinds[turn % len(self.kinds)]
        return kind, self._finished(self._moved(kind))

    def _moved(self, kind: str) -> Array:
        rng, p, point = self._rng, self._p, self._loosened()
        if kind == "tilt":
            return self._tilt(softened(self._table, point, rng.uniform(0, 0.5)))
        if kind == "jitter":
            point = softened(self._table, point, rng.uniform(0, 0.3))
            noise = rng.normal(0, rng.uniform(0.2, 1.2), point[:, p:].shape)
            point[:, p:] = self._noisy(point[:, p:], noise)
            return point
        odds = self._shares**-0.5
        gone = rng.choice(len(point), p=odds / odds.sum())
        if kind == "merge":
            distance = ((point[:, p:] - point[gone, p:]) ** 2).sum(axis=1) + 1e-9
            distance[gone] = np.inf
            into = rng.choice(len(point), p=distance**-2 / (distance**-2).sum())
            part = self._shares[gone] / self._shares[[gone, into]].sum()
            point[into] += part * (point[gone] - point[into])
            point[into, :p] += np.log(2) * self._intercept
        point = np.delete(point, gone, axis=0)
        if kind == "seed":
            return self._seed(point)
        return self._split(point, int(rng.integers(len(point))))

    def grown(self, n_classes: int, parent: int) -> Array:
        """Return a start with more classes: split `parent` first, then any class."""
        point = self._loosened()
        while len(point) < n_classes:
            point = self._split(point, parent)
            parent = int(self._rng.integers(len(point)))
        return self._finished(point)

    def embedded(self, n_classes: int) -> Array:
        """Return the fit with its first class in equal copies: more classes, the same llf."""
        copies = n_classes - len(self._fitted) + 1
        point = self._fitted[np.r_[0 : len(self._fitted), [0] * (copies - 1)].astype(int)]
        point[np.r_[0, len(self._fitted) : n_classes], : self._p] -= (
            np.log(copies) * self._intercept
        )
        return self._finished(point)
