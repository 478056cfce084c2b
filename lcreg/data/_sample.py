"""The coded sample: the rows that a model uses, and an account of the others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, one_of, warn
from ..engine._layout import Array, Items
from ..engine._table import Table
from . import _formula
from ._covariates import as_numbers, check_levels, check_rank, level_column, present, read_covariate
from ._design import Design
from ._frames import Rows, as_frame, column_of, repeated
from ._indicators import check_indicator, check_stray_rows, read_indicator
from ._labels import Coded, code, code_type
from ._weights import Clusters, Weights, read_clusters, read_weights

DEFAULT_NAME = "latent class"


@dataclass(frozen=True)
class Sample:
    """Coded answers (J, n), design (n, P) and weights, with all their labels."""

    name: str
    formula: str | None
    missing: str
    categories: dict[Any, list[Any]]
    design: Design
    dropped: dict[str, float]
    nobs: float
    has_constant: bool  # the design spans a constant
    weights: Weights
    rows: Rows
    sampled: Rows | None  # these rows and those with a sampling weight of zero, if any
    codes: Array
    covariates: pd.DataFrame
    exog: Array

    @cached_property
    def items(self) -> Items:
        """The layout of the categories."""
        return Items([len(labels) for labels in self.categories.values()])

    @cached_property
    def by_row(self) -> Table:
        """The engine's table, with a row for each row used."""
        self.require_data()
        return Table.build(self.items, self.codes, self.exog, self.weights.scaled)

    @cached_property
    def table(self) -> Table:
        """The engine's table, with equal rows collapsed."""
        return self.by_row.collapsed()

    @property
    def has_data(self) -> bool:
        """False after `remove_data`."""
        return bool(len(self.exog))

    @property
    def has_covariates(self) -> bool:
        """Whether the design is more than a constant."""
        return len(self.design.names) > 1 or not self.has_constant

    def require_data(self) -> None:
        """Refuse work that needs the rows once they are gone."""
        if not self.has_data:
            raise ValueError(
                "This needs the respondents' rows, which remove_data has removed. Use a fit "
                "that was saved with its data, or refit."
            )

    def without_rows(self) -> Sample:
        """Return the sample with nothing left of any single row."""
        return replace(
            self,
            weights=replace(self.weights, raw=np.zeros(0)),
            rows=Rows(pd.RangeIndex(0), np.zeros(0, dtype=int), 0, None),
            sampled=None,
            codes=self.codes[:, :0].copy(),
            covariates=pd.DataFrame(),
            exog=np.zeros((0, self.exog.shape[1])),
        )

    def without_covariates(self) -> Sample:
        """Return the same rows with an intercept alone."""
        return replace(
            self,
            formula=None,
            design=Design.intercept_only(),
            covariates=self.covariates[[]],
            has_constant=True,
            exog=np.ones((len(self.exog), 1)),
        )

    def clusters(self, cov_kwds: Any) -> Clusters:
        """Read the clusters. One with only zero sampling weights stays in the design."""
        if self.sampled is not None:
            with suppress(ValueError):  # they may be given for the rows used alone
                found = read_clusters(self.sampled, cov_kwds)
                used = np.isin(self.sampled.positions, self.rows.positions)
                return replace(found, cluster=found.cluster[used])
        return read_clusters(self.rows, cov_kwds)

    def read_answers(self, frame: pd.DataFrame) -> Array:
        """Code new rows' answers, (J, n)."""
        coded = []
        for name, labels in self.categories.items():
            what = f"Indicator {name!r}"
            coded.append(code(column_of(frame, name, "Indicator"), what).against(labels, what))
        return np.array(coded, dtype=self.codes.dtype)


