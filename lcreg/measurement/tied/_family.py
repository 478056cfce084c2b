"""What the families with linear predictors have in common: Newton's step within restrictions."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common._arrays import Array, distinct, solutions
from .._family import FLOOR, Directions, Family
from ._ties import Layout, Tie

_SCALE = 6.0  # of theta to its code, whose steps are then about those of a probability's root
_CLIMBING_FLOOR = 1e-9  # lest float32's rounding become a leap along a flat direction
_MOST_LEVELS = 50  # with more, class-specific effects are slopes, and the rows form no groups


@dataclass(frozen=True, kw_only=True)
class Tied(Family):
    """pi holds theta, in which the derivatives are taken too.

    What the classes share is repeated in each row, so every entry belongs to one class.
    """

    layout: Layout
    z: Array  # (Q, n): a constant, and the whitened covariates
    covariates: list[str]  # the names of the user's columns behind `z`
    unanchored: list[int]  # those of its rows within whose levels the classes could trade places

    # The M step

    @abstractmethod
    def _quadratic(
        self, pi: Array, statistics: Array, second: bool = True
    ) -> tuple[Array, list[Array]]:
        """Return Q2's gradient in a stack's entries, and each batch's information (S R B, K, K)."""

    def _within(self, tie: Tie, informations: Sequence[Array]) -> Array:
        """Take the batches' information to a tie's free directions, (S, B, k, k)."""
        (n, _, k), sets, out, first = tie.basis.shape, len(tie.columns), 0.0, 0
        for own in (informations[t] for t in tie.batches):
            runs, size = len(own) // (n * sets), own.shape[1]
            basis, first = tie.basis[:, first : first + size], first + size
            half = own.reshape(runs, n, -1, size).swapaxes(0, 1).reshape(n, -1, size) @ basis
            half = half.reshape(n, runs * sets, size, k).transpose(1, 3, 0, 2)
            out += half.reshape(-1, n * size).dot(basis.reshape(n * size, k))
        return np.reshape(out, (runs, sets, k, k))

    def _curvatures(self, n: int, informations: Sequence[Array], floor: float) -> Iterator[Array]:
        """Yield each tie's, with a ridge that slows the fall of whatever is below `floor`."""
        ridge = max(floor, FLOOR) * self._total / n
        for tie in self.layout.ties(n):
            yield self._within(tie, informations) + ridge * np.eye(tie.basis.shape[2])

    @cached_property
    def _total(self) -> float:
        return float(self.weights.sum())

    def _newton(self, gradient: Array, informations: Sequence[Array], floor: float) -> Array:
        step, n = np.empty(gradient.shape), gradient.shape[1]
        curvatures = self._curvatures(n, informations, floor)
        for tie, curvature in zip(self.layout.ties(n), curvatures, strict=True):
            solved = np.linalg.solve(curvature, tie.reduce(gradient)[..., None])[..., 0]
            step[:, :, tie.columns] = tie.expand(solved)
        return step

    def _shortened(self, step: Array, growth: Sequence[Array]) -> Array:
        """Shorten Newton's step in place, so that Q2 cannot fall.

        Along it, the information of each batch's blocks (S R B,) grows at most exp(`growth`) times.
        With d the largest, the step that maximizes this bound on Q2 is log(1 + d) / d of Newton's.
        """
        for tie in self.layout.ties(step.shape[1]):
            shape = (*step.shape[:2], len(tie.columns))
            d = np.max([growth[t].reshape(shape) for t in tie.batches], axis=0)
            d = d if tie.is_free else d.max(axis=1, keepdims=True)
            d = np.where(d == 0, 1e-100, np.maximum(d, 1e-12 - 1))
            step[:, :, tie.columns] *= (np.log1p(d) / d)[..., None]
        return step

    def climb(
        self, pi: Array, statistics: Array, sizes: Array, floor: float, curvature: Array | None
    ) -> tuple[Array, Array]:
        """Keep the inverse of each tie's information."""
        gradient, informations = self._quadratic(pi, statistics, curvature is None)
        gradient = _SCALE * self._projected(gradient, False)  # the rest would swamp it in float32
        if curvature is not None:
            return gradient, curvature
        floor = max(floor, _CLIMBING_FLOOR)
        inverses = map(np.linalg.inv, self._curvatures(pi.shape[1], informations, floor))
        return gradient, np.hstack([x.reshape(len(pi), -1) for x in inverses])

    def curvature_width(self, n_classes: int) -> int:
        return sum(
            len(tie.columns) * tie.basis.shape[2] ** 2 for tie in self.layout.ties(n_classes)
        )

    def precondition(self, gradient: Array, curvature: Array, step: Array) -> None:
        first = 0
        for tie in self.layout.ties(gradient.shape[1]):
            reduced = tie.reduce(gradient) / _SCALE**2
            last = first + reduced[0].size * reduced.shape[2]
            inverse = curvature[:, first:last].reshape(*reduced.shape, reduced.shape[2])
            first = last
            step[:, :, tie.columns] = tie.expand(np.einsum("sbij,sbj->sbi", inverse, reduced))

    def _projected(self, values: Array, affine: bool) -> Array:
        """Return the nearest allowed pi or, unless `affine`, direction."""
        stack = values.reshape(-1, *values.shape[-2:])
        out = stack.astype(float)
        for tie in self.layout.ties(stack.shape[1]):
            if not tie.is_free:
                allowed = tie.expand(tie.reduce(stack))
                out[:, :, tie.columns] = allowed + affine * tie.origin[:, None]
        return out.reshape(values.shape)

    def normalize(self, pi: Array, floor: float = 0) -> Array:
        return self._projected(pi, True)

    # The derivatives

    def free(self, n_classes: int, near: Array | None = None) -> Array:
        return np.ones((n_classes, self.width), dtype=bool)

    def _placed(self, informations: Sequence[Array], n_classes: int, index: Any) -> Array:
        out, place = np.zeros((len(index[0]) + 1,) * 2), np.full((n_classes, self.width), -1)
        place[index[0], index[1]] = np.arange(len(index[0]))
        for t, own in enumerate(informations):
            at = place[:, self.layout.batch_columns(t)].reshape(len(own), -1)
            out[at[:, :, None], at[:, None]] = own
        return out[:-1, :-1]

    # The restrictions

    @property
    def restricted(self) -> Array:
        return np.ones(self.width, dtype=bool)

    @property
    def names_classes(self) -> bool:
        return self.layout.limits is not None

    def n_params(self, n_classes: int) -> int:
        return sum(len(tie.columns) * tie.basis.shape[2] for tie in self.layout.ties(n_classes))

    def forbidden(self, n_classes: int) -> Iterator[Directions]:
        for tie in self.layout.ties(n_classes):
            others = solutions(tie.directions.T, np.zeros(tie.basis.shape[2]))[1]
            for columns in tie.columns if others.size else ():
                yield columns, others.T.reshape(-1, *tie.origin.shape)

    def slack(self, pi: Array) -> Array:
        """Return ones: no single entry has a boundary."""
        return np.ones(pi.shape)

    # The covariates

    @property
    def varying_columns(self) -> Array:
        blocks = self.layout.blocks
        return np.repeat([len(block.covariates) > 1 for block in blocks], list(map(len, blocks)))

    @cached_property
    def levels(self) -> Array | None:
        if not self.unanchored:
            return None
        first, level = distinct(self.z[[0, *self.unanchored]])
        return level if 1 < len(first) <= _MOST_LEVELS else None

    # Moves

    @property
    def bend(self) -> Array:
        return np.zeros(self.width)

    def encode(self, pi: Array) -> Array:
        return pi / _SCALE

    def decode(self, code: Array, floor: float) -> Array:
        return self.normalize(code * _SCALE)

    def stepped(self, pi: Array, change: Array) -> Array:
        return self.normalize(pi + change)

    # The flat vector

    @property
    def width(self) -> int:
        return self.layout.width

    def _by_blocks(self, matrices: Sequence[Array], n_classes: int) -> Any:
        """Join matrices with a column for each of a block's entries of pi."""
        first = np.arange(n_classes)[:, None] * self.width
        places = np.concatenate([first + columns for columns in self.layout.columns], axis=None)
        return sparse.block_diag(matrices, "csc")[:, np.argsort(places)].tocsr()

    def unpack_jacobian(self, n_classes: int) -> Any:
        blocks = range(len(self.layout.blocks))
        return self._by_blocks(
            [self.layout.embedding(b, n_classes)[0].T for b in blocks], n_classes
        ).T

    def pack(self, pi: Array) -> Array:
        blocks = enumerate(self.layout.columns)
        return np.concatenate(
            [self.layout.embedding(b, len(pi))[1] @ pi[:, x].ravel() for b, x in blocks]
        )

    def pack_jacobian(self, pi: Array) -> Any:
        blocks = range(len(self.layout.blocks))
        return self._by_blocks([self.layout.embedding(b, len(pi))[1] for b in blocks], len(pi))

    def unpack(self, flat: Array, n_classes: int) -> Array:
        """Leave it to the subclass to apply the user's constraints."""
        pi, first = np.empty((n_classes, self.width)), 0
        for b, columns in enumerate(self.layout.columns):
            matrix = self.layout.embedding(b, n_classes)[0]
            pi[:, columns] = (matrix @ flat[first : first + matrix.shape[1]]).reshape(n_classes, -1)
            first += matrix.shape[1]
        return pi
