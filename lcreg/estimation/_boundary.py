"""Parameters at the edge of their range, from where EM does not bring them back."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array
from ..measurement._family import FLOOR
from ._derivatives import Gradient, gradient_at
from ._mixture import Mixture
from ._params import Params

EMPTY_CLASS = 0.05  # expected members
_LIFTS = 10.0 ** -np.arange(2, 8)  # tried in turn, since too high a lift loses more than it gains


def empty_classes(gradient: Gradient) -> Array:
    """Mark the classes with next to no members."""
    return gradient.members < EMPTY_CLASS


def on_boundary(mixture: Mixture, params: Params, gradient: Gradient) -> Array:
    """Mark the entries of pi that are at zero, or tiny and still falling."""
    slack, expected_count = mixture.measurement.slack(params.pi), gradient.scale.pi
    # Without a hundredth of an answer to go on, no error can be given for it.
    vanishing = (slack < 1e-6) | (gradient.entries.pi < -0.01 * expected_count)
    return vanishing & (expected_count < 1e-2) & (slack < 1e-3)


def movable(mixture: Mixture, params: Params, gradient: Gradient) -> Params:
    """Mark the free parameters that neither rest on the boundary nor lack any rows."""
    measurement, n = mixture.measurement, params.n_classes
    held = (measurement.slack(params.pi) < 2 * FLOOR) | (gradient.answers < 1e-8)
    return Params(
        mixture.membership.free(n, 0, params.beta), measurement.free(n, params.pi) & ~held
    )


def lifted(mixture: Mixture, params: Params, marked: Array, level: float) -> Params:
    """Set some entries of pi off the boundary."""
    return Params(params.beta, mixture.measurement.normalize(np.where(marked, level, params.pi)))


def released(mixture: Mixture, params: Params, gradient: Gradient) -> Params | None:
    """Lift the entries of pi that are near zero but want to grow, if that gains anything."""
    # EM multiplies an entry by 1 + gradient / scale, which from so low would take for ever.
    growing = (gradient.entries.pi > 1e-6 * gradient.scale.pi) & (gradient.answers > 1e-6)
    stuck = growing & (mixture.measurement.slack(params.pi) < 1e-7)
    for level in _LIFTS if stuck.any() else ():
        trial = lifted(mixture, params, stuck, level)
        if gradient_at(mixture, trial).objective > gradient.objective + 1e-10:
            return trial
    return None
