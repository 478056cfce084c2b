"""Nodes that hold still, and as many of them as the integrals need."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common._arrays import Array
from ...membership.groups._gaussian import LADDER, Gaussian
from ...membership.groups._posterior import GroupPosterior
from ...membership.groups._quadrature import Placement, place
from .._params import Params
from ._estep import group_loglikes, in_group_order, over_blocks
from ._mixture import TwoLevel

# The most that finer nodes may change the groups' llf, summed without regard to sign.
ACCURATE = 2e-3  # which leaves the error under 0.005, as each rule has well under half the last's
_EXACT = 1e-5  # aimed at while it is cheap, so that no printed digit depends on the seed
_CHEAP = 2e6  # rows times nodes
_KEPT_NODES = {1: 71, 2: 27, 3: 12}  # for predictions, which are not sums over many groups


class Settled(NamedTuple):
    """The model with its nodes held, its llf, and how much finer nodes changed that."""

    mixture: TwoLevel
    llf: float
    error: float


def settled(mixture: TwoLevel, params: Params) -> Settled:
    """Place the nodes for these parameters, and add more until they no longer matter."""
    effects = mixture.membership.effects
    if not isinstance(effects, Gaussian):
        return Settled(mixture, float(group_loglikes(mixture, params).sum()), 0.0)
    parts = over_blocks(
        lambda x: place(x.own, len(x.block.groups), x.derivatives, 1e-6), mixture, params.take(None)
    )
    joined = (
        in_group_order(mixture, [x[0] for x in own])[None] for own in zip(*parts, strict=True)
    )
    effects = replace(effects, placement=Placement(*joined))

    def using(n_nodes: int) -> tuple[TwoLevel, Array]:
        held = mixture.with_effects(replace(effects, n_nodes=n_nodes))
        return held, group_loglikes(held, params)

    counts = [n for n in LADDER[effects.size] if n >= effects.n_nodes]
    finer = using(counts[0])
    for n_nodes in counts[1:]:
        (held, loglikes), finer = finer, using(n_nodes)
        found = Settled(held, float(loglikes.sum()), float(np.abs(finer[1] - loglikes).sum()))
        cheap = mixture.n_rows * n_nodes**effects.size < _CHEAP
        if not found.error > (_EXACT if cheap else ACCURATE):
            break
    return found


def group_posterior(mixture: TwoLevel, params: Params) -> GroupPosterior:
    """Return what the data say of each group's z, under a settled model."""
    effects = mixture.membership.effects
    if isinstance(effects, Gaussian):
        n_nodes = min(effects.n_nodes, _KEPT_NODES[effects.size])
        mixture = mixture.with_effects(replace(effects, n_nodes=n_nodes))
    parts = over_blocks(lambda x: (x.nodes.values[0], x.upward[1][0]), mixture, params.take(None))
    values = [np.broadcast_to(z, (len(probs), *z.shape[1:])) for z, probs in parts]
    return GroupPosterior(*(in_group_order(mixture, x) for x in (values, [x for _, x in parts])))
