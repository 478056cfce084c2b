"""The covariates of all rows, with their gaps; and then the design of the rows that are kept."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed, warn
from ._covariates import (
    MAX_TEXT_LEVELS,
    check_levels,
    check_width,
    level_column,
    present,
    read_covariate,
    stray_text,
)
from ._design import Design
from ._formula import RightSide
from ._frames import Rows, repeated
from ._labels import Coded, code, tidy
from ._missing_codes import MissingValues
from ._terms import Factor, Inputs, as_levels, type_of, unboxed
from ._weights import Weights

_MINDS_GAPS = re.compile(r"fill|nan|isna|notna|null|isfinite|combine_first|interpolate|missing")
_MOST_REPEATED = 1e7


def _frame(covariates: dict[Any, Array | Coded], n_rows: int) -> pd.DataFrame:
    columns = {
        name: level_column(x.codes, x.labels) if isinstance(x, Coded) else x
        for name, x in covariates.items()
    }
    return pd.DataFrame(columns, index=range(n_rows))


def _warn_of_padding(column: pd.Series, what: str) -> None:
    """Point out that an expression sees tidied labels, where these differ from the user's."""
    labels = [] if column.dtype.kind in "biufMm" else column.dropna().unique()
    if padded := [x for x in labels if isinstance(x, str) and tidy(x) not in (x, None)]:
        warn(
            f"{what} has labels such as {listed(padded, 3)}, which the formula's expressions see "
            f"as {listed(map(tidy, padded), 3)}. Write them so there; .str.strip() on the column "
            "ends this warning."
        )


def _evaluate(
    factor: Factor, types: dict[Any, Any], frame: pd.DataFrame, namespace: dict[str, Any]
) -> tuple[Any, Array]:
    """Evaluate an expression on the user's own types, and settle the factor's `types`.

    Integers become floats where they fail, as under a negative power, or overflow. Failing that,
    the columns are left coded.
    """
    own = {name: types[name] for name in factor.columns}
    wide = {k: {"dtype": "float64"} if x["dtype"].lower() == "int64" else x for k, x in own.items()}
    found: list[Any] = []
    errors = []
    for option in (own, *[wide] * (wide != own), None):
        if found and (option is None or as_levels(found[0][1])):
            break
        factor.types = option
        try:
            found.append((option, *factor.survey(frame, namespace)))
        except Exception as error:  # a formula is the user's code, and can raise anything
            errors.append(error)
    if not found:
        raise errors[0]
    floats = np.asarray(unboxed(found[-1][1]))
    overflows = floats.dtype.kind == "f" and bool((np.abs(floats) >= 2**63).any())
    factor.types, value, gaps = found[-1 if overflows else 0]
    return value, gaps


