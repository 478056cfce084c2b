"""The E step: upward to each group's posterior over its nodes, and downward to the rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ...common._arrays import Array, normalize_logs
from ...common._grouped import GroupSoftmax, odds_of
from ...common._parallel import both, checkpoint
from ...membership.groups._effects import Nodes
from .._estep import Expectation, e_step, fast_e_step, objective_of
from .._params import Params
from ._mixture import Block, TwoLevel

T = TypeVar("T")

_NEGLIGIBLE = 1e-15  # a node's posterior, whose products would be slow denormals in float32
_ROWS_TO_SHARE = 10_000  # times runs; with fewer, two threads only fight over the GIL


def prior_softmax(block: Block, beta: Array, dtype: type) -> GroupSoftmax:
    """Return the softmax that is nu, on the block's distinct covariates."""
    coefs = beta[..., : len(block.x)].swapaxes(0, 1)
    logits = np.dot(coefs.reshape(-1, len(block.x)), block.x).astype(dtype, copy=False)
    return GroupSoftmax(logits.reshape(*coefs.shape[:2], -1), block.x_weights)


class Pass:
    """A block of groups under a stack.

    At a node, a row's likelihood is the normalizer of its `joint` softmax, which is s_bar, over
    that of its `prior` one, which is nu.
    """

    def __init__(self, mixture: TwoLevel, block: Block, stack: Params, coefs: Array) -> None:
        """`coefs` (R S, features) has beta and the natural parameters, in the pass's precision."""
        dtype = coefs.dtype.type
        self.block, self.dtype = block, dtype
        self.effects, self.own = mixture.membership.effects, mixture.membership.own(stack.beta)
        self.features = mixture.block_features(block, dtype)
        dense, self.wide = len(self.features) - 1, mixture.measurement.sparse_features
        logits = np.dot(coefs[:, :dense], self.features[1:])
        if self.wide is not None:
            self.wide = self.wide[block.rows]
            logits += (self.wide @ coefs[:, dense:].T).T
        logits = mixture.rule_out(logits.reshape(stack.n_classes, stack.n_runs, -1), block.rows)
        self.joint = GroupSoftmax(logits, block.weights)
        self.prior = prior_softmax(block, stack.beta, dtype)

    def derivatives(self, offsets: Array) -> tuple[Array, Array]:
        """Return the gradient and the information of the groups' llf in their offsets."""
        odds = odds_of(offsets, self.dtype)
        (members, of_joint), (fitted, of_prior) = (
            x.derivatives(odds) for x in (self.joint, self.prior)
        )
        return members - fitted, of_prior - of_joint

    @cached_property
    def nodes(self) -> Nodes:
        return self.effects.nodes(self.own, self.block.groups, self.derivatives)

    @cached_property
    def odds(self) -> Array:
        return odds_of(self.effects.offsets(self.own, self.nodes), self.dtype)

    def _summed(self, nodes: Nodes, odds: Array) -> tuple[Array, Array]:
        logs = self.joint.upward(odds) - self.prior.upward(odds) + nodes.log_weights
        return normalize_logs(np.ascontiguousarray(logs.transpose(2, 0, 1)))

    def integral(self, nodes: Nodes) -> Array:
        """Return each group's log-likelihood (S, J) over other nodes."""
        return self._summed(nodes, odds_of(self.effects.offsets(self.own, nodes), self.dtype))[0]

    @cached_property
    def upward(self) -> tuple[Array, Array]:
        """Each group's log-likelihood (S, J), and its posterior over the nodes (S, J, Q)."""
        loglike, posterior = self._summed(self.nodes, self.odds)
        posterior *= posterior > _NEGLIGIBLE
        return loglike, posterior.transpose(1, 2, 0).astype(self.dtype, order="C")

    def _over_nodes(self, counts: Array) -> Array:
        """Sum counts (R, S, J, Q) times z, (S, R, size)."""
        values = self.nodes.values
        if values.shape[1] == 1:
            counts = counts.sum(axis=2, keepdims=True, dtype=float)
        counts, values = counts.swapaxes(0, 1), values.swapaxes(2, 3)
        return counts.reshape(*counts.shape[:2], -1) @ values.reshape(
            len(values), -1, values.shape[3]
        )

    def sums(self) -> tuple[Array, Array, Array]:
        """Return the llf (S,), the sums of s_bar times the features, and those of nu times x.

        z counts among the covariates, and the shared parameters have their whole gradient there.
        """
        (loglike, posterior), (runs, classes, width) = self.upward, self.own.shape
        p, size = len(self.block.x), self.effects.size
        by_row, by_node = self.joint.downward(self.odds, posterior)
        sums = np.dot(by_row.reshape(classes * runs, -1), self.features.T).astype(float)
        if self.wide is not None:
            sums = np.hstack([sums, (self.wide.T @ by_row.reshape(classes * runs, -1).T).T])
        sums = sums.reshape(classes, runs, -1).swapaxes(0, 1)
        sums[..., 1 + p : 1 + p + size] = self._over_nodes(by_node)
        scores = self.effects.weight_scores(self.own, posterior.shape[2])
        shared = scores @ posterior.sum(axis=1, dtype=float)[..., None]
        sums[..., 1 + p + size : 1 + p + width] = shared.swapaxes(1, 2)

        by_row, by_node = self.prior.downward(self.odds, posterior)
        fitted = np.zeros((runs, classes, p + width))
        fitted[..., :p] = by_row.swapaxes(0, 1) @ self.block.x.T
        fitted[..., p : p + size] = self._over_nodes(by_node)
        return loglike.sum(axis=1), sums, fitted


def over_blocks(
    function: Callable[[Pass], T], mixture: TwoLevel, stack: Params, dtype: type = float
) -> list[T]:
    """Call a function on each block's pass, on two cores where that helps."""
    blocks = mixture.blocks
    out: list[Any] = [None] * len(blocks)
    coefs = np.concatenate([stack.beta, mixture.measurement.natural(stack.pi)], axis=-1)
    coefs = coefs.swapaxes(0, 1).reshape(-1, coefs.shape[-1]).astype(dtype)

    def some(first: int, step: int) -> None:
        for i in range(first, len(blocks), step):
            checkpoint()
            out[i] = function(Pass(mixture, blocks[i], stack, coefs))

    if len(blocks) > 1 and mixture.n_rows * stack.n_runs > _ROWS_TO_SHARE:
        both(some, (0, 2), (1, 2))
    else:
        some(0, 1)
    return out


def in_group_order(mixture: TwoLevel, parts: list[Array]) -> Array:
    """Join the blocks' arrays (J, ...), in the order of the groups' numbers."""
    return np.concatenate(parts)[np.argsort(np.concatenate([x.groups for x in mixture.blocks]))]


def group_loglikes(mixture: TwoLevel, params: Params) -> Array:
    """Return each group's log-likelihood, (J,)."""
    return in_group_order(
        mixture, over_blocks(lambda x: x.upward[0][0], mixture, params.take(None))
    )


def _e_step(mixture: TwoLevel, stack: Params, dtype: type = float) -> Expectation:
    llf, sums, fitted = map(sum, zip(*over_blocks(Pass.sums, mixture, stack, dtype), strict=True))
    members, moments, statistics = np.split(sums, [1, 1 + mixture.membership.width], axis=-1)
    objective = objective_of(mixture, stack, np.asarray(llf))
    return Expectation(objective, members[..., 0], moments, statistics, np.asarray(fitted))


e_step.register(TwoLevel, _e_step)
fast_e_step.register(TwoLevel, _e_step)
