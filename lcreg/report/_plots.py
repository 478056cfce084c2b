"""Plots. matplotlib is an extra, imported only when one is drawn."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ..estimation._search import SAME_VALUE

# Okabe and Ito's palette; beyond eight classes the markers tell them apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#C9B800")
_MARKERS = "os^DvPX*<"
_MOST_NAMED = 80  # groups; more labels could not be read
_MOST_LINES = 5  # more profiles than this are easier to read as dots


def _style(r: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[r % len(_COLOURS)],
        "marker": _MARKERS[r % len(_MARKERS)],
        "markersize": 5,
    }


def _text(label: Any, width: int = 28, lines: int = 3) -> str:
    """Wrap a user's label, and keep its dollar signs from starting a formula."""
    return textwrap.fill(str(label), width, max_lines=lines, placeholder="…").replace("$", r"\$")


def _figure(fig: Any, size: tuple[float, float]) -> Any:
    if fig is not None:
        return fig
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from None
    return pyplot.figure(figsize=size, layout="constrained")


def _tidied(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _axes(ax: Any, fig: Any, size: tuple[float, float] = (7.5, 4.2)) -> Any:
    return _tidied(_figure(fig, size).add_subplot() if ax is None else ax)


def _legend(ax: Any) -> Any:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax.figure


def _class_name(shares: pd.Series, r: int) -> str:
    return f"Class {r + 1} ({shares.iloc[r]:.0%})"


def _dodge(r: int, n: int, room: float) -> float:
    return (r - (n - 1) / 2) * min(0.12, room / n)


def _points(
    ax: Any,
    labels: list[Any],
    values: Array,
    limits: Any,
    shares: pd.Series,
    joined: bool = True,
    upright: bool = False,
) -> None:
    """Draw probabilities (m, R) with intervals, against labels. `upright` lists them downward."""
    places, n = np.arange(len(labels)), values.shape[1]
    joined = joined and n <= _MOST_LINES
    for place in [] if joined else places[1::2]:
        (ax.axhspan if upright else ax.axvspan)(place - 0.5, place + 0.5, color="0.95", zorder=0)
    for r in range(n):
        at, style = places + _dodge(r, n, 0.6 if joined else 0.85), _style(r)
        line = (values[:, r], at) if upright else (at, values[:, r])
        ax.plot(*line, linewidth=1 if joined else 0, label=_class_name(shares, r), **style)
        bars = ax.hlines if upright else ax.vlines
        bars(at, limits[0][:, r], limits[1][:, r], color=style["color"], linewidth=1)
    if upright:
        ax.set(xlim=(-0.03, 1.03), ylim=(len(labels) - 0.5, -0.5))
        ax.set_yticks(places, [_text(label, 44, 2) for label in labels], fontsize=9)
    else:
        ax.set(ylim=(-0.03, 1.03), xlim=(-0.5, len(labels) - 0.5))
        ax.set_xticks(places, [_text(label, 14) for label in labels])
    ax.grid(axis="x" if upright else "y", alpha=0.25)


def _is_crowded(labels: list[Any], room: int) -> bool:
    return len(labels) * (1 + max(len(str(label)) for label in labels)) > room


Categories = dict[Any, list[Any]]


def shown_categories(categories: Categories, indicators: Any, category: Any) -> Categories:
    """Choose the answers to plot: of binary indicators, the last."""
    indicators = [indicators] if isinstance(indicators, str) else indicators
    names = list(categories if indicators is None else indicators)
    if not names or any(name not in categories for name in names):
        raise ValueError(f"indicators must be among {listed(categories, 12)}.")
    if category is not None:
        if lacking := [name for name in names if category not in categories[name]]:
            raise ValueError(f"Indicator {listed(lacking)} has no category {category!r}.")
        return {name: [category] for name in names}
    binary = all(len(categories[name]) <= 2 for name in names)
    return {name: categories[name][-1:] if binary else categories[name] for name in names}


def _rows_of(categories: Categories, shown: Categories) -> dict[Any, list[int]]:
    first = dict(zip(categories, np.cumsum([0, *map(len, categories.values())]), strict=False))
    return {x: [first[x] + categories[x].index(label) for label in own] for x, own in shown.items()}


def _in_one_panel(categories: Categories, shown: Categories) -> tuple[list[Any], Array, str]:
    """Return the labels, the rows and the axis' title."""
    answers = {label for own in shown.values() for label in own}
    labels = [
        x if len(answers) == 1 else f"{x}: {label}" for x, own in shown.items() for label in own
    ]
    title = f"Probability of {_text(answers.pop(), 40)}" if len(answers) == 1 else "Probability"
    return labels, np.concatenate(list(_rows_of(categories, shown).values())), title


def profiles_by_group(
    categories: Categories, shown: Categories, values: list[Array], shares: pd.DataFrame, fig: Any
) -> Any:
    """Give each group a panel, from its probabilities and their limits (3, C, R)."""
    (labels, at, title), (groups, n) = _in_one_panel(categories, shown), shares.shape
    across, upright = min(groups, 3 if groups in (5, 6, 9) else 4), _is_crowded(labels, 42)
    down, height = math.ceil(groups / across), len(labels) * (0.18 + 0.03 * n) if upright else 2.6
    fig = _figure(fig, (1.2 + 3.6 * across, down * (1.3 + 0.2 * n + height)))
    panels = fig.subplots(down, across, squeeze=False).ravel()
    for i, (panel, own, (level, sizes)) in enumerate(
        zip(panels, values, shares.iterrows(), strict=False)
    ):
        _points(
            _tidied(panel), labels, own[0, at], own[1:, at], sizes, len(at) == len(shown), upright
        )
        panel.tick_params(labelleft=i % across == 0)
        if upright or i % across == 0:
            (panel.set_xlabel if upright else panel.set_ylabel)(title)
        name = _text(f"{shares.index.name}: {level}", 36)
        panel.legend(
            title=name,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=2,
            frameon=False,
            fontsize=9,
            title_fontproperties={"weight": "bold"},
        )
    for panel in panels[groups:]:
        panel.remove()
    return fig


def profiles(
    categories: Categories,
    shown: Categories,
    probs: pd.DataFrame,
    limits: Array,
    shares: pd.Series,
    ax: Any,
    fig: Any,
) -> Any:
    values, (low, high) = probs.to_numpy(), limits
    names, rows = list(shown), _rows_of(categories, shown)
    one_each = all(len(own) == 1 for own in shown.values())
    if one_each or ax is not None:
        labels, at, title = _in_one_panel(categories, shown)
        upright = _is_crowded(labels, 75)
        height = 1.2 + len(labels) * (0.3 + 0.025 * len(shares)) if upright else 4.2
        ax = _axes(ax, fig, (8.5, height))
        _points(ax, labels, values[at], (low[at], high[at]), shares, one_each, upright)
        (ax.set_xlabel if upright else ax.set_ylabel)(title)
        return _legend(ax)

    upright = any(_is_crowded(own, 30) for own in shown.values())
    alike = all(own == shown[names[0]] for own in shown.values())
    across = min(len(names), 2 if upright and not alike else 3 if len(names) in (5, 6, 9) else 4)
    down, most = math.ceil(len(names) / across), max(map(len, shown.values()))
    height = 0.7 + most * (0.22 + 0.03 * len(shares)) if upright else 2.5
    fig = _figure(
        fig, (max(7, 1.5 + across * (4.5 if upright and not alike else 2.6)), 1 + down * height)
    )
    panels = fig.subplots(down, across, squeeze=False).ravel()
    for i, (panel, name) in enumerate(zip(panels, names, strict=False)):
        at = np.array(rows[name])
        _points(_tidied(panel), shown[name], values[at], (low[at], high[at]), shares, True, upright)
        panel.set_title(_text(name), fontsize=10)
        panel.tick_params(labelleft=i % across == 0 or (upright and not alike))
        if i >= len(names) - across if upright else i % across == 0:
            (panel.set_xlabel if upright else panel.set_ylabel)("Probability")
    for panel in panels[len(names) :]:
        panel.remove()
    where = "outside upper center" if fig.figure.get_constrained_layout() else "upper center"
    fig.legend(
        *panels[0].get_legend_handles_labels(), loc=where, ncols=min(4, len(shares)), frameon=False
    )
    return fig


def class_probs(
    name: Any,
    grid: list[Any],
    smooth: bool,
    means: Array,
    limits: Any,
    shares: pd.Series,
    ax: Any,
    fig: Any,
) -> Any:
    """Plot the class probabilities along a covariate, or at its levels."""
    upright = not smooth and _is_crowded(grid, 75)
    ax = _axes(ax, fig, (7.5, max(4.2, 0.45 * len(grid) * upright)))
    if smooth:
        for r in range(len(shares)):
            ax.plot(
                grid,
                means[:, r],
                label=_class_name(shares, r),
                markevery=len(grid) // 6,
                **_style(r),
            )
            ax.fill_between(
                grid,
                limits[0][:, r],
                limits[1][:, r],
                color=_style(r)["color"],
                alpha=0.18,
                linewidth=0,
            )
        ax.set_ylim(0, 1)
    else:
        _points(ax, grid, means, limits, shares, False, upright)
    titles = _text(name, 60), "Probability of class"
    ax.set(xlabel=titles[upright], ylabel=titles[not upright])
    return _legend(ax)


def forest(frame: pd.DataFrame, shares: pd.Series, odds: bool, ax: Any, fig: Any) -> Any:
    """Plot a `wald_frame` by (class, covariate); the intercept only if it is alone."""
    names = list(frame.loc[2].index)
    names = [name for name in names if name not in ("Intercept", "const")] or names
    n, places = len(shares) - 1, np.arange(len(names))
    ax = _axes(ax, fig, (8, max(1 + 0.27 * n, 1.3 + len(names) * (0.3 + 0.1 * n))))
    for r in range(1, n + 1):
        own = frame.loc[r + 1].loc[names].to_numpy(copy=True)
        own[np.isnan(own[:, 1]) & frame["std err"].notna().any(), 0] = np.nan  # not identified
        value, low, high = (
            np.exp(own[:, [0, 4, 5]].clip(-50, 50)) if odds else own[:, [0, 4, 5]]
        ).T
        at = places + _dodge(r - 1, n, 0.8)
        ax.plot(value, at, linewidth=0, label=_class_name(shares, r), **_style(r))
        ax.hlines(at, low, high, color=_style(r)["color"], linewidth=1.2)
    ax.axvline(float(odds), color="0.5", linewidth=0.8)
    ax.set_yticks(places, [_text(name, 36) for name in names])
    ax.set(
        ylim=(len(names) - 0.5, -0.5),
        xlabel=f"{'Odds ratio' if odds else 'Log-odds'} against class 1",
    )
    if odds:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    return _legend(ax)


def group_shares(
    table: pd.DataFrame, shares: pd.Series, sets: Array | None, ax: Any, fig: Any
) -> Any:
    """Stack each group's class shares, in order of the first; within their `sets`, if any."""
    keys = [-table[1].to_numpy(), *([] if sets is None else [sets])]
    order, n = np.lexsort(keys), len(table)
    table, named = table.iloc[order], n <= _MOST_NAMED
    ax = _axes(ax, fig, (max(7.5, 2.5 + 0.13 * n * named), 4.5))
    edges, tops = np.arange(n + 1) - 0.5, table.cumsum(axis=1).to_numpy()
    for r, (own, top) in enumerate(zip(table.to_numpy().T, tops.T, strict=True)):
        style = {"facecolor": _style(r)["color"], "alpha": 1 if r < len(_COLOURS) else 0.5}
        ax.stairs(top, edges, baseline=top - own, fill=True, label=_class_name(shares, r), **style)
    if named:
        ax.vlines(edges, 0, 1, color="white", linewidth=0.8)
    labels = [_text(label, 20, 1) for label in table.index] if named else []
    ax.set_xticks(
        range(len(labels)), labels, rotation=90 * (named and _is_crowded(labels, 70)), fontsize=8
    )
    if sets is not None:
        names, first, counts = np.unique(sets[order], return_index=True, return_counts=True)
        ax.vlines(edges[first[1:]], 0, 1, color="black", linewidth=1.5)
        above = ax.secondary_xaxis("top")
        above.set_xticks(edges[first] + counts / 2, list(map(str, names)))
        above.set_xlabel("Likeliest group class")
    xlabel = f"{_text(table.index.name, 40)} ({n:,} groups)"
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), xlabel=xlabel, ylabel="Share of class")
    return _legend(ax)


