"""Directions of the parameters that no table of answers could identify."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..engine._derivatives import blocks
from ..engine._layout import Array
from ..engine._starts import softened
from ..engine._table import Table
from ._parametric import draw

_ROWS_A_PARAMETER = 10
_ZERO = 1e-11  # an eigenvalue of the scores' correlations that is rounding


def blind_directions(table: Table, point: Array, cells: Array) -> Array:
    """Return the directions (k, m) along which no pattern's probability changes at a point.

    They are the null space of the scores of all possible answers, and so of enough answers
    drawn at random. No prior enters, and the point need not be a maximum.
    """
    rng, n = np.random.default_rng(0), len(point)
    rows = np.resize(np.arange(table.n_rows), max(table.n_rows, _ROWS_A_PARAMETER * len(cells)))
    probs = softened(table, point, 0.3)[:, table.n_columns :]
    outer = np.zeros((len(cells), len(cells)))
    # A covariate level with one row needs a draw for each of its coefficients.
    for _ in range(n + 2):
        codes = draw(table.items, np.full((len(rows), n), 1 / n), probs, rng)[1]
        codes[table.codes[:, rows] < 0] = -1
        drawn = Table(table.items, codes, np.ones(len(rows)), table.group[rows], table.covariates)
        for block in blocks(drawn, point, cells):
            scores = block.scores()
            outer += scores @ scores.T
        root = np.sqrt(np.maximum(np.diag(outer), 1e-200))
        values, vectors = linalg.eigh(outer / root / root[:, None])
        if values.min(initial=1) > _ZERO:
            break
    return vectors[:, values <= _ZERO] / root[:, None]
