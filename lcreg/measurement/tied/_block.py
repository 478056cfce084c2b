"""The terms of the linear predictors, and the blocks of items that they join."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...common._arrays import Array

MAX_CELLS = 4096  # of a block, since every iteration sums over them
MAX_FUNCTIONS = 128  # of a block's answers, since it takes their covariance too


class Term(NamedTuple):
    """Parameters that multiply functions of some answers, times a column of the covariates."""

    kind: str  # "item", "variance", "ordinal", "direct" or "association"
    items: tuple[int, ...]
    scored: tuple[bool, ...]  # an item enters by its score 0, 1, 2, ..., or else by its dummies
    sharing: str  # "shared" by the classes; one for "each"; or a "contrast" with class 1
    column: int = 0  # 0 is the constant

    def classes(self, n_classes: int) -> Sequence[int]:
        """Return the classes that have these parameters; -1 stands for all at once."""
        return [-1] if self.sharing == "shared" else range(self.sharing == "contrast", n_classes)

    def prefix(self, owner: int) -> str:
        """Return what the name of a class's parameter begins with."""
        if self.sharing == "contrast" and self.kind != "ordinal":
            return f"latent_class[T.{owner + 1}]:"
        return f"class{owner + 1}." * (owner >= 0)

    def levels(self, sizes: Sequence[int]) -> Iterator[tuple[int | None, ...]]:
        """Yield each parameter's categories; None for a score."""
        pairs = zip(self.items, self.scored, strict=True)
        return product(*([None] if scored else range(1, sizes[j]) for j, scored in pairs))


def joined(sets: Iterable[Iterable[int]]) -> list[list[int]]:
    """Merge the sets that overlap."""
    merged: list[set[int]] = []
    for own in map(set, sets):
        touched = [other for other in merged if other & own]
        merged = [other for other in merged if not other & own] + [own.union(*touched)]
    return sorted(sorted(own) for own in merged)


class Block:
    """Some items, with all of their terms. `sizes` counts the categories of every item.

    A class has K entries of theta. Entry k multiplies function `function_of[k]` of the answers,
    times the whitened covariate `covariates[covariate_of[k]]`.
    """

    def __init__(self, items: list[int], sizes: Sequence[int], terms: list[Term]) -> None:
        self.items, self.terms, self._all_sizes = items, terms, sizes
        self.sizes = tuple(sizes[j] for j in items)
        self.covariates = sorted({term.column for term in terms})
        self._spans: dict[tuple[tuple[int, ...], int], Term] = {}
        for term in sorted(terms, key=lambda term: term.scored):  # dummies span the score
            self._spans.setdefault((term.items, term.column), term)
        self._bases = {(term.items, term.scored): term for term in self._spans.values()}
        functions = [(key, x) for key, term in self._bases.items() for x in term.levels(sizes)]
        self.n_functions, position = len(functions), {x: f for f, x in enumerate(functions)}
        self._entries = [(term, x) for term in self._spans.values() for x in term.levels(sizes)]
        self.function_of = np.array([position[(t.items, t.scored), x] for t, x in self._entries])
        self.covariate_of = np.array([self.covariates.index(t.column) for t, _ in self._entries])
        self.is_main = np.array([len(t.items) == 1 and not t.column for t, _ in self._entries])

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def shape(self) -> tuple[object, ...]:
        """What is equal in blocks that differ only in their items."""
        terms = (x._replace(items=tuple(map(self.items.index, x.items))) for x in self.terms)
        return self.sizes, *terms

    @cached_property
    def cells(self) -> Array:
        """The answers of each cell, (items, cells)."""
        return np.indices(self.sizes).reshape(len(self.sizes), -1)

    def _functions(self, term: Term) -> Array:
        def factor(j: int, level: int | None) -> Array:
            answers = self.cells[self.items.index(j)]
            return answers if level is None else answers == level

        levels = term.levels(self._all_sizes)
        return np.array([reduce(np.multiply, map(factor, term.items, x)) for x in levels], float).T

    @cached_property
    def functions(self) -> Array:
        """The functions' values, (cells, F)."""
        return np.hstack([self._functions(term) for term in self._bases.values()])

    @cached_property
    def margins(self) -> Array:
        """Which cells have each category of each item, (categories, cells)."""
        pairs = zip(self.cells, self.sizes, strict=True)
        return np.vstack([own == np.arange(size)[:, None] for own, size in pairs]).astype(float)

    def embedding(self, n_classes: int, mixing: Array) -> Array:
        """Return theta (R, K, k) for a unit of each parameter, term by term and class by class.

        The user's covariates are the whitened ones times `mixing`.
        """
        parts = []
        for term in self.terms:
            own = self._functions(term)
            entries = np.zeros((len(self), own.shape[1]))
            for (items, column), span in self._spans.items():
                if items == term.items and (factor := mixing[column, term.column]):
                    at = [t is span for t, _ in self._entries]
                    entries[at] = factor * linalg.lstsq(self._functions(span), own)[0].round()
            for r in term.classes(n_classes):
                parts.append(np.multiply.outer((np.arange(n_classes) == r) | (r < 0), entries))
        return np.concatenate(parts, axis=2)