def criteria(table: pd.DataFrame, ax: Any, fig: Any) -> Any:
    """Plot criteria against the number of classes, with each one's best ringed."""
    ax = _axes(ax, fig)
    for i, (name, values) in enumerate(table.items()):
        ax.plot(values.index, values, label=str(name).upper(), linewidth=1.2, **_style(i))
        ax.plot(
            values.idxmin(),
            values.min(),
            "o",
            markersize=12,
            fillstyle="none",
            color=_style(i)["color"],
        )
    ax.set(xticks=table.index, xlabel="Number of classes", ylabel="Criterion (ringed: lowest)")
    return _legend(ax)


def convergence(history: Array, ax: Any, fig: Any) -> Any:
    """Plot a run's distance from its highest log-likelihood."""
    ax, top = _axes(ax, fig), np.nanmax(history)
    ax.plot(history - top, color="0.2", marker=".", markersize=4, linewidth=1)
    ax.set_yscale("symlog", linthresh=1e-4)
    ax.set_ylim(top=1e-4)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Iteration", ylabel=f"Log-likelihood less its highest, {top:.3f}")
    return ax.figure


def starts(table: pd.DataFrame, ax: Any, fig: Any) -> Any:
    """Plot each run's last log-likelihood, with independent starts told from the others."""
    ax, table = _axes(ax, fig), table.dropna().sort_values("llf", ascending=False)
    top, rank = table["llf"].max(), np.arange(1, len(table) + 1)
    random = (table["origin"] == "random").to_numpy()
    for rows, label, style in (
        (~random, "Other run", {"color": "0.6", "marker": "x"}),
        (random, "Independent start", {"color": "0.1", "marker": "o"}),
    ):
        if rows.any():
            ax.plot(
                rank[rows],
                table["llf"][rows] - top,
                linewidth=0,
                markersize=4,
                label=label,
                **style,
            )
    ax.set_yscale("symlog", linthresh=10 * SAME_VALUE)
    ax.set_ylim(min(-1, 2 * (table["llf"].min() - top)), 5 * SAME_VALUE)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Run, best first", ylabel=f"Log-likelihood less the best, {top:.3f}")
    return _legend(ax)
