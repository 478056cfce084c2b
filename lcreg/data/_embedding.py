"""One model's parameters as those of another on the same rows, if that model holds it."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array
from ..common._checks import UnsupportedError
from ..estimation._params import Params
from ..measurement._family import Family
from ..measurement._nominal import Nominal
from ._sample import Sample

_ROWS_A_COLUMN = 8
_SAME_LOG = 1e-6


def _probes(sample: Sample, z: Array) -> tuple[Array, list[Array]]:
    """Draw rows, those with rare covariates more often, and two patterns of answers for each."""
    rng, count = np.random.default_rng(0), 200 + _ROWS_A_COLUMN * sample.layout.measurement.width
    leverage = (z**2).sum(axis=0)
    rows = rng.choice(len(leverage), count, p=leverage / leverage.sum())
    y = rng.integers(sample.items.sizes[:, None], size=(2, len(sample.categories), count))
    return rows, list(y.astype(sample.codes.dtype))


def _log_ratios(pair: list[Family], pi: Array) -> Array:
    return pair[0].log_density(pi, slice(None)) - pair[1].log_density(pi, slice(None))


def _fitted(sample: Sample, y: list[Array], z: Array, ratios: Array) -> Array:
    """Return the pi whose log-likelihood ratios between these patterns come nearest to some."""
    pair, n = [sample.under(None).answers(own, z) for own in y], len(ratios)
    family, index = pair[0], np.nonzero(pair[0].free(1))
    pi = family.normalize(np.ones((1, family.width)))
    design = np.subtract(*(x.scores(pi, index, slice(None), float) for x in pair))
    logs = np.zeros((n, family.width))
    logs[:, index[1]] = np.linalg.lstsq(design.T, ratios.T, None)[0].T
    flat = family.pack_jacobian(np.tile(pi, (n, 1))) @ logs.ravel()
    return sample.layout.measurement.unpack(flat, n)


def from_item_probs(sample: Sample, probs: Array) -> Array:
    """Return the pi that has, or comes nearest to, these probabilities of independent items."""
    if sample.structure.effects or sample.structure.associations:
        raise UnsupportedError(
            "pack_params is not available with direct_effects or associations, which item_probs "
            "does not determine. Make a Series by the names in model.data.param_names, as a "
            "fit's params is."
        )
    if not sample.structure:
        return probs
    y = _probes(sample, np.ones((1, 1)))[1]
    pair: list[Family] = [Nominal.of(sample.categories, own, np.ones(own.shape[1])) for own in y]
    ratios = _log_ratios(pair, np.maximum(probs, 1e-13))
    return _fitted(sample, y, np.ones((1, y[0].shape[1])), ratios)


def embedded(params: Params, small: Sample, large: Sample) -> Params | None:
    """Return the parameters that give `large` the likelihood of `small` at these; None if none do.

    The two have the same rows and categories, and any groups the same effects.
    """
    narrow, wide = (x.by_row.membership for x in (small, large))
    p, x = narrow.plain.width, wide.plain.features(slice(None))
    logits = params.beta[:, :p] @ narrow.plain.features(slice(None))
    beta = (logits * wide.weights) @ x.T / wide.weights.sum()
    beta = wide.allowed(
        large.by_row.widened(Params(np.hstack([beta, params.beta[:, p:]]), params.pi)).beta
    )
    if np.abs(beta[:, : len(x)] @ x - logits).max() > _SAME_LOG * (1 + np.abs(logits).max()):
        return None
    order = [list(large.categories).index(name) for name in small.categories]
    if not (small.structure or large.structure):
        places = np.concatenate([[], *(np.flatnonzero(large.items.item_of == j) for j in order)])
        return Params(beta, params.pi[:, np.argsort(places)])
    rows, y = _probes(large, np.vstack([small.z, large.z]))
    ratios = _log_ratios([small.answers(own[order], small.z[:, rows]) for own in y], params.pi)
    pi = _fitted(large, y, large.z[:, rows], ratios)
    reached = _log_ratios([large.answers(own, large.z[:, rows]) for own in y], pi)
    return (
        Params(beta, pi)
        if np.abs(reached - ratios).max() < _SAME_LOG * (1 + np.abs(ratios).max())
        else None
    )


def is_nested(small: Sample, large: Sample, n_classes: int) -> bool:
    """Say whether the larger model holds a random point of the smaller, and so all of it."""
    rng, mixture = np.random.default_rng(0), small.by_row
    beta = mixture.membership.against_first(rng.normal(size=(n_classes, mixture.membership.width)))
    pi = mixture.measurement.jittered(
        mixture.measurement.normalize(np.ones((n_classes, mixture.measurement.width))),
        rng.normal(size=(n_classes, mixture.measurement.width)),
    )
    return embedded(mixture.allowed(Params(beta, pi)), small, large) is not None
