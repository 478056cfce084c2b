"""Marginal effects of the covariates on the class probabilities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, warn
from ..data._covariates import level_column
from ..data._sample import Sample
from ..engine._features import row_blocks
from ..engine._layout import Array, log_softmax, softmax
from ._averages import Average, AverageErrors
from ._distributions import critical_value, logit_interval
from ._prediction import prior_slopes
from ._record import Fit

_MOST_STEPS = 20


def _average_slope(coefs: Array, exog: Array, change: Array, weights: Array, log: bool) -> Average:
    """Average the derivative of the priors, or of their logs, along `change` (n, P)."""
    n, p = coefs.shape
    values, gradient = np.empty((len(exog), n)), np.zeros((n * n, p))
    for rows in row_blocks(len(exog), n * n + p):
        share = (weights[rows] / weights.sum())[:, None]
        prior, pull = softmax(exog[rows] @ coefs.T, axis=1), change[rows] @ coefs.T
        of_log = pull - (prior * pull).sum(axis=1, keepdims=True)
        slopes = np.eye(n) - prior[:, None, :]  # of the logs, by the classes' scores
        bend = np.broadcast_to(-(prior * of_log)[:, None, :], slopes.shape)
        if not log:
            bend = prior[:, :, None] * (bend + of_log[:, :, None] * slopes)
            slopes = prior_slopes(prior)
        values[rows] = of_log if log else prior * of_log
        gradient += bend.reshape(-1, n * n).T @ (exog[rows] * share)
        gradient += slopes.reshape(-1, n * n).T @ (change[rows] * share)
    return Average(values, weights @ values / weights.sum(), gradient.reshape(n, n, p))


def _average_log_prior(coefs: Array, exog: Array, weights: Array) -> Average:
    values, share = log_softmax(exog @ coefs.T, axis=1), weights / weights.sum()
    gradient = np.eye(len(coefs))[..., None] * (share @ exog) - (np.exp(values).T * share) @ exog
    return Average(values, share @ values, gradient)


def _with(sample: Sample, covariates: pd.DataFrame, name: Any, values: Any) -> pd.DataFrame:
    """Return coded covariates with one of them set to other values."""
    covariates, levels = covariates.copy(deep=False), _levels(sample, name)
    if levels is not None:
        values = level_column(np.full(len(covariates), levels.index(values)), levels)
    covariates[name] = values
    return covariates


def _levels(sample: Sample, name: Any) -> list[Any] | None:
    levels = sample.design.variables[name]
    return list(sample.covariates[name].cat.categories) if levels == [] else levels


@dataclass(frozen=True)
class _Place:
    """Where effects are taken: the rows' covariates, and any design columns that are fixed."""

    sample: Sample
    at: str
    covariates: pd.DataFrame
    columns: dict[int, float]

    @classmethod
    def of(cls, sample: Sample, at: str, atexog: Any) -> _Place:
        """Read `atexog`, whose keys are covariates, or design columns by name or position."""
        names, variables = sample.design.names, sample.design.variables
        if atexog is not None and not isinstance(atexog, Mapping):
            if np.size(atexog) != len(names):
                raise ValueError(
                    f"atexog must be a dict, or one row of the design's {len(names)} columns. For "
                    "several rows, call get_margeff for each."
                )
            atexog = dict(enumerate(np.ravel(atexog)))
        given = dict(atexog or {})
        if at == "zero":
            given = {name: (_levels(sample, name) or [0])[0] for name in variables}
        covariates, columns = sample.covariates, {}
        for key, value in given.items():
            by_position = (
                isinstance(key, Integral)
                and key not in variables
                and -len(names) <= int(key) < len(names)
            )
            name = names[key] if by_position else key
            if name in variables:
                levels = _levels(sample, name)
                if levels is not None and value not in levels:
                    raise ValueError(
                        f"atexog sets {name!r} to {value!r}, not one of {listed(levels)}."
                    )
                covariates = _with(sample, covariates, name, value if levels else float(value))
            elif name in names:
                columns[names.index(name)] = float(value)
            else:
                known = dict.fromkeys([*variables, *names])
                raise ValueError(f"atexog has {key!r}, which is none of {listed(known, 12)}.")
        return cls(sample, at, covariates, columns)

    @property
    def weights(self) -> Array:
        """The weights of the rows that `reduce` leaves."""
        return self.sample.weights.scaled if self.at == "overall" else np.ones(1)

    def reduce(self, values: Array) -> Array:
        """Keep all rows of (n, m) values, or just their mean or median."""
        weights = self.sample.weights.scaled
        if self.at == "median":
            return np.array([[_median(column, weights) for column in values.T]])
        return values if self.at == "overall" else np.average(values, axis=0, weights=weights)[None]

    def design(self, name: Any = None, values: Any = None, free: Any = ()) -> Array:
        """Return the rows' design, with one covariate changed. `free` columns are not fixed."""
        own = self.covariates if name is None else _with(self.sample, self.covariates, name, values)
        design = self.sample.design.matrix(own)
        for j in self.columns.keys() - set(free):
            design[:, j] = self.columns[j]
        return design

    def levels(self, name: Any, steps: list[Any]) -> Iterator[Array]:
        """Yield the design at each step of a covariate. Its own columns move, even if fixed."""
        every, free = range(len(self.sample.design.names)), set[int]()
        for x in steps[1:] if self.columns else ():
            moved = self.design(name, x, every) != self.design(name, steps[0], every)
            free.update(np.flatnonzero(moved.any(axis=0)).tolist())
        return (self.reduce(self.design(name, x, free)) for x in steps)

    def slope(self, name: Any) -> Array:
        """Differentiate the design by a numeric covariate, staying inside its range."""
        seen, x = self.sample.covariates[name], self.covariates[name].to_numpy()
        scale, every = seen.std(ddof=0), range(len(self.sample.design.names))
        step = 1e-5 * (np.clip(x, 1e-5 * scale, scale) if seen.min() > 0 else scale)
        up, down = (
            np.minimum(x + step, np.fmax(x, seen.max())),
            np.maximum(x - step, np.fmin(x, seen.min())),
        )
        change = self.design(name, up, every) - self.design(name, down, every)
        return self.reduce(np.nan_to_num(change / (up - down)[:, None]))  # a filled gap stays put


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(values[order[middle]].mean())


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
        return levels or None
    values = np.unique(sample.covariates[name].dropna())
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
    sample: Sample, fit: Fit, at: str, method: str, atexog: Any, dummy: bool, conditional: bool
) -> Iterator[tuple[str, Array, Array]]:
    """Yield each covariate's label, effect (R,) and its errors."""
    sample.design.require_row_by_row()
    place, coefs, log = _Place.of(sample, at, atexog), fit.coefs, method.startswith("ey")
    errors = AverageErrors(sample, fit, conditional or at != "overall")
    average = _average_log_prior if log else Average.of_priors
    for name, levels in sample.design.variables.items():
        if (steps := steps_of(sample, name, dummy)) is not None:
            found = (average(coefs, design, place.weights) for design in place.levels(name, steps))
            base = next(found)
            for step, level in zip(steps[1:], found, strict=True):
                change = level - base
                extra = 0 if log else _unsure(base, errors) + _unsure(level, errors)
                spread = np.sqrt(errors(change) ** 2 + extra)
                yield f"{name}[{step} vs {steps[0]}]", change.mean, spread
        elif levels is not None or _is_cut(sample, name):
            warn(
                f"{name!r} has no marginal effect here: the formula cuts it into levels, so the "
                "probabilities jump. Make those levels a column of the data to get their effects."
            )
        elif sample.covariates[name].nunique() > 1:
            slope = place.slope(name)
            if method.endswith("ex"):
                slope *= place.reduce(np.nan_to_num(place.covariates[[name]].to_numpy()))
            change = _average_slope(coefs, place.reduce(place.design()), slope, place.weights, log)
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
    varying = [x for x in varying if sample.design.variables[x] != []]
    if not varying:
        raise ValueError("The model has no covariate to plot against.")
    name = varying[0] if name is None else name
    if name not in varying:
        raise ValueError(f"covariate must be one of {listed(varying, 12)}, not {name!r}.")
    steps = steps_of(sample, name, dummy=True)
    column = sample.covariates[name]
    grid = steps or np.linspace(column.min(), column.max(), 61).tolist()
    errors, found = AverageErrors(sample, fit), []
    for design in _Place.of(sample, "overall", None).levels(name, grid):
        level = Average.of_priors(fit.coefs, design, sample.weights.scaled)
        found.append((level.mean, errors(level)))
    means, spread = np.swapaxes(found, 0, 1)
    return name, grid, steps is None, means, spread
