"""One model's parameters as those of another on the same rows, if that model holds it."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array
from ..common._checks import UnsupportedError
from ..estimation._params import Params
from ..measurement._family import Family
from ..measurement._nominal import Nominal
from ._labels import Coded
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


def recoded(codes: Array, source: Sample, target: Sample) -> Array:
    """Code answers (J, n) as another sample does, which has the same labels in any order."""
    own, out = dict(zip(source.categories, codes, strict=True)), np.empty_like(codes)
    for j, (name, labels) in enumerate(target.categories.items()):
        out[j] = Coded(own[name], source.categories[name], False).against(labels, "")
    return out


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
    if not (small.structure or large.structure):
        keys = [
            [(name, x) for name, own in one.categories.items() for x in own]
            for one in (small, large)
        ]
        place = {key: c for c, key in enumerate(keys[0])}
        return Params(beta, params.pi[:, [place[key] for key in keys[1]]])
    rows, y = _probes(large, np.vstack([small.z, large.z]))
    pair = [small.answers(recoded(own, large, small), small.z[:, rows]) for own in y]
    ratios = _log_ratios(pair, params.pi)
    pi = _fitted(large, y, large.z[:, rows], ratios)
    reached = _log_ratios([large.answers(own, large.z[:, rows]) for own in y], pi)
    return (
        Params(beta, pi)
        if np.abs(reached - ratios).max() < _SAME_LOG * (1 + np.abs(ratios).max())
        else None
    )


def is_nested(small: Sample, large: Sample, n_classes: int) -> bool:
    """Say whether the larger model holds a generic point of the smaller, and so all of it."""
    return embedded(small.by_row.generic(n_classes), small, large) is not None
