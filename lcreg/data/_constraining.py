"""Reading `fit_constrained`'s arguments, and refusing those that cannot hold."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import patsy

from ..common._arrays import Array
from ..common._checks import UnsupportedError, listed, suggestion
from ..measurement._family import Name, as_codes
from ._constraints import Constraints
from ._labels import key_of
from ._sample import Sample

_ROUNDING = 1e-9


class _Equation(NamedTuple):
    text: str
    factors: Array  # of the flat vector
    value: float


def _written(factors: Array, value: float, names: list[str]) -> str:
    terms = [
        f"{'-' if x < 0 else '+'} {'' if abs(x) == 1 else f'{abs(x):g} * '}{name}"
        for name, x in zip(names, factors, strict=True)
        if x
    ]
    return f"{' '.join(terms).removeprefix('+ ') or 0} = {value + 0:g}"


def _unreadable(text: Any, names: list[str], error: Exception) -> ValueError:
    hint = ""
    if isinstance(text, str):
        words = [x for x in re.split(r"[\s=,+*/-]+", text) if re.search("[A-Za-z]", x)]
        hint = next((suggestion(x, names) for x in words if x not in names), "")
    return ValueError(
        f"The constraint {text!r} cannot be read, or names an unknown parameter.{hint} Write "
        "linear equations in the names of params, such as "
        f"{listed(names[:1] + names[-1:])}.\n{error}"
    )


def _equations(given: Any, names: list[str]) -> list[_Equation]:
    """Parse text, a list of texts, a dict, a matrix or a (matrix, values) pair."""
    if given is None:
        return []
    is_texts = isinstance(given, list | tuple) and all(isinstance(x, str) for x in given)
    found, info = [], patsy.DesignInfo(names)
    for own in given if is_texts else [given]:
        try:
            parsed = info.linear_constraint(own)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise _unreadable(own, names, error) from None
        if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
            raise ValueError(f"The constraint {own!r} must have finite numbers.")
        texts = [x.strip() for x in own.split(",")] if isinstance(own, str) else []
        if isinstance(own, str) and len(texts) != len(parsed.coefs):
            texts = [own] * len(parsed.coefs)
        for i, (factors, value) in enumerate(
            zip(parsed.coefs, parsed.constants[:, 0], strict=True)
        ):
            found.append(
                _Equation(texts[i] if texts else _written(factors, value, names), factors, value)
            )
    return found


def _place(sample: Sample, n_classes: int, key: Any, value: Any) -> tuple[Any, int, int]:
    """Return a fixed probability's indicator, category and class, the last two by position."""
    what = f"item_probs[{key!r}]"
    if not isinstance(key, tuple) or len(key) != 3:
        raise ValueError(f"{what}: each key must be (indicator, category, class).")
    name, label, r = key
    if name in sample.structure.numeric:
        raise ValueError(f"{what} names a numeric indicator. Constrain its entries of params.")
    if name not in sample.categories:
        raise ValueError(f"{what} names no indicator.{suggestion(name, sample.categories)}")
    keys = [key_of(x) for x in sample.categories[name]]
    if key_of(label) not in keys:
        raise ValueError(
            f"{what} names no category of {name!r}, which has "
            f"{listed(sample.categories[name], 12)}."
        )
    if isinstance(r, bool) or not isinstance(r, Integral) or not 1 <= int(r) <= n_classes:
        raise ValueError(f"{what} names no class. They are numbered from 1 to {n_classes}.")
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{what} must be a probability from 0 to 1, not {value!r}.")
    if name in sample.structure.indicators:
        raise UnsupportedError(
            f"{what}: fixed probabilities are not available for an indicator that is ordinal, or "
            "has direct effects or associations. Constrain its entries of params."
        )
    return name, keys.index(key_of(label)), int(r) - 1


def _fixed_probs(sample: Sample, n_classes: int, given: Any) -> dict[Any, Array]:
    """Return each indicator's table (R, categories), with what its fixed entries imply."""
    if not isinstance(given, Mapping):
        raise TypeError("item_probs must be a dict: {(indicator, category, class): probability}.")
    tables: dict[Any, Array] = {}
    for key, value in given.items():
        name, c, r = _place(sample, n_classes, key, value)
        shape = n_classes, len(sample.categories[name])
        tables.setdefault(name, np.full(shape, np.nan))[r, c] = value
    for name, table in tables.items():
        for r, own in enumerate(table):
            rest, free = 1 - np.nansum(own), np.isnan(own)
            if rest < -_ROUNDING or (rest > _ROUNDING and not free.any()):
                keys = listed(x for x in given if x[0] == name and x[2] == r + 1)
                raise ValueError(
                    f"The fixed probabilities {keys} contradict one another: they sum to "
                    f"{1 - rest:g}, and a class's must sum to 1. Leave one of them free."
                )
            if free.sum() == 1 or rest < _ROUNDING:
                own[free] = rest * (rest >= _ROUNDING)
    return tables


def _require_possible(sample: Sample, tables: dict[Any, Array], n_classes: int) -> None:
    """Refuse zeros that leave some rows no class."""
    known, classes = sample.known_classes, np.arange(n_classes)[:, None]
    ruled_out = np.zeros((n_classes, len(sample.exog)), bool) | (
        known is not None and (known >= 0) & (known != classes)
    )
    hits = {}
    for name, codes in zip(
        sample.categories, as_codes(sample.codes[~sample.is_numeric]), strict=True
    ):
        if name in tables:
            hits[name] = (tables[name][:, codes] == 0) & (codes >= 0)
            ruled_out |= hits[name]
    if (lost := ruled_out.all(axis=0)).any():
        raise ValueError(
            "The probabilities fixed at 0 for "
            f"{listed(x for x, own in hits.items() if own[:, lost].any())} contradict the data: "
            f"no class could give the answers of row {listed(sample.rows.index[lost])}. Free one "
            "of them, or add a class without such zeros."
        )


