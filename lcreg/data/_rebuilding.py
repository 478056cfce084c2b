"""A sample with other covariates, or with fewer rows, made without the user's frame."""

from __future__ import annotations

import keyword
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..common._arrays import Array
from ..common._checks import listed
from . import _formula
from ._covariates import check_rank
from ._design import Design
from ._direct import DirectEffect, DirectFormula
from ._frames import Rows
from ._labels import Coded
from ._sample import Sample
from ._side import Side


def quoted(name: Any) -> str:
    """Write a column's name as a formula needs it."""
    text = str(name)
    return text if text.isidentifier() and not keyword.iskeyword(text) else f"Q({text!r})"


def terms_of(design: Design) -> dict[str, set[Any]]:
    """Write each term but the constant as in a formula, with the columns that it uses."""
    if design.factors is None:
        return {quoted(name): {name} for name in design.variables}
    columns = {x["code"]: x.get("columns") or [x["label"]] for x in design.factors}
    terms = (own["factors"] for own in design.codings)
    return {":".join(own): {name for code in own for name in columns[code]} for own in terms if own}


def membership_terms(sample: Sample) -> dict[str, set[Any]]:
    """Do that for the membership, with "0" if it has no constant."""
    terms = terms_of(sample.design)
    if not sample.has_constant:
        return {"0": set(), **terms}
    if sample.design.factors is None:  # one of its columns gives way to the formula's intercept
        logit = sample.by_row.membership.plain
        size = np.abs(logit.unwhiten(logit.constant(1.0))) * np.abs(sample.exog).max(axis=0)
        del terms[list(terms)[size.argmax()]]
    return terms


def covariate_frame(sample: Sample) -> pd.DataFrame:
    """Return the columns of the membership and of the direct effects, in the user's types."""
    columns: dict[Any, Any] = {}
    for own in (sample, *sample.structure.effects):
        frame = own.design.as_given(own.covariates)  # type: ignore[attr-defined]
        columns = {name: column.array for name, column in frame.items()} | columns
    return pd.DataFrame(columns, index=range(len(sample.exog)))


def _frame_and_names(sample: Sample, more: dict[Any, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    frame = (
        covariate_frame(sample).rename(columns=str).assign(**{str(k): x for k, x in more.items()})
    )
    designs = [sample.design, *(effect.design for effect in sample.structure.effects)]
    return frame, {name: x for design in designs for name, x in design.names_outside.items()}


def with_terms(sample: Sample, terms: list[str], more: dict[Any, Any]) -> Sample:
    """Return the same rows with another membership, which may use some `more` columns."""
    (frame, names), right = _frame_and_names(sample, more), " + ".join(terms) or "1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValueWarning)  # the model has said what it had to
        side = Side.of_formula(
            _formula.parse(right, frame, names), Rows.of(frame), sample.missing_values
        )
        covariates, design, exog = side.design(
            np.arange(len(frame)), side.where(slice(None)), sample.weights
        )
    return replace(
        sample,
        formula=f"~ {right}",
        covariates=covariates,
        design=design,
        exog=exog,
        has_constant=check_rank(exog, design.names),
    )


def direct_effect(
    sample: Sample, text: str, indicators: list[Any], more: dict[Any, Any]
) -> DirectEffect:
    """Read one more formula of direct effects on the sample's rows."""
    frame, names = _frame_and_names(sample, more)
    (formula,) = DirectFormula.read(dict.fromkeys(indicators, text), frame, names)
    side = formula.side(Rows.of(frame), sample.missing_values)
    for name, gaps in side.gaps.items():
        if gaps.any():
            raise ValueError(
                f"{name!r} is missing in {gaps.sum()} of the rows used. Refit on the rows that "
                "have it, with subset=."
            )
    return formula.on_rows(side, np.ones(len(frame), dtype=bool), sample.weights)


def without(sample: Sample, lost: Array, name: Any) -> Sample:
    """Drop the rows that lack the group of this name. The membership must then be made anew."""
    if not lost.any():
        return sample
    kept, count = np.flatnonzero(~lost), float(sample.weights.respondents[lost].sum())
    seen = [len(np.setdiff1d(codes[kept], -1)) for codes in sample.codes]
    if poorer := [
        x for (x, own), n in zip(sample.categories.items(), seen, strict=True) if n < len(own)
    ]:
        raise ValueError(
            f"Some answers to {listed(poorer)} occur only in rows where {name!r} is missing. Make "
            "the model without those rows."
        )
    known, groups, sampled = sample.known, sample.groups, sample.sampled
    if known is not None:
        known_count = float(sample.weights.respondents[kept] @ (known.classes[kept] >= 0))
        known = replace(known, classes=known.classes[kept], count=known_count)
    if groups is not None:
        coded = Coded(groups.codes, groups.labels, False).where(kept)
        groups = replace(groups, codes=coded.codes, labels=coded.labels)
    sample = replace(
        sample,
        codes=sample.codes[:, kept],
        dropped=sample.dropped | {"missing group": sample.dropped.get("missing group", 0) + count},
        nobs=sample.nobs - count,
        weights=replace(sample.weights, raw=sample.weights.raw[kept]),
        rows=sample.rows.where(kept),
        sampled=sampled and sampled.where(~np.isin(sampled.positions, sample.rows.positions[lost])),
        covariates=sample.covariates.iloc[kept].reset_index(drop=True),
        exog=sample.exog[kept],
        known=known,
        groups=groups,
        structure=sample.structure.where(kept),
    )
    effects = [
        replace(direct_effect(sample, x.formula, x.indicators, {}), whole=x.whole)
        for x in sample.structure.effects
    ]
    return replace(sample, structure=replace(sample.structure, effects=effects))
