"""One model's parameters as those of another on the same rows, if that model holds it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common._arrays import Array
from ..common._checks import UnsupportedError
from ..estimation._params import Params
from ..measurement._family import Family, as_codes, blanked
from ..measurement._nominal import Nominal
from ..measurement._product import Product
from ..measurement.numeric._family import Numeric
from ._sample import Sample

_ROWS_A_COLUMN = 8
_SAME_LOG = 1e-6
_SAME_MOMENT = 1e-4  # as a part of the SD, or of the variance

Moments = dict[Any, Array]  # by numeric indicator: its means and variances, (2, R, rows)


def _probes(sample: Sample, z: Array) -> tuple[Array, list[Array]]:
    """Draw rows, those with rare covariates more often, and two patterns of answers for each.

    The numeric indicators are left missing.
    """
    rng, count = np.random.default_rng(0), 200 + _ROWS_A_COLUMN * sample.layout.measurement.width
    leverage = (z**2).sum(axis=0)
    rows = rng.choice(len(leverage), count, p=leverage / leverage.sum())
    y = rng.integers(sample.items.sizes[:, None], size=(2, len(sample.indicators), count))
    return rows, list(blanked(y.astype(sample.codes.dtype), sample.is_numeric[:, None]))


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


def with_moments(family: Family, pi: Array, moments: Moments) -> Array:
    """Give pi the numeric indicators' part that comes nearest to their moments in these rows."""
    for member, own in family.parts(pi) if isinstance(family, Product) else ():
        if isinstance(member, Numeric):
            means, variances = np.stack([moments[name] for name in member.indicators], axis=2)
            own[:] = member.normalize(member.nearest(means, variances, slice(None)))
    return pi


def _moments(sample: Sample, pi: Array, z: Array) -> Moments:
    table = sample.answers_at(z).reported_by_row(pi, slice(None))
    table = np.broadcast_to(table, (*table.shape[:2], z.shape[1]))
    both = np.array([table[:, sample.kinds == kind] for kind in ("mean", "variance")])
    return dict(zip(sample.structure.numeric, np.moveaxis(both, 2, 0), strict=True))


def from_tables(sample: Sample, probs: Array, moments: Moments) -> Array:
    """Return the pi that has, or comes nearest to, these figures of independent items."""
    if sample.structure.effects or sample.structure.associations:
        raise UnsupportedError(
            "pack_params is not available with direct_effects or associations, which item_probs "
            "does not determine. Make a Series by the names in model.data.param_names, as a "
            "fit's params is."
        )
    if not sample.structure:
        return probs
    y = _probes(sample, np.ones((1, 1)))[1]
    ones, codes = np.ones(y[0].shape[1]), [as_codes(own[~sample.is_numeric]) for own in y]
    pair: list[Family] = [Nominal.of(sample.categories, own, ones) for own in codes]
    pi = _fitted(sample, y, ones[None], _log_ratios(pair, np.maximum(probs, 1e-13)))
    return with_moments(sample.answers_at(np.ones((1, 1))), pi, moments)


def embedded(params: Params, small: Sample, large: Sample) -> Params | None:
    """Return the parameters that give `large` the likelihood of `small` at these; None if none do.

    The two have the same rows, categories and numeric families, and any groups the same effects.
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
    narrow_z, wide_z = small.z[:, rows], large.z[:, rows]
    ratios = _log_ratios([small.answers(large.coded_as(x, small), narrow_z) for x in y], params.pi)
    moments = _moments(small, params.pi, narrow_z)
    pi = with_moments(large.answers_at(wide_z), _fitted(large, y, wide_z, ratios), moments)
    reached = _log_ratios([large.answers(own, wide_z) for own in y], pi)
    if np.abs(reached - ratios).max() > _SAME_LOG * (1 + np.abs(ratios).max()):
        return None
    for name, (means, variances) in _moments(large, pi, wide_z).items():
        gaps = (moments[name] - [means, variances]) / [np.sqrt(variances), variances]
        if np.abs(gaps).max() > _SAME_MOMENT:
            return None
    return Params(beta, pi)


def is_nested(small: Sample, large: Sample, n_classes: int) -> bool:
    """Say whether the larger model holds a generic point of the smaller, and so all of it."""
    return embedded(small.by_row.generic(n_classes), small, large) is not None
