"""Tables as journals print them: classes side by side, and levels under their variable."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._class_names import class_phrase
from ..data._design import Design
from ..data._direct import CLASS
from ..fitting._record import Fit
from ..fitting._statistics import figure, statistics_of
from ._frames import share_errors
from ._items import item_panels
from ._numeric import moment_panels
from ._tables import Panel, class_panels, count, number, with_error

STARS = "Coefficients: * p < 0.05, ** p < 0.01, *** p < 0.001."


class _Coded(NamedTuple):
    """A factor within a term: its variable, a label for each column, and any reference level."""

    name: str
    levels: list[Any] | None = None
    reference: Any = None

    def against(self, level: Any) -> str:
        return f"{self.name}: {level}" + f" vs {self.reference}" * (self.reference is not None)

    def of_classes(self, classes: pd.Index) -> _Coded:
        levels = [classes[r - 1] for r in self.levels or []]
        return _Coded("Class", levels, self.reference and classes[self.reference - 1])


def _coded(factor: dict[str, Any], contrast: Any) -> _Coded | None:
    """Read a number or a set of dummies. Splines and other contrasts keep patsy's names."""
    label, (column, *_) = factor["label"], factor.get("columns") or [""]
    wrapped = re.fullmatch(r"""(?:C\(\s*)?(?:(\w+)|Q\(["'](.*?)["']\))\s*(,.*)?\)?""", label)
    name = str(column) if wrapped and column in wrapped.groups()[:2] else label
    if contrast is None:
        return _Coded(name) if factor["width"] == 1 else None
    if not (np.isin(contrast, (0, 1)).all() and (contrast.sum(axis=0) == 1).all()):
        return None
    levels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in factor["levels"]]
    left_out = [levels[k] for k in np.flatnonzero(~contrast.any(axis=1))]
    return _Coded(name, [levels[k] for k in contrast.argmax(axis=0)], *left_out[:1])


def _subterms(design: Design) -> Iterator[tuple[list[Any], list[str]]]:
    """Walk over the design, giving the factors of each stretch of columns, and its names."""
    factors, names = {own["code"]: own for own in design.factors or []}, iter(design.names)
    for sub in (sub for term in design.codings for sub in term["subterms"]):
        parts = [_coded(factors[code], sub["contrasts"].get(code)) for code in sub["factors"]]
        yield parts, [next(names) for _ in range(sub["width"])]
    yield [], list(names)


def reference_note(design: Design, aside: Container[str] = ()) -> list[str]:
    """Say which level each variable's dummies are against."""
    coded = (x for parts, _ in _subterms(design) for x in parts if x and x.reference is not None)
    said = {f"{x.name} = {x.reference}": None for x in coded if x.name not in aside}
    return [f"Reference levels: {'; '.join(said)}."] * bool(said)


def _readable(
    design: Design, classes: pd.Index | None = None
) -> Iterator[tuple[_Coded | None, list[Any]]]:
    """Yield each stretch's labels. One variable's dummies are its levels, and come with it."""
    for parts, names in _subterms(design):
        if classes is not None:
            parts = [x.of_classes(classes) if x and x.name == CLASS else x for x in parts]
        if len(parts) == 1 and parts[0] and parts[0].levels:
            yield parts[0], parts[0].levels
        elif parts and all(parts):  # patsy runs through the first factor fastest
            labels = [[f"{x.name}: {k}" for k in x.levels or []] or [x.name] for x in parts]
            yield None, [" × ".join(reversed(own)) for own in product(*reversed(labels))]
        else:
            yield None, names


def design_stubs(
    design: Design, classes: pd.Index | None = None
) -> Iterator[tuple[str, int | None]]:
    """Yield readable labels, each with its column of the design. A heading has none.

    The `classes` label the levels of an outcome's formula's class.
    """
    columns = iter(range(len(design.names)))
    for coded, labels in _readable(design, classes):
        if coded:
            yield coded.name + f" (ref. {coded.reference})" * (coded.reference is not None), None
        yield from ((f"  {label}" if coded else label, next(columns)) for label in labels)


