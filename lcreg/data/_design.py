"""The map from covariates to the design matrix, held as plain values so that it can be saved."""

from __future__ import annotations

import importlib
from collections import OrderedDict
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..common._arrays import Array
from ._covariates import MAX_TEXT_LEVELS, as_numbers, check_finite, check_width, level_column
from ._formula import RightSide
from ._frames import column_of
from ._labels import code, key_of
from ._missing_codes import MissingValues
from ._terms import Factor, Inputs, restored

_KEEP_ALL = patsy.NAAction(NA_types=[])


@dataclass(frozen=True)
class Reference:
    """A module or function of a loaded formula, imported only when it is needed."""

    module: str
    name: str = ""

    def resolve(self, alias: str) -> Any:
        try:
            found = importlib.import_module(self.module)
            for part in filter(None, self.name.split(".")):
                found = getattr(found, part)
        except (ImportError, AttributeError, ValueError):
            raise ValueError(
                f"The formula uses {alias!r}, which a saved fit can only refer to, and which "
                "cannot be imported here, or which was removed with the rows. Define it as before, "
                "at the top level of the same module, or refit with its result as a column."
            ) from None
        return found


def _not_evaluated(error: Exception) -> ValueError:
    if isinstance(error, MemoryError):
        return ValueError("The design does not fit in memory. Use fewer rows or covariates.")
    return ValueError(f"The formula cannot be evaluated on these rows: {error}")


