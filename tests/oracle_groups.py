"""The multilevel likelihood, written out slowly, from the names in `params` alone.

The Gaussian integral is a plain sum over a fine, even grid, which has nothing in common with the
library's adaptive quadrature.
"""

from itertools import product

import numpy as np
from scipy import special, stats


def nodes_of(model, params, step):
    """Return what each node adds to the logits (Q, R), and its log weight."""
    classes = range(1, model.n_classes + 1)
    if model.n_group_classes:
        own = range(1, model.n_group_classes + 1)
        shifts = [[params.get(f"class{r}.group_class[{k}]", 0) for r in classes] for k in own]
        logs = [params.get(f"group_class[{k}]", 0) for k in own]
        return np.array(shifts), special.log_softmax(logs)
    axes = range(1, model.n_classes if model.re_cov == "full" else 2)
    loadings = np.array([[params.get(f"class{r}.loading[{a}]", 0) for r in classes] for a in axes])
    z = np.array(list(product(np.arange(-7, 7.001, step), repeat=len(axes))))
    return z @ loadings, (stats.norm.logpdf(z) + np.log(step)).sum(axis=1)


def log_densities(model, params):
    """Return log f(y | class), rows by classes."""
    out = np.zeros((len(model.exog), model.n_classes))
    for r, (j, (name, labels)) in product(
        range(model.n_classes), enumerate(model.categories.items())
    ):
        logs = special.log_softmax([params.get(f"class{r + 1}.{name}[{x}]", 0) for x in labels])
        answered = ~np.isnan(model.endog[:, j].astype(float))
        out[answered, r] += logs[model.endog[answered, j].astype(int)]
    if model.known_class is not None:
        known = model.known_class[:, None]
        out[~np.isnan(known) & (known != np.arange(1, model.n_classes + 1))] = -np.inf
    return out


def groups_of(model, params, step=0.1):
    """Yield each group's rows, llf, posterior over the nodes, and nu and s_bar at each node."""
    classes = range(1, model.n_classes + 1)
    coefs = [[params.get(f"class{r}.{name}", 0) for r in classes] for name in model.exog_names]
    logits, log_f = model.exog @ np.array(coefs), log_densities(model, params)
    offsets, log_weights = nodes_of(model, params, step)
    counts = np.ones(len(logits)) if model.freq_weights is None else model.freq_weights
    for label in sorted(set(model.groups)):
        rows = np.flatnonzero(model.groups == label)
        log_nu = special.log_softmax(logits[rows] + offsets[:, None], axis=2)
        joint = log_nu + log_f[rows]
        logs = log_weights + special.logsumexp(joint, axis=2) @ counts[rows]
        yield rows, special.logsumexp(logs), special.softmax(logs), log_nu, joint


def loglikes(model, params, step=0.1):
    return np.array([llf for _, llf, *_ in groups_of(model, params, step)])


def posteriors(model, params, step=0.1):
    """Return the groups' posteriors over the nodes, and the rows' priors and posteriors."""
    of_groups, (priors, s_bar) = [], np.zeros((2, len(model.exog), model.n_classes))
    for rows, _, posterior, log_nu, joint in groups_of(model, params, step):
        of_groups.append(posterior)
        priors[rows] = np.tensordot(posterior, np.exp(log_nu), 1)
        s_bar[rows] = np.tensordot(posterior, special.softmax(joint, axis=2), 1)
    return np.array(of_groups), priors, s_bar


def averaged(model, params, exog, step=0.1):
    """Return the class probabilities of some rows of the design, in a new group."""
    classes = range(1, model.n_classes + 1)
    coefs = [[params.get(f"class{r}.{name}", 0) for r in classes] for name in model.exog_names]
    offsets, log_weights = nodes_of(model, params, step)
    nu = special.softmax(exog @ np.array(coefs) + offsets[:, None], axis=2)
    return np.tensordot(np.exp(log_weights), nu, 1)
