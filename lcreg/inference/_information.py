"""From the information at the estimates to each kind of covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..common._arrays import Array
from ..data._sample import Sample
from ..data._weights import Clusters, Weights
from ..estimation._boundary import EMPTY_CLASS, empty_classes, lifted, on_boundary
from ..estimation._derivatives import (
    Gradient,
    gradient_at,
    information,
    prior_information,
    score_blocks,
)
from ..estimation._loop import Run
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Coordinates, Params
from ..estimation._polish import polish
from ..estimation._subspace import Subspace, forbidden, placed, side_by_side
from ..estimation.two_level._mixture import TwoLevel
from ._covariance import Covariance, generalized_inverse
from ._identification import duplicate_classes
from ._rank import blind_directions
from ._survey import score_variance, shortfall

_FLAT = 1e-8  # an eigenvalue of the standardized information that counts as zero


def _along_ridge(mixture: Mixture, params: Params, gradient: Gradient) -> tuple[Params, Gradient]:
    """Step off the boundary if the likelihood stays the same there.

    A zero that nothing presses on may be the end of a ridge, which holding it would hide.
    """
    scale = gradient.scale.pi
    loose = on_boundary(mixture, params, gradient) & (np.abs(gradient.entries.pi) < 1e-3 * scale)
    loose &= (scale > 1e-25) & (gradient.answers > EMPTY_CLASS)
    if not loose.any() or mixture.has_prior:
        return params, gradient
    start = Run(lifted(mixture, params, loose, 1e-3), np.zeros(1), True)
    inside = polish(mixture, Options(), start).params
    there = gradient_at(mixture, inside)
    stays = not on_boundary(mixture, inside, there)[loose].all()
    return (inside, there) if stays and abs(there.llf - gradient.llf) < 1e-5 else (params, gradient)


def held_coordinates(
    mixture: Mixture, params: Params, gradient: Gradient
) -> tuple[Coordinates, Array]:
    """Choose coordinates, and mark those on the boundary, without rows, or of an empty class."""
    at = mixture.coordinates(params.n_classes, params, reference=int(gradient.members.argmax()))
    empty = empty_classes(gradient)[:, None]
    of_pi = on_boundary(mixture, params, gradient) | (gradient.answers < 1e-4)
    # A restricted entry may be shared with the other classes, so only directions are held there.
    of_pi |= empty & ~mixture.measurement.restricted
    return at, at.of(Params(np.broadcast_to(empty, params.beta.shape), of_pi))


def invert_information(
    mixture: Mixture, params: Params, gradient: Gradient, opg: bool = False
) -> Covariance:
    """Invert the observed information, holding what is on the boundary fixed.

    Empty and duplicate classes get no errors. With `opg`, the outer product of the scores is
    inverted instead.
    """
    empty = empty_classes(gradient)
    doubtful = (
        on_boundary(mixture, params, gradient)
        | duplicate_classes(mixture, params.pi, empty)[:, None]
    )
    params, gradient = _along_ridge(mixture, params, gradient)
    at, held = held_coordinates(mixture, params, gradient)
    free, n = at[~held], params.n_classes
    vanished = list(mixture.measurement.vanished(params.pi, gradient.statistics))
    space = Subspace(len(free), [*forbidden(mixture, n, free), *placed(free, vanished)])
    units = np.where(held, np.sqrt(mixture.total), np.sqrt(at.of(gradient.scale)))

    if opg:
        matrix = score_variance(
            score_blocks(mixture, params, free), Weights("freq", mixture.weights), None
        )
        matrix += prior_information(mixture, params, free) if mixture.has_prior else 0
    else:
        matrix = information(mixture, params, free, gradient)
    matrix /= units[~held]
    matrix /= units[~held, None]
    # Short of the maximum, a flat direction shows a curvature of about the score's size.
    score = np.abs(gradient.standardized(free)).max(initial=0) / np.sqrt(mixture.total)
    tolerance = float(np.clip(10 * score, _FLAT, 1e-4))
    inverse, directions = generalized_inverse(space.reduce_both(matrix), tolerance)
    del matrix
    inverse, directions = space.expand_both(inverse), space.expand(directions)
    inverse /= units[~held]
    inverse /= units[~held, None]
    if held.any():
        inverse, inner = np.zeros((len(at), len(at))), inverse
        inverse[np.ix_(~held, ~held)] = inner
    flat = np.zeros((len(at), directions.shape[1]))
    flat[~held] = directions

    # A prior curves a ridge of the likelihood. Groups can identify what the rows' table cannot.
    if mixture.has_prior and params.n_classes > 1 and not isinstance(mixture, TwoLevel):
        alive = ~(empty[at.owner] & held)
        inside = mixture.softened(params, 0.01) if held[alive].any() else params
        if (found := blind_directions(mixture, inside, at[alive])).size:
            blind = np.zeros((len(at), found.shape[1]))
            blind[alive] = found * units[alive, None]
            flat = linalg.orth(np.hstack([flat, blind / np.linalg.norm(blind, axis=0)]), 1e-6)
    fixed = side_by_side(len(at), forbidden(mixture, n, at) if mixture.names_classes else [])
    return Covariance(
        at=at,
        matrix=inverse,
        units=units,
        without_error=held | np.pad(doubtful[at.pi], (at.n_coefs, 0)),
        flat=flat,
        tolerance=tolerance,
        basis=mixture.membership.covariates.basis,
        shape=params.pi.shape,
        vanished=side_by_side(len(at), placed(at, vanished)),
        fixed=np.linalg.qr(fixed)[0] if fixed.size else fixed,
    )


def sandwich(
    sample: Sample, mixture: Mixture, params: Params, bread: Covariance, clusters: Clusters | None
) -> Covariance:
    """Put the variance of the scores between two inverses of the information."""
    rows, weights = mixture, Weights("freq", mixture.weights)
    if clusters is not None or sample.weights.kind == "sample":  # equal rows then differ
        rows, weights = sample.by_row, sample.weights
    meat = score_variance(score_blocks(rows, params, bread.at), weights, clusters)
    return around(meat, mixture, params, bread)


def around(meat: Array, mixture: Mixture, params: Params, bread: Covariance) -> Covariance:
    """Put any variance of the scores there."""
    matrix = bread.matrix @ meat @ bread.matrix
    if mixture.has_prior:
        lacking = shortfall(matrix, bread.matrix, prior_information(mixture, params, bread.at))
        matrix += lacking @ lacking.T
    return replace(bread, matrix=matrix)
