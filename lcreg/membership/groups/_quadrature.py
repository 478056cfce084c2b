"""Gauss-Hermite rules for a standard normal z, and their adaptation to each group's posterior."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ...common._arrays import TINY, Array
from ._effects import Derivatives, Nodes

_MOST_STEPS = 50  # toward a mode; about five are usual
_REACH = 3.0  # in logits: a longer Newton step would overshoot into a flat tail
_FAR, _NEGLIGIBLE = 2.5, 16.0  # where other modes are looked for, and the log of a mass to ignore
_LEAST_CURVATURE = 0.3  # the prior's is 1, but a mixture's likelihood can bend the other way


@lru_cache(maxsize=64)
def rule(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the nodes (d, Q) and log weights (Q,) of the product of rules of these sizes."""
    axes = []
    for nodes, weights in map(special.roots_hermitenorm, counts):
        axes.append((nodes[weights > TINY], np.log(weights[weights > TINY] / weights.sum())))
    values, logs = (np.meshgrid(*own, indexing="ij") for own in zip(*axes, strict=True))
    return np.reshape(values, (len(counts), -1)), np.sum(logs, axis=0).ravel()


class Placement(NamedTuple):
    """Each group's posterior mode (S, J, d), and a root (S, J, d, d) of its inverse curvature."""

    centres: Array
    scales: Array

    def nodes(self, counts: tuple[int, ...]) -> Nodes:
        """Move the rule there, with weights that undo the move."""
        dimension = self.centres.shape[-1]
        standard, log_weights = rule(counts)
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


def place(loadings: Array, start: Array, derivatives: Derivatives, tol: float = 0.03) -> Placement:
    """Take Newton steps to each group's mode, within `tol` posterior SDs, for loadings (S, R, d).

    A step that turns back may go half as far as the last, so that no cycle lasts.
    """
    runs, classes, d = loadings.shape
    pairs = np.einsum("sra,slb->srlab", loadings, loadings).reshape(runs, classes**2, d * d)
    z, step, n_groups = start.copy(), np.zeros(start.shape), start.shape[1]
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


def place_with_care(
    loadings: Array, n_groups: int, derivatives: Derivatives, integral: Callable[[Nodes], Array]
) -> Placement:
    """Look for modes from all sides. Centre on the highest, and stretch toward any rival.

    Where classes at opposite ends of a factor answer alike, a group's posterior has two peaks, and
    no number of nodes about one of them would show the other.
    """
    d, shape = loadings.shape[2], (len(loadings), n_groups, 1)
    starts = np.vstack([np.zeros(d), _FAR * np.eye(d), -_FAR * np.eye(d)])
    tries = [place(loadings, np.tile(z, shape), derivatives) for z in starts]
    modes, masses = (
        np.array([x.centres for x in tries]),
        np.array([integral(x.nodes((1,) * d)) for x in tries]),
    )
    highest = np.take_along_axis(modes, masses.argmax(axis=0)[None, ..., None], axis=0)[0]
    centres, scales = place(loadings, highest, derivatives, 1e-6)
    gaps = modes - centres
    distances = np.linalg.norm(np.linalg.solve(scales, gaps[..., None])[..., 0], axis=-1)
    gaps *= ((distances > 3) & (masses > masses.max(axis=0) - _NEGLIGIBLE))[..., None] / 5
    spreads = scales @ scales + np.einsum("tsja,tsjb->sjab", gaps, gaps)
    return Placement(centres, np.linalg.cholesky(spreads))  # so that z's first axis is the rule's
