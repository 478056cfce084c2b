"""How the answers depend on the class, beyond independent nominal items; and its `Family`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..common._arrays import Array
from ..common._checks import listed
from ..measurement._family import Family
from ..measurement._nominal import Nominal
from ..measurement._product import Product
from ..measurement.loglinear._block import MAX_CELLS, MAX_FUNCTIONS, Term, joined
from ..measurement.loglinear._family import LogLinear, parameter_name
from ..measurement.loglinear._ties import Layout, Limits
from ._constraints import Constraints
from ._direct import CLASS, DirectEffect

Categories = dict[Any, list[Any]]

_SHARING = {"shared": ["shared"], "each": ["each"], "both": ["shared", "contrast"]}


@dataclass(frozen=True)
class Structure:
    """An association is two indicators and its sharing, as a direct effect has one."""

    families: dict[Any, str] = field(default_factory=dict)  # of those that are not nominal
    effects: list[DirectEffect] = field(default_factory=list)
    associations: list[tuple[Any, Any, str]] = field(default_factory=list)
    constraints: Constraints | None = None

    def __bool__(self) -> bool:
        return bool(self.families or self.effects or self.associations or self.constraints)

    @property
    def variables(self) -> list[Any]:
        """The columns that have direct effects."""
        return list(dict.fromkeys(x for effect in self.effects for x in effect.design.variables))

    @property
    def indicators(self) -> set[Any]:
        """Those that are ordinal, or have direct effects or associations."""
        paired = (name for a, b, _ in self.associations for name in (a, b))
        return {*self.families, *paired, *(x for effect in self.effects for x in effect.indicators)}

    @property
    def arguments(self) -> dict[str, Any]:
        """The model's arguments that would give it, but for the constraints."""
        formulas: dict[Any, list[str]] = {}
        for effect in self.effects:
            for name in effect.indicators:
                formulas.setdefault(name, []).append(effect.formula)
        pairs = [(a, b, *[CLASS] * (own != "shared")) for a, b, own in self.associations]
        return {
            "families": dict(self.families) or "nominal",
            "direct_effects": {name: " + ".join(x) for name, x in formulas.items()} or None,
            "associations": pairs or None,
        }

    def whitened(self, exogs: list[Array], n_rows: int) -> Array:
        """Join a design for each effect as the family's covariates, (Q, n)."""
        pairs = zip(self.effects, exogs, strict=True)
        return np.vstack([np.ones(n_rows), *(effect.whitened(x) for effect, x in pairs)])

    def unasked(self, categories: Categories, codes: Array) -> Iterator[str]:
        """Say which direct effects and associations the gaps in the answers (J, n) hide."""
        answered = dict(zip(categories, codes >= 0, strict=True)) if self else {}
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
        """List the terms of the indicators that are not plainly nominal."""
        place, terms = {name: j for j, name in enumerate(names)}, []
        scored = [self.families.get(name) == "ordinal" for name in names]
        for j in range(len(names)):
            if scored[j]:
                terms += [
                    Term("ordinal", (j,), (x,), "contrast" if x else "shared")
                    for x in (False, True)
                ]
            else:
                terms.append(Term("item", (j,), (False,), "each"))
        for a, b, own in self.associations:
            pair = place[a], place[b]
            terms += [
                Term("association", pair, (scored[pair[0]], scored[pair[1]]), x)
                for x in _SHARING[own]
            ]
        constant, column = list(terms), 0
        for effect in self.effects:
            items = [place[name] for name in effect.indicators]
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

    def family(self, categories: Categories, y: Array, z: Array, weights: Array) -> Family:
        """Return the model of the answers (J, n), for rows with these `whitened` covariates."""
        names, constraints = list(categories), self.constraints
        own = self.indicators | set(constraints.indicators if constraints else ())
        if not own:
            return Nominal.of(categories, y, weights)
        special, members = np.array([name in own for name in names]), list[Family]()
        if not special.all():
            plain = {name: x for name, x in categories.items() if name not in own}
            members.append(Nominal.of(plain, y[~special], weights))
        chosen = {name: x for name, x in categories.items() if name in own}
        covariates = ["", *(name for effect in self.effects for name in effect.design.names[1:])]
        layout = self._layout(chosen, covariates)
        members.append(
            LogLinear.of(
                chosen,
                layout,
                y[special],
                z,
                weights=weights,
                covariates=covariates,
                n_indicators=len(names),
            )
        )
        return Product(indicators=names, y=y, weights=weights, members=members)

    def _layout(self, categories: Categories, covariates: list[str]) -> Layout:
        names, sizes = list(categories), [len(labels) for labels in categories.values()]
        terms = self._terms(names)
        _require_small(names, sizes, terms)
        layout, constraints = Layout(sizes, terms, self._mixing, None), self.constraints
        if constraints is None or not constraints.indicators:
            return layout
        known = {
            parameter_name(x, names, list(categories.values()), covariates).text: x
            for x in layout.parameters(len(constraints.order))
        }
        equations = [
            ({known[name]: x for name, x in own.items()}, value)
            for own, value in constraints.of_items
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