@dataclass(frozen=True)
class Design:
    """The design's columns and how to make them. Without `factors` they are the variables."""

    names: list[str]
    terms: dict[str, list[int]]
    variables: dict[Any, list[Any] | None]  # each column's levels; None if numeric, [] if any
    factors: list[dict[str, Any]] | None = None
    codings: list[dict[str, Any]] = field(default_factory=list)
    namespace: dict[str, Any] = field(default_factory=dict)
    row_by_row: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        own = (getattr(self, x.name) for x in fields(self))
        return type(self), tuple(own)  # without patsy's objects, which refuse to be pickled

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
    def learn(cls, side: RightSide, inputs: Inputs, variables: dict[Any, Any]) -> Design:
        """Let patsy learn levels, centres and knots from complete rows, and keep what it learnt."""
        environment = patsy.EvalEnvironment([side.namespace])
        try:
            with np.errstate(all="ignore"):
                terms = [side.description.rhs_termlist]
                info = patsy.design_matrix_builders(
                    terms, lambda: iter([inputs]), environment, _KEEP_ALL
                )[0]
        except Exception as error:  # a formula is the user's code, and can raise anything
            raise ValueError(f"The formula cannot be evaluated on the data: {error}") from error
        factors = [
            {
                "code": factor.code,
                "label": factor.label,
                "columns": factor.columns,
                "types": factor.types,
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
        check_width(len(info.column_names))
        columns = {name: list(range(s.start, s.stop)) for name, s in info.term_name_slices.items()}
        return cls(info.column_names, columns, variables, factors, codings, side.namespace)

    @cached_property
    def names_outside(self) -> dict[str, Any]:
        """The functions and constants that the formula uses."""
        return {
            alias: value.resolve(alias) if isinstance(value, Reference) else value
            for alias, value in self.namespace.items()
        }

    @cached_property
    def _info(self) -> patsy.DesignInfo:
        namespace, factors, infos = self.names_outside, {}, {}
        for saved in self.factors or []:
            # Format 1 lacks the last two: its expressions read the coded columns.
            parts = saved["code"], saved["label"], saved.get("columns", []), saved.get("types")
            factor = factors[saved["code"]] = Factor(*parts)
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

    def matrix(self, covariates: pd.DataFrame, known: Mapping[str, Any] | None = None) -> Array:
        """Return the finite design (n, P) of coded covariates, whose terms have no gaps."""
        if self.factors is None:
            exog = covariates.to_numpy(dtype=float, copy=True)
        elif not self.factors or not len(covariates):
            exog = np.ones((len(covariates), len(self.names)))
        else:
            info, inputs = self._info, Inputs(covariates.reset_index(drop=True), known or {})
            try:
                with np.errstate(all="ignore"):
                    exog = np.asarray(patsy.build_design_matrices([info], inputs, _KEEP_ALL)[0])
            except Exception as error:
                raise _not_evaluated(error) from error
        check_finite(exog, self.names)
        return exog

    def checked_on(self, covariates: pd.DataFrame, exog: Array) -> Design:
        """Note whether a row's design depends on the other rows, as with ``x - x.mean()``."""
        if all(factor["code"].isidentifier() for factor in self.factors or []):
            return self
        rows = {0, len(exog) // 2, len(exog) - 1}
        for name in (name for name, levels in self.variables.items() if levels is None):
            values = covariates[name].fillna(covariates[name].mean()).to_numpy()
            rows |= {values.argmin(), values.argmax()}
        rows |= {gaps.argmax() for _, gaps in covariates.isna().items()}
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

    def without_rows(self, n_rows: int) -> Design:
        """Forget the formula's constants and labels that may hold a value for each respondent."""
        many = max(n_rows / 2, 20)

        def may_hold_rows(value: Any) -> bool:
            if isinstance(value, Mapping | list | tuple | set):
                parts = value.values() if isinstance(value, Mapping) else value
                return len(value) >= many or any(map(may_hold_rows, parts))
            shape = getattr(value, "shape", ())
            return isinstance(shape, tuple) and max(shape, default=0) >= many

        namespace = {
            alias: Reference("") if may_hold_rows(value) else value
            for alias, value in self.namespace.items()
        }
        factors = deepcopy(self.factors)
        for name, kind in (x for own in factors or [] for x in (own.get("types") or {}).items()):
            if self.variables[name] == [] or len(kind.get("levels") or []) > MAX_TEXT_LEVELS:
                kind["levels"] = None
        return replace(self, factors=factors, namespace=namespace if self.row_by_row else {})

    def as_given(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """Return coded covariates in the types that the formula's expressions need."""
        covariates = covariates.copy(deep=False)
        types = {k: x for own in self.factors or [] for k, x in (own.get("types") or {}).items()}
        for name, kind in types.items():
            covariates[name] = restored(covariates[name], kind)
        return covariates

    def _gaps(self, covariates: pd.DataFrame) -> Array:
        """Mark the rows in which a term is missing."""
        if self.factors is None or any("types" not in saved for saved in self.factors):
            return covariates.isna().any(axis=1).to_numpy()
        gaps = np.zeros(len(covariates), dtype=bool)
        for factor in self._info.factor_infos:
            if factor.types is None:
                gaps |= covariates[factor.columns].isna().any(axis=1).to_numpy()
                continue
            try:
                gaps |= factor.survey(covariates, self.names_outside)[1]
            except Exception as error:
                raise _not_evaluated(error) from error
        return gaps

    def read(
        self, frame: pd.DataFrame, missing_values: MissingValues
    ) -> tuple[pd.DataFrame, Array]:
        """Code new rows' covariates. Return those whose terms have no gap, and their mask."""
        self.require_row_by_row()
        values, coded = {}, {}
        for name, levels in self.variables.items():
            what = f"Covariate {name!r}"
            column = missing_values.blank(column_of(frame, name, "Covariate"), name, what)
            if levels is None:
                values[name] = as_numbers(column, what)
            else:
                # A new label is an error only in a row that no term drops.
                coded[name], known = code(column, what), set(map(key_of, levels))
                every = levels + [x for x in coded[name].labels if key_of(x) not in known]
                values[name] = level_column(coded[name].against(every, what), every)
        covariates = pd.DataFrame(values, index=range(len(frame)))
        complete = ~self._gaps(covariates)
        covariates = covariates[complete].copy()
        for name, own in coded.items():
            if levels := self.variables[name]:
                codes = own.where(complete).against(levels, f"Covariate {name!r}")
                covariates[name] = level_column(codes, levels)
        return covariates, complete