def _usable_rows(
    answers: dict[Any, Coded], covariates: dict[Any, Any], weights: Weights, missing: str
) -> tuple[Array, dict[str, float]]:
    """Apply the `missing` policy. Return the rows kept, and those dropped by cause."""
    kept = weights.raw > 0
    gaps = [name for name, x in {**answers, **covariates}.items() if not present(x)[kept].all()]
    if gaps and missing == "raise":
        raise ValueError(
            f"There are missing values in {listed(gaps)}, and missing='raise'. Use missing='fiml' "
            "to keep partly answered rows, or missing='drop'."
        )
    answered = np.zeros(len(kept), dtype=np.int32)
    for coded in answers.values():
        answered += present(coded)
    causes = {"no answer": answered == 0, "missing covariate": np.zeros(len(kept), dtype=bool)}
    for values in covariates.values():
        causes["missing covariate"] |= ~present(values)
    if missing == "drop":
        causes["missing answer"] = answered < len(answers)
    dropped = {"zero weight": float((~kept).sum())}
    for cause, hit in causes.items():
        dropped[cause] = float((weights.raw if weights.kind == "freq" else kept)[hit & kept].sum())
        kept &= ~hit
    dropped = {cause: count for cause, count in dropped.items() if count}
    if not kept.any():
        account = ", ".join(f"{count:g} with {cause}" for cause, count in dropped.items())
        remedy = "Use missing='fiml' to keep partly answered rows. " * (missing == "drop")
        columns = f"Missing values are in {listed(gaps)}." if gaps else "Check the weights."
        raise ValueError(f"No usable rows are left ({account}). {remedy}{columns}")
    return kept, dropped


def _assemble(
    rows: Rows,
    indicators: list[Any],
    covariates: dict[Any, Any],
    side: _formula.RightSide | None,
    missing: str,
    weights: Weights,
) -> Sample:
    if not indicators:
        raise ValueError(
            "There are no indicators. Pass indicators=[...], or list them on the left of the "
            "formula: 'A + B + C ~ age'."
        )
    if twice := repeated(indicators):
        raise ValueError(f"Indicator {listed(twice)} is listed twice. List each indicator once.")
    if both := [name for name in indicators if name in covariates]:
        raise ValueError(
            f"{listed(both)} is both an indicator and a covariate. Use it as one or the other."
        )
    if not len(rows.index):
        raise ValueError("No usable rows: the data, or the subset, are empty.")
    answers = {name: read_indicator(name, rows.column(name, "Indicator")) for name in indicators}
    kept, dropped = _usable_rows(
        answers, covariates, weights, one_of("missing", missing, ("fiml", "drop", "raise"))
    )
    chosen: Any = slice(None) if kept.all() else kept
    idle = (weights.raw == 0) & (weights.kind == "sample")
    weights = replace(weights, raw=weights.raw[chosen])
    for name in indicators:
        answers[name] = answers[name].where(chosen)
        check_indicator(name, answers[name])
    if weights.kind != "freq":
        check_stray_rows(answers, rows.index[chosen])
    frame, design, exog = _design(covariates, side, chosen, weights)
    has_constant = check_rank(exog, design.names)
    categories = {name: coded.labels for name, coded in answers.items()}
    dtype = code_type(max(map(len, categories.values())))
    return Sample(
        name=DEFAULT_NAME,
        formula=None,
        missing=missing,
        categories=categories,
        design=design,
        dropped=dropped,
        nobs=float(weights.raw.sum() if weights.kind == "freq" else len(exog)),
        has_constant=has_constant,
        weights=weights,
        rows=rows if kept.all() else rows.where(kept),
        sampled=rows.where(kept | idle) if idle.any() else None,
        codes=np.array([coded.codes for coded in answers.values()], dtype=dtype),
        covariates=frame,
        exog=exog,
    )


def _design(
    covariates: dict[Any, Any], side: _formula.RightSide | None, chosen: Any, weights: Weights
) -> tuple[pd.DataFrame, Design, Array]:
    """Return the clean covariates of the rows used, their design and its matrix."""
    columns: dict[Any, Any] = {}
    variables: dict[Any, Any] = dict.fromkeys(covariates)
    for name, values in covariates.items():
        if isinstance(values, Coded):
            assert side is not None
            values = values.where(chosen)
            check_levels(name, values, side.variables[name])
            columns[name], variables[name] = (
                level_column(values.codes, values.labels),
                values.labels,
            )
        else:
            columns[name] = values[chosen]
    frame = pd.DataFrame(columns, index=range(len(weights.raw)))
    if side is None:
        design = Design.of_columns(list(columns)) if columns else Design.intercept_only()
    else:
        design = Design.learn(side, frame, variables)
        stateful = any(factor["transforms"] for factor in design.factors or [])
        if stateful and weights.kind == "freq" and weights.whole and weights.raw.sum() <= 1e7:
            # Centres and knots must be those of the repeated rows.
            design = Design.learn(
                side, frame.loc[frame.index.repeat(weights.raw.astype(int))], variables
            )
    if twice := repeated(design.names):
        raise ValueError(f"The design has two columns named {listed(twice)}. Rename or drop one.")
    exog = design.matrix(frame)
    return frame, design.checked_on(frame, exog), exog


