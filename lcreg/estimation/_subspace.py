"""The directions in which some coordinates are free to move."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from ..common._arrays import Array, solutions
from ..measurement._family import Directions
from ._mixture import Mixture
from ._params import Coordinates

Placed = tuple[Array, Array]  # some positions among the coordinates, and directions (m, those)


def placed(
    at: Coordinates, directions: Iterable[Directions], of_pi: bool = True
) -> Iterator[Placed]:
    """Restate directions of pi, or of beta, in the coordinates that they have."""
    classes, columns = at.pi if of_pi else at.beta
    for own, vectors in directions:
        (mine,) = np.nonzero(np.isin(columns, own))
        entry = np.searchsorted(own, columns[mine])
        yield mine + of_pi * at.n_coefs, vectors[:, classes[mine], entry]


def side_by_side(size: int, parts: Iterable[Placed]) -> Array:
    """Return directions as columns, (size, m)."""
    out = [np.zeros((size, 0))]
    for positions, vectors in parts:
        out.append(np.zeros((size, len(vectors))))
        out[-1][positions] = vectors.T
    return np.hstack(out)


def forbidden(mixture: Mixture, n_classes: int, at: Coordinates) -> list[Placed]:
    """Return the directions that the restrictions rule out."""
    found = list(placed(at, mixture.measurement.forbidden(n_classes)))
    if space := mixture.membership.space:
        own = np.arange(space.shape[1]), space.normals.reshape(-1, *space.shape)
        found += placed(at, [own], of_pi=False)
    return found


class Subspace:
    """An orthonormal basis of what is left of k coordinates, without some directions.

    A direction mixes only coordinates of one scale, so it serves standardized ones too.
    """

    def __init__(self, size: int, without: Iterable[Placed]) -> None:
        groups: list[Placed] = []
        for positions, vectors in without:
            touched = [x for x in groups if np.isin(x[0], positions).any()]
            groups = [x for x in groups if not any(x is y for y in touched)]
            joint = side_by_side(size, [*touched, (positions, vectors)]).T
            positions = np.unique(np.concatenate([positions, *(x for x, _ in touched)]))
            groups.append((positions, joint[:, positions]))
        self._basis = None
        if groups:
            tied = np.concatenate([positions for positions, _ in groups])
            alone = np.delete(np.arange(size), tied)
            parts = [solutions(x, np.zeros(len(x)))[1] for _, x in groups]
            basis = sparse.block_diag([sparse.identity(len(alone)), *parts], "csr")
            self._basis = basis[np.argsort(np.r_[alone, tied])]

    @classmethod
    def allowed(cls, mixture: Mixture, n_classes: int, at: Coordinates) -> Subspace:
        return cls(len(at), forbidden(mixture, n_classes, at))

    def reduce(self, values: Array) -> Array:
        """Take the first axis from the coordinates to the basis."""
        return values if self._basis is None else self._basis.T @ values

    def expand(self, values: Array) -> Array:
        """Take it back."""
        return values if self._basis is None else self._basis @ values

    def reduce_both(self, matrix: Array) -> Array:
        """Take both axes of a symmetric matrix there."""
        return self.reduce(self.reduce(matrix).T)

    def expand_both(self, matrix: Array) -> Array:
        return self.expand(self.expand(matrix).T)