def _independent(equations: list[_Equation]) -> list[_Equation]:
    """Drop the equations that follow from earlier ones, and refuse those that contradict them."""
    kept: list[_Equation] = []
    for own in equations:
        earlier = np.reshape([x.factors for x in kept], (-1, len(own.factors)))
        used = earlier.any(axis=0) | (own.factors != 0)
        mix = (
            np.linalg.lstsq(earlier[:, used].T, own.factors[used], None)[0] if kept else np.zeros(0)
        )
        if np.abs(mix @ earlier - own.factors).max() > _ROUNDING * np.abs(own.factors).max():
            kept.append(own)
        elif abs(mix @ [x.value for x in kept] - own.value) > _ROUNDING * (1 + abs(own.value)):
            others = [x.text for x, part in zip(kept, mix, strict=True) if abs(part) > _ROUNDING]
            raise ValueError(
                f"The constraints {listed(dict.fromkeys([*others, own.text]), 12)} contradict "
                f"{'one another' if others else 'themselves'}. Drop or change one."
            )
    return kept


def _with_fixed(
    sample: Sample, tables: dict[Any, Array], equations: list[_Equation], names: list[str]
) -> list[_Equation]:
    """Turn the classes whose probabilities are all fixed, inside 0 and 1, into equations.

    The others stay in the tables, each with one free category at least.
    """
    implied = []
    for name, table in tables.items():
        labels = sample.categories[name]
        for r, own in enumerate(table):
            places = [names.index(f"class{r + 1}.{name}[{label}]") for label in labels[1:]]
            text, fixed = f"item_probs of {name!r} in class {r + 1}", ~np.isnan(own)
            if (own > 0).all():
                for place, odds in zip(places, own[1:] / own[0], strict=True):
                    implied.append(_Equation(text, np.eye(1, len(names), place)[0], np.log(odds)))
                own[:] = np.nan
                continue
            for other in equations:
                factors = np.r_[-other.factors[places].sum(), other.factors[places]]
                if np.abs(factors[fixed]).max(initial=0) > _ROUNDING:
                    raise ValueError(
                        f"The constraint {other.text!r} is on log-odds that the fixed {text} "
                        "determine, or make infinite. Drop it, or fix those probabilities too."
                    )
            if fixed.all():
                own[own.argmax()] = np.nan
    return implied + equations


def _coef_factors(sample: Sample, n_classes: int, equations: list[_Equation]) -> Array:
    """Return their factors on the coefficients, (m, R, P)."""
    free, p = sample.layout.membership.free(n_classes), len(sample.design.names)
    factors = np.zeros((len(equations), *free.shape))
    for own, equation in zip(factors, equations, strict=True):
        own[free] = equation.factors[: free.sum()]
        logit = sample.by_row.membership
        on_constant = np.abs(own @ logit.unwhiten(logit.constant(1.0))).max() > 1e-8
        if own[:, p:].any() or (sample.groups and sample.groups.n_group_classes and on_constant):
            sample.require_single_level(
                f"The constraint {equation.text!r}, on the groups' effects or their intercepts,",
                "Constrain the slopes or the item parameters.",
            )
        own[0] = -own.sum(axis=0)
    return factors[:, :, :p]


def _require_one_kind(sample: Sample, text: str, names: list[Name]) -> None:
    """Refuse an equation whose parameters are not updated in one step."""
    families = sample.structure.numeric
    if len({(families.get(x.item), x.kind == "variance") for x in names}) > 1:
        raise UnsupportedError(
            f"The constraint {text!r} ties parameters of different families, or a mean to a "
            "variance, which is not available. Constrain each kind on its own."
        )


def constrained(sample: Sample, n_classes: int, constraints: Any, item_probs: Any) -> Sample:
    """Return the sample under the user's constraints."""
    names, of_items = sample.param_names(n_classes), sample.layout.measurement.names(n_classes)
    given = _equations(constraints, names)
    tables = _fixed_probs(sample, n_classes, item_probs or {})
    if not given and not tables:
        raise ValueError("fit_constrained needs constraints or item_probs. Without them, call fit.")
    _require_possible(sample, tables, n_classes)
    equations = _independent(_with_fixed(sample, tables, given, names))
    first = len(names) - len(of_items)
    for own in (x for x in equations if x.factors[:first].any() and x.factors[first:].any()):
        raise UnsupportedError(
            f"The constraint {own.text!r} ties a coefficient of membership to an item parameter, "
            "which is not available. Constrain each kind on its own."
        )
    on_coefs = [x for x in equations if x.factors[:first].any()]
    on_items = [x for x in equations if x.factors[first:].any()]
    for own in on_items:
        _require_one_kind(
            sample, own.text, [of_items[i] for i in np.flatnonzero(own.factors[first:])]
        )
    concerned = {of_items[i].item for x in on_items for i in np.flatnonzero(x.factors[first:])}
    fixed = {name: table for name, table in tables.items() if not np.isnan(table).all()}
    texts = [f"P({a} = {b} | class {r}) = {x:g}" for (a, b, r), x in (item_probs or {}).items()]
    found = Constraints(
        texts=[*dict.fromkeys(x.text for x in given), *texts],
        of_items=[
            ({names[i]: float(x.factors[i]) for i in np.flatnonzero(x.factors)}, float(x.value))
            for x in on_items
        ],
        fixed=fixed,
        indicators=[name for name in sample.indicators if name in concerned or name in fixed],
        coef_factors=_coef_factors(sample, n_classes, on_coefs),
        coef_values=np.array([x.value for x in on_coefs]),
        order=np.arange(n_classes),
    )
    return sample.under(found)
