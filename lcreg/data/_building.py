"""From the user's frames to the coded sample."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed, one_of, warn
from . import _formula
from ._covariates import as_numbers, check_rank, check_width, present
from ._declaring import Declared
from ._direct import DirectFormula
from ._frames import (
    Rows,
    as_frame,
    by_position,
    column_of,
    find_header,
    has_index,
    misreading,
    repeated,
)
from ._groups import checked_groups, read_groups
from ._indicators import check_indicators, read_indicator
from ._known import Known
from ._labels import Coded, code_type
from ._missing_codes import MissingValues
from ._numeric import check_values, read_numbers
from ._sample import DEFAULT_NAME, Sample, stacked
from ._side import Side
from ._structure import NUMERIC
from ._weights import Weights, read_weights

_BY_ROW = "freq_weights", "sample_weights", "known_class", "groups"


@dataclass(frozen=True)
class Reading:
    """The options that say how to read the rows."""

    missing: str
    missing_values: MissingValues
    freq_weights: Any
    sample_weights: Any
    known_class: Any = None
    groups: Any = None
    declared: Declared = field(default_factory=Declared)

    @property
    def columns(self) -> dict[str, Any]:
        """The arguments that give a value for each row."""
        return {name: getattr(self, name) for name in _BY_ROW}

    def beside(self, *tables: Any) -> Reading:
        """Match known classes and groups by position, if the tables have no index."""
        known, groups = (by_position(x, *tables) for x in (self.known_class, self.groups))
        return replace(self, known_class=known, groups=groups)


def _usable_rows(
    answers: dict[Any, Coded | Array],
    covariates: dict[Any, Array],
    weights: Weights,
    missing: str,
    known: Known | None,
    others: dict[str, Array],
) -> tuple[Array, dict[str, float]]:
    """Apply the `missing` policy. Return the rows kept, and those dropped by cause.

    `covariates` marks the gaps of each factor of the formula, and `others` more rows to drop.
    """
    kept = weights.raw > 0
    gaps = [name for name, x in answers.items() if not present(x)[kept].all()]
    gaps += [name for name, x in covariates.items() if x[kept].any()]
    labelled = np.zeros(len(kept), dtype=bool) if known is None else known.classes >= 0
    gaps += ["known_class"] * (not answers and not labelled[kept].all())
    gaps += ["the weights"] * bool(np.isnan(weights.raw).any())
    if gaps and missing == "raise":
        raise ValueError(
            f"There are missing values in {listed(gaps)}, and missing='raise'. Use missing='fiml' "
            "to keep partly answered rows, or missing='drop'."
        )
    answered = np.zeros(len(kept), dtype=np.int32)
    for coded in answers.values():
        answered += present(coded)
    causes = {
        "no answer" if answers else "no known class": (answered == 0) & ~labelled,
        "missing covariate": np.zeros(len(kept), dtype=bool),
    }
    for values in covariates.values():
        causes["missing covariate"] |= values
    if missing == "drop":
        causes["missing answer"] = answered < len(answers)
    dropped = {
        "zero weight": float((weights.raw == 0).sum()),
        "missing weight": float(np.isnan(weights.raw).sum()),
    }
    for cause, hit in (causes | others).items():
        dropped[cause] = float((weights.raw if weights.kind == "freq" else kept)[hit & kept].sum())
        kept &= ~hit
    dropped = {cause: count for cause, count in dropped.items() if count}
    if not kept.any():
        account = ", ".join(f"{count:g} with {cause}" for cause, count in dropped.items())
        remedy = "Use missing='fiml' to keep partly answered rows. " * (missing == "drop")
        columns = f"Missing values are in {listed(gaps)}." if gaps else "Check the weights."
        raise ValueError(f"No usable rows are left ({account}). {remedy}{columns}")
    return kept, dropped


def _check_names(
    frame: pd.DataFrame, indicators: list[Any], covariates: Iterable[Any], reading: Reading
) -> None:
    if not indicators and reading.known_class is None:
        raise ValueError(
            "There are no indicators. Pass indicators=[...], or list them on the left of the "
            "formula: 'A + B + C ~ age'."
        )
    headers = [x if (header := find_header(frame, x)) is None else header for x in indicators]
    if twice := repeated(headers):
        raise ValueError(f"Indicator {listed(twice)} is listed twice. List each indicator once.")
    if both := [x for x in covariates if x in indicators or x in headers]:
        raise ValueError(
            f"{listed(both)} is both an indicator and a covariate. Use it as one or the other."
        )
    for role, others in (("known_class", [*headers, *covariates]), ("groups", headers)):
        if isinstance(name := reading.columns[role], str) and find_header(frame, name) in others:
            other = "an indicator" if find_header(frame, name) in headers else "a covariate"
            raise ValueError(f"{name!r} is {role}, and also {other}. Use it only once.")


def _direct_variables(
    formulas: list[DirectFormula], frame: pd.DataFrame, indicators: list[Any]
) -> list[Any]:
    """Return the headers of the direct effects' columns."""
    found = [find_header(frame, x) or x for own in formulas for x in own.parsed.variables]
    if both := [x for x in indicators if (find_header(frame, x) or x) in found]:
        raise ValueError(
            f"direct_effects has the indicator {listed(both)} as a covariate. To relate two "
            "indicators, use associations."
        )
    return found


