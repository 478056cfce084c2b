"""What the fitting code asks of a family of indicators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..common._arrays import Array, row_blocks, safe_log

# A parameter on the boundary rests here: its log stays finite, and EM can still lift it.
FLOOR = 1e-13


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """An exponential family, ``log f(y | r) = natural(pi_r) . features(y)``, with its rows.

    pi is (..., R, C): a row for each class, on a scale of about one. The E step hands back
    *statistics* (..., R, D), the sums over the rows of s_bar times the features.

    A family writes the abstract methods. The others suit parameters that are positive, such as
    probabilities and rates, and whose derivatives are taken in their logs.
    """

    indicators: list[Any]
    y: Array  # (J, n)
    weights: Array  # (n,)
    smoothing: float = 0.0

    noun: ClassVar[str]  # what the summary calls the parameters

    # The density

    @abstractmethod
    def features(self, rows: Any, kept: Any = slice(None)) -> Array:
        """Return the `kept` features (D, rows). A missing answer's are zero."""

    @abstractmethod
    def natural(self, pi: Array) -> Array:
        """Return the natural parameters, (..., R, D)."""

    @abstractmethod
    def m_step(self, statistics: Array, floor: float = 0) -> Array:
        """Return the pi that maximizes Q2 and the prior, kept `floor` off the boundary."""

    @abstractmethod
    def draw(self, pi: Array, classes: Array, rng: np.random.Generator) -> Array:
        """Draw answers (J, m) for rows of these classes."""

    def log_prior(self, pi: Array) -> Array:
        """Return the log of the prior that `smoothing` sets, less its constant."""
        return np.zeros(pi.shape[:-2])

    # The derivatives, in the entries of pi that an `index` of (classes, columns) picks

    @abstractmethod
    def free(self, n_classes: int, near: Array | None = None) -> Array:
        """Mark free entries (R, C): the flat vector's, or those best conditioned `near` a pi."""

    @abstractmethod
    def gradient(self, pi: Array, statistics: Array) -> tuple[Array, Array, Array]:
        """Return each entry's gradient, the size of its information, and the answers behind it."""

    @abstractmethod
    def scores(self, pi: Array, index: Any, rows: Any, dtype: type) -> Array:
        """Return the complete-data scores (k, rows): each row's, given the entry's class."""

    @abstractmethod
    def information(self, pi: Array, statistics: Array, index: Any) -> Array:
        """Return minus the Hessian of Q2 and the prior, (k, k)."""

    def prior_information(self, pi: Array, index: Any) -> Array:
        """Return what the prior would add to the scores' outer product, were it data."""
        return np.zeros((len(index[0]),) * 2)

    # What users see

    @property
    @abstractmethod
    def columns(self) -> list[tuple[int, Any]]:
        """Each column of pi's indicator, by position, and its label."""

    @property
    def reference(self) -> Array:
        """The column that each one's log is taken against in the flat vector, or -1."""
        return np.full(len(self.columns), -1)

    @abstractmethod
    def jacobian(self, pi: Array) -> Any:
        """Differentiate a raveled pi by its logs; sparse."""

    def at_limit(self, boundary: Array) -> Array:
        """Mark the entries on the boundary, and those that they fix."""
        return boundary

    # For positive parameters. A family with others, such as means, overrides all of these.

    bend: ClassVar[float] = 0.5  # minus the second derivative of log pi along `stepped`

    def pack(self, pi: Array) -> Array:
        """Return the flat vector's entries, class by class."""
        logs = safe_log(pi)
        return (logs - logs[:, self.reference] * (self.reference >= 0))[self.free(len(pi))]

    def unpack(self, flat: Array, n_classes: int) -> Array:
        return np.exp(flat.reshape(n_classes, -1))

    def normalize(self, pi: Array, floor: float = 0) -> Array:
        """Return the nearest valid pi, about `floor` off the boundary."""
        return np.maximum(pi, floor)

    def slack(self, pi: Array) -> Array:
        """Return each entry's distance from its boundary."""
        return pi

    def encode(self, pi: Array) -> Array:
        """Return coordinates whose complete-data information is about 4 for each member.

        In square roots, zero is an ordinary point, and not a logit's infinity.
        """
        return np.sqrt(pi)

    def decode(self, code: Array, floor: float) -> Array:
        return self.normalize(np.maximum(np.square(code), floor))

    def stepped(self, pi: Array, change: Array) -> Array:
        """Change the logs, but along the square roots, where Newton's step can land on zero."""
        return self.normalize(pi * (1 + change / 2) ** 2, FLOOR)

    def jittered(self, pi: Array, noise: Array) -> Array:
        """Add noise to the logs."""
        return self.normalize(pi * np.exp(noise))

    def random_start(self, noise: Array) -> Array:
        """Scatter pi about the pooled fit, with a chance for rare answers too."""
        return self.jittered(self.pooled + 0.02, noise)

    # The rows

    def answered(self, rows: Any = slice(None)) -> Array:
        """Mark the answers (J, rows) that are not missing."""
        return ~np.isnan(self.y[:, rows])

    @cached_property
    def totals(self) -> Array:
        """The features' weighted sums, (D,)."""
        blocks = row_blocks(len(self.weights), len(self.columns))
        return np.sum([self.features(rows) @ self.weights[rows] for rows in blocks], axis=0)

    @cached_property
    def pooled(self) -> Array:
        """The fit with one class, (C,)."""
        return self.m_step(self.totals[None])[0]

    @property
    def n_patterns(self) -> float:
        """How many patterns of answers there can be."""
        return np.inf

    def implied(self) -> tuple[Array, Array] | None:
        """Mark features to keep, and give the matrix that makes all from these and a constant."""
        return None

    def take(self, rows: Array, weights: Array, drawn: Array | None = None) -> Family:
        """Return some rows with other weights and, outside their gaps, any `drawn` answers."""
        y = self.y.take(rows, axis=1)
        if drawn is not None:
            y = np.where(self.answered(rows), drawn.astype(y.dtype), y)
        return replace(self, y=y, weights=weights)

    def draw_counts(
        self, pi: Array, classes: Array, counts: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Draw for `counts` members of each class. Return each draw's source, answers and count."""
        source = np.repeat(np.arange(len(counts)), counts)
        return source, self.draw(pi, classes[source], rng), np.ones(len(source))
