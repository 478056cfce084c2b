"""The tables of a fit's summary."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data._class_names import class_phrase, class_title, with_names
from ..data._sample import DEFAULT_NAME
from ..fitting._record import Fit
from ..fitting._statistics import CRITERIA, figure
from ._frames import coef_frame, item_frame, share_frame, with_first
from ._groups import group_parts
from ._items import item_panels
from ._journal import (
    STARS,
    assignment_panels,
    class_profile_panels,
    coef_panels,
    fit_note,
    for_readers,
    reference_note,
)
from ._notes import model_notes, notes_of, replication
from ._numeric import moment_frame, moment_panels
from ._structure import TITLES, term_frame, term_title
from ._tables import FrameSummary, Panel, Summary, count, number

Part = tuple[pd.DataFrame, list[Panel]]  # numbers, and the panels that print them

_FIGURES = {
    "llf": "Log-Likelihood",
    **{name: name.upper() for name in CRITERIA},
    "entropy": "Entropy",
    "g2": "G2",
    "chi2": "Chi-square",
}


def wald_panel(title: str, frame: pd.DataFrame, df: float) -> Panel:
    """Format a `wald_frame`. Rows on a small scale get exponents."""
    rows = []
    for label, (estimate, error, z, p, low, high) in zip(
        frame.index, frame.to_numpy(), strict=True
    ):
        small = 0 < (abs(estimate) if np.isnan(error) else error) < 5e-4 and abs(estimate) < 1
        cells = [f"{x:.3e}" if small else number(x, 4) for x in (estimate, error, low, high)]
        rows.append([label, *cells[:2], number(z), number(p), *cells[2:]])
    header = ["", *frame.columns]
    if df < np.inf:
        header[3:5] = "t", "P>|t|"
    return Panel(title, header, rows)


def _figures(fit: Fit) -> dict[str, str]:
    if fit.groups is None:
        return _FIGURES
    plain = {key: label for key, label in _FIGURES.items() if key not in ("g2", "chi2")}
    return plain | {"bic_groups": "BIC (groups)"}


def _top(fit: Fit, yname: str | None, title: str | None) -> Panel:
    sample = fit.sample
    hits, starts, _, _ = replication(fit)
    name = fit.options.method
    left = {
        "Method": f"{name} EM" if name in ("hybrid", "nested") else name,
        "Covariance Type": fit.options.cov_type,
        "No. Classes": fit.n_classes,
        "No. Indicators": len(sample.indicators),
        "No. Parameters": count(fit.k_params),
        "No. Observations": count(sample.nobs),
        "Rows dropped": count(sum(sample.dropped.values())),
        "Converged": fit.trace.converged,
        "Starts at best value": f"{hits} of {starts}" if starts else "given start",
    }
    values = {label: figure(fit, key) for key, label in _figures(fit).items()}
    right = {label: "n/a" if np.isnan(x) else number(x) for label, x in values.items()}
    if sample.groups is not None:
        right["No. Groups"] = count(len(sample.groups))
    rows = [
        [f"{a}:", b, f" {c}:", d]
        for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)
    ]
    yname = sample.name if yname is None else yname
    usual = "Latent Class Regression Results" + f": {yname}" * (yname != DEFAULT_NAME)
    usual = "Multilevel " * (sample.groups is not None) + usual
    return Panel(title or usual, None, rows, labels=(0, 2))


def _term_parts(fit: Fit, alpha: float) -> list[Part]:
    """Return the ordinal locations, the direct effects and the associations, if there are any."""
    frames = {term_title(fit, kind): term_frame(fit, kind, alpha) for kind in TITLES}
    return [
        (x, [wald_panel(title, with_names(x, fit.classes), fit.df)])
        for title, x in frames.items()
        if len(x)
    ]


def _moment_parts(fit: Fit, alpha: float) -> list[Part]:
    """Return the means and variances, likewise."""
    if not fit.sample.structure.numeric:
        return []
    kinds = {
        x: moment_frame(fit, x, alpha).rename(columns={x: "estimate"}) for x in ("mean", "variance")
    }
    return [(pd.concat(kinds, names=["moment"]), list(moment_panels(fit)))]


def _membership_panels(fit: Fit, coefs: pd.DataFrame) -> list[Panel]:
    """Give each class a table or, if there are only intercepts, all one."""
    against = f"against {class_phrase(fit.classes[0])}"
    if fit.n_classes > 1 and not fit.sample.has_covariates:
        intercepts = coefs.droplevel(1).rename(class_title)
        return [wald_panel(f"Membership: log-odds {against}", intercepts, fit.df)]
    return [
        wald_panel(f"Membership: log-odds of {class_phrase(r)} {against}", coefs.loc[r], fit.df)
        for r in fit.classes[1:]
    ]


def share_panel(shares: pd.DataFrame) -> Panel:
    rows = [[class_title(r), *map(number, row)] for r, row in shares.iterrows()]
    return Panel("Class shares", ["", *shares.columns], rows)


def _parts(fit: Fit, alpha: float, top: Panel, xname: Any) -> tuple[list[Part], list[Part]]:
    """Return the four frames that every fit has, each with its panels; and those of its groups."""
    values = {name: figure(fit, name) for name in ("k_params", *_figures(fit), "dbic")}
    figures = pd.DataFrame({"value": {"nobs": fit.sample.nobs, **values}})
    coefs, shares = coef_frame(fit, alpha, xname), share_frame(fit, alpha)
    return [
        (figures, [top]),
        (coefs, _membership_panels(fit, coefs)),
        (shares, [share_panel(shares)]),
        (item_frame(fit, alpha), list(item_panels(fit))),
    ], group_parts(fit, alpha)


def summarize(fit: Fit, alpha: float, title: str | None, yname: str | None, xname: Any) -> Summary:
    """Print the parts. Intercepts alone only restate the shares, so they go last."""
    (top, coefs, *classes), of_groups = _parts(fit, alpha, _top(fit, yname, title), xname)
    rest = [*of_groups, *classes, *_moment_parts(fit, alpha), *_term_parts(fit, alpha)]
    parts = [top, coefs, *rest] if fit.sample.has_covariates else [top, *rest, coefs]
    notes = [*notes_of(fit), *reference_note(fit.sample.design) * (fit.n_classes > 1)]
    return Summary([panel for _, own in parts for panel in own], notes)


def with_frames(
    fit: Fit, plain: Summary, alpha: float, xname: Any, float_format: str | None
) -> FrameSummary:
    """Put a frame of numbers behind each part of a summary."""
    first, of_groups = _parts(fit, alpha, plain.tables[0], xname)
    parts = [*first, *of_groups, *_moment_parts(fit, alpha), *_term_parts(fit, alpha)]
    return FrameSummary(parts, plain._notes(), float_format)


def journal_tables(fit: Fit, odds: bool, reference: Any, alpha: float, digits: int) -> Summary:
    """Lay out what a paper prints, with the notes that its reader needs."""
    panels, stars = list(class_profile_panels(fit)), []
    first = fit.classes[with_first(fit.classes, reference)[0]]
    if fit.sample.has_covariates and fit.n_classes > 1:
        coefs, stars = coef_frame(fit, alpha, None, reference), [STARS]
        panels += coef_panels(coefs, fit.sample.design, first, odds, alpha, digits)
    panels += [x for _, own in (*group_parts(fit, alpha), *_term_parts(fit, alpha)) for x in own]
    panels += assignment_panels(fit) if fit.n_classes > 1 else ()
    return Summary(panels, [fit_note(fit), *stars, *for_readers(model_notes(fit))])