@dataclass(frozen=True)
class Side:
    """Each covariate's values, and each factor's gaps and, if already known, its values."""

    covariates: dict[Any, Array | Coded]
    gaps: dict[Any, Array]
    parsed: RightSide | None = None
    known: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_columns(cls, covariates: dict[Any, Any]) -> Side:
        """Take a design that the user supplies ready-made."""
        return cls(covariates, {name: ~present(x) for name, x in covariates.items()})

    @classmethod
    def of_formula(cls, parsed: RightSide, rows: Rows, missing_values: MissingValues) -> Side:
        """Read a formula's variables, and evaluate its expressions."""
        covariates, types, plain = {}, {}, _plain_variables(parsed)
        for name, wrapped in parsed.variables.items():
            what = f"Covariate {name!r}"
            if name in parsed.outside:
                column = rows.align(parsed.outside[name], what)
            else:
                column = rows.column(name, "Covariate")
            column = missing_values.blank(column, name, what)
            covariates[name] = read_covariate(
                name, column, wrapped, in_expressions=name not in plain
            )
            types[name] = type_of(column, not isinstance(covariates[name], Coded))
            if any(name in factor.columns for factor in parsed.expressions):
                _warn_of_padding(column, what)
        side = cls(covariates, {name: ~present(covariates[name]) for name in plain}, parsed)
        frame = _frame(covariates, len(rows.index)) if parsed.expressions else None
        for factor in parsed.expressions:
            try:
                value, side.gaps[factor.label] = _evaluate(factor, types, frame, parsed.namespace)
            except Exception as error:
                raise side._not_evaluated(factor, error) from error
            if value is not None:
                side.known[factor.code] = value
        return side

    def _stray_text(self, factor: Factor) -> str:
        texts = {x: own for x in factor.columns if isinstance(own := self.covariates[x], Coded)}
        return " ".join(stray_text(own, f"Covariate {x!r}") for x, own in texts.items()).strip()

    def _not_evaluated(self, factor: Factor, error: Exception) -> ValueError:
        cause = self._stray_text(factor) or error
        return ValueError(f"The term {factor.label!r} cannot be evaluated. {cause}")

    def where(self, rows: Any) -> dict[Any, Array | Coded]:
        return {
            name: x.where(rows) if isinstance(x, Coded) else x[rows]
            for name, x in self.covariates.items()
        }

    def _check_factors(self, covariates: dict[Any, Any], inputs: Inputs) -> None:
        """Check each factor's levels, and the width that they make, before any dummy is made."""
        assert self.parsed is not None
        widths = {}
        for factor in self.parsed.factors:
            if factor not in self.parsed.expressions:
                name = factor.columns[0]
                values, wrapped = covariates[name], factor.code.startswith("C(")
                if wrapped and not isinstance(values, Coded):
                    values = code(pd.Series(values), "")
                if isinstance(values, Coded):
                    whole = self.covariates[name]
                    check_levels(
                        name, values, wrapped, whole=whole if isinstance(whole, Coded) else None
                    )
                    widths[factor] = len(values.labels) - 1
            elif (value := inputs.known.get(factor.code)) is not None and as_levels(value):
                values = code(pd.Series(unboxed(value)), f"The term {factor.label!r}")
                check_levels(factor.label, values, True)
                widths[factor] = len(values.labels) - 1
        for term in self.parsed.description.rhs_termlist:
            check_width(math.prod(widths.get(x, 1) for x in term.factors), f" for {term.name()!r}")

    def _warn_of_filled_gaps(self, frame: pd.DataFrame) -> None:
        assert self.parsed is not None
        for factor in self.parsed.expressions:
            gaps = frame[factor.columns].isna()
            if gaps.any(axis=None) and not _MINDS_GAPS.search(factor.code):
                warn(
                    f"The term {factor.label!r} gives a value to {gaps.any(axis=1).sum()} rows "
                    f"where {listed(gaps.columns[gaps.any()])} is missing; a comparison with NaN, "
                    "for one, is False. They are kept, as in patsy. Drop them first if that is not "
                    "meant, or say what they should be with .fillna()."
                )

    def design(
        self, rows: Array, covariates: dict[Any, Any], weights: Weights
    ) -> tuple[pd.DataFrame, Design, Array]:
        """Return the coded covariates of the `rows` used, their design and its matrix."""
        frame = _frame(covariates, len(rows))
        if self.parsed is None:
            design = Design.of_columns(list(frame)) if covariates else Design.intercept_only()
            inputs = Inputs(frame)
        else:
            inputs = Inputs.to_learn(frame, self.known, rows)
            self._check_factors(covariates, inputs)
            self._warn_of_filled_gaps(frame)
            design = self._learn(inputs, covariates, weights)
        if twice := repeated(design.names):
            raise ValueError(
                f"The design has two columns named {listed(twice)}. Rename or drop one."
            )
        exog = design.matrix(frame, inputs.known)
        return frame, design.checked_on(frame, exog), exog

    def _learn(self, inputs: Inputs, covariates: dict[Any, Any], weights: Weights) -> Design:
        assert self.parsed is not None
        plain, n = _plain_variables(self.parsed), len(weights.raw)
        variables: dict[Any, Any] = dict.fromkeys(covariates)
        for name, values in covariates.items():
            if isinstance(values, Coded):
                # Free text or dates that an expression digests may take any value in new rows.
                free = name not in plain and len(values.labels) > min(
                    MAX_TEXT_LEVELS, max(n / 2, 12)
                )
                dated = name not in plain and any(
                    isinstance(x, pd.Timestamp) for x in values.labels[:1]
                )
                variables[name] = [] if free or dated else values.labels
        stateful = any(x.transforms(self.parsed.namespace) for x in self.parsed.expressions)
        if stateful and weights.kind == "freq" and weights.whole:
            # Centres and knots must be those of the repeated rows, or of as many as memory allows.
            repeats = np.ceil(weights.raw * min(1, _MOST_REPEATED / weights.raw.sum()))
            rows = np.repeat(np.arange(n), repeats.astype(int))
            inputs = Inputs.to_learn(inputs.covariates.iloc[rows], inputs.known, rows)
        try:
            return Design.learn(self.parsed, inputs, variables)
        except ValueError as error:
            for factor in (x for x in self.parsed.expressions if x.code not in self.known):
                if self._stray_text(factor):
                    raise self._not_evaluated(factor, error) from error
            raise


def _plain_variables(parsed: RightSide) -> list[Any]:
    """Return the columns that are a factor as they stand."""
    return list(dict.fromkeys(x.columns[0] for x in parsed.factors if x not in parsed.expressions))
