"""The covariate values at which effects are taken, and the steps between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ..data._covariates import level_column
from ..data._sample import Sample

_MOST_STEPS = 20  # of a numeric covariate that the formula cuts, for each value to get its effect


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
class Place:
    """Where effects are taken: the rows' covariates, and any design columns that are fixed."""

    sample: Sample
    at: str
    covariates: pd.DataFrame
    columns: dict[int, float]

    @classmethod
    def of(cls, sample: Sample, at: str, atexog: Any) -> Place:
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


def is_cut(sample: Sample, name: Any) -> bool:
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
        is_cut(sample, name) and len(values) <= _MOST_STEPS
    ):
        return [int(x) if x.is_integer() else x for x in values.tolist()]
    return None
