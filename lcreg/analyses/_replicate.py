"""What the bootstrap keeps of a refit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common._arrays import Array
from ..estimation._derivatives import gradient_at
from ..estimation._mixture import Mixture
from ..estimation._params import Params


class Estimate(NamedTuple):
    """A replicate's estimates, on the user's scale."""

    params: Params
    shares: Array
    probs: Array  # the family's reported table
    infinite: Array  # marks pi's entries of the flat vector; with restrictions only

    @classmethod
    def of(cls, mixture: Mixture, params: Params, coefs: Array) -> Estimate:
        """Take it from the resample's fit, whose beta is these `coefs` to the user."""
        logit, family, (beta, pi) = mixture.membership, mixture.measurement, params
        weights = logit.population_probs(beta) * logit.weights if family.covariate_keys else None
        infinite = np.zeros(0, dtype=bool)
        if family.restricted.any():
            jacobian = family.pack_jacobian(pi).toarray().reshape(-1, *pi.shape)
            leaning = (jacobian[:, family.slack(pi) < 1e-6] ** 2).sum(axis=1)
            for columns, own in family.vanished(pi, gradient_at(mixture, params).statistics):
                leaning += (np.tensordot(jacobian[..., columns], own, ((1, 2), (1, 2))) ** 2).sum(1)
            infinite = leaning > 1e-6 * (jacobian**2).sum(axis=(1, 2))
        return cls(
            Params(coefs, pi), logit.population_shares(beta), family.reported(pi, weights), infinite
        )

    def flat(self, layout: Mixture) -> Array:
        """Return the flat vector, infinite where a cell has vanished."""
        flat = layout.pack(self.params)
        own = flat[len(flat) - len(self.infinite) :]
        own[self.infinite] = np.copysign(np.inf, own[self.infinite])
        return flat
