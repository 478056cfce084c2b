"""Covariates that act on an indicator."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from ..common._arrays import Array, distinct
from ..common._checks import listed
from . import _formula
from ._covariates import check_rank
from ._design import Design
from ._frames import Rows
from ._missing_codes import MissingValues
from ._side import Side
from ._weights import Weights

CLASS = "latent_class"


@dataclass(frozen=True)
class DirectEffect:
    """One formula, and the indicators that have it. The design's first column is a constant.

    `sharing` has, for each other column, "shared" by the classes, one for "each" class, or "both":
    class 1's effect and the others' contrasts with it. With `whole`, the columns move all of an
    indicator's parameters, an ordinal one's intercepts and its associations too.
    """

    indicators: list[Any]
    formula: str
    design: Design
    sharing: list[str]
    covariates: pd.DataFrame
    exog: Array
    mixing: Array  # exog is its whitened form times this triangle
    whole: bool = False

    @classmethod
    def of(cls, weights: Array, exog: Array, **others: Any) -> DirectEffect:
        mixing = np.linalg.qr(exog * np.sqrt(weights / weights.sum())[:, None], mode="r")
        mixing = mixing * np.sign(np.diag(mixing))[:, None]
        mixing[0, 0] = 1
        return cls(exog=exog, mixing=mixing, **others)

    def whitened(self, exog: Array) -> Array:
        """Return the columns (Q, n) after the constant."""
        if not len(exog):
            return exog.T[1:]
        # Equal rows must stay equal to the last bit, which a product does not promise.
        first, same = distinct(exog.T)
        return linalg.solve_triangular(self.mixing, exog[first].T, trans="T")[1:, same]

    def where(self, rows: Array) -> DirectEffect:
        covariates = self.covariates.iloc[rows].reset_index(drop=True)
        return replace(self, covariates=covariates, exog=self.exog[rows])

    def without_rows(self) -> DirectEffect:
        design = self.design.without_rows(len(self.exog)) if len(self.exog) else self.design
        return replace(self, design=design, covariates=pd.DataFrame(), exog=self.exog[:0].copy())


def _split_terms(text: str, what: str) -> dict[tuple[str, ...], str]:
    """Return the sharing of each term, with the class taken out of its factors."""
    parsed = _formula.described(text, what)
    if parsed.lhs_termlist:
        raise ValueError(f"{what} has a left side. Give only the right one, such as 'sex + age'.")
    found: dict[frozenset[str], tuple[tuple[str, ...], str]] = {}
    for term in parsed.rhs_termlist:
        codes = tuple(x.code for x in term.factors if x.code not in (CLASS, f"C({CLASS})"))
        if bad := [code for code in codes if re.search(rf"\b{CLASS}\b", code)]:
            raise ValueError(
                f"{what} has {listed(bad)}, but {CLASS} may only stand alone in an interaction, as "
                f"in '{CLASS}:sex'. To give some classes no effect, use fit_constrained."
            )
        sharing = "shared" if len(codes) == len(term.factors) else "each"
        found[frozenset(codes)] = codes, "both" if frozenset(codes) in found else sharing
    if not (terms := {codes: sharing for codes, sharing in found.values() if codes}):
        raise ValueError(
            f"{what} names no covariate. Write 'sex' or '{CLASS}:sex', or leave it out."
        )
    return terms


@dataclass(frozen=True)
class DirectFormula:
    """A formula of direct effects, before any row is dropped."""

    indicators: list[Any]
    text: str
    sharing: list[str]  # of each term after the constant
    parsed: _formula.RightSide

    @classmethod
    def read(
        cls, given: Mapping[Any, Any], frame: pd.DataFrame, environment: Mapping[str, Any]
    ) -> list[DirectFormula]:
        """Parse the user's formulas by indicator. Equal ones are read once."""
        found: dict[str, DirectFormula] = {}
        for name, text in given.items():
            what = f"direct_effects[{name!r}]"
            if isinstance(text, list | tuple) and all(isinstance(x, str) for x in text):
                text = " + ".join(text)
            if not isinstance(text, str):
                raise TypeError(f"{what} must be a formula such as 'sex + age', not {text!r}.")
            if text not in found:
                terms = _split_terms(text, what)
                parsed = _formula.parse(" + ".join(map(":".join, terms)), frame, environment)
                found[text] = cls([], text, list(terms.values()), parsed)
            found[text].indicators.append(name)
        return list(found.values())

    def side(self, rows: Rows, missing_values: MissingValues) -> Side:
        return Side.of_formula(self.parsed, rows, missing_values)

    def _share_less(
        self, sharing: list[str], exog: Array, side: Side, kept: Array, weights: Weights
    ) -> None:
        """Mark the shared columns that a class-specific interaction implies, as patsy would."""
        pairs = zip(self.parsed.description.rhs_termlist, ["", *self.sharing], strict=True)
        alone = patsy.ModelDesc([], [term for term, own in pairs if own != "shared"])
        side = replace(side, parsed=replace(self.parsed, description=alone))
        design = side.design(np.flatnonzero(kept), side.where(kept), weights)[2]
        basis = np.linalg.qr(design)[0]
        outside = np.linalg.norm(exog - basis @ (basis.T @ exog), axis=0)
        inside = outside <= 1e-9 * np.linalg.norm(exog, axis=0)
        if inside.sum() != design.shape[1]:
            raise ValueError(
                f"The direct effects {self.text!r} mix shared and class-specific interactions that "
                f"overlap. List the lower-order terms of those with {CLASS} too."
            )
        for column in np.flatnonzero(inside):
            sharing[column] = "both" if sharing[column] == "shared" else sharing[column]

    def on_rows(self, side: Side, kept: Array, weights: Weights) -> DirectEffect:
        """Build the design of the rows that are `kept`."""
        frame, design, exog = side.design(np.flatnonzero(kept), side.where(kept), weights)
        try:
            check_rank(exog, design.names)
        except ValueError as error:
            raise ValueError(
                f"In the direct effects on {listed(self.indicators)}: {error}"
            ) from None
        sharing = [""] * len(design.names)
        for term, own in zip(self.parsed.description.rhs_termlist[1:], self.sharing, strict=True):
            for column in design.terms[term.name()]:
                sharing[column] = own
        if "shared" in sharing and len(set(sharing[1:])) > 1:
            self._share_less(sharing, exog, side, kept, weights)
        return DirectEffect.of(
            weights.scaled,
            exog,
            indicators=self.indicators,
            formula=self.text,
            design=design,
            sharing=sharing[1:],
            covariates=frame,
        )
