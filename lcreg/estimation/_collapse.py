"""Telling a class that has shrunk to a spike from one that is narrow in earnest."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common._arrays import Array
from ._estep import e_step, fast_e_step
from ._mixture import Mixture
from ._params import Params

_APART = 10.0  # in llf for each member; the most outlying rows of a normal sample give about 5


def _stands_apart(mixture: Mixture, params: Params, r: int, members: float) -> bool:
    """Say whether the data need a class even if it is as wide as the whole sample."""
    wide, gone = params.copy(), params.copy()
    wide.pi[r] = mixture.measurement.softened(params.pi, 1.0)[r]
    gone.beta[r] -= mixture.membership.constant(1e3)
    gone.pi[r] = wide.pi[r]
    values = e_step(mixture, Params.stack(map(mixture.relabelled, (wide, gone)))).objective
    return bool(members >= 1.5 * mixture.weights.min() and values[0] - values[1] > _APART * members)


def _by_chance(mixture: Mixture, params: Params) -> Array:
    """Mark the indicators in which some class lives only on a few rows' chance agreement."""
    family, stack = mixture.measurement, params.take(None)
    expected = fast_e_step(mixture, stack, float)
    narrow = family.narrow(params.pi, expected.statistics[0])
    if narrow.any() and mixture.weights.min() < 1:  # a row of small weight is still a row
        counted = mixture.reweighted(np.maximum(mixture.weights, 1))
        narrow &= counted.measurement.narrow(params.pi, e_step(counted, stack).statistics[0])
    for r in np.flatnonzero(narrow.any(axis=0)):
        if not _stands_apart(mixture, params, int(r), expected.members[0, r]):
            return narrow[:, r]
    return np.zeros(len(narrow), dtype=bool)


def spikes(mixture: Mixture, params: Params, floor: float, ended: bool = True) -> tuple[Any, ...]:
    """Name the indicators in which a run has collapsed; unless it has `ended`, onto the floor."""
    family = mixture.measurement
    with np.errstate(all="ignore"):  # failed runs
        if (marked := family.collapsed(params.pi, floor)).any():
            statistics = fast_e_step(mixture, params.take(None), float).statistics[0]
            marked = family.collapsed(params.pi, floor, statistics)
        if ended and not marked.any() and family.narrow(params.pi).any():
            marked = _by_chance(mixture, params)
    return tuple(name for name, own in zip(family.indicators, marked, strict=True) if own)
