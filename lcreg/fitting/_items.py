"""Each class's probabilities of the answers, or their means and variances, with their errors.

With direct effects they differ between rows. A class's are then the mean over its own members: over
the rows, each weighted by its probability of that class given the covariates.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, row_blocks
from ..common._checks import listed
from ..common._parallel import one_blas_thread
from ..data._frames import as_frame
from ..measurement._family import Family
from ._averages import Average, prior_gradients, sampling_variance
from ._record import Fit


def _with_errors(fit: Fit, family: Family, weights: Array | None, by_coefs: Array | None) -> Array:
    pi = fit.estimates.pi
    probs = family.reported(pi, weights)
    if fit.covariance is None:
        return np.array([probs, np.full(probs.shape, np.nan)])
    return np.array([probs, fit.covariance.item_errors(family, pi, weights, by_coefs)])


def items_at(fit: Fit, z: Array) -> Array:
    """Return the table and its errors (2, R, C), for one row (Q, 1) of covariates."""
    return _with_errors(fit, fit.sample.answers_at(z), None, None)


def covariates_given(fit: Fit, values: Any) -> Array:
    """Read such a row from the user's values."""
    frame = values.to_frame().T if isinstance(values, pd.Series) else as_frame(values, "values")
    z, complete = fit.sample.read_direct([frame])
    if fit.sample.structure.effects and not (len(frame) == 1 and complete.all()):
        names = listed(fit.sample.structure.variables)
        raise ValueError(f"values must have one value, not a missing one, for each of {names}.")
    return z[:, :1]


def items_given(fit: Fit, values: Any) -> Array:
    """Return the table and its errors at them."""
    return items_at(fit, covariates_given(fit, values))


@one_blas_thread()
def items_among(fit: Fit, rows: Array | float = 1.0) -> Array:
    """Return them for the members among the marked rows.

    They err as the parameters do, and because these rows' covariates are a sample.
    """
    sample, (beta, pi) = fit.sample, fit.estimates
    family, weights = sample.by_row.measurement, sample.weights.scaled * rows
    if not (varies := family.varying_items[[j for j, _ in family.columns]]).any():
        return items_of(fit)
    nu = Average.of_fit(fit, sample.exog, weights).values
    sizes = np.maximum(weights @ nu, 1e-300)[:, None]
    means = family.reported(pi, nu.T * weights)

    def gaps(some: slice) -> Array:
        return (family.reported_by_row(pi, some) - means[..., None]) / sizes[..., None]

    by_coefs = np.zeros((*means.shape, beta.size))
    for some, gradient in prior_gradients(fit, nu, sample.exog):
        gradient = gradient.reshape(len(gradient), len(beta), -1).swapaxes(0, 1)
        by_coefs += (gaps(some) * weights[some]) @ gradient
    out = _with_errors(fit, family, nu.T * weights, by_coefs * varies[:, None])
    members = (nu.T * rows)[:, None]
    terms = (
        (some, np.vstack(list(gaps(some)[:, varies] * members[..., some])))
        for some in row_blocks(len(weights), means.size)
    )
    sampling = sampling_variance(fit, terms).reshape(len(pi), -1)
    out[1][:, varies] = np.sqrt(out[1][:, varies] ** 2 + sampling)
    return out


def items_of(fit: Fit) -> Array:
    """Return them for all rows, found once."""
    if fit.items is None:
        structure, layout = fit.sample.structure, fit.sample.layout
        if structure.effects:
            fit.items = items_among(fit)
        elif layout.is_restricted:
            fit.items = items_at(fit, np.ones((1, 1)))
        else:
            fit.items = _with_errors(fit, layout.measurement, None, None)
    return fit.items
