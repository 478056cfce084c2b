"""Answers of any family, spread out so that they can be set against their expectations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common._arrays import Array
from ..measurement._nominal import Items
from ._sample import Sample


class Cells(NamedTuple):
    """A cell for each category, and one for each numeric indicator. The arrays are (cells,)."""

    items: Items
    is_number: Array
    is_score: Array  # it is Gaussian
    of_means: Array  # where the reported table has its expectation; a number's variance is next

    @classmethod
    def of(cls, sample: Sample) -> Cells:
        gaussian = np.array(
            [name in sample.structure.variances for name in sample.indicators], bool
        )
        items, of_means = sample.items, np.flatnonzero(sample.kinds != "variance")
        return cls(items, sample.is_numeric[items.item_of], gaussian[items.item_of], of_means)

    def filled(self, y: Array) -> Array:
        """Return answers (J, n) as one-hot categories and plain numbers, with 0 where missing."""
        out = self.items.one_hot(y).astype(float)
        out[self.is_number] = np.nan_to_num(y[self.items.item_of[self.is_number]])
        return out