def _assemble(
    rows: Rows, indicators: list[Any], side: Side, reading: Reading, formulas: list[DirectFormula]
) -> Sample:
    missing, declared = reading.missing, reading.missing_values
    one_of("missing", missing, ("fiml", "drop", "raise"))
    weights = read_weights(rows, reading.freq_weights, reading.sample_weights, declared)
    numeric = {k: x for k, x in reading.declared.families_of(indicators).items() if x in NUMERIC}
    answers, whole = dict[Any, Any](), {}
    for name in indicators:
        column = declared.blank(rows.column(name, "Indicator"), name, f"Indicator {name!r}")
        if name in numeric:
            answers[name] = read_numbers(name, column, numeric[name])
        else:
            answers[name] = read_indicator(name, column)
            whole[name] = column.iloc[:0], answers[name]
    direct = [formula.side(rows, declared) for formula in formulas]
    gaps = {name: x for own in (side, *direct) for name, x in own.gaps.items()}
    ticks = {name for name, (_, x) in whole.items() if len(x.labels) == 1 and not present(x).all()}
    known = None if reading.known_class is None else Known.read(rows, reading.known_class, declared)
    others, grouping = {}, None
    if reading.groups is not None:
        grouping = read_groups(rows, reading.groups, declared)
        others = {"missing group": ~present(grouping[1])} if missing == "drop" else {}
    kept, dropped = _usable_rows(answers, gaps, weights, missing, known, others)
    chosen: Any = slice(None) if kept.all() else kept
    idle = ~(weights.raw > 0) & (weights.kind == "sample")
    weights = replace(weights, raw=weights.raw[chosen])
    counts = weights.raw if weights.kind == "freq" else None

    answers = {k: x[chosen] if k in numeric else x.where(chosen) for k, x in answers.items()}
    for name, family in numeric.items():
        check_values(name, answers[name], family)
    covariates = side.where(chosen)
    columns = [x.codes if isinstance(x, Coded) else x for x in covariates.values()]
    few = [x for x in columns if len(pd.unique(x[:1000])) <= 12]
    if answers:
        check_indicators(answers, ticks, few, rows.index[chosen] if counts is None else None)
    if known is not None:
        classes = known.classes[chosen]
        known = Known(known.name, classes, float(weights.respondents @ (classes >= 0)))
        if not known.count:
            raise ValueError("known_class is missing in every row used. Leave the argument out.")
    groups = None
    if grouping is not None:
        coded, index = grouping[1].where(chosen), rows.index[chosen]
        groups = checked_groups(grouping[0], coded, index, weights.respondents, declared)
    frame, design, exog = side.design(np.flatnonzero(kept), covariates, weights)
    has_constant = check_rank(exog, design.names)
    effects = [x.on_rows(own, kept, weights) for x, own in zip(formulas, direct, strict=True)]
    structure = reading.declared.structure(whole, answers, effects, weights.scaled)
    covariates = {name: x for own in direct for name, x in own.where(chosen).items()} | covariates
    declared.review("Indicator", answers, counts)
    declared.review("Covariate", covariates, counts)

    categories = {name: answers[name].labels for name in whole}
    dtype = float if numeric else code_type(max(map(len, categories.values()), default=0))
    codes = stacked([getattr(x, "codes", x) for x in answers.values()], len(exog), dtype)
    for message in structure.unasked(indicators, codes):
        raise ValueError(message)
    return Sample(
        name=DEFAULT_NAME,
        formula=None,
        missing=missing,
        indicators=indicators,
        categories=categories,
        design=design,
        dropped=dropped,
        nobs=float(len(exog) if counts is None else counts.sum()),
        has_constant=has_constant,
        weights=weights,
        rows=rows if kept.all() else rows.where(kept),
        sampled=rows.where(kept | idle) if idle.any() else None,
        codes=codes,
        covariates=frame,
        exog=exog,
        missing_values=declared,
        known=known,
        groups=groups,
        structure=structure,
    )


