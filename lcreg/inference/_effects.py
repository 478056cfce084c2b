"""Marginal effects of the covariates on the class probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import listed, warn
from ..data._covariates import level_column
from ..data._sample import Sample
from ..engine._features import row_blocks
from ..engine._layout import Array, softmax
from ._averages import Average, AverageErrors
from ._distributions import critical_value, logit_interval
from ._prediction import prior_slopes
from ._record import Fit

_MOST_STEPS = 20


def _average_slope(coefs: Array, exog: Array, change: Array, weights: Array) -> Average:
    """Average the priors' derivative along `change` (n, P)."""
    n, p = coefs.shape
    values, gradient = np.empty((len(exog), n)), np.zeros((n * n, p))
    for rows in row_blocks(len(exog), n * n + p):
        share = (weights[rows] / weights.sum())[:, None]
        prior, pull = softmax(exog[rows] @ coefs.T, axis=1), change[rows] @ coefs.T
        slopes = prior_slopes(prior)
        own = prior * (pull - (prior * pull).sum(axis=1, keepdims=True))
        bend = (
            own[:, :, None] * (np.eye(n) - prior[:, None, :]) - prior[:, :, None] * own[:, None, :]
        )
        values[rows] = own
        gradient += bend.reshape(-1, n * n).T @ (exog[rows] * share)
        gradient += slopes.reshape(-1, n * n).T @ (change[rows] * share)
    return Average(values, weights @ values / weights.sum(), gradient.reshape(n, n, p))


def design_with(sample: Sample, name: Any, values: Any) -> Array:
    """Return the design of the rows used, with one covariate set to other values."""
    covariates, levels = sample.covariates.copy(deep=False), sample.design.variables[name]
    if levels is not None:
        values = level_column(np.full(len(covariates), levels.index(values)), levels)
    covariates[name] = values
    return sample.design.matrix(covariates)


def _design_slope(sample: Sample, name: Any) -> Array:
    """Differentiate the design by a numeric covariate, staying inside its range."""
    x = sample.covariates[name].to_numpy()
    step = 1e-5 * (np.clip(x, 1e-5 * x.std(), x.std()) if x.min() > 0 else x.std())
    up, down = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())
    return (design_with(sample, name, up) - design_with(sample, name, down)) / (up - down)[:, None]


def _is_cut(sample: Sample, name: Any) -> bool:
    """Whether the design jumps along a numeric covariate, as I(x > 0) does.

    Zoom in on each column's steepest stretch: only a jump stays as high as it was.
    """
    if all(factor["code"].isidentifier() for factor in sample.design.factors or []):
        return False
    x = sample.covariates[name]

    def along(row: int, low: float, high: float) -> tuple[Array, Array]:
        grid, rows = np.linspace(low, high, 257), sample.covariates.iloc[[row] * 257].copy()
        rows[name] = grid
        return grid, np.abs(np.diff(sample.design.matrix(rows), axis=0))

    for row in (0, len(x) // 2, -1):
        try:
            whole, changes = along(row, x.min(), x.max())
            for j in np.flatnonzero(np.ptp(changes, axis=0) > 1e-6 * changes.max(axis=0)):
                grid, change = whole, changes
                for _ in range(4):
                    at = change[:, j].argmax()
                    grid, change = along(row, grid[at], grid[at + 1])
                if change[:, j].max() > 1e-4 * changes[:, j].sum():
                    return True
        except ValueError:  # it has no value between its levels
            return True
    return False


def steps_of(sample: Sample, name: Any, dummy: bool = False) -> list[Any] | None:
    """Return the values that a covariate moves between, or None if it moves smoothly."""
    if (levels := sample.design.variables[name]) is not None:
        return levels
    values = np.unique(sample.covariates[name])
    if (dummy and values.tolist() == [0, 1]) or (
        _is_cut(sample, name) and len(values) <= _MOST_STEPS
    ):
        return [int(x) if x.is_integer() else x for x in values.tolist()]
    return None


def _unsure(level: Average, errors: AverageErrors) -> Array:
    """Return the variance (R,) that the delta method misses where a level nearly lacks a class.

    It calls a probability near 0 precise, however few rows say so. With a row or less to go on,
    the reach of the logit interval is used instead (Newcombe). At exactly 0 there is no error.
    """
    given = errors.given_covariates(level)
    low, high = logit_interval(level.mean, given, 0.05, np.inf)
    reach = np.maximum(high - level.mean, level.mean - low) / critical_value(0.05, np.inf)
    thin = given > level.mean * (1 - level.mean)
    return np.maximum(reach**2 - given**2, 0) * (np.nan if np.isnan(given).any() else thin)


def marginal_effects(
    sample: Sample, fit: Fit, at: str, dummy: bool, conditional: bool
) -> Iterator[tuple[str, Array, Array]]:
    """Yield each covariate's label, effect (R,) and its errors."""
    sample.design.require_row_by_row()
    coefs, weights = fit.coefs, sample.weights.scaled
    errors = AverageErrors(sample, fit, conditional or at != "overall")

    def placed(design: Array) -> Array:
        return design if at == "overall" else np.average(design, axis=0, weights=weights)[None]

    share = weights if at == "overall" else np.ones(1)
    for name in sample.design.variables:
        if (steps := steps_of(sample, name, dummy)) is not None:
            levels = (
                Average.of_priors(coefs, placed(design_with(sample, name, x)), share) for x in steps
            )
            base = next(levels)
            for step, level in zip(steps[1:], levels, strict=True):
                change = level - base
                extra = _unsure(base, errors) + _unsure(level, errors)
                spread = np.sqrt(errors(change) ** 2 + extra)
                yield f"{name}[{step} vs {steps[0]}]", change.mean, spread
        elif _is_cut(sample, name):
            warn(
                f"{name!r} has no marginal effect here: the formula cuts it into levels, so the "
                "probabilities jump. Make those levels a column of the data to get their effects."
            )
        elif np.ptp(sample.covariates[name].to_numpy()) > 0:
            slope = placed(_design_slope(sample, name))
            change = _average_slope(coefs, placed(sample.exog), slope, share)
            yield str(name), change.mean, errors(change)


def probability_curve(
    sample: Sample, fit: Fit, name: Any
) -> tuple[Any, list[Any], bool, Array, Array]:
    """Average the priors with one covariate set to each value of a grid.

    Returns its name, the grid, whether that is smooth, the means (m, R) and their errors.
    """
    sample.require_data()
    sample.design.require_row_by_row()
    varying = [x for x in sample.design.variables if sample.covariates[x].nunique() > 1]
    if not varying:
        raise ValueError("The model has no covariate to plot against.")
    name = varying[0] if name is None else name
    if name not in varying:
        raise ValueError(f"covariate must be one of {listed(varying, 12)}, not {name!r}.")
    steps = steps_of(sample, name, dummy=True)
    column = sample.covariates[name]
    grid = steps or np.linspace(column.min(), column.max(), 61).tolist()
    errors, found = AverageErrors(sample, fit), []
    for x in grid:
        level = Average.of_priors(fit.coefs, design_with(sample, name, x), sample.weights.scaled)
        found.append((level.mean, errors(level)))
    means, spread = np.swapaxes(found, 0, 1)
    return name, grid, steps is None, means, spread
