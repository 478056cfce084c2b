"""What the fitting code asks of a family of indicators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..common._arrays import Array, row_blocks, safe_log

# A parameter on the boundary rests here: its log stays finite, and EM can still lift it.
FLOOR = 1e-13


Directions = tuple[Array, Array]  # some columns (K,) of pi, and directions (m, R, K) in them


def is_given(y: Array) -> Array:
    """Mark the answers that are not missing."""
    return ~np.isnan(y) if y.dtype.kind == "f" else y >= 0


def blanked(y: Array, gaps: Array) -> Array:
    """Return the answers with more of them missing."""
    return np.where(gaps, np.nan if y.dtype.kind == "f" else -1, y)


def as_codes(y: Array) -> Array:
    """Return categorical answers as integers, after they stood beside numeric ones."""
    return np.nan_to_num(y, nan=-1).astype(np.int16) if y.dtype.kind == "f" else y


class Name(NamedTuple):
    """An entry of the flat vector."""

    text: str
    kind: str  # "item", or that of a log-linear term
    owner: int  # its class, or -1 if the classes share it
    item: Any  # its indicator, or the first of them


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """An exponential family, ``log f(y | r) = natural(pi_r) . features(y)``, with its rows.

    pi is (..., R, C): a row for each class, on a scale of about one. The E step hands back
    *statistics* (..., R, D), the sums over the rows of s_bar times the features.

    A family writes the abstract methods. The others suit parameters that are positive, such as
    probabilities and rates, and whose derivatives are taken in their logs.
    """

    indicators: list[Any]
    y: Array  # (J, n); a missing answer is NaN, or -1 among integers
    weights: Array  # (n,)
    smoothing: float = 0.0

    # The density

    @abstractmethod
    def features(self, rows: Any, kept: Any = slice(None)) -> Array:
        """Return the `kept` features (D, rows). A missing answer's are zero."""

    @abstractmethod
    def natural(self, pi: Array) -> Array:
        """Return the natural parameters, (..., R, D)."""

    @abstractmethod
    def m_step(self, statistics: Array, floor: float = 0, pi: Array | None = None) -> Array:
        """Return the pi that maximizes Q2 and the prior, kept `floor` off the boundary.

        Without a closed form, it is enough to raise them from the present `pi`.
        """

    @abstractmethod
    def draw(self, pi: Array, classes: Array, rng: np.random.Generator, rows: Any = None) -> Array:
        """Draw answers (J, m) for members of these classes, with the covariates of these rows."""

    @property
    def sparse_features(self) -> Any:
        """Any further features (n, D'), too many for a dense product. Theirs come last."""
        return None

    def log_density(self, pi: Array, rows: Any) -> Array:
        """Return log f, (R, rows)."""
        return self.natural(pi) @ self.features(rows).astype(float)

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
        """Each reported column's indicator, by position, and its label."""

    @property
    def width(self) -> int:
        """The columns of pi."""
        return len(self.columns)

    def reported(self, pi: Array, weights: Array | None = None) -> Array:
        """Return the table that users read, averaged over the rows by each class's `weights`."""
        return pi

    def reported_by_row(self, pi: Array, rows: Any) -> Array:
        """Return it for each of some rows, (R, columns, rows); the last axis may be 1."""
        return pi[..., None]

    def profile(self, pi: Array) -> Array:
        """Return figures on a scale of one, in which like classes are close."""
        return pi

    def names(self, n_classes: int) -> list[Name]:
        """Name the flat vector's entries."""
        labels = [(self.indicators[j], label) for j, label in self.columns]
        return [
            Name(f"class{r + 1}.{labels[c][0]}[{labels[c][1]}]", "item", r, labels[c][0])
            for r, c in zip(*np.nonzero(self.free(n_classes)), strict=True)
        ]

    @property
    def reference(self) -> Array:
        """The column that each one's log is taken against in the flat vector, or -1."""
        return np.full(len(self.columns), -1)

    @abstractmethod
    def jacobian(self, pi: Array, weights: Array | None = None) -> Any:
        """Differentiate the raveled `reported` by the logs of pi; sparse."""

    def pack_jacobian(self, pi: Array) -> Any:
        """Differentiate the flat vector's entries likewise."""
        (owner, column), reference = np.nonzero(self.free(len(pi))), self.reference
        first, identity = owner * self.width, sparse.identity(pi.size, format="csr")
        against = identity[first + reference[column]].multiply(reference[column, None] >= 0)
        return sparse.csr_matrix(identity[first + column] - against)

    def flat_units(self, n_classes: int) -> Array:
        """Return the unit and the origin (2, k) that its entries owe to the user's scales."""
        return np.outer([1, 0], np.ones(len(self.names(n_classes))))

    def at_limit(self, boundary: Array) -> Array:
        """Mark the entries on the boundary, and those that they fix."""
        return boundary

    # For restrictions, under which the entries of pi are not all free to move

    @property
    def restricted(self) -> Array:
        """Mark the columns that have any."""
        return np.zeros(self.width, dtype=bool)

    @property
    def names_classes(self) -> bool:
        """Whether they may tell the classes apart."""
        return False

    def n_params(self, n_classes: int) -> int:
        return int(self.free(n_classes).sum())

    def unpack_jacobian(self, n_classes: int) -> Any:
        """Differentiate all of log pi by the flat vector, as the `free` entries carry it."""
        free = self.free(n_classes).ravel()
        return sparse.identity(len(free), format="csc")[:, np.flatnonzero(free)]

    def forbidden(self, n_classes: int) -> Iterator[Directions]:
        """Yield the directions in which pi cannot move."""
        return iter(())

    def vanished(self, pi: Array, statistics: Array) -> Iterator[Directions]:
        """Yield those in which it has run off to the boundary."""
        return iter(())

    def is_stuck(self, pi: Array, statistics: Array) -> bool:
        """Say whether it may want to come back along them."""
        return False

    def joint_tables(
        self, pi: Array, statistics: Array
    ) -> Iterator[tuple[list[Any], Array, Array]]:
        """Yield each set of dependent indicators, with its pairs' observed and expected counts."""
        return iter(())

    def climb(
        self, pi: Array, statistics: Array, sizes: Array, floor: float, curvature: Array | None
    ) -> tuple[Array, Array]:
        """Return a stack's gradient in `encode`'s coordinates, and what `precondition` needs.

        The gradient over `sizes` (S, R, 1), about 4 for each member, is EM's step. An earlier
        `curvature`, if one is given, may serve again.
        """
        step = self.encode(self.m_step(statistics, floor)) - self.encode(pi)
        return step * sizes, np.empty((len(pi), 0))

    def curvature_width(self, n_classes: int) -> int:
        """Count a run's numbers in that curvature."""
        return 0

    def precondition(self, gradient: Array, curvature: Array, step: Array) -> None:
        """Put EM's `step` for a gradient in place, where it is not that over the sizes."""
        return

    # For densities without a bound

    @property
    def can_collapse(self) -> bool:
        """Whether a class can shrink onto a few answers, and gain without limit."""
        return False

    def collapsed(self, pi: Array, floor: float, statistics: Array | None = None) -> Array:
        """Mark the indicators (J, ...) in which one has shrunk as far as `floor` lets it.

        Given the `statistics`, a class without answers to shrink onto does not count.
        """
        return np.zeros((len(self.indicators), *pi.shape[:-2]), dtype=bool)

    def narrow(self, pi: Array, statistics: Array | None = None) -> Array:
        """Mark where (J, R) a class is narrower than so few answers can show, or else could be."""
        return np.zeros((len(self.indicators), len(pi)), dtype=bool)

    def unanswered(self, pi: Array, statistics: Array) -> Array:
        """Mark where (J, R) a class has a mean that no answer tells of."""
        return np.zeros((len(self.indicators), len(pi)), dtype=bool)

    @property
    def outlying(self) -> Array:
        """Mark the rows (n,) with an answer so far out that it alone could decide the fit."""
        return np.zeros(len(self.weights), dtype=bool)

    @property
    def suits_float32(self) -> bool:
        """Whether the features are small enough for a rough E step in single precision."""
        return True

    def magnitude(self, pi: Array) -> float:
        """Return the size of any terms that cancel in the llf, and leave their rounding."""
        return 0.0

    # For covariates that act on the answers

    @property
    def covariate_keys(self) -> list[Array]:
        """The columns in which rows with the same density agree."""
        return []

    @property
    def varying_items(self) -> Array:
        """Mark the indicators (J,) that they reach."""
        return np.zeros(len(self.indicators), dtype=bool)

    @property
    def varying_columns(self) -> Array:
        """Mark these indicators' columns of pi."""
        return np.zeros(self.width, dtype=bool)

    @property
    def levels(self) -> Array | None:
        """Number the sets of rows (n,) in which the classes could trade places, if any."""
        return None

    def spliced(self, pi: Array, other: Array, rows: Array) -> Array:
        """Return a pi that is like `other` in the marked rows, and stays the same elsewhere."""
        return pi

    def coarse(self) -> Family:
        """Return a like family that is quicker to search, or this one."""
        return self

    # For positive parameters. A family with others, such as means, overrides all of these.

    @property
    def bend(self) -> Array:
        """Minus the second derivative of each column's log along `stepped`."""
        return np.full(self.width, 0.5)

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

    def generic(self, noise: Array) -> Array:
        """Return an allowed pi, far from any boundary, that owes nothing to the rows."""
        return self.normalize(np.exp(noise))

    def softened(self, pi: Array, amount: float) -> Array:
        """Pull pi toward the pooled fit, off the boundary."""
        return (1 - amount) * pi + amount * self.pooled

    def around(self, row: int, pull: float) -> Array:
        """Return one class (1, C) that is drawn from the pooled fit toward a row's answers."""
        all_alike = self.weights.sum() * self.features([row]).T
        return self.m_step(pull * all_alike + (1 - pull) * self.totals)

    # The rows

    def answered(self, rows: Any = slice(None)) -> Array:
        """Mark the answers (J, rows) that are not missing."""
        return is_given(self.y[:, rows])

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
        return replace(self, y=self._taken(rows, drawn), weights=weights)

    def on(self, rows: Array, y: Array) -> Family:
        """Return any answers, with the covariates of these rows."""
        return replace(self, y=y, weights=np.ones(len(rows)))

    def _taken(self, rows: Array, drawn: Array | None) -> Array:
        y = self.y.take(rows, axis=1)
        return y if drawn is None else np.where(self.answered(rows), drawn.astype(y.dtype), y)

    def smoothed(self, smoothing: float) -> Family:
        return replace(self, smoothing=smoothing)

    def draw_counts(
        self, pi: Array, classes: Array, counts: Array, rng: np.random.Generator, rows: Array
    ) -> tuple[Array, Array, Array]:
        """Draw for `counts` members of each class. Return each draw's source, answers and count."""
        source = np.repeat(np.arange(len(counts)), counts)
        return source, self.draw(pi, classes[source], rng, rows[source]), np.ones(len(source))
