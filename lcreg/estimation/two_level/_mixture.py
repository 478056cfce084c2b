"""The model on rows within groups: a mixture over each group's nodes, of its rows' mixtures."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from ...common._arrays import Array, distinct, numeric_jacobian
from ...common._grouped import padded, similar_groups
from ...membership.groups._effects import Effects
from ...membership.groups._logit import GroupedLogit
from .._mixture import Mixture
from .._params import Params

_CACHED_NUMBERS = 1 << 24  # more features are made afresh on each pass, to bound the memory
_FEWEST_GROUPS = 60  # of a subsample, which then thins the groups' rows


@dataclass(frozen=True)
class Block:
    """Groups of like size: their padded rows, and their distinct covariates, padded too."""

    groups: Array  # (J,)
    rows: Array  # (J m,)
    weights: Array  # (J, m)
    x: Array  # (P, J m')
    x_weights: Array  # (J, m')
    cache: dict[type, Array] = field(default_factory=dict)


class TwoLevel(Mixture):
    """Given its effect, a group's rows are those of a `Mixture`."""

    membership: GroupedLogit
    can_bundle = False

    @cached_property
    def blocks(self) -> list[Block]:
        """The rows, as a pass reads them."""
        logit = self.membership
        groups = similar_groups(np.bincount(logit.unit))
        first, cell = distinct(logit.row_keys)
        of_x = padded(logit.unit[first], np.bincount(cell, self.weights), groups)
        return [
            Block(own, *of_rows, logit.plain.features(first[rows]), weights)
            for own, of_rows, (rows, weights) in zip(
                groups, padded(logit.unit, self.weights, groups), of_x, strict=True
            )
        ]

    def block_features(self, block: Block, dtype: type) -> Array:
        """Return a constant, x and the answers' features."""
        if (features := block.cache.get(dtype)) is None:
            features = self.features(block.rows).astype(dtype, copy=False)
            if self.n_rows * len(features) <= _CACHED_NUMBERS:
                block.cache[dtype] = features
        return features

    @property
    def logits_a_class(self) -> int:
        return 4 * max(len(block.rows) for block in self.blocks) + self._sparse_numbers

    def hessian_work(self, k: int) -> float:
        """Add the work at the nodes, whose small products are far slower."""
        return super().hessian_work(k) + 50 * k * self.n_rows * self.membership.effects.node_count

    # Other models

    @cached_property
    def single(self) -> Mixture:
        """The model without the groups."""
        return Mixture(self.membership.plain, self.measurement, self.known).collapsed()

    def with_effects(self, effects: Effects) -> TwoLevel:
        """Return the model with other nodes, on the same blocks."""
        other = copy(self)
        other.membership, other.blocks = replace(self.membership, effects=effects), self.blocks
        return other

    # Other rows

    def subsample(self, size: int, rng: np.random.Generator) -> TwoLevel:
        """Draw whole groups or, where these would be too few, some rows of more groups."""
        count = self.membership.n_groups
        share = max(size / self.n_rows, min(1, _FEWEST_GROUPS / count))
        kept = (rng.permutation(count) < share * count)[self.membership.unit]
        kept &= rng.random(self.n_rows) * kept.sum() < size
        return cast(TwoLevel, self.reweighted(self.weights * kept))

    def of_groups(self, groups: Array) -> TwoLevel:
        """Return the model on these groups, each of them once for each time that it is listed."""
        logit = self.membership
        members = sparse.csr_matrix((self.weights, (logit.unit, np.arange(self.n_rows))))[groups]
        rows, weights = members.indices, members.data
        plain = logit.plain.take(rows, weights).reweighted(weights)
        unit = np.repeat(np.arange(len(groups)), np.diff(members.indptr))
        known = None if self.known is None else self.known[rows]
        membership = GroupedLogit.of(plain, unit, logit.effects)
        return TwoLevel(membership, self.measurement.take(rows, weights), known)

    # The parameters

    def canonical(self, params: Params) -> Params:
        return Params(self.membership.canonical(params.beta), params.pi)

    def flat_jacobian(self, params: Params) -> Any:
        """Take the membership's rows from its `pack`, which is not linear."""
        of_beta = numeric_jacobian(self.membership.pack, params.beta)
        rows = np.pad(
            of_beta.reshape(len(of_beta), params.beta.size), ((0, 0), (0, params.pi.size))
        )
        of_pi = sparse.csr_matrix(super().flat_jacobian(params))[len(rows) :]
        return sparse.csr_array(sparse.vstack([sparse.csr_matrix(rows), of_pi]))
