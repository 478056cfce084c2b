"""What a fit says of its ordinal items, direct effects, associations and constraints."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ..data._class_names import class_phrase
from ..data._labels import numbers_among
from ..data._parameters import indicator_index
from ..fitting._items import items_of
from ..fitting._record import Fit
from ._frames import wald_frame

TITLES = {
    "ordinal": "Ordinal indicators: log-odds of the next category, against {}",
    "direct": "Direct effects on the indicators",
    "association": "Associations within the classes (log odds ratios)",
}
_SCALES = {"gaussian": "a score's own units", "poisson": "log of a count"}


def _places(fit: Fit, kind: str) -> list[int]:
    """Return where the parameters of a kind stand in the flat vector; ordinal intercepts aside."""
    names = fit.sample.layout.measurement.names(fit.n_classes)
    own = enumerate(names, len(fit.flat) - len(names))
    return [i for i, x in own if x.kind == kind and (kind != "ordinal" or x.owner >= 0)]


def term_title(fit: Fit, kind: str) -> str:
    """Title the table of a kind, with the scales that its parameters are on."""
    if kind != "direct":
        return TITLES[kind].format(class_phrase(fit.classes[0]))
    structure = fit.sample.structure
    families = [structure.families.get(x, "") for x in structure.affected]
    scales = dict.fromkeys(_SCALES.get(family, "log-odds") for family in families)
    return f"{TITLES[kind]} ({', '.join(scales)})"


def term_frame(fit: Fit, kind: str, alpha: float) -> pd.DataFrame:
    """Test each parameter of a kind, by its name."""
    places = _places(fit, kind)
    index = pd.Index([fit.names[i] for i in places], dtype=object, name="parameter")
    return wald_frame(fit.flat[places], fit.flat_errors[places], index, alpha, fit.df)


def term_table(fit: Fit, kind: str) -> pd.DataFrame:
    table = term_frame(fit, kind, 0.05).drop(columns="z")
    return table.set_axis(["coef", "se", "pvalue", "ci_lower", "ci_upper"], axis=1)


def location_table(fit: Fit, values: Array, first: float) -> pd.DataFrame:
    """Lay out the ordinal indicators' entries of a flat vector, with this for class 1."""
    names = fit.sample.structure.of_family("ordinal")
    table = np.full((len(names), fit.n_classes), first)
    table[:, 1:].flat[:] = values[_places(fit, "ordinal")]
    return pd.DataFrame(table, indicator_index(names), fit.classes)


def fixed_items(fit: Fit) -> Array:
    """Mark the entries of the reported table that the constraints leave no freedom."""
    family, probs = fit.sample.layout.measurement, items_of(fit)[0]
    if not family.names_classes:
        return np.zeros(probs.shape, dtype=bool)
    family = fit.sample.answers_at(np.ones((len(fit.sample.z), 1)))
    noise = np.random.default_rng(0).normal(size=(2, *fit.estimates.pi.shape))
    some, others = (family.reported(family.generic(own)) for own in noise)
    return np.abs(some - others) <= np.where(
        fit.sample.kinds == "prob", 1e-12 + 1e-9 * some, 1e-13 * abs(some)
    )


def probs_at_limit(fit: Fit) -> Array:
    """Mark its probabilities that are estimated at 0 or 1."""
    family, probs = fit.sample.layout.measurement, items_of(fit)[0]
    if not family.restricted.any():
        return family.at_limit(fit.boundary)
    varies = (fit.sample.items.sizes > 1)[[j for j, _ in family.columns]]
    extreme = (np.abs(probs - 0.5) > 0.5 - 1e-7) & varies
    return (family.at_limit(fit.boundary) | extreme) & ~fixed_items(fit)


def structure_notes(fit: Fit) -> Iterator[str]:
    """Yield the summary's notes."""
    structure, covariance = fit.sample.structure, fit.covariance
    if ordinal := structure.of_family("ordinal"):
        yield (
            "Ordinal indicators have an adjacent-category logit: a class multiplies the odds of "
            "each category against the one before by the same factor. Their intercepts are in "
            "params."
        )
        codes = {name: fit.sample.categories[name] for name in ordinal}
        steps = {name: np.diff(x) for name, own in codes.items() if (x := numbers_among(own))[1:]}
        if uneven := [name for name, own in steps.items() if not np.allclose(own, own[0])]:
            yield f"The numbers of {listed(uneven)} are unevenly spaced. Only their order counts."
    if any(name in fit.sample.categories for name in structure.affected):
        yield (
            f"With direct effects, a class's item probabilities are averaged over its members' "
            f"{listed(structure.variables)}. item_probs_at gives them at any values."
        )
    if constraints := structure.constraints:
        moved = (
            "" if (np.diff(constraints.order) > 0).all() else " (in the numbering before reorder)"
        )
        texts = "; ".join(constraints.texts[:12]) + "; and more" * (len(constraints.texts) > 12)
        yield f"Constraints{moved}: {texts}. What they fix has no standard error."
        if constraints.of_coefs:
            yield "Under constraints, each EM step for the coefficients is Böhning's."
    if (
        covariance is not None
        and covariance.vanished.size
        and not (fit.problems and structure.numeric)
    ):
        places = (i for kind in ("item", "variance", *TITLES) for i in _places(fit, kind))
        lost = [fit.names[i] for i in places if np.isnan(fit.flat_errors[i])]
        lost = [] if fit.problems or structure.constraints else lost  # NaN has other causes too
        cause = "some answers, or pairs of answers, have probability 0"
        if structure.numeric:
            cause = "some answers have probability 0, or nobody gives any,"
        yield (
            f"On the boundary: {cause} in a class "
            "or in a covariate's level. Parameters that rest on these are infinite in truth, and "
            f"have no standard error{f' ({listed(lost)})' if lost else ''}. "
            f"{'More smoothing' if fit.options.smoothing else 'The option smoothing=1'} keeps "
            "them finite."
        )
