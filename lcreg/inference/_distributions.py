"""Reference distributions of tests and intervals.

`df` is always the design's degrees of freedom, its clusters less its strata. It is infinite
without clusters, where t and F become the normal and chi-square.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..common._arrays import Array
from ..common._checks import significance, warn


def _single(df: float) -> Any:
    return stats.norm if df == np.inf else stats.t(df or np.nan)


def critical_value(alpha: float, df: float) -> float:
    """Return the quantile of a two-sided interval."""
    return float(_single(df).isf(significance(alpha) / 2))


def two_sided(statistic: Any, df: float) -> Array:
    """Return the p-values of estimates over their errors."""
    return 2 * _single(df).sf(np.abs(statistic))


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


def joint_test(
    wald: float, constraints: int, df: float, what: str | None
) -> tuple[float, float, float]:
    """Return a Wald test's statistic, its p-value and its denominator's degrees of freedom.

    With clusters it is Korn and Graubard's adjusted F, which is Hotelling's test of their totals.
    If it cannot be made, a warning names `what` was tested, unless that is None.
    """
    spare = df - constraints + 1
    if what and spare < 1:
        warn(
            f"The test of {what} is NaN: it has {constraints} constraints, but the design has too "
            f"few clusters for that, with {df:g} degrees of freedom (clusters less strata). Test "
            "fewer constraints at once."
        )
    elif what:
        warn_if_untestable(wald, what)
    if spare < 1:
        return np.nan, np.nan, np.nan
    if df == np.inf:
        return wald, float(stats.chi2.sf(wald, constraints)), df
    statistic = wald * spare / (df * constraints)
    return statistic, float(stats.f.sf(statistic, constraints, spare)), spare


def warn_if_untestable(statistic: Any, what: str) -> None:
    if np.isnan(statistic).any():
        warn(
            f"The test of {what} is NaN: it involves an estimate without a standard error (on the "
            "boundary or not identified), or one that too few clusters inform."
        )


def logit_interval(probs: Array, errors: Array, alpha: float, df: float) -> tuple[Array, Array]:
    """Return a Wald interval made on the logit scale, and so inside [0, 1]."""
    probs = np.clip(probs, 1e-300, 1 - 1e-16)
    half = critical_value(alpha, df) * errors / (probs * (1 - probs))
    return special.expit(special.logit(probs) - half), special.expit(special.logit(probs) + half)


def proportion_interval(
    probs: Array, errors: Array, alpha: float, df: float
) -> tuple[Array, Array]:
    """Return the logit interval, cut to 2.5 times the reach of the plain Wald interval.

    In a mixture a proportion's error does not vanish with it, so near 0 or 1 the logit
    interval would span everything. The cut is about Wilson's limit for a single count.
    """
    low, high = logit_interval(probs, errors, alpha, df)
    reach = 2.5 * critical_value(alpha, df) * errors
    return np.maximum(low, probs - reach), np.minimum(high, probs + reach)


def sd_interval(sd: Array, errors: Array, alpha: float, df: float) -> tuple[Array, Array]:
    """Return a Wald interval for an SD, made on the log scale.

    Near zero that would exclude zero and reach infinity. So it starts at zero if the plain interval
    does, and its square reaches at most twice as far up as the variance's plain interval.
    """
    half = critical_value(alpha, df) * errors / np.where(sd > 0, sd, np.nan)
    low = np.where(half >= 1, 0, sd * np.exp(-half))
    return low, sd * np.exp(np.minimum(half, np.log1p(4 * half) / 2))


def corrected_interval(probs: Array, errors: Array, alpha: float, df: float) -> tuple[Array, Array]:
    """Return an interval inside [0, 1] for a BCH-corrected proportion, which may lie outside.

    Near a limit its error is that of the correction, and it is about normal, so the plain Wald
    interval is used there, about the nearest possible value.
    """
    probs, half = np.clip(probs, 0, 1), critical_value(alpha, df) * errors
    near = np.minimum(probs, 1 - probs) < 2 * half
    low, high = logit_interval(probs, errors, alpha, df)
    return (
        np.where(near, np.maximum(probs - half, 0), low),
        np.where(near, np.minimum(probs + half, 1), high),
    )


def weighted_chi2_sf(x: float, weights: Array, ones: int = 0) -> float:
    """Return P(sum of weights times independent chi-squares(1) > x), with `ones` more of 1.

    The moment generating function is inverted along a contour that leaves the real axis
    at the saddle point, which keeps relative precision far into the tail, and leans toward
    the side where exp(-s x) dies out.
    """
    weights = weights[np.abs(weights) > 1e-10 * np.abs(weights).max(initial=0)]
    df = np.ones(len(weights))
    if ones:
        weights, df = np.append(weights, 1), np.append(df, ones)
    if not len(weights):
        return float(x <= 0)
    if x < weights @ df:
        return 1 - _upper_tail(-x, -weights, df)
    return _upper_tail(x, weights, df)


def _upper_tail(x: float, weights: Array, df: Array) -> float:
    if weights.max() < 0 <= x:
        return 0.0
    top = 0.5 / weights.max() if weights.max() > 0 else (df.sum() + 2) / -x

    def log_integrand(s: Array) -> Array:
        terms = 1 - 2 * s[:, None] * weights
        logs = np.log(np.abs(terms)) @ df + 1j * (np.angle(terms) @ df)  # a complex log is slow
        return -0.5 * logs - s * x - np.log(s)

    grid = top / (1 + np.exp(np.linspace(-15, 15, 121)))
    saddle = grid[log_integrand(grid).real.argmin()]
    lean = 0.3 * np.sign(x) + 1j
    u, step = np.linspace(-20, 20, 801, retstep=True)
    t = saddle * np.exp(u)
    tail = (np.exp(log_integrand(saddle + lean * t)) * lean * t).imag.sum() * step / np.pi
    return float(np.clip(tail, 0, 1))
