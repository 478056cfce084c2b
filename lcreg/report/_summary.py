"""The tables of a fit's summary."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data._sample import DEFAULT_NAME, Sample
from ..engine._layout import Array
from ..inference._distributions import critical_value, two_sided
from ..inference._record import Fit, Statistics
from ._notes import notes_of, replication
from ._tables import Panel, Summary, count, number

_CLASSES_ACROSS = 4


def wald_frame(
    estimate: Any, error: Any, index: Any, alpha: float, df: float, name: str = "coef"
) -> pd.DataFrame:
    """Tabulate estimates with their tests and intervals."""
    estimate, error = np.ravel(estimate), np.ravel(error)
    z, half = estimate / np.where(error > 0, error, np.nan), critical_value(alpha, df) * error
    columns = [name, "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    values = [estimate, error, z, two_sided(z, df), estimate - half, estimate + half]
    return pd.DataFrame(dict(zip(columns, values, strict=True)), index)


def interval_frame(
    values: pd.DataFrame,
    errors: pd.DataFrame,
    interval: Callable[..., Any],
    alpha: float,
    df: float,
    name: str,
) -> pd.DataFrame:
    """Tabulate probabilities with a column for each class, cell by cell, with their intervals."""
    rows = values.index.repeat(values.shape[1])
    levels = [rows.get_level_values(i) for i in range(rows.nlevels)]
    index = pd.MultiIndex.from_arrays(
        [*levels, np.tile(values.columns, len(values))], names=[*rows.names, "class"]
    )
    value, error = np.ravel(values), np.ravel(errors)
    low, high = interval(value, error, alpha, df)
    return pd.DataFrame({name: value, "se": error, "ci_lower": low, "ci_upper": high}, index)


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


def _top(sample: Sample, fit: Fit, figures: dict[str, float]) -> Panel:
    hits, starts, _, _ = replication(fit)
    name = fit.settings.method
    left = {
        "Method": f"{name} EM" if name in ("hybrid", "nested") else name,
        "Covariance Type": fit.settings.cov_type,
        "No. Classes": len(fit.coefs),
        "No. Indicators": len(sample.categories),
        "No. Parameters": count(figures["k_params"]),
        "No. Observations": count(sample.nobs),
        "Rows dropped": count(sum(sample.dropped.values())),
        "Converged": fit.trace.converged,
        "Starts at best value": f"{hits} of {starts}" if starts else "given start",
    }
    names = "Log-Likelihood", "AIC", "BIC", "SABIC", "CAIC", "ICL", "Entropy", "G2", "Chi-square"
    keys = "llf", "aic", "bic", "sabic", "caic", "icl", "entropy", "g2", "chi2"
    right = ["n/a" if np.isnan(figures[key]) else number(figures[key]) for key in keys]
    rows = [
        [f"{a}:", b, f" {c}:", d] for (a, b), c, d in zip(left.items(), names, right, strict=True)
    ]
    title = "Latent Class Regression Results" + f": {sample.name}" * (sample.name != DEFAULT_NAME)
    return Panel(title, None, rows, labels=(0, 2))


def _item_panels(sample: Sample, fit: Fit, errors: Array) -> Iterator[Panel]:
    n, items = len(fit.coefs), sample.items
    others_at_zero = items.totals(fit.boundary.astype(float)) == items.sizes[items.item_of] - 1
    marked = fit.boundary | others_at_zero & (items.sizes[items.item_of] > 1)
    shown = fit.covariance is not None
    stubs, cells = [], []
    for first, (name, labels) in zip(items.first, sample.categories.items(), strict=True):
        stubs += [str(name), *(f"  {label}" for label in labels)]
        cells.append([""] * n)
        for c in range(first, first + len(labels)):
            edge = [number(p) + ("*" + " " * 7 * shown) for p in fit.probs[:, c]]
            inside = [
                with_error(p, e, shown) + " " * (not shown)
                for p, e in zip(fit.probs[:, c], errors[:, c], strict=True)
            ]
            cells.append(np.where(marked[:, c], edge, inside).tolist())
    return class_panels("Item probabilities" + " (standard errors)" * shown, stubs, cells, n)


def summarize(
    sample: Sample,
    fit: Fit,
    figures: dict[str, float],
    coefs: pd.DataFrame,
    shares: pd.DataFrame,
    probs_se: Array,
    statistics: Statistics,
    title: str | None,
) -> Summary:
    """Lay out the summary. `coefs` is a `wald_frame` by (class, column)."""
    panels = [_top(sample, fit, figures)]
    panels[0].title = title or panels[0].title
    for r in range(2, len(fit.coefs) + 1):
        panels.append(
            wald_panel(f"Membership: log-odds of class {r} against class 1", coefs.loc[r], fit.df)
        )
    rows = [[f"Class {r}", *(number(x) for x in row)] for r, row in shares.iterrows()]
    panels.append(Panel("Class shares", ["", *shares.columns], rows))
    panels += _item_panels(sample, fit, probs_se)
    return Summary(panels, notes_of(sample, fit, statistics, figures["dbic"]))
