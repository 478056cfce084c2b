"""How the answers depend on the class, beyond independent nominal items; and its `Family`."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from ..common._arrays import Array
from ..common._checks import listed
from ..measurement._family import Family, as_codes, is_given
from ..measurement._nominal import Nominal
from ..measurement._product import Product
from ..measurement.loglinear._family import LogLinear, parameter_name
from ..measurement.numeric._family import Numeric
from ..measurement.numeric._gaussian import Gaussian
from ..measurement.numeric._poisson import Poisson
from ..measurement.tied._block import MAX_CELLS, MAX_FUNCTIONS, Term, joined
from ..measurement.tied._ties import Layout, Limits
from ._constraints import Constraints
from ._direct import CLASS, DirectEffect

Categories = dict[Any, list[Any]]

NUMERIC = "gaussian", "poisson"

_SHARING = {"shared": ["shared"], "each": ["each"], "both": ["shared", "contrast"]}


@dataclass(frozen=True)
class Structure:
    """An association is two indicators and its sharing, as a direct effect has one."""

    families: dict[Any, str] = field(default_factory=dict)  # of those that are not nominal
    effects: list[DirectEffect] = field(default_factory=list)
    associations: list[tuple[Any, Any, str]] = field(default_factory=list)
    constraints: Constraints | None = None
    variances: dict[Any, str] = field(default_factory=dict)  # of the Gaussian ones: equal or free
    scales: dict[Any, tuple[float, float]] = field(default_factory=dict)  # their means and SDs

    def __bool__(self) -> bool:
        return bool(self.families or self.effects or self.associations or self.constraints)

    @property
    def variables(self) -> list[Any]:
        """The columns that have direct effects."""
        return list(dict.fromkeys(x for effect in self.effects for x in effect.design.variables))

    def of_family(self, family: str) -> list[Any]:
        """List a family's indicators, in the model's order."""
        return [name for name, own in self.families.items() if own == family]

    @property
    def numeric(self) -> dict[Any, str]:
        """The numeric indicators' families, in that order."""
        return {name: own for name, own in self.families.items() if own in NUMERIC}

    @property
    def affected(self) -> list[Any]:
        """The indicators that direct effects act on."""
        return list(dict.fromkeys(x for effect in self.effects for x in effect.indicators))

    @property
    def indicators(self) -> set[Any]:
        """Those that are not nominal, or have direct effects or associations."""
        paired = (name for a, b, _ in self.associations for name in (a, b))
        return {*self.families, *paired, *self.affected}

    @property
    def arguments(self) -> dict[str, Any]:
        """The model's arguments that would give it, but for the constraints."""
        formulas: dict[Any, list[str]] = {}
        for effect in self.effects:
            for name in effect.indicators:
                formulas.setdefault(name, []).append(effect.formula)
        pairs = [(a, b, *[CLASS] * (own != "shared")) for a, b, own in self.associations]
        kinds = set(self.variances.values())
        return {
            "families": dict(self.families) or "nominal",
            "variances": dict(self.variances) if len(kinds) > 1 else (*kinds, "equal")[0],
            "direct_effects": {name: " + ".join(x) for name, x in formulas.items()} or None,
            "associations": pairs or None,
        }

    def whitened(self, exogs: list[Array], n_rows: int) -> Array:
        """Join a design for each effect as the family's covariates, (Q, n)."""
        pairs = zip(self.effects, exogs, strict=True)
        return np.vstack([np.ones(n_rows), *(effect.whitened(x) for effect, x in pairs)])

    def unasked(self, indicators: list[Any], codes: Array) -> Iterator[str]:
        """Say which direct effects and associations the gaps in the answers (J, n) hide."""
        answered = dict(zip(indicators, is_given(codes), strict=True)) if self else {}
        for effect in self.effects:
            z = np.vstack([np.ones(len(effect.exog)), effect.whitened(effect.exog)])
            grams = {name: (z * answered[name]) @ z.T / z.shape[1] for name in effect.indicators}
            if hidden := [name for name, x in grams.items() if np.linalg.eigvalsh(x)[0] < 1e-11]:
                yield (
                    f"The direct effect {effect.formula!r} on {listed(hidden)} is not identified: "
                    "at some level of it, nobody has answered. Leave the effect out, or merge "
                    "that level."
                )
        for a, b, _ in self.associations:
            if not answered[a] @ answered[b]:
                yield f"The association {(a, b)} is not identified: no row answers both. Drop it."

    def where(self, rows: Array) -> Structure:
        return replace(self, effects=[effect.where(rows) for effect in self.effects])

    def without_rows(self) -> Structure:
        return replace(self, effects=[effect.without_rows() for effect in self.effects])

    @cached_property
    def _mixing(self) -> Array:
        mixing = linalg.block_diag(1.0, *(effect.mixing[1:, 1:] for effect in self.effects))
        mixing[0] = np.concatenate([[1], *(effect.mixing[0, 1:] for effect in self.effects)])
        return mixing

    def _terms(self, names: list[Any]) -> list[Term]:
        """List the terms of some indicators, all categorical or all of one numeric family."""
        place, terms = {name: j for j, name in enumerate(names)}, []
        scored = [name in self.families for name in names]
        for j, name in enumerate(names):
            if self.families.get(name) == "ordinal":
                terms += [
                    Term("ordinal", (j,), (x,), "contrast" if x else "shared")
                    for x in (False, True)
                ]
            else:
                terms.append(Term("item", (j,), (scored[j],), "each"))
            if name in self.variances:
                sharing = "each" if self.variances[name] == "free" else "shared"
                terms.append(Term("variance", (len(names) + j,), (True,), sharing))
        for a, b, own in (x for x in self.associations if x[0] in place):
            pair = place[a], place[b]
            terms += [
                Term("association", pair, (scored[pair[0]], scored[pair[1]]), x)
                for x in _SHARING[own]
            ]
        constant, column = list(terms), 0
        for effect in self.effects:
            items = [place[name] for name in effect.indicators if name in place]
            for own in effect.sharing:
                column += 1
                if effect.whole:
                    terms += [
                        x._replace(kind="direct", column=column)
                        for x in constant
                        if set(x.items) <= set(items)
                    ]
                    continue
                terms += [
                    Term("direct", (j,), (scored[j],), x, column)
                    for j in items
                    for x in _SHARING[own]
                ]
        return terms

    def fits(self, categories: Categories) -> bool:
        """Say whether its blocks are within the limits."""
        sizes = [len(labels) for labels in categories.values()]
        terms = self._terms(list(categories))
        involved = {j for term in terms if term.kind != "item" for j in term.items}
        try:
            _require_small(list(categories), sizes, [x for x in terms if x.items[0] in involved])
        except ValueError:
            return False
        return True

    @property
    def _covariates(self) -> list[str]:
        return ["", *(name for effect in self.effects for name in effect.design.names[1:])]

    def _unanchored(self, n_indicators: int) -> list[int]:
        """List the rows of z with class-specific effects, unless the others hold the classes."""
        sharing = [(effect, own) for effect in self.effects for own in effect.sharing]
        found = {q: effect for q, (effect, own) in enumerate(sharing, 1) if own != "shared"}
        reached = {name for effect in found.values() for name in effect.indicators}
        return list(found) if len(reached) > n_indicators / 3 else []

    def family(
        self, indicators: list[Any], categories: Categories, y: Array, z: Array, weights: Array
    ) -> Family:
        """Return the model of the answers (J, n), for rows with these `whitened` covariates."""
        if not (
            own := self.indicators | set(self.constraints.indicators if self.constraints else ())
        ):
            return Nominal.of(categories, y, weights)

        def answers(names: Container[Any]) -> Array:
            chosen = np.array([name in names for name in indicators])
            return y if chosen.all() else y[chosen]

        members, unanchored = list[Family](), self._unanchored(len(indicators))
        tied: dict[str, Any] = {
            "z": z,
            "weights": weights,
            "covariates": self._covariates,
            "unanchored": unanchored,
        }
        if plain := {name: x for name, x in categories.items() if name not in own}:
            members.append(Nominal.of(plain, as_codes(answers(plain)), weights))
        if special := {name: x for name, x in categories.items() if name in own}:
            codes = as_codes(answers(special))
            members.append(LogLinear.of(special, self._layout(special), codes, **tied))
        for family in NUMERIC:
            if names := self.of_family(family):
                members.append(self._numeric(family, names, y=answers(names), **tied))
        return Product(indicators=indicators, y=y, weights=weights, members=members)

    def _numeric(self, family: str, names: list[Any], **others: Any) -> Numeric:
        member: Callable[..., Numeric] = Poisson
        terms = self._terms(names)
        # A number enters its predictor as the score of a binary item would.
        layout = Layout([2] * len({term.items for term in terms}), terms, self._mixing, None)
        if family == "gaussian":
            centres, scales = np.array([self.scales[name] for name in names]).T
            member = partial(Gaussian, centres=centres, scales=scales)
        free, constraints = member(indicators=names, layout=layout, **others), self.constraints
        return free.constrained(constraints.order, constraints.of_items) if constraints else free

    def _layout(self, categories: Categories) -> Layout:
        names, sizes = list(categories), [len(labels) for labels in categories.values()]
        terms = self._terms(names)
        _require_small(names, sizes, terms)
        layout, constraints = Layout(sizes, terms, self._mixing, None), self.constraints
        if constraints is None or set(constraints.indicators).isdisjoint(names):
            return layout
        known = {
            parameter_name(x, names, list(categories.values()), self._covariates).text: x
            for x in layout.parameters(len(constraints.order))
        }
        equations = [
            ({known[name]: x for name, x in own.items()}, value)
            for own, value in constraints.of_items
            if own.keys() <= known.keys()
        ]
        fixed = {names.index(name): probs for name, probs in constraints.fixed.items()}
        return Layout(sizes, terms, self._mixing, Limits(constraints.order, equations, fixed))


def _require_small(names: list[Any], sizes: list[int], terms: list[Term]) -> None:
    """Refuse a block too large to fit, before it is built."""
    for items in joined(term.items for term in terms):
        shown, cells = listed((names[j] for j in items), 12), math.prod(sizes[j] for j in items)
        if cells > MAX_CELLS:
            raise ValueError(
                f"The associations join {shown} into one block of {cells:,} cells, above the limit "
                f"of {MAX_CELLS:,}. Drop an association that links them, or merge categories."
            )
        own = {
            (x.items, x.scored)
            for x in terms
            if x.items[0] in items and not (len(x.items) == 1 and x.scored[0])
        }
        count = sum(
            math.prod(1 if s else sizes[j] - 1 for j, s in zip(*x, strict=True)) for x in own
        )
        if count > MAX_FUNCTIONS:
            raise ValueError(
                f"The table of {shown} has {count:,} log-linear parameters a class, above the "
                f"limit of {MAX_FUNCTIONS} for ordinal, associated or constrained indicators and "
                "those with direct effects. Merge categories."
            )
