"""A multilevel model's class probabilities, for any rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common._arrays import Array, safe_log, softmax
from ..data._sample import Sample
from ..estimation._estep import classify
from ..estimation._mixture import Mixture
from ..estimation._params import Params
from ..measurement._family import Family
from ..membership._logit import Logit
from ..membership.groups._posterior import GroupPosterior


@dataclass(frozen=True)
class GivenGroups:
    """Estimates, with what the fit's rows say of the groups. A `unit` of -1 is a new group."""

    sample: Sample
    estimates: Params
    groups: GroupPosterior

    def priors(self, exog: Array, unit: Array) -> Array:
        """Return the class probabilities (n, R), given the covariates and the group."""
        logit, beta, seen = self.sample.grouped_logit, self.estimates.beta, unit >= 0
        out, logits = np.empty((len(exog), len(beta))), exog[seen] @ beta[:, : logit.n_fixed].T
        out[seen] = self.groups.softmax(logit.own(beta), logits, unit[seen])
        out[~seen] = logit.averaged(beta, exog[~seen])
        return out

    def posteriors(
        self, exog: Array, unit: Array, answers: Family, known: Array | None, counted: Any = True
    ) -> Array:
        """Return them given the answers too.

        The answers of the rows that are `counted` have shaped their groups' posteriors already.
        """
        logit, (beta, pi) = self.sample.grouped_logit, self.estimates
        coefs, own = beta[:, : logit.n_fixed], counted & (unit >= 0)
        evidence = classify(Mixture(Logit.as_given(exog), answers, known), Params(0 * coefs, pi))[1]
        out = np.where(evidence > 0, safe_log(evidence), -np.inf)
        out[own] = self.groups.softmax(logit.own(beta), exog[own] @ coefs.T + out[own], unit[own])
        out[~own] = softmax(safe_log(self.priors(exog[~own], unit[~own])) + out[~own], axis=1)
        return out
