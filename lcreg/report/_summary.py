"""The tables of a fit's summary."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..data._sample import DEFAULT_NAME
from ..fitting._record import Fit
from ..fitting._statistics import CRITERIA, figure
from ._frames import coef_frame, item_frame, share_frame
from ._notes import notes_of, replication
from ._tables import FrameSummary, Panel, Summary, count, number

_CLASSES_ACROSS = 4  # with their errors, so many fill the page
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


def class_panels(
    title: str, stubs: list[str], cells: list[list[str]], n_classes: int
) -> Iterator[Panel]:
    """Set a column for each class, in as many tables as the page's width needs."""
    for part in np.array_split(np.arange(n_classes), -(-n_classes // _CLASSES_ACROSS)):
        rows = [[stub, *(row[r] for r in part)] for stub, row in zip(stubs, cells, strict=True)]
        yield Panel(title, ["", *(f"Class {r + 1}" for r in part)], rows)


def with_error(value: float, error: float, shown: bool = True) -> str:
    """Format a probability with its standard error."""
    return number(value) + (f" ({number(error):>5})" if shown else "")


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
    right = {label: figure(fit, key) for key, label in _FIGURES.items()}
    rows = [
        [f"{a}:", b, f" {c}:", "n/a" if np.isnan(d) else number(d)]
        for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)
    ]
    yname = sample.name if yname is None else yname
    usual = "Latent Class Regression Results" + f": {yname}" * (yname != DEFAULT_NAME)
    return Panel(title or usual, None, rows, labels=(0, 2))


def _item_panels(fit: Fit) -> Iterator[Panel]:
    family, n, shown = fit.sample.layout.measurement, fit.n_classes, fit.covariance is not None
    at_limit, stubs, cells, last = family.at_limit(fit.boundary), [], [], None
    for c, (j, label) in enumerate(family.columns):
        if j != last:
            stubs.append(str(family.indicators[j]))
            cells.append([""] * n)
        values, errors, last = fit.estimates.pi[:, c], fit.item_errors[:, c], j
        edge = [number(x) + "*" + " " * 7 * shown for x in values]
        inside = [
            with_error(x, e, shown) + " " * (not shown) for x, e in zip(values, errors, strict=True)
        ]
        stubs.append(f"  {label}")
        cells.append(np.where(at_limit[:, c], edge, inside).tolist())
    return class_panels(f"Item {family.noun}" + " (standard errors)" * shown, stubs, cells, n)


def summarize(fit: Fit, alpha: float, title: str | None, yname: str | None, xname: Any) -> Summary:
    coefs, shares = coef_frame(fit, alpha, xname), share_frame(fit, alpha)
    panels = [_top(fit, yname, title)]
    for r in range(2, fit.n_classes + 1):
        panels.append(
            wald_panel(f"Membership: log-odds of class {r} against class 1", coefs.loc[r], fit.df)
        )
    rows = [[f"Class {r}", *(number(x) for x in row)] for r, row in shares.iterrows()]
    panels.append(Panel("Class shares", ["", *shares.columns], rows))
    return Summary([*panels, *(_item_panels(fit) if fit.sample.categories else ())], notes_of(fit))


def with_frames(
    fit: Fit, plain: Summary, alpha: float, xname: Any, float_format: str | None
) -> FrameSummary:
    """Put a frame of numbers behind each part of a summary."""
    values = {name: figure(fit, name) for name in ("k_params", *_FIGURES, "dbic")}
    figures = pd.DataFrame({"value": {"nobs": fit.sample.nobs, **values}})
    frames = figures, coef_frame(fit, alpha, xname), share_frame(fit, alpha), item_frame(fit, alpha)
    edges = [0, 1, fit.n_classes, fit.n_classes + 1, None]
    panels = [plain.tables[a:b] for a, b in pairwise(edges)]
    return FrameSummary(list(zip(frames, panels, strict=True)), plain._notes(), float_format)
