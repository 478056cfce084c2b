"""Directions of the parameters that no table of answers could identify."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..common._arrays import Array
from ..estimation._derivatives import score_blocks
from ..estimation._mixture import Mixture, draw_classes
from ..estimation._params import Coordinates, Params
from ..estimation._subspace import Subspace

_ROWS_A_PARAMETER = 10  # so that the scores' rank does not fall short by chance
_ZERO = 1e-11  # an eigenvalue of the scores' correlations that is rounding


def blind_directions(mixture: Mixture, params: Params, at: Coordinates) -> Array:
    """Return the directions (k, m) along which no pattern's probability changes.

    They are the null space of the scores of all possible answers, and so of enough answers
    drawn at random. No prior enters, and the parameters need not be a maximum.
    """
    rng, n = np.random.default_rng(0), params.n_classes
    rows = np.resize(np.arange(mixture.n_rows), max(mixture.n_rows, _ROWS_A_PARAMETER * len(at)))
    pi, space = mixture.softened(params, 0.3).pi, Subspace.allowed(mixture, n, at)
    if mixture.is_restricted:  # whose pooled fit may itself have empty cells
        pi = mixture.generic(n).pi
    outer = space.reduce_both(np.zeros((len(at), len(at))))
    # A covariate level with one row needs a draw for each of its coefficients.
    for _ in range(n + 2):
        classes = draw_classes(np.full((len(rows), n), 1 / n), rng)
        y = mixture.measurement.draw(pi, classes, rng, rows)
        for _, scores in score_blocks(mixture.take(rows, np.ones(len(rows)), y), params, at):
            outer += space.reduce_both(scores @ scores.T)
        units = np.sqrt(np.maximum(np.diag(outer), 1e-200))
        values, vectors = linalg.eigh(outer / units / units[:, None])
        if values.min(initial=1) > _ZERO:
            break
    return space.expand(vectors[:, values <= _ZERO] / units[:, None])
