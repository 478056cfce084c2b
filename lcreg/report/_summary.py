"""The tables of a fit's summary."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..data._sample import DEFAULT_NAME
from ..fitting._items import items_of
from ..fitting._record import Fit
from ..fitting._statistics import CRITERIA, figure
from ._frames import coef_frame, item_frame, share_frame
from ._groups import group_parts
from ._notes import notes_of, replication
from ._structure import TITLES, fixed_probs, probs_at_limit, term_frame
from ._tables import FrameSummary, Panel, Summary, class_panels, count, number, with_error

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
        "No. Indicators": len(sample.categories),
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


def _item_panels(fit: Fit) -> Iterator[Panel]:
    family, n, shown = fit.sample.layout.measurement, fit.n_classes, fit.covariance is not None
    at_limit, fixed, stubs, cells, last = probs_at_limit(fit), fixed_probs(fit), [], [], None
    for c, (j, label) in enumerate(family.columns):
        if j != last:
            stubs.append(str(family.indicators[j]))
            cells.append([""] * n)
        (values, errors), last = items_of(fit)[..., c], j
        edge = [number(x) + "*" + " " * 7 * shown for x in values]
        inside = [
            with_error(x, e, shown) + " " * (not shown) for x, e in zip(values, errors, strict=True)
        ]
        stubs.append(f"  {label}")
        held = [number(x) + (" (fixed)" if shown else " ") for x in values]
        cells.append(np.select([at_limit[:, c], fixed[:, c]], [edge, held], inside).tolist())
    return class_panels(f"Item {family.noun}" + " (standard errors)" * shown, stubs, cells, n)


def _term_parts(fit: Fit, alpha: float) -> list[tuple[pd.DataFrame, list[Panel]]]:
    frames = {title: term_frame(fit, kind, alpha) for kind, title in TITLES.items()}
    return [(x, [wald_panel(title, x, fit.df)]) for title, x in frames.items() if len(x)]


def summarize(fit: Fit, alpha: float, title: str | None, yname: str | None, xname: Any) -> Summary:
    coefs, shares = coef_frame(fit, alpha, xname), share_frame(fit, alpha)
    panels = [_top(fit, yname, title)]
    for r in range(2, fit.n_classes + 1):
        panels.append(
            wald_panel(f"Membership: log-odds of class {r} against class 1", coefs.loc[r], fit.df)
        )
    panels += [panel for _, own in group_parts(fit, alpha) for panel in own]
    rows = [[f"Class {r}", *(number(x) for x in row)] for r, row in shares.iterrows()]
    panels.append(Panel("Class shares", ["", *shares.columns], rows))
    panels += _item_panels(fit) if fit.sample.categories else ()
    return Summary(panels + [own for _, (own,) in _term_parts(fit, alpha)], notes_of(fit))


def with_frames(
    fit: Fit, plain: Summary, alpha: float, xname: Any, float_format: str | None
) -> FrameSummary:
    """Put a frame of numbers behind each part of a summary."""
    values = {name: figure(fit, name) for name in ("k_params", *_figures(fit), "dbic")}
    figures = pd.DataFrame({"value": {"nobs": fit.sample.nobs, **values}})
    frames = figures, coef_frame(fit, alpha, xname), share_frame(fit, alpha), item_frame(fit, alpha)
    n, of_groups = fit.n_classes, group_parts(fit, alpha)
    tables = plain.tables[:n] + plain.tables[n + sum(len(own) for _, own in of_groups) :]
    of_terms = _term_parts(fit, alpha)
    panels = [tables[a:b] for a, b in pairwise([0, 1, n, n + 1, len(tables) - len(of_terms)])]
    parts = [*zip(frames, panels, strict=True), *of_groups, *of_terms]
    return FrameSummary(parts, plain._notes(), float_format)
