"""Nodes that hold still, and as many of them as the integrals need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...membership.groups._effects import Effects
from ...membership.groups._gaussian import LADDER, Gaussian
from ...membership.groups._posterior import GroupPosterior
from ...membership.groups._quadrature import Placement, place_with_care
from .._params import Params
from ._estep import group_loglikes, in_group_order, over_blocks
from ._mixture import TwoLevel

# The most that finer nodes may change the groups' llf, summed without regard to sign.
ACCURATE = 2e-3  # which leaves the error under 0.005, as each rule has well under half the last's
_EXACT = 1e-5  # aimed at while it is cheap, so that no printed digit depends on the seed
_ROUGH = 0.3  # under which the runs of a search still end alike
_CHEAP, _DEAR = 5e5, 2e8  # rows times nodes
_KEPT_NODES = {2: 27, 3: 12}  # for predictions, which are not sums over many groups


class Settled(NamedTuple):
    """The model with its nodes held, its llf, and how much finer nodes changed that."""

    mixture: TwoLevel
    llf: float
    error: float


def _ladder(mixture: TwoLevel, params: Params, effects: Gaussian) -> Iterator[tuple[int, Settled]]:
    """Place the nodes for these parameters, and yield ever finer rules, with their work."""
    parts = over_blocks(
        lambda x: place_with_care(x.own, len(x.block.groups), x.derivatives, x.integral),
        mixture,
        params.take(None),
    )
    joined = (
        in_group_order(mixture, [x[0] for x in own])[None] for own in zip(*parts, strict=True)
    )
    effects = replace(effects, placement=Placement(*joined))
    counts = [n for n in LADDER[effects.size] if n >= effects.n_nodes]
    rules = (mixture.with_effects(replace(effects, n_nodes=n)) for n in counts)
    for (held, loglikes), (_, finer) in pairwise((x, group_loglikes(x, params)) for x in rules):
        found = Settled(held, float(loglikes.sum()), float(np.abs(finer - loglikes).sum()))
        yield mixture.n_rows * held.membership.effects.node_count, found


def settled(mixture: TwoLevel, params: Params) -> Settled:
    """Hold the nodes at these parameters, and add more until they no longer matter."""
    if not isinstance(effects := mixture.membership.effects, Gaussian):
        return Settled(mixture, float(group_loglikes(mixture, params).sum()), 0.0)
    for work, found in _ladder(mixture, params, effects):
        if work > _DEAR or not found.error > (_EXACT if work < _CHEAP else ACCURATE):
            break
    return found


def for_search(mixture: TwoLevel, params: Params) -> tuple[Effects, bool]:
    """Return moving nodes for a search near these parameters, and say if they tell modes apart."""
    if not isinstance(effects := mixture.membership.effects, Gaussian):
        return effects, True
    for work, found in _ladder(mixture, params, effects):
        if work > _CHEAP / 10 or not found.error > _ROUGH:
            break
    held = found.mixture.membership.effects
    assert isinstance(held, Gaussian)
    return replace(held, placement=None), not found.error > _ROUGH


def group_posterior(mixture: TwoLevel, params: Params) -> GroupPosterior:
    """Return what the data say of each group's z, under a settled model."""
    effects = mixture.membership.effects
    if isinstance(effects, Gaussian) and effects.size in _KEPT_NODES:
        n_nodes = min(effects.n_nodes, _KEPT_NODES[effects.size])
        mixture = mixture.with_effects(replace(effects, n_nodes=n_nodes))
    parts = over_blocks(lambda x: (x.nodes.values[0], x.upward[1][0]), mixture, params.take(None))
    values = [np.broadcast_to(z, (len(probs), *z.shape[1:])) for z, probs in parts]
    return GroupPosterior(*(in_group_order(mixture, x) for x in (values, [x for _, x in parts])))