def from_arrays(
    endog: Any, exog: Any, missing: str, freq_weights: Any, sample_weights: Any
) -> Sample:
    """Build a sample from indicators and a ready-made design."""
    answers = as_frame(endog, "endog", "y")
    covariates = {}
    if exog is not None:
        design = as_frame(exog, "exog", "x")
        if len(design) != len(answers):
            raise ValueError(f"endog has {len(answers)} rows but exog has {len(design)}.")
        if not design.shape[1]:
            raise ValueError("exog has no column. Pass exog=None for a model without covariates.")
        if isinstance(exog, pd.DataFrame | pd.Series):
            if not isinstance(endog, pd.DataFrame | pd.Series):
                answers = answers.set_axis(design.index)
            if not design.index.equals(answers.index):
                raise ValueError(
                    "The indexes of endog and exog differ. Give them the same rows in the same "
                    "order, or pass exog.to_numpy() to match rows by position."
                )
        elif not isinstance(exog, Mapping) and not hasattr(exog, "columns"):
            design = _named_as_in_statsmodels(design)
        if answers.columns.dtype.kind == design.columns.dtype.kind == "i":
            design = _named_as_in_statsmodels(design)  # both number their columns from 0
        covariates = {
            name: as_numbers(column_of(design, name, "Covariate"), f"Covariate {name!r}")
            for name in design.columns
        }
    rows = Rows.of(answers)
    weights = read_weights(rows, freq_weights, sample_weights)
    # A weight column of endog is not an answer.
    weighting = [name for name in (freq_weights, sample_weights) if isinstance(name, str)]
    indicators = [name for name in answers.columns if name not in weighting]
    return _assemble(rows, indicators, covariates, None, missing, weights)


def _named_as_in_statsmodels(design: pd.DataFrame) -> pd.DataFrame:
    ones = (design == 1).all().to_numpy() & (np.cumsum((design == 1).all().to_numpy()) == 1)
    names = ["const" if one else f"x{n}" for one, n in zip(ones, np.cumsum(~ones), strict=True)]
    return design.set_axis(names, axis=1)


def from_formula(
    formula: str,
    data: Any,
    subset: Any,
    indicators: Iterable[Any] | None,
    environment: Mapping[str, Any],
    missing: str,
    freq_weights: Any,
    sample_weights: Any,
) -> Sample:
    """Build a sample from a formula and a frame."""
    frame = as_frame(data, "data")
    left, right = _formula.split(formula)
    name = DEFAULT_NAME
    if indicators is None:
        indicators = left
    elif isinstance(indicators, str | set | frozenset) or not isinstance(indicators, Iterable):
        raise TypeError(f"indicators must be a list of column names, not {indicators!r}.")
    elif len(left) > 1:
        raise ValueError(
            f"The formula lists {listed(left)} on its left, and indicators is given too. Use one "
            "of the two; with indicators, the left side only names the latent variable."
        )
    elif left:
        name = left[0]
    indicators = [x.item() if isinstance(x, np.generic) else x for x in indicators]
    side = _formula.parse(right, frame, environment)
    rows = Rows.of(frame, subset)
    covariates = {}
    for variable, as_levels in side.variables.items():
        if variable in side.outside:
            column = rows.align(side.outside[variable], f"Covariate {variable!r}")
        else:
            column = rows.column(variable, "Covariate")
        covariates[variable] = read_covariate(variable, column, as_levels)
    weights = read_weights(rows, freq_weights, sample_weights)
    sample = _assemble(rows, indicators, covariates, side, missing, weights)
    if left == [name] and name in frame.columns and name not in [*indicators, *covariates]:
        warn(
            f"The left side of the formula only names the latent variable: the column {name!r} is "
            f"not modelled. Write '~ {name}' to use it as a covariate, or list it in indicators."
        )
    return replace(sample, name=name, formula=formula)
