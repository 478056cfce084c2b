"""Wald and likelihood-ratio tests."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from scipy import sparse, stats

from ..data._sample import Sample
from ..engine._layout import Array
from ._record import Fit


def read_constraints(names: list[str], constraints: Any) -> tuple[Any, Array]:
    """Parse text, a matrix or a (matrix, values) pair into a sparse matrix and its values."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except patsy.PatsyError as error:
        raise ValueError(
            f"The hypothesis cannot be read. Parameters are named as in params, such as "
            f"{names[0]!r}.\n{error}"
        ) from None
    return sparse.csr_matrix(parsed.coefs), parsed.constants[:, 0]


def wald(gap: Array, covariance: Array) -> tuple[float, int]:
    """Return the Wald statistic and its degrees of freedom; NaN if it has no valid errors."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    if not (errors > 0).all():
        return np.nan, len(gap)
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    kept = values > 1e-12 * values.max(initial=0)
    rotated = vectors.T @ (gap / errors)
    # Redundant constraints agree with the others; too few clusters leave real ones untested.
    if np.abs(rotated[~kept]).max(initial=0) > 1e-4:
        return np.nan, len(gap)
    return float((rotated[kept] ** 2 / values[kept]).sum()), int(kept.sum())


def why_no_likelihood_theory(sample: Sample, fit: Fit) -> str | None:
    """Say why likelihood-ratio and chi-square statistics have no reference distribution."""
    if sample.weights.kind == "sample":
        return "under sampling weights the likelihood is a pseudo-likelihood"
    if fit.n_clusters[0]:
        return "clustered rows are not independent"
    if fit.measurement is not None:
        return "a stepwise fit does not maximize the likelihood"
    return None


def why_no_likelihood_ratio(sample: Sample, fit: Fit) -> str | None:
    """Say why a fit's likelihood cannot be compared with another's."""
    kind = "a smoothed fit" if fit.settings.smoothing else "a fit with coef_prior"
    penalized = f"{kind} does not maximize the likelihood" if fit.settings.prior else None
    return why_no_likelihood_theory(sample, fit) or penalized


def _same_rows(a: Sample, b: Sample) -> bool:
    if a.categories != b.categories or not a.rows.index.equals(b.rows.index):
        return False
    theirs = dict(zip(b.categories, b.codes, strict=True))
    same = all(
        np.array_equal(x, theirs[name]) for name, x in zip(a.categories, a.codes, strict=True)
    )
    return same and np.array_equal(a.weights.raw, b.weights.raw)


def likelihood_ratio(
    sample: Sample, fit: Fit, small: Sample, restricted: Fit
) -> tuple[float, float, int]:
    """Test nested covariates. Return the statistic, its p-value and its degrees of freedom."""
    for one, its_fit in ((sample, fit), (small, restricted)):
        one.require_data()
        if reason := why_no_likelihood_ratio(one, its_fit):
            raise ValueError(
                f"The likelihood-ratio test is not valid here: {reason}. Use wald_test_terms or "
                "wald_test."
            )
    if len(fit.coefs) != len(restricted.coefs):
        raise ValueError(
            "The fits have different numbers of classes, where the likelihood ratio is not "
            "chi-square. Use compare_classes with n_boot."
        )
    if not _same_rows(sample, small):
        raise ValueError(
            f"The fits use different rows, indicators or weights ({sample.nobs:g} and "
            f"{small.nobs:g} rows). Fit both on the rows that are complete in all covariates."
        )
    df = (len(fit.coefs) - 1) * (sample.exog.shape[1] - small.exog.shape[1])
    wide, narrow = sample.by_row.ungrouped(), small.by_row.ungrouped()
    explained = ((narrow.x * wide.weights) @ wide.x.T / wide.weights.sum()) ** 2
    if df <= 0 or explained.sum(axis=1).min() < 1 - 1e-9:
        raise ValueError(
            "The fits are not nested: the restricted fit's covariates must be fewer than this "
            "fit's, and among them. Call larger.compare_lr_test(smaller), with 2 or more classes."
        )
    statistic = 2 * (fit.llf - restricted.llf)
    if statistic < -1e-6 or not (fit.trace.converged and restricted.trace.converged):
        raise ValueError(
            "One fit is not at its maximum: it did not converge, or the larger model has the "
            "lower likelihood. Refit with more starts."
        )
    return max(statistic, 0.0), float(stats.chi2.sf(statistic, df)), df
