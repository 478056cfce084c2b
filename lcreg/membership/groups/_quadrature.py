"""Gauss-Hermite rules for a standard normal z, and their adaptation to each group's posterior."""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ...common._arrays import Array
from ._effects import Derivatives, Nodes

_MOST_STEPS = 50  # toward a mode; about five are usual
_REACH = 3.0  # in logits: a longer Newton step would overshoot into a flat tail
_LEAST_CURVATURE = 0.3  # the prior's is 1, but a mixture's likelihood can bend the other way


@cache
def rule(dimension: int, n_nodes: int) -> tuple[Array, Array]:
    """Return the product rule's nodes (d, Q) and log weights (Q,)."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    index = np.array(list(product(range(n_nodes), repeat=dimension))).T
    return nodes[index], np.log(weights / weights.sum())[index].sum(axis=0)


class Placement(NamedTuple):
    """Each group's posterior mode (S, J, d), and the root (S, J, d, d) of its inverse curvature."""

    centres: Array
    scales: Array

    def nodes(self, n_nodes: int) -> Nodes:
        """Move the rule there, with weights that undo the move."""
        dimension = self.centres.shape[-1]
        standard, log_weights = rule(dimension, n_nodes)
        values = (self.scales.reshape(-1, dimension) @ standard).reshape(*self.centres.shape, -1)
        values += self.centres[..., None]
        volume = self.scales[..., 0, 0] if dimension == 1 else np.linalg.det(self.scales)
        log_weights = log_weights + 0.5 * (standard**2).sum(axis=0) + np.log(volume)[..., None]
        return Nodes(values, log_weights - 0.5 * np.einsum("sjdq,sjdq->sjq", values, values))


def _inverse_root(curvature: Array) -> Array:
    if curvature.shape[-1] == 1:
        return np.maximum(curvature, _LEAST_CURVATURE) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    roots = np.maximum(values, _LEAST_CURVATURE) ** -0.5
    return (vectors * roots[..., None, :]) @ vectors.swapaxes(-1, -2)


def place(loadings: Array, n_groups: int, derivatives: Derivatives, tol: float) -> Placement:
    """Find each group's mode by Newton's method, to `tol` posterior SDs, for loadings (S, R, d).

    A step that turns back may go half as far as the last, so that no cycle lasts.
    """
    runs, classes, d = loadings.shape
    pairs = np.einsum("sra,slb->srlab", loadings, loadings).reshape(runs, classes**2, d * d)
    z, step = np.zeros((2, runs, n_groups, d))
    scales, reach = np.zeros((*z.shape, d)), np.full((runs, n_groups), _REACH)
    moving, length = np.ones((runs, n_groups), dtype=bool), reach
    for _ in range(_MOST_STEPS):
        gradient, information = derivatives((loadings @ z.swapaxes(1, 2)).swapaxes(0, 1))
        curvature = (information.reshape(runs, n_groups, -1) @ pairs).reshape(scales.shape)
        scales[moving] = _inverse_root(curvature[moving] + np.eye(d))
        standardized = np.einsum("sjab,sjb->sja", scales, gradient @ loadings - z)
        last, step = step, np.einsum("sjab,sjb->sja", scales, standardized)
        turned = np.einsum("sja,sja->sj", step, last) < 0
        reach = np.where(turned, np.minimum(reach, length) / 2, np.minimum(2 * reach, _REACH))
        length = np.ptp(loadings @ step.swapaxes(1, 2), axis=1) + 1e-100
        step *= (moving * np.minimum(1, reach / length))[..., None]
        z += step
        moving &= np.einsum("sja,sja->sj", standardized, standardized) > tol**2
        if not moving.any():
            break
    return Placement(z, scales)
