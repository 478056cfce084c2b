"""What the data say of each group's effect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...common._arrays import Array, row_blocks, softmax
from ...common._grouped import odds_of


class GroupPosterior(NamedTuple):
    """Each group's nodes (J, size, Q), and its posterior over them (J, Q)."""

    values: Array
    probs: Array

    def moments(self, own: Array) -> tuple[Array, Array]:
        """Return the means and SDs (J, R) of what the groups add to the logits."""
        loadings = own[:, : self.values.shape[1]]
        means = np.einsum("jaq,jq->ja", self.values, self.probs)
        gaps = self.values - means[..., None]
        covariances = (gaps * self.probs[:, None]) @ gaps.swapaxes(1, 2)
        variances = np.einsum("ra,jab,rb->jr", loadings, covariances, loadings)
        return means @ loadings.T, np.sqrt(np.maximum(variances, 0))

    def softmax(self, own: Array, logits: Array, unit: Array) -> Array:
        """Average the softmax of rows' logits (n, R) over the effects of their groups."""
        out, order = softmax(logits, axis=1), np.argsort(unit, kind="stable")
        for some in row_blocks(len(unit), self.probs.shape[1] * (2 + len(own))):
            rows = order[some]
            groups, which = np.unique(unit[rows], return_inverse=True)
            offsets = own[:, : self.values.shape[1]] @ self.values[groups]
            odds = odds_of(offsets.swapaxes(0, 1), float).swapaxes(0, 1)[which]
            weights = self.probs[unit[rows]] / np.einsum("nr,nrq->nq", out[rows], odds)
            out[rows] *= np.einsum("nq,nrq->nr", weights, odds)
        return out / out.sum(axis=1, keepdims=True)
