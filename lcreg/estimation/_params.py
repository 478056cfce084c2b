"""The parameters of the model's two parts, and choices among them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common._arrays import Array


class Params(NamedTuple):
    """The paper's theta, or anything shaped like it. A stack has its runs on a first axis."""

    beta: Array  # (..., R, P): membership
    pi: Array  # (..., R, C): measurement

    @classmethod
    def stack(cls, runs: Iterable[Params]) -> Params:
        return cls(*map(np.stack, zip(*runs, strict=True)))

    @classmethod
    def concatenate(cls, stacks: Iterable[Params]) -> Params:
        return cls(*map(np.concatenate, zip(*stacks, strict=True)))

    def take(self, index: Any) -> Params:
        """Index the first axis: a stack's runs, or a run's classes. None makes a stack of one."""
        return Params(self.beta[index], self.pi[index])

    def copy(self) -> Params:
        return Params(self.beta.copy(), self.pi.copy())

    @property
    def n_classes(self) -> int:
        return self.pi.shape[-2]

    @property
    def n_runs(self) -> int:
        return len(self.pi)

    @property
    def size(self) -> int:
        return self.beta.size + self.pi.size


@dataclass(frozen=True)
class Coordinates:
    """The k parameters that derivatives are taken in: some of beta, then some of pi.

    Each is an index of (classes, columns).
    """

    beta: tuple[Array, ...]
    pi: tuple[Array, ...]

    @classmethod
    def marked(cls, marks: Params) -> Coordinates:
        """Choose the marked entries, class by class."""
        return cls(np.nonzero(marks.beta), np.nonzero(marks.pi))

    def __len__(self) -> int:
        return self.n_coefs + len(self.pi[0])

    def __getitem__(self, kept: Array) -> Coordinates:
        of_beta, of_pi = np.split(kept, [self.n_coefs])
        return Coordinates(tuple(x[of_beta] for x in self.beta), tuple(x[of_pi] for x in self.pi))

    @property
    def n_coefs(self) -> int:
        return len(self.beta[0])

    @property
    def is_coef(self) -> Array:
        return np.arange(len(self)) < self.n_coefs

    @cached_property
    def owner(self) -> Array:
        """Each one's class."""
        return np.concatenate([self.beta[0], self.pi[0]])

    @property
    def coef_classes(self) -> Array:
        """The classes that have coefficients here, in order."""
        return self.beta[0][self.beta[1] == 0]

    def of(self, values: Params) -> Array:
        """Pick their entries, (k,)."""
        return np.concatenate([values.beta[self.beta], values.pi[self.pi]])

    def placed(self, values: Array, like: Params) -> Params:
        """Invert `of`, with zeros elsewhere."""
        out = Params(np.zeros(like.beta.shape), np.zeros(like.pi.shape))
        out.beta[self.beta], out.pi[self.pi] = np.split(values, [self.n_coefs])
        return out

    def reordered(self, order: Array) -> Coordinates:
        """Return the same parameters after the classes are put in another order."""
        new = np.argsort(order)
        return Coordinates((new[self.beta[0]], self.beta[1]), (new[self.pi[0]], self.pi[1]))
