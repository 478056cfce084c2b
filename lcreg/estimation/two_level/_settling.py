"""Nodes that hold still, and as many of them as the integrals need."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...membership.groups._gaussian import Gaussian
from ...membership.groups._posterior import GroupPosterior
from ...membership.groups._quadrature import Placement, place_with_care
from .._params import Params
from ._estep import Pass, group_loglikes, in_group_order, over_blocks
from ._mixture import TwoLevel

# The most that finer nodes may change the groups' llf, summed without regard to sign.
ACCURATE = 2e-3  # which leaves the error under 0.005, as each rule has well under half the last's
_EXACT = 1e-5  # aimed at while it is cheap, so that no printed digit depends on the seed
_ROUGH = 0.3  # under which the runs of a search still end alike
_FOR_SEARCH, _CHEAP, _DEAR = 1e5, 5e5, 2e8  # rows times nodes
_MOST_ON_AXIS, _MOST_NODES = 1000, 20_000
_KEPT_NODES = 2000  # for predictions, which are not sums over many groups

Counts = tuple[int, ...]  # the nodes on each axis


class Settled(NamedTuple):
    """The model with its nodes held, its llf, and how much finer nodes changed that."""

    mixture: TwoLevel
    llf: float
    error: float


def _finer(counts: Counts, axes: Any) -> Counts:
    """Add about 60% on some axes."""
    return tuple((8 * n // 5 + 1) | 1 if a in axes else n for a, n in enumerate(counts))


class _Rules:
    """Rules of any size, on nodes that are placed for these parameters."""

    def __init__(self, mixture: TwoLevel, params: Params, effects: Gaussian) -> None:
        def placed(found: Pass) -> Placement:
            count = len(found.block.groups)
            return place_with_care(found.own, count, found.derivatives, found.integral)

        parts = zip(*over_blocks(placed, mixture, params.take(None)), strict=True)
        joined = (in_group_order(mixture, [x[0] for x in own])[None] for own in parts)
        self._mixture, self._effects = mixture, replace(effects, placement=Placement(*joined))
        self.loglikes = cache(lambda counts: group_loglikes(self.held(counts), params))

    def held(self, counts: Counts) -> TwoLevel:
        return self._mixture.with_effects(replace(self._effects, on_axes=counts))

    def change(self, counts: Counts, axes: Any) -> float:
        """Return how much more nodes on some axes change the groups' llf."""
        return float(np.abs(self.loglikes(_finer(counts, axes)) - self.loglikes(counts)).sum())


def settled(mixture: TwoLevel, params: Params) -> Settled:
    """Hold the nodes at these parameters, and add more on each axis until they no longer matter."""
    if not isinstance(effects := mixture.membership.effects, Gaussian):
        return Settled(mixture, float(group_loglikes(mixture, params).sum()), 0.0)
    rules, spreads = (
        _Rules(mixture, params, effects),
        np.ptp(mixture.membership.own(params.beta), 0),
    )
    # Three nodes are exact for the derivatives along an axis without variance.
    counts = tuple(n if x > 1e-3 else 3 for n, x in zip(effects.counts, spreads, strict=True))
    while True:
        errors = np.array([rules.change(counts, [axis]) for axis in range(effects.size)])
        enough = _EXACT if mixture.n_rows * math.prod(counts) < _CHEAP else ACCURATE
        more = _finer(counts, [errors.argmax()])
        most = min(_MOST_NODES, _DEAR / mixture.n_rows)
        if not errors.sum() > enough or max(more) > _MOST_ON_AXIS or math.prod(more) > most:
            llf = float(rules.loglikes(counts).sum())
            return Settled(rules.held(counts), llf, float(errors.sum()))
        counts = more


def for_search(mixture: TwoLevel, params: Params, effects: Gaussian) -> tuple[Gaussian, bool]:
    """Return moving nodes for a search near these parameters, and say if they tell modes apart."""
    rules, counts, axes = _Rules(mixture, params, effects), effects.counts, range(effects.size)
    while rules.change(counts, axes) > _ROUGH:
        if mixture.n_rows * math.prod(_finer(counts, axes)) > _FOR_SEARCH:
            break
        counts = _finer(counts, axes)
    return replace(effects, on_axes=counts), not rules.change(counts, axes) > _ROUGH


def group_posterior(mixture: TwoLevel, params: Params) -> GroupPosterior:
    """Return what the data say of each group's z, under a settled model."""
    effects = mixture.membership.effects
    if isinstance(effects, Gaussian) and effects.node_count > _KEPT_NODES:
        share = (_KEPT_NODES / effects.node_count) ** (1 / effects.size)
        counts = tuple(max(3, int(n * share)) for n in effects.counts)
        mixture = mixture.with_effects(replace(effects, on_axes=counts))
    parts = over_blocks(lambda x: (x.nodes.values[0], x.upward[1][0]), mixture, params.take(None))
    values = [np.broadcast_to(z, (len(probs), *z.shape[1:])) for z, probs in parts]
    return GroupPosterior(*(in_group_order(mixture, x) for x in (values, [x for _, x in parts])))
