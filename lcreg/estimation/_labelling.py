"""Maxima that differ in which class is which.

Constraints tell the classes apart, so each labelling has its own maximum. And where every class has
its own effect of a group, the classes can trade places within that group alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..common._arrays import Array
from ._derivatives import gradient_at
from ._estep import classify
from ._mixture import Mixture
from ._params import Params

_MOST_ORDERS = 24  # with more, only the swaps of two classes are tried
_MOST_STARTS = 48
_SAME_OBJECTIVE = 1e-6


def _orders(n_classes: int) -> list[list[int]]:
    classes = range(n_classes)
    if math.factorial(n_classes) <= _MOST_ORDERS:
        return [list(order) for order in permutations(classes)][1:]
    return [[{a: b, b: a}.get(r, r) for r in classes] for a, b in combinations(classes, 2)]


def _spliced(mixture: Mixture, params: Params, other: Params, rows: Array) -> Params:
    return Params(
        mixture.membership.spliced(params.beta, other.beta, rows),
        mixture.measurement.spliced(params.pi, other.pi, rows),
    )


def _crossed(mixture: Mixture, modes: list[Params], levels: Array) -> Params:
    """Give each level the parameters of the mode that fits it best."""
    fits = [np.bincount(levels, classify(mixture, x)[0] * mixture.weights) for x in modes]
    params = modes[0]
    for level, best in enumerate(np.argmax(fits, axis=0)):
        params = _spliced(mixture, params, modes[best], levels == level) if best else params
    return params


def other_labellings(
    mixture: Mixture, modes: list[Params], rng: np.random.Generator
) -> list[Params]:
    """Return starts that relabel the first of some modes: in all rows, or in one level."""
    levels, orders = mixture.measurement.levels, _orders(modes[0].n_classes)
    if levels is None and not mixture.names_classes:
        return []
    best = mixture.softened(modes[0], 0.03)
    sets: list[Array | None] = [None] * mixture.names_classes
    sets += [] if levels is None else [levels == level for level in np.unique(levels)]
    starts = []
    for i in rng.permutation(len(sets) * len(orders))[:_MOST_STARTS]:
        rows, moved = sets[i % len(sets)], mixture.relabelled(best, orders[i // len(sets)])
        starts.append(moved if rows is None else _spliced(mixture, best, moved, rows))
    if levels is not None:
        starts.append(mixture.softened(_crossed(mixture, modes, levels), 0.001))
    return starts


def _misordered(
    mixture: Mixture, pi: Array, original: Array | None
) -> Iterator[tuple[Array, Array]]:
    """Yield each level's rows, with the order that would match its classes, if that is another."""
    if (levels := mixture.measurement.levels) is None:
        return

    def profiles(pi: Array, rows: Array) -> Array:
        return mixture.measurement.reported(pi, np.tile(mixture.weights * rows, (len(pi), 1)))

    answered, item_of = mixture.measurement.answered(), [j for j, _ in mixture.measurement.columns]
    largest = levels == np.bincount(levels, mixture.weights).argmax()
    for rows in (levels == level for level in np.unique(levels)):
        like = profiles(pi, largest) if original is None else profiles(original, rows)
        asked: Any = answered[:, rows].any(axis=1) & answered[:, largest].any(axis=1)
        order = linear_sum_assignment((like[:, None] - profiles(pi, rows)) ** 2 @ asked[item_of])[1]
        if (np.diff(order) < 0).any():
            yield rows, order


def is_unmatched(mixture: Mixture, pi: Array) -> bool:
    """Say whether some level's classes are not in the order of the largest level's."""
    return any(True for _ in _misordered(mixture, pi, None))


def matched_in_levels(mixture: Mixture, params: Params, original: Array | None = None) -> Params:
    """Give each level's classes that order, or that of an `original` pi, where it costs nothing."""
    for rows, order in _misordered(mixture, params.pi, original):
        trial = mixture.allowed(_spliced(mixture, params, mixture.relabelled(params, order), rows))
        before, after = (gradient_at(mixture, x).objective for x in (params, trial))
        params = trial if after > before - _SAME_OBJECTIVE else params
    return params
