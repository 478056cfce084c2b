"""A slow transcription of the log-linear measurement model. It shares no code with lcreg.

It reads the parameters by their documented names, and sums over the whole table of answers.
"""

import re
from itertools import product

import numpy as np


def _value(part, cells, covariates):
    """Return one factor of a name, by row and cell."""
    if part in cells:  # an ordinal score
        return np.unique(cells[part], return_inverse=True)[1][None]
    if (found := re.fullmatch(r"(\w+)\[(\d+)\]", part)) and found[1] in cells:
        return (cells[found[1]] == int(found[2]))[None]
    return np.asarray(covariates[part], dtype=float)[:, None]


def densities(params, categories, covariates, n_classes):
    """Return every cell's answers by item, and the cells' probabilities (R, rows, cells)."""
    cells = dict(zip(categories, np.array(list(product(*categories.values()))).T, strict=True))
    logits = np.zeros((n_classes, len(covariates), len(next(iter(cells.values())))))
    for name, value in params.items():
        found = re.fullmatch(r"(?:class(\d)\.|latent_class\[T\.(\d)\]:)?(.*)", name)
        owner, parts = found[1] or found[2], found[3].split(":")
        if parts[0].partition("[")[0] in cells:
            for part in parts:
                value = value * _value(part, cells, covariates)
            logits[int(owner) - 1 if owner else slice(None)] += value
    odds = np.exp(logits)
    return cells, odds / odds.sum(axis=2, keepdims=True)


def priors(params, data, n_classes, columns):
    odds = np.ones((n_classes, len(data)))
    for r, column in product(range(1, n_classes), columns):
        odds[r] *= np.exp(params[f"class{r + 1}.{column}"] * data[column].to_numpy())
    return odds / odds.sum(axis=0)


def joint(params, data, model):
    """Return P(class, answers | covariates), (R, rows). `data` has each design column by name."""
    cells, probs = densities(params, model.categories, data, model.n_classes)
    for item, answers in cells.items():
        given = data[item].to_numpy(dtype=float)[:, None]
        probs = probs * ((given == answers) | np.isnan(given))
    return priors(params, data, model.n_classes, model.exog_names) * probs.sum(axis=2)


def loglikeobs(params, data, model):
    return np.log(joint(params, data, model).sum(axis=0))


def item_probs(params, data, model):
    """Average each class's probabilities over its members: categories by classes."""
    cells, probs = densities(params, model.categories, data, model.n_classes)
    nu = priors(params, data, model.n_classes, model.exog_names)
    means = (nu[..., None] * probs).sum(axis=1) / nu.sum(axis=1, keepdims=True)
    return np.array([means @ (cells[x] == c) for x, own in model.categories.items() for c in own])
