"""A multilevel model's class probabilities, for any rows."""

from __future__ import annotations

import numpy as np

from ..common._arrays import Array, safe_log, softmax
from ..data._sample import Sample
from ..estimation._estep import classify
from ..estimation._params import Params
from ..membership.groups._posterior import GroupPosterior


def given_groups(
    sample: Sample,
    estimates: Params,
    posterior: GroupPosterior,
    exog: Array,
    unit: Array,
    answers: tuple[Array, Array | None] | None = None,
) -> Array:
    """Return a multilevel model's priors (n, R) or, given codes and known classes, its posteriors.

    A row's group has the `posterior` of its `unit`; with -1 it is new, and averaged over.
    """
    logit, (beta, pi), seen = sample.grouped_logit, estimates, unit >= 0
    coefs, log_f = beta[:, : logit.n_fixed], np.zeros((len(exog), len(beta)))
    if answers is not None:
        evidence = classify(sample.on_rows(exog, *answers), Params(0 * coefs, pi))[1]
        log_f = np.where(evidence > 0, safe_log(evidence), -np.inf)
    out = np.empty(log_f.shape)
    out[seen] = posterior.softmax(logit.own(beta), exog[seen] @ coefs.T + log_f[seen], unit[seen])
    out[~seen] = softmax(safe_log(logit.averaged(beta, exog[~seen])) + log_f[~seen], axis=1)
    return out
