"""Analytic derivatives of the log-likelihood, from those of the two parts.

Were a row known to be in class r, it would have the *complete-data score* z_r: its x for beta_r,
and the family's score for pi_r. Its score is then s_bar_r z_r, less nu_r x for beta_r. By Louis's
identity, the information is the complete data's less the posterior covariance of the z_r.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch
from itertools import product
from typing import Any

import numpy as np

from ..common._arrays import Array, row_blocks, stretches
from ..common._parallel import checkpoint, spread
from ._estep import e_step, posterior_of
from ._mixture import Mixture
from ._params import Coordinates, Params

# Multiplications of a Hessian. Above the first it is shared by two threads, above the second by 8.
_WORK_TO_SHARE, _WORK_TO_SPREAD = 3e8, 2e10


@dataclass(frozen=True)
class Gradient:
    """The objective at some parameters, and its gradient in all of them."""

    llf: float
    objective: float  # the llf, plus the log of any priors
    entries: Params
    scale: Params  # the size of each entry's complete-data information
    members: Array  # (R,): each class's expected size
    answers: Array  # (R, C): how many of them inform each entry of pi, with the prior's
    statistics: Array  # (R, D), of the E step

    def standardized(self, at: Coordinates) -> Array:
        """Return some entries in units of complete-data standard errors."""
        return at.of(self.entries) / np.sqrt(at.of(self.scale))

    @property
    def largest(self) -> float:
        """The largest entry in those units."""
        pairs = zip(self.entries, self.scale, strict=True)
        return float(np.max([np.abs(own / np.sqrt(scale)).max(initial=0) for own, scale in pairs]))


def gradient_at(mixture: Mixture, params: Params) -> Gradient:
    """Evaluate the objective and its gradient."""
    objective, members, moments, statistics, fitted = (
        x[0] for x in e_step(mixture, params.take(None))
    )
    of_beta = mixture.membership.gradient(params.beta, moments, fitted)
    of_pi, scale, answers = mixture.measurement.gradient(params.pi, statistics)
    return Gradient(
        llf=float(objective - mixture.log_prior(params) if mixture.has_prior else objective),
        objective=float(objective),
        entries=Params(of_beta, of_pi),
        scale=Params(np.full(of_beta.shape, mixture.total), scale),
        members=members,
        answers=answers,
        statistics=statistics,
    )


@dataclass(frozen=True)
class Block:
    """The terms of some rows' derivatives."""

    rows: Any  # a slice, or positions
    at: Coordinates
    complete_scores: Array  # (k, rows): z
    posterior: Array  # (R, rows): s_bar
    log_nu: Array  # (R, rows)

    def scores(self) -> Array:
        """Return the rows' unweighted scores, (k, rows)."""
        factor = self.posterior[self.at.owner]
        factor[: self.at.n_coefs] -= np.exp(self.log_nu)[self.at.beta[0]]
        factor *= self.complete_scores
        return factor


def blocks(
    mixture: Mixture,
    params: Params,
    at: Coordinates,
    slices: list[Any] | None = None,
    dtype: type = float,
) -> Iterator[Block]:
    """Walk over the rows."""
    for rows in slices or row_blocks(mixture.n_rows, 4 * len(at)):
        checkpoint()
        _, posterior, log_nu = posterior_of(mixture, params, rows)
        z: Array = np.empty((len(at), posterior.shape[1]), dtype=dtype)
        z[: at.n_coefs] = mixture.membership.features(rows).astype(dtype, copy=False)[at.beta[1]]
        z[at.n_coefs :] = mixture.measurement.scores(params.pi, at.pi, rows, dtype)
        yield Block(rows, at, z, posterior, log_nu)


def score_blocks(
    mixture: Mixture, params: Params, at: Coordinates
) -> Iterator[tuple[slice, Array]]:
    """Walk over the rows' unweighted scores, (k, rows)."""
    return ((block.rows, block.scores()) for block in blocks(mixture, params, at))


def _missing_information(
    mixture: Mixture, params: Params, at: Coordinates, slices: list[slice], dtype: type
) -> Array:
    """Sum the posterior covariance of the complete-data score, E(z z') - E(z) E(z)'."""
    out = np.zeros((len(at), len(at)))
    spans = [(at.owner[span.start], span) for span in stretches(at.owner)]
    same_class = [(a, b) for (r, a), (s, b) in product(spans, spans) if r == s]
    # Negligible posteriors are zeroed, or their products would be slow denormals.
    least = 1e-9 if dtype is np.float32 else 1e-60
    for block in blocks(mixture, params, at, slices, dtype):
        sqrt_posterior = np.sqrt(np.where(block.posterior > least, block.posterior, 0), dtype=dtype)
        sqrt_weighted = sqrt_posterior * np.sqrt(mixture.weights[block.rows], dtype=dtype)
        z = block.complete_scores
        for r, span in spans:
            z[span] *= sqrt_weighted[r]
        for a, b in same_class:
            out[a, b] += np.dot(z[a], z[b].T)
        for r, span in spans:
            z[span] *= sqrt_posterior[r]
        out -= np.dot(z, z.T)
    return out


def prior_information(mixture: Mixture, params: Params, at: Coordinates) -> Array:
    """Return what the priors would add to the scores' outer product (k, k), were they data."""
    of_beta = mixture.membership.prior.information_at(params.n_classes, at.beta)
    return _side_by_side(of_beta, mixture.measurement.prior_information(params.pi, at.pi))


def _side_by_side(of_beta: Array, of_pi: Array) -> Array:
    out = np.pad(of_pi, (len(of_beta), 0))
    out[: len(of_beta), : len(of_beta)] = of_beta
    return out


@singledispatch
def information(
    mixture: Mixture, params: Params, at: Coordinates, gradient: Gradient, dtype: type = float
) -> Array:
    """Return minus the Hessian of the objective, (k, k)."""
    membership, classes = mixture.membership, at.coef_classes
    of_beta = membership.information(params.beta[None], classes)[0]
    of_beta += membership.prior.information(params.n_classes, classes)
    out = _side_by_side(
        of_beta, mixture.measurement.information(params.pi, gradient.statistics, at.pi)
    )
    if params.n_classes == 1 or not len(at):
        return out
    slices = row_blocks(mixture.n_rows, min(4 * len(at), 4096))
    work, large = mixture.n_rows * len(at) ** 2, len(at) > 2000  # each task holds a matrix
    count = 1 if work < _WORK_TO_SHARE else 2 if work < _WORK_TO_SPREAD or large else 8
    tasks = [(mixture, params, at, slices[i::count], dtype) for i in range(min(count, len(slices)))]
    for part in spread(_missing_information, tasks, "local"):
        out -= part
    return out
