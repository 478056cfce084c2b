"""A slow transcription of the model with scores and counts. It shares no code with lcreg.

It reads the parameters by their documented names. `data` has each design column by name.
"""

import re

import numpy as np
import oracle_items
from scipy import stats


def moments(params, data, item, family, n_classes):
    """Return an indicator's means and variances, (R, rows)."""
    predictor, log_variance = np.zeros((2, n_classes, len(data)))
    for name, value in params.items():
        pattern = rf"(?:class(\d)\.|latent_class\[T\.(\d)\]:)?{item}(?:\[(\w+)\]|:(\w+))"
        if found := re.fullmatch(pattern, name):
            owner = found[1] or found[2]
            target = log_variance if found[3] == "log_variance" else predictor
            term = value * data[found[4]].to_numpy() if found[4] else value
            target[int(owner) - 1 if owner else slice(None)] += term
    if family == "poisson":
        return np.exp(predictor), np.exp(predictor)
    return predictor, np.exp(log_variance)


def numeric(model):
    return {x: own for x, own in model.families.items() if own in ("gaussian", "poisson")}


def joint(params, data, model):
    """Return the density of the class and the answers, given the covariates, (R, rows)."""
    if model.categories:
        out = oracle_items.joint(params, data, model)
    else:
        out = oracle_items.priors(params, data, model.n_classes, model.exog_names)
    for item, family in numeric(model).items():
        y = data[item].to_numpy(dtype=float)
        mean, variance = moments(params, data, item, family, model.n_classes)
        if family == "poisson":
            density = stats.poisson.pmf(y, mean)
        else:
            density = stats.norm.pdf(y, mean, np.sqrt(variance))
        out = out * np.where(np.isnan(y), 1, density)
    return out


def loglikeobs(params, data, model):
    return np.log(joint(params, data, model).sum(axis=0))


def table(params, data, model):
    """Average each class's means and variances over its members: (2, indicators, classes)."""
    nu = oracle_items.priors(params, data, model.n_classes, model.exog_names)
    found = np.array([moments(params, data, *x, model.n_classes) for x in numeric(model).items()])
    return ((found * nu).sum(axis=-1) / nu.sum(axis=-1)).swapaxes(0, 1)
