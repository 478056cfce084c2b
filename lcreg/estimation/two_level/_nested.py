"""Algorithm 1 with group effects.

At fixed nodes, each row stands once for each node, weighted by its group's posterior there, and z
is among its covariates. So the Pólya-gamma cycles update the coefficients and the effects together.
"""

from __future__ import annotations

import numpy as np

from ...common._arrays import Array
from ...common._grouped import odds_of
from ...membership._updates import solve
from ...membership.groups._effects import Nodes
from .._em import m_step, nested_cycles
from .._estep import Expectation
from .._options import Options
from .._params import Params
from ._estep import over_blocks, prior_softmax
from ._mixture import Block, TwoLevel

_RIDGE = 1e-5  # since the group classes' dummies add up to the constant; it only shortens a step


def _cycle_sums(
    mixture: TwoLevel, block: Block, nodes: Nodes, posterior: Array, beta: Array, r: int
) -> Array:
    """Return each run's X' Omega X for class r, with X' nu_r as one more column."""
    logit, dtype, p = mixture.membership, posterior.dtype.type, len(block.x)
    prior = prior_softmax(block, beta, dtype)
    odds = odds_of(logit.effects.offsets(logit.own(beta), nodes), dtype)
    log_own, log_odds = np.log(prior.exps[r])[:, :, None], np.log(odds[r])[..., None]
    odds[r] = 0
    z = nodes.values
    weights = np.concatenate([posterior[:, :, None], z * posterior[:, :, None]], 2, dtype=dtype)
    omegas, nus = np.zeros((2, *weights.shape[:3], block.x_weights.shape[1]), dtype)
    node_omegas = np.empty_like(posterior)
    for some, rest in prior.normalizers(odds):
        half_z = np.subtract(log_own, np.log(rest, out=rest), out=rest)
        half_z += log_odds[:, :, some]
        half_z *= 0.5
        half_z += 1e-30  # omega_bar = tanh(z / 2) / (2 z) has the limit 1/4 at zero
        tanh = np.tanh(half_z)
        omega_bar = np.divide(tanh, 4 * half_z, out=half_z)
        omegas += weights[..., some] @ omega_bar
        nus += weights[..., some] @ (0.5 + 0.5 * tanh)
        node_omegas[..., some] = (omega_bar @ prior.weights[..., None])[..., 0]

    # Each of these now has a row for the constant and one for each z, and the block's rows.
    omegas, nus = (
        (own * block.x_weights[:, None]).swapaxes(1, 2).reshape(len(beta), own.shape[2], -1)
        for own in (omegas, nus)
    )
    out = np.empty((len(beta), p + z.shape[2], p + z.shape[2] + 1))
    out[:, :p, :p] = (omegas[:, :1] * block.x) @ block.x.T
    out[:, p:, :p] = omegas[:, 1:] @ block.x.T
    out[:, :p, p:-1] = out[:, p:, :p].swapaxes(1, 2)
    out[:, p:, p:-1] = ((weights[:, :, 1:] * node_omegas[:, :, None]) @ z.swapaxes(2, 3)).sum(
        axis=1
    )
    out[:, :p, -1], out[:, p:, -1] = nus[:, 0] @ block.x.T, nus[:, 1:].sum(axis=2)
    return out


@nested_cycles.register(TwoLevel)
def _nested_cycles(mixture: TwoLevel, stack: Params, moments: Array, dtype: type) -> Array:
    logit, beta = mixture.membership, stack.beta.copy()
    found = over_blocks(lambda x: (x.block, x.nodes, x.upward[1]), mixture, stack, dtype)
    k, classes = logit.n_fixed + logit.effects.size, stack.n_classes

    def cycle_sums(r: int) -> Array:
        return np.sum([_cycle_sums(mixture, *own, beta, r) for own in found], axis=0)

    first = 0  # of the columns that the cycles move
    if logit.space:
        first, fitted = logit.n_fixed, moments.copy()
        for r in range(classes):
            fitted[:, r, :first] = cycle_sums(r)[:, :first, k]
        beta = logit.bounded_step(beta, moments, fitted)
    for r in range(1, classes):
        sums = cycle_sums(r)
        information, gradient = sums[..., :k], moments[:, r, :k] - sums[..., k]
        if logit.prior:
            gradient += logit.prior.gradient(beta)[:, r, :k]
            information += logit.prior.precision[:k, :k] * (1 - 1 / classes)
        information = information * (1 + _RIDGE * np.eye(k))
        beta[:, r, first:k] += solve(information[:, first:, first:], gradient[:, first:])
    posterior = np.sum([own.sum(axis=1, dtype=float) for _, _, own in found], axis=0)
    own = logit.effects.weights_step(logit.own(beta), posterior / logit.n_groups)
    return logit.with_own(beta, own)


@m_step.register(TwoLevel)
def _m_step(
    mixture: TwoLevel,
    options: Options,
    stack: Params,
    expected: Expectation,
    floor: float = 0,
    dtype: type = float,
) -> Params:
    beta = nested_cycles(mixture, stack, expected.moments, dtype)
    return Params(beta, mixture.measurement.m_step(expected.statistics, floor, stack.pi))