def _all_rows(frame: pd.DataFrame, inputs: list[Any], subset: Any = None) -> Rows:
    rows = replace(Rows.of(frame, subset), labelled=any(map(has_index, inputs)))
    if not len(rows.index):
        raise ValueError("No usable rows: the data, or the subset, are empty.")
    return rows


def from_arrays(endog: Any, exog: Any, reading: Reading) -> Sample:
    """Build a sample from indicators and a ready-made design."""
    if endog is None and np.ndim(reading.known_class) == 1:
        like = exog if isinstance(exog, pd.DataFrame | pd.Series) else reading.known_class
        endog = pd.DataFrame(index=like.index if has_index(like) else range(len(like)))
    answers = as_frame(endog, "endog", "y")
    if answers.shape[1] == 1 and "separator" in (cause := misreading(answers)):
        raise ValueError(f"endog has a single column.{cause}")
    covariates = {}
    if exog is not None:
        design = as_frame(exog, "exog", "x")
        if len(design) != len(answers):
            raise ValueError(f"endog has {len(answers)} rows but exog has {len(design)}.")
        if not design.shape[1]:
            raise ValueError("exog has no column. Pass exog=None for a model without covariates.")
        check_width(design.shape[1])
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
        for name in design.columns:
            what, column = f"Covariate {name!r}", column_of(design, name, "Covariate")
            if name != "const":
                column = reading.missing_values.blank(column, name, what)
            covariates[name] = as_numbers(column, what)
    # A column of endog that another argument names is not an answer.
    taken = [find_header(answers, x) for x in reading.columns.values() if isinstance(x, str)]
    indicators, formulas = [name for name in answers.columns if name not in taken], []
    if reading.declared.direct_effects is not None:
        more = [] if exog is None else [x for x in design.columns if x not in answers.columns]
        answers = answers.assign(**{str(name): design[name].array for name in more})
        formulas = reading.declared.formulas(answers, indicators)
        used = _direct_variables(formulas, answers, [x for own in formulas for x in own.indicators])
        indicators = [name for name in indicators if name not in used]
    _check_names(answers, indicators, covariates, reading)
    reading.missing_values.require_columns([*answers.columns, *covariates], all_known=False)
    rows = _all_rows(answers, [endog, exog])
    side = Side.of_columns(covariates)
    return _assemble(rows, indicators, side, reading.beside(endog, exog), formulas)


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
    reading: Reading,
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
    parsed = _formula.parse(right, frame, environment)
    formulas = reading.declared.formulas(frame, indicators)
    direct = _direct_variables(formulas, frame, indicators)
    _check_names(
        frame,
        indicators,
        [*(find_header(frame, x) or x for x in parsed.variables), *direct],
        reading,
    )
    others = [getattr(x, "name", None) for x in reading.columns.values()]
    known = [*frame.columns, *parsed.outside, *direct, *others, *reading.columns]
    reading.missing_values.require_columns(known, all_known=True)
    rows, reading = _all_rows(frame, [data], subset), reading.beside(data)
    side = Side.of_formula(parsed, rows, reading.missing_values)
    sample = _assemble(rows, indicators, side, reading, formulas)
    used = [*indicators, *parsed.variables, *direct, sample.known and sample.known.name]
    if left == [name] and name in frame.columns and name not in used:
        warn(
            f"The left side of the formula only names the latent variable: the column {name!r} is "
            f"not modelled. Write '~ {name}' to use it as a covariate, or list it in indicators."
        )
    return replace(sample, name=name, formula=formula)
