"""The groups' scores and the observed information, by Louis's identity at both levels.

At a node, a group's score and information are the sums of its rows', as in a plain mixture with z
among the covariates. The group's score is the posterior mean of the former. Its information is the
mean of the latter, less the posterior covariance of the score.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...common._arrays import Array
from ...common._grouped import GroupSoftmax
from .._derivatives import Gradient, information
from .._params import Coordinates, Params
from ._estep import Pass, in_group_order, over_blocks
from ._mixture import TwoLevel


class _Terms:
    """The complete-data scores of some coordinates under one of a pass's two softmaxes.

    Each is zero outside its class, and there a factor of the row times one of the node: 1 or a z.
    """

    def __init__(
        self, found: Pass, softmax: GroupSoftmax, of_rows: Array, classes: Array, axes: Array
    ) -> None:
        self._softmax, self._odds, self._posterior = softmax, found.odds, found.upward[1][0]
        values = np.moveaxis(found.nodes.values[0], 1, 0)
        of_nodes = np.concatenate([np.ones((1, *values.shape[1:])), values])
        kinds, self._kind = np.unique(classes * len(of_nodes) + axes, return_inverse=True)
        self._class, axis = np.divmod(kinds, len(of_nodes))
        self._of_nodes = of_nodes[axis]  # (kinds, J, Q)
        self._of_rows = of_rows.reshape(len(classes), *softmax.weights.shape)  # (k, J, m)
        self._scaled_nodes = self._of_nodes * found.odds[self._class, 0]
        self._scaled_rows = self._of_rows * softmax.exps[classes, 0]

    def sums(self, nodes: slice) -> Array:
        """Sum their means over each group's rows, at some nodes: (J, nodes, k)."""
        rows, weights = self._scaled_rows.transpose(1, 2, 0), self._softmax.weights[:, None]
        walk = self._softmax.normalizers(self._odds[..., nodes])
        sums = np.concatenate(
            [(weights / normalizers[0]) @ rows for _, normalizers in walk], axis=1
        )
        return sums * self._scaled_nodes[self._kind, :, nodes].transpose(1, 2, 0)

    def covariance(self) -> Array:
        """Sum their covariance over the classes, over all rows and nodes: (k, k)."""
        k, weights = len(self._kind), self._softmax.weights
        out = np.zeros((k, k))
        for kind, r in enumerate(self._class):
            mine, later = np.flatnonzero(self._kind == kind), np.flatnonzero(self._kind >= kind)
            weighted = self._scaled_nodes[kind] * self._posterior
            end = np.searchsorted(self._class, r, side="right")  # of the kinds of this class
            within, across = 0.0, 0.0
            for some, normalizers in self._softmax.normalizers(self._odds):
                inverse, own = 1 / normalizers[0], weighted[:, some]
                within += (self._of_nodes[kind:end, :, some] * own).swapaxes(0, 1) @ inverse
                inverse *= inverse
                across += (self._scaled_nodes[kind:, :, some] * own).swapaxes(0, 1) @ inverse
            kinds = self._kind[later] - kind
            right = -np.swapaxes(across, 0, 1)[kinds] * self._scaled_rows[later]
            same = kinds < end - kind
            right[same] += np.swapaxes(within, 0, 1)[kinds[same]] * self._of_rows[later[same]]
            left = (self._scaled_rows[mine] * weights).reshape(len(mine), -1)
            out[np.ix_(mine, later)] = left @ right.reshape(len(later), -1).T
            out[np.ix_(later, mine)] = out[np.ix_(mine, later)].T
        return out


def _of_block(
    mixture: TwoLevel, params: Params, at: Coordinates, second: bool, found: Pass
) -> tuple[Array, Array]:
    """Return a block's scores (J, k) and, with `second`, its information but for pi's own."""
    logit, block, posterior = mixture.membership, found.block, found.upward[1][0]
    p, size, column = logit.n_fixed, logit.effects.size, at.beta[1]
    shared = np.flatnonzero(column >= p + size)
    coefs, others = np.flatnonzero(column < p + size), np.delete(np.arange(len(at)), shared)
    axes = np.maximum(column[coefs] - p + 1, 0)
    feature = np.where(axes, 0, 1 + column[coefs])  # among a constant and x

    of_pi = mixture.measurement.scores(params.pi, at.pi, block.rows, float)
    of_rows = np.vstack([found.features[feature], of_pi])
    joint = _Terms(found, found.joint, of_rows, at.owner[others], np.pad(axes, (0, len(of_pi))))
    of_x = np.vstack([np.ones(block.x.shape[1]), block.x])[feature]
    prior = _Terms(found, found.prior, of_x, at.owner[coefs], axes)
    of_weights = logit.effects.weight_scores(found.own[0], posterior.shape[1])
    of_weights = of_weights[column[shared] - p - size]

    scores, out = np.zeros((len(posterior), len(at))), np.zeros((len(at), len(at)))
    step = max(1, (1 << 20) // max(scores.size, 1))
    for nodes in (slice(q, q + step) for q in range(0, posterior.shape[1], step)):
        at_nodes = np.zeros((*posterior[:, nodes].shape, len(at)))
        at_nodes[..., others] = joint.sums(nodes)
        at_nodes[..., coefs] -= prior.sums(nodes)
        at_nodes[..., shared] = of_weights.T[nodes]
        weighted = at_nodes * posterior[:, nodes, None]
        scores += weighted.sum(axis=1)
        out -= np.tensordot(weighted, at_nodes, ((0, 1), (0, 1))) if second else 0
    if second:
        out += scores.T @ scores
        out[np.ix_(others, others)] -= joint.covariance()
        out[np.ix_(coefs, coefs)] += prior.covariance()
        if len(shared):  # the weights are a softmax, whose information is its scores' variance
            weights = np.exp(found.nodes.log_weights[0, 0]) * len(posterior)
            out[np.ix_(shared, shared)] += (of_weights * weights) @ of_weights.T
    return scores, out


def group_scores(mixture: TwoLevel, params: Params, at: Coordinates) -> Array:
    """Return each group's score, (J, k)."""
    function = partial(_of_block, mixture, params, at, False)
    return in_group_order(
        mixture, over_blocks(lambda x: function(x)[0], mixture, params.take(None))
    )


@information.register(TwoLevel)
def _information(
    mixture: TwoLevel, params: Params, at: Coordinates, gradient: Gradient, dtype: type = float
) -> Array:
    """Work in float64 throughout: in a large group, nearly all of the rows' information cancels."""
    n = at.n_coefs
    out = np.pad(mixture.measurement.information(params.pi, gradient.statistics, at.pi), (n, 0))
    out[:n, :n] = mixture.membership.prior.information_at(params.n_classes, at.beta)
    function = partial(_of_block, mixture, params, at, True)
    return sum(over_blocks(lambda x: function(x)[1], mixture, params.take(None)), out)
