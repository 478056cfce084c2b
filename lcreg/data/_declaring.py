"""Reading the arguments that say how the answers depend on the class."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..common._checks import listed, one_of, suggestion, warn
from ._direct import CLASS, DirectEffect, DirectFormula
from ._frames import header_key
from ._labels import Coded, key_of
from ._structure import Structure

FAMILIES = ("nominal", "ordinal")


def indicator_named(name: Any, indicators: list[Any], what: str) -> Any:
    """Return the indicator of that name, spaces and letter case aside."""
    alike = [x for x in indicators if x == name] or [
        x for x in indicators if header_key(x) == header_key(name)
    ]
    if len(alike) != 1:
        raise ValueError(
            f"{what} names {name!r}, which is not an indicator.{suggestion(name, indicators)} The "
            f"indicators are {listed(indicators, 12)}."
        )
    return alike[0]


def _by_indicator(given: Mapping[Any, Any], indicators: list[Any], what: str) -> dict[Any, Any]:
    named = {indicator_named(name, indicators, what): x for name, x in given.items()}
    if len(named) < len(given):
        raise ValueError(f"{what} names one indicator twice, among {listed(given, 12)}. Keep one.")
    return named


def _require_order(name: Any, column: pd.Series, coded: Coded, used: Coded) -> None:
    """Refuse an ordinal indicator whose order would be the alphabet's."""
    keys = [key_of(label) for label in coded.labels]
    numbers = all(isinstance(key_of(label), Real) for label in used.labels)
    if coded.declared and not column.cat.ordered:
        alphabetical = list(map(str, coded.labels)) == sorted(map(str, coded.labels))
        chosen = not alphabetical or (
            numbers and all(isinstance(x, Real) for x in keys) and keys == sorted(keys)
        )
    else:
        chosen = coded.declared or numbers
    if not chosen:
        raise ValueError(
            f"Indicator {name!r} is ordinal, but its labels {listed(used.labels)} have no order. "
            f"Give it one with pd.Categorical(data[{name!r}], categories=[...], ordered=True), or "
            "recode it as numbers; list labels that are off the scale in missing_values."
        )
    if any(x in (np.inf, -np.inf) for x in used.labels):
        raise ValueError(
            f"Ordinal indicator {name!r} has infinite values. Correct them, or set them to NaN."
        )
    first, last = (coded.labels.index(used.labels[i]) for i in (0, -1))
    if coded.declared and (unused := [x for x in coded.labels[first:last] if x not in used.labels]):
        warn(
            f"Ordinal indicator {name!r} has no answer {listed(unused)} in the rows used, so the "
            "categories on either side count as adjacent. remove_unused_categories() confirms that."
        )


@dataclass(frozen=True)
class Declared:
    """The arguments as the user gave them, and where their formulas find other names."""

    families: Any = "nominal"
    direct_effects: Any = None
    associations: Any = None
    environment: Mapping[str, Any] = field(default_factory=dict)

    def formulas(self, frame: pd.DataFrame, indicators: list[Any]) -> list[DirectFormula]:
        if not isinstance(self.direct_effects, Mapping | None):
            raise TypeError(
                "direct_effects must be a dict of formulas by indicator, such as {'q2': 'sex'}, "
                f"not {self.direct_effects!r}."
            )
        named = _by_indicator(self.direct_effects or {}, indicators, "direct_effects")
        return DirectFormula.read(named, frame, self.environment)

    def _families(self, indicators: list[Any]) -> dict[Any, str]:
        given = self.families
        if not isinstance(given, Mapping):
            given = dict.fromkeys(indicators, one_of("families", given, FAMILIES))
        named = _by_indicator(given, indicators, "families")
        named = {name: one_of(f"families[{name!r}]", x, FAMILIES) for name, x in named.items()}
        return {name: named[name] for name in indicators if named.get(name, "nominal") != "nominal"}

    def _associations(self, indicators: list[Any]) -> list[tuple[Any, Any, str]]:
        given = () if self.associations is None else self.associations
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            given = [given]
        found: dict[frozenset[Any], tuple[Any, Any, str]] = {}
        for own in given:
            parts = list(own) if isinstance(own, tuple | list | np.ndarray) else []
            if len(parts) < 2 or parts[2:] not in ([], [CLASS]):
                raise ValueError(
                    f"associations must be a list of pairs, such as [('a', 'b'), ('a', 'c', "
                    f"'{CLASS}')], but has {own!r}. For three indicators, list their pairs."
                )
            a, b = (indicator_named(name, indicators, "associations") for name in parts[:2])
            if a == b or frozenset((a, b)) in found:
                raise ValueError(
                    f"associations has {own!r}, which repeats an indicator or a pair. List each "
                    "once."
                )
            found[frozenset((a, b))] = a, b, "each" if parts[2:] else "shared"
        return list(found.values())

    def structure(
        self,
        columns: dict[Any, tuple[pd.Series, Coded]],
        answers: dict[Any, Coded],
        effects: list[DirectEffect],
    ) -> Structure:
        """Check them against the `answers` of the rows used, and each indicator's whole column."""
        families, pairs = self._families(list(answers)), self._associations(list(answers))
        constant = [name for name, coded in answers.items() if len(coded.labels) == 1]
        for name in families:
            _require_order(name, *columns[name], answers[name])
        involved = [
            *(x for own in effects for x in own.indicators),
            *(x for own in pairs for x in own[:2]),
        ]
        if idle := [name for name in constant if name in involved]:
            raise ValueError(
                f"Indicator {listed(idle)} is constant in the rows used, so it can have no direct "
                "effect or association. Leave it out."
            )
        return Structure({k: x for k, x in families.items() if k not in constant}, effects, pairs)
