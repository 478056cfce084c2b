"""Reading the arguments that say how the answers depend on the class."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import UnsupportedError, listed, one_of, suggestion, warn
from ._direct import CLASS, DirectEffect, DirectFormula
from ._frames import header_key
from ._labels import Coded, key_of
from ._numeric import mean_and_sd
from ._structure import NUMERIC, Structure

FAMILIES = ("nominal", "ordinal", *NUMERIC)
_VARIANCES = ("equal", "free")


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
    variances: Any = "equal"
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

    def families_of(self, indicators: list[Any]) -> dict[Any, str]:
        """Return those that are not nominal."""
        given = self.families
        if not isinstance(given, Mapping):
            given = dict.fromkeys(indicators, one_of("families", given, FAMILIES))
        named = _by_indicator(given, indicators, "families")
        named = {name: one_of(f"families[{name!r}]", x, FAMILIES) for name, x in named.items()}
        return {name: named[name] for name in indicators if named.get(name, "nominal") != "nominal"}

    def _variances(self, indicators: list[Any], gaussian: list[Any]) -> dict[Any, str]:
        given = self.variances
        if not isinstance(given, Mapping):
            if one_of("variances", given, _VARIANCES) == "free" and not gaussian:
                warn("variances='free' has no effect: no indicator is 'gaussian' in families.")
            return dict.fromkeys(gaussian, given)
        named = _by_indicator(given, indicators, "variances")
        if others := [name for name in named if name not in gaussian]:
            raise ValueError(
                f"variances names {listed(others)}, which is not 'gaussian' in families. Only "
                "those have a variance of their own."
            )
        return {x: one_of(f"variances[{x!r}]", named.get(x, "equal"), _VARIANCES) for x in gaussian}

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
        answers: dict[Any, Any],
        effects: list[DirectEffect],
        weights: Array,
    ) -> Structure:
        """Check them against the `answers` of the rows used, and each indicator's whole column."""
        families, pairs = self.families_of(list(answers)), self._associations(list(answers))
        numeric = [name for name in families if families[name] in NUMERIC]
        constant = [x for x in answers if x not in numeric and len(answers[x].labels) == 1]
        scales = {name: mean_and_sd(name, answers[name], weights) for name in numeric}
        for name in (name for name in families if name not in numeric):
            _require_order(name, *columns[name], answers[name])
        if paired := [name for name in numeric if any(name in own[:2] for own in pairs)]:
            raise UnsupportedError(
                f"associations is not available for the numeric indicator {listed(paired)}. Merge "
                "the pair into one score, drop one of the two, or give both a direct effect of "
                "what they share."
            )
        involved = [
            *(x for own in effects for x in own.indicators),
            *(x for own in pairs for x in own[:2]),
        ]
        if idle := [name for name in constant if name in involved]:
            raise ValueError(
                f"Indicator {listed(idle)} is constant in the rows used, so it can have no direct "
                "effect or association. Leave it out."
            )
        gaussian = [name for name in numeric if families[name] == "gaussian"]
        return Structure(
            {name: x for name, x in families.items() if name not in constant},
            effects,
            pairs,
            variances=self._variances(list(answers), gaussian),
            scales={name: scales[name] for name in gaussian},
        )