def design_labels(design: Design) -> list[str]:
    """Give each column a label that stands without a heading."""
    return [
        coded.against(label) if coded else label
        for coded, labels in _readable(design)
        for label in labels
    ]


def coef_cell(row: Any, odds: bool, digits: int) -> str:
    estimate, error, _, p, low, high = row
    stars = f"{'*' * int(sum(p < x for x in (0.05, 0.01, 0.001))):<3}"
    with np.errstate(over="ignore"):
        values = np.exp([estimate, low, high]) if odds else np.array([estimate, error])
    # On a small scale, keep two digits of the error, or of the distance between the limits.
    if 0 < (spread := (values[2] - values[1]) / 2 if odds and values[2] < np.inf else error) < 0.02:
        digits = max(digits, 1 - int(np.floor(np.log10(spread * (1 + odds)))))

    def text(x: float) -> str:
        hidden = (digits > 8 and not odds) or abs(x) >= 1e5 or (odds and x < 10.0**-digits)
        return f"{x:.2g}" if hidden else f"{round(x, digits) + 0.0:.{digits}f}"

    value, *others = map(text, values)
    if np.isnan(error):
        return f"{value} (n/a)   "
    return f"{value} [{others[0]}, {others[1]}]{stars}" if odds else f"{value} ({others[0]}){stars}"


def coef_panels(
    frame: pd.DataFrame, design: Design, reference: Any, odds: bool, alpha: float, digits: int
) -> Iterator[Panel]:
    """Set a `wald_frame` by (class, covariate) with the classes side by side."""
    classes = frame.index.unique(0)
    rows = frame.to_numpy().reshape(len(classes), len(design.names), -1)
    stubs = [x for x in design_stubs(design) if not (odds and x[0] in ("Intercept", "const"))]
    cells = [
        ["" if j is None else coef_cell(own[j], odds, digits) for own in rows] for _, j in stubs
    ]
    title = f"odds ratios [{100 * (1 - alpha):g}% CI]" if odds else "log-odds (standard errors)"
    title = f"Membership: {title} against {class_phrase(reference)}"
    return class_panels(title, [stub for stub, _ in stubs], cells, classes)


def class_profile_panels(fit: Fit) -> Iterator[Panel]:
    """Lay out the shares, the probabilities and the means. A dagger marks the boundary."""
    for panel in _profile_panels(fit):
        rows = [[row[0], *(x.replace("*", "†") for x in row[1:])] for row in panel.rows]
        yield Panel(panel.title, panel.header, rows)


def for_readers(notes: Iterable[str]) -> list[str]:
    """Give the notes on the boundary that dagger, and drop their advice to the programmer."""
    return [re.sub(r"^\* (.*?)( (The option|More) smoothing.*)?$", r"† \1", x) for x in notes]


def _profile_panels(fit: Fit) -> Iterator[Panel]:
    shown = fit.covariance is not None
    pairs = zip(statistics_of(fit).shares, share_errors(fit), strict=True)
    cells = [[with_error(*pair, shown) for pair in pairs]]
    yield from class_panels(
        "Class shares" + " (standard errors)" * shown, ["Share"], cells, fit.classes
    )
    yield from item_panels(fit, compact=True)
    yield from moment_panels(fit)


def assignment_panels(fit: Fit) -> Iterator[Panel]:
    cells = [list(map(number, row)) for row in statistics_of(fit).assigned_given_true]
    stubs = [f"True {class_phrase(label)}" for label in fit.classes]
    return class_panels(
        "Probability of the assigned class, given the true one", stubs, cells, fit.classes
    )


def fit_note(fit: Fit) -> str:
    labels = {"llf": "log-likelihood", "bic": "BIC", "entropy": "entropy"}
    figures = [f"{label} = {number(figure(fit, key), 2)}" for key, label in labels.items()]
    return f"N = {count(fit.sample.nobs)}; {'; '.join(figures[: 2 + (fit.n_classes > 1)])}."
