"""The user's constraints, as a fit keeps them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common._arrays import Array
from ..membership._constraints import CoefLimits


@dataclass(frozen=True)
class Constraints:
    """They number the classes as the user did. `order` says how `reorder` has moved those since."""

    texts: list[str]  # for the summary
    of_items: list[tuple[dict[str, float], float]]  # each equation's factors by name, and its value
    fixed: dict[Any, Array]  # by indicator: probabilities (R, categories), with NaN where free
    indicators: list[Any]  # that those two concern
    coef_factors: Array  # (m, R, P)
    coef_values: Array  # (m,)
    order: Array

    @property
    def of_coefs(self) -> CoefLimits | None:
        if not len(self.coef_values):
            return None
        return CoefLimits(self.coef_factors[:, self.order], self.coef_values)

    def without_coefs(self) -> Constraints | None:
        own = replace(self, coef_factors=np.zeros((0, 0, 0)), coef_values=np.zeros(0))
        return own if self.indicators else None

    def reordered(self, order: Array) -> Constraints:
        return replace(self, order=self.order[order])
