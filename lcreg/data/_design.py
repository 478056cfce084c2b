"""The map from covariates to the design matrix, held as plain values so that it can be saved."""

from __future__ import annotations

import importlib
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..engine._layout import Array
from ._covariates import as_numbers, check_finite, level_column
from ._formula import Factor, RightSide
from ._frames import column_of
from ._labels import code

_KEEP_ALL = patsy.NAAction(NA_types=[])


@dataclass(frozen=True)
class Reference:
    """A module or function of a loaded formula, imported only when it is needed."""

    module: str
    name: str = ""

    def resolve(self, alias: str) -> Any:
        """Import it."""
        try:
            found = importlib.import_module(self.module)
            for part in filter(None, self.name.split(".")):
                found = getattr(found, part)
        except (ImportError, AttributeError, ValueError):
            raise ValueError(
                f"The formula uses {alias!r}, which a saved fit can only refer to, and which "
                "cannot be imported here. Define it as before, at the top level of the same "
                "module, or refit with its result as a column of the data."
            ) from None
        return found


@dataclass(frozen=True)
class Design:
    """The design's columns and how to make them. Without `factors` they are the variables."""

    names: list[str]
    terms: dict[str, list[int]]
    variables: dict[Any, list[Any] | None]  # each input column's levels; None if numeric
    factors: list[dict[str, Any]] | None = None
    codings: list[dict[str, Any]] = field(default_factory=list)
    namespace: dict[str, Any] = field(default_factory=dict)
    row_by_row: bool = True

    @classmethod
    def of_columns(cls, columns: list[Any]) -> Design:
        """Describe a design that the user supplies ready-made."""
        names = [str(column) for column in columns]
        return cls(names, {name: [j] for j, name in enumerate(names)}, dict.fromkeys(columns))

    @classmethod
    def intercept_only(cls) -> Design:
        """Describe the design without covariates."""
        coding = {"factors": [], "subterms": [{"factors": [], "contrasts": {}, "width": 1}]}
        return cls(["Intercept"], {"Intercept": [0]}, {}, [], [coding])

    @classmethod
    def learn(cls, side: RightSide, covariates: pd.DataFrame, variables: dict[Any, Any]) -> Design:
        """Let patsy learn levels, centres and knots from complete rows, and keep what it learnt."""
        environment = patsy.EvalEnvironment([side.namespace])
        try:
            with np.errstate(all="ignore"):
                terms = [side.description.rhs_termlist]
                info = patsy.design_matrix_builders(
                    terms, lambda: iter([covariates]), environment, _KEEP_ALL
                )[0]
        except Exception as error:  # a formula is the user's code, and can raise anything
            raise ValueError(f"The formula cannot be evaluated on the data: {error}") from error
        factors = [
            {
                "code": factor.code,
                "label": factor.label,
                "width": known.num_columns,
                "levels": None if known.categories is None else list(known.categories),
                "transforms": {name: vars(t) for name, t in known.state["transforms"].items()},
            }
            for factor, known in info.factor_infos.items()
        ]
        codings = [
            {
                "factors": [factor.code for factor in term.factors],
                "subterms": [
                    {
                        "factors": [factor.code for factor in sub.factors],
                        "contrasts": {f.code: c.matrix for f, c in sub.contrast_matrices.items()},
                        "width": sub.num_columns,
                    }
                    for sub in subterms
                ],
            }
            for term, subterms in info.term_codings.items()
        ]
        columns = {name: list(range(s.start, s.stop)) for name, s in info.term_name_slices.items()}
        return cls(info.column_names, columns, variables, factors, codings, side.namespace)

    @cached_property
    def _info(self) -> patsy.DesignInfo:
        namespace = {
            alias: value.resolve(alias) if isinstance(value, Reference) else value
            for alias, value in self.namespace.items()
        }
        factors, infos = {}, {}
        for saved in self.factors or []:
            factor = factors[saved["code"]] = Factor(saved["code"], saved["label"])
            state: dict[str, Any] = {}
            factor.memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))
            for name, attributes in saved["transforms"].items():
                vars(state["transforms"][name]).update(attributes)
            kind = "numerical" if saved["levels"] is None else "categorical"
            infos[factor] = patsy.FactorInfo(factor, kind, state, saved["width"], saved["levels"])
        codings = OrderedDict()
        for term in self.codings:
            codings[patsy.Term([factors[c] for c in term["factors"]])] = [
                patsy.SubtermInfo(
                    [factors[c] for c in sub["factors"]],
                    {
                        factors[c]: patsy.ContrastMatrix(matrix, [""] * matrix.shape[1])
                        for c, matrix in sub["contrasts"].items()
                    },
                    sub["width"],
                )
                for sub in term["subterms"]
            ]
        return patsy.DesignInfo(self.names, infos, codings)

    def matrix(self, covariates: pd.DataFrame) -> Array:
        """Return the finite design (n, P) of clean, complete covariates."""
        if self.factors is None:
            exog = covariates.to_numpy(dtype=float, copy=True)
        elif not self.factors or not len(covariates):
            exog = np.ones((len(covariates), len(self.names)))
        else:
            info = self._info
            try:
                with np.errstate(all="ignore"):
                    exog = np.asarray(patsy.build_design_matrices([info], covariates, _KEEP_ALL)[0])
            except Exception as error:
                raise ValueError(
                    f"The formula cannot be evaluated on these rows: {error}"
                ) from error
        check_finite(exog, self.names)
        return exog

    def checked_on(self, covariates: pd.DataFrame, exog: Array) -> Design:
        """Note whether a row's design depends on the other rows, as with ``x - x.mean()``."""
        if all(factor["code"].isidentifier() for factor in self.factors or []):
            return self
        rows = {0, len(exog) // 2, len(exog) - 1}
        for name in (name for name, levels in self.variables.items() if levels is None):
            rows |= {covariates[name].argmin(), covariates[name].argmax()}
        try:
            same = all(
                np.allclose(
                    self.matrix(covariates.iloc[[i]]),
                    exog[[i]],
                    rtol=1e-9,
                    atol=1e-12 * np.abs(exog[[0, -1]]).max(axis=0),
                )
                for i in rows
            )
        except ValueError:
            same = False
        return replace(self, row_by_row=same)

    def require_row_by_row(self) -> None:
        """Refuse to apply the formula to other rows if it would mean something else there."""
        if not self.row_by_row:
            raise ValueError(
                "A term of the formula depends on the whole sample, as x - x.mean() or pd.qcut "
                "do, so it cannot be applied to other rows. Use center(x) or standardize(x), or "
                "make the term a column of the data, and refit."
            )

    def read(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """Clean new rows' covariates. Return the complete rows, and a mask of them."""
        self.require_row_by_row()
        values, complete = {}, np.ones(len(frame), dtype=bool)
        for name, levels in self.variables.items():
            column, what = column_of(frame, name, "Covariate"), f"Covariate {name!r}"
            if levels is None:
                values[name] = as_numbers(column, what)
                complete &= ~np.isnan(values[name])
            else:
                codes = code(column, what).against(levels, what)
                values[name] = level_column(codes, levels)
                complete &= codes >= 0
        return pd.DataFrame(values, index=range(len(frame)))[complete], complete
