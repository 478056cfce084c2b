"""Plots. matplotlib is an extra, imported only when one is drawn."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..data._class_names import class_phrase, class_title
from ..estimation._search import SAME_VALUE

# Okabe and Ito's palette; beyond eight classes the markers tell them apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#C9B800")
_MARKERS = "os^DvPX*<"
_MOST_NAMED = 80  # groups; more labels could not be read
_DASHES = "-", "--", ":"  # for each round of the colours


def class_style(r: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[r % len(_COLOURS)],
        "marker": _MARKERS[r % len(_MARKERS)],
        "markersize": 5,
    }


def wrapped(label: Any, width: int = 28, lines: int = 3) -> str:
    """Wrap a user's label, and keep its dollar signs from starting a formula.

    What is too long is cut before any last colon, since an answer's label follows that.
    """
    head, colon, tail = str(label).rpartition(": ")
    while head and len(textwrap.wrap(head + colon + tail, width)) > lines:
        head, colon = head[:-4].rstrip(), "…: "
    text = textwrap.fill(head + colon + tail, width, max_lines=lines, placeholder="…")
    return text.replace("$", r"\$")


def figure_of(fig: Any, size: tuple[float, float]) -> Any:
    if fig is not None:
        return fig
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from None
    return pyplot.figure(figsize=size, layout="constrained")


def tidied(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axes_of(ax: Any, fig: Any, size: tuple[float, float] = (7.5, 4.2)) -> Any:
    return tidied(figure_of(fig, size).add_subplot() if ax is None else ax)


def with_legend(ax: Any) -> Any:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax.figure


def _class_name(shares: pd.Series, r: int) -> str:
    share = "" if np.isnan(shares.iloc[r]) else f" ({shares.iloc[r]:.0%})"
    name = wrapped(class_title(shares.index[r]), 24) + share
    return " " * name.startswith("_") + name  # or the legend would leave it out


def _dodge(r: int, n: int, room: float) -> float:
    return (r - (n - 1) / 2) * min(0.12, room / n)


def points(
    ax: Any,
    labels: list[Any],
    values: Array,
    limits: Any,
    shares: pd.Series,
    joined: bool = True,
    upright: bool = False,
    bounded: bool = True,
) -> None:
    """Draw values (m, R) with intervals, against labels. `upright` lists them downward.

    If `bounded`, they are probabilities.
    """
    places, n = np.arange(len(labels)), values.shape[1]
    for place in [] if joined else places[1::2]:
        (ax.axhspan if upright else ax.axvspan)(place - 0.5, place + 0.5, color="0.95", zorder=0)
    for r in range(n):
        at, style = places + _dodge(r, n, 0.5 if joined else 0.85), class_style(r)
        line = (values[:, r], at) if upright else (at, values[:, r])
        dashes = _DASHES[r // len(_COLOURS) % len(_DASHES)] if joined else "-"
        ax.plot(
            *line, linewidth=int(joined), linestyle=dashes, label=_class_name(shares, r), **style
        )
        bars = ax.hlines if upright else ax.vlines
        bars(at, limits[0][:, r], limits[1][:, r], color=style["color"], linewidth=1)
    if bounded:
        (ax.set_xlim if upright else ax.set_ylim)(-0.03, 1.03)
    label_axis(ax, labels, upright)
    ax.grid(axis="x" if upright else "y", alpha=0.25)


def label_axis(ax: Any, labels: list[Any], upright: bool) -> None:
    """List labels down the y-axis, or along the x-axis; slanted there if they would collide."""
    places = np.arange(len(labels))
    if upright:
        ax.set(ylim=(len(labels) - 0.5, -0.5))
        ax.set_yticks(places, [wrapped(label, 44, 2) for label in labels], fontsize=9)
        return
    ax.set(xlim=(-0.5, len(labels) - 0.5))
    if is_crowded(labels, 75):
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "fontsize": 9}
        ax.set_xticks(places, [wrapped(label, 36, 2) for label in labels], **slant)
    else:
        ax.set_xticks(places, [wrapped(label, 14) for label in labels])


def is_crowded(labels: list[Any], room: int) -> bool:
    return len(labels) * (1 + max(len(str(label)) for label in labels)) > room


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
    upright = not smooth and is_crowded(grid, 75)
    ax = axes_of(ax, fig, (7.5, max(4.2, 0.45 * len(grid) * upright)))
    if smooth:
        for r in range(len(shares)):
            ax.plot(
                grid,
                means[:, r],
                label=_class_name(shares, r),
                markevery=len(grid) // 6,
                **class_style(r),
            )
            ax.fill_between(
                grid,
                limits[0][:, r],
                limits[1][:, r],
                color=class_style(r)["color"],
                alpha=0.18,
                linewidth=0,
            )
        ax.set_ylim(0, 1)
    else:
        points(ax, grid, means, limits, shares, False, upright)
    titles = wrapped(name, 60), "Probability of class"
    ax.set(xlabel=titles[upright], ylabel=titles[not upright])
    return with_legend(ax)


def by_class(frame: pd.DataFrame, title: str, ax: Any, fig: Any) -> Any:
    """Plot an outcome's estimates and limits, which are by class or by (level, class)."""
    classes = frame.index.unique(-1)
    values = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy().T.reshape(3, -1, len(classes))
    if frame.index.nlevels == 1:
        labels = list(map(class_title, classes))
        ax = axes_of(ax, fig, (6.5, max(3.6, 1 + 0.4 * len(labels))))
        upright = is_crowded(labels, 70)
        for r, (value, *limits) in enumerate(values[:, 0].T):
            ax.plot(*((value, r) if upright else (r, value)), **class_style(r))
            (ax.hlines if upright else ax.vlines)(r, *limits, color=class_style(r)["color"])
        label_axis(ax, labels, upright)
        ax.grid(axis="x" if upright else "y", alpha=0.25)
        (ax.set_xlabel if upright else ax.set_ylabel)(wrapped(title, 45))
        return ax.figure
    levels = list(frame.index.get_level_values(0)[:: len(classes)])
    upright, nameless = is_crowded(levels, 75), pd.Series(np.nan, classes)
    ax = axes_of(ax, fig, (7.5, max(4.2, (0.2 + 0.08 * len(classes)) * len(levels) * upright)))
    points(ax, levels, values[0], values[1:], nameless, False, upright, bounded=False)
    titles = wrapped(frame.index.names[0], 60), wrapped(title, 45)
    ax.set(xlabel=titles[upright], ylabel=titles[not upright])
    return with_legend(ax)


def _ratio_axis(ax: Any) -> None:
    """Make the x-axis logarithmic, with as many round ratios as its width has room for."""
    from matplotlib.ticker import MaxNLocator

    ax.set_xscale("log")
    ax.set_xticks([], minor=True)
    ax.figure.figure.draw_without_rendering()  # which settles the layout
    (low, high), points = ax.get_xlim(), 72 * ax.get_window_extent().width / ax.figure.dpi
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    options = [np.outer(powers, x).ravel() for x in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3])]
    options += [powers[np.log10(powers).round() % k == 0] for k in (1, 2, 3, 5, 10, 20, 50)]
    if high < 4 * low:
        even = (MaxNLocator(k, steps=[1, 2, 5, 10]).tick_values(low, high) for k in (8, 5, 3, 2))
        options[:0] = map(np.array, even)
    size = ax.get_xticklabels()[0].get_fontsize() if ax.get_xticklabels() else 10
    for ticks in (own[(low <= own) & (own <= high)] for own in options):
        labels = [f"{x:.6g}" for x in ticks]
        widths = np.array([0.65 * size * (len(label) + 1) for label in labels])
        gaps = points * np.diff(np.log(ticks)) / np.log(high / low)
        if (gaps > (widths[1:] + widths[:-1]) / 2).all():
            break
    ax.set_xticks(ticks, labels)


def forest(
    frame: pd.DataFrame, labels: list[str], shares: pd.Series, odds: bool, ax: Any, fig: Any
) -> Any:
    """Plot a `wald_frame` by (class, covariate); the intercept only if it is alone."""
    classes, values = frame.index.unique(0), frame.to_numpy(copy=True)
    values[np.isnan(values[:, 1]) & frame["std err"].notna().any(), 0] = np.nan  # not identified
    kept = [j for j, name in enumerate(labels) if name not in ("Intercept", "const")] or [0]
    values = values.reshape(len(classes), len(labels), -1)[:, kept][..., [0, 4, 5]]
    n, places = len(classes), np.arange(len(kept))
    ax = axes_of(ax, fig, (9, max(1 + 0.27 * n, 1.3 + len(kept) * (0.3 + 0.1 * n))))
    for i, own in enumerate(np.exp(values.clip(-50, 50)) if odds else values):
        at, r = places + _dodge(i, n, 0.8), shares.index.get_loc(classes[i])
        ax.plot(own[:, 0], at, linewidth=0, label=_class_name(shares, r), **class_style(r))
        ax.hlines(at, own[:, 1], own[:, 2], color=class_style(r)["color"], linewidth=1.2)
    ax.axvline(float(odds), color="0.5", linewidth=0.8)
    ax.set_yticks(places, [wrapped(labels[j], 36) for j in kept])
    against = wrapped(class_phrase(shares.index.difference(classes)[0]), 40)
    ax.set(
        ylim=(len(kept) - 0.5, -0.5),
        xlabel=f"{'Odds ratio' if odds else 'Log-odds'} against {against}",
    )
    with_legend(ax)
    if odds:
        _ratio_axis(ax)
    return ax.figure


def group_shares(
    table: pd.DataFrame, shares: pd.Series, sets: Array | None, ax: Any, fig: Any
) -> Any:
    """Stack each group's class shares, in order of the first; within their `sets`, if any."""
    keys = [-table.iloc[:, 0].to_numpy(), *([] if sets is None else [sets])]
    order, n = np.lexsort(keys), len(table)
    table, named = table.iloc[order], n <= _MOST_NAMED
    ax = axes_of(ax, fig, (max(7.5, 2.5 + 0.13 * n * named), 4.5))
    edges, tops = np.arange(n + 1) - 0.5, table.cumsum(axis=1).to_numpy()
    for r, (own, top) in enumerate(zip(table.to_numpy().T, tops.T, strict=True)):
        style = {"facecolor": class_style(r)["color"], "alpha": 1 if r < len(_COLOURS) else 0.5}
        ax.stairs(top, edges, baseline=top - own, fill=True, label=_class_name(shares, r), **style)
    if named:
        ax.vlines(edges, 0, 1, color="white", linewidth=0.8)
    labels = [wrapped(label, 20, 1) for label in table.index] if named else []
    ax.set_xticks(
        range(len(labels)), labels, rotation=90 * (named and is_crowded(labels, 70)), fontsize=8
    )
    if sets is not None:
        names, first, counts = np.unique(sets[order], return_index=True, return_counts=True)
        ax.vlines(edges[first[1:]], 0, 1, color="black", linewidth=1.5)
        above = ax.secondary_xaxis("top")
        above.set_xticks(edges[first] + counts / 2, list(map(str, names)))
        above.set_xlabel("Likeliest group class")
    xlabel = f"{wrapped(table.index.name, 40)} ({n:,} groups)"
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), xlabel=xlabel, ylabel="Share of class")
    return with_legend(ax)


def criteria(table: pd.DataFrame, ax: Any, fig: Any) -> Any:
    """Plot criteria against the number of classes, with each one's best ringed."""
    ax = axes_of(ax, fig)
    for i, (name, values) in enumerate(table.items()):
        ax.plot(values.index, values, label=str(name).upper(), linewidth=1.2, **class_style(i))
        ax.plot(
            values.idxmin(),
            values.min(),
            "o",
            markersize=12,
            fillstyle="none",
            color=class_style(i)["color"],
        )
    ax.set(xticks=table.index, xlabel="Number of classes", ylabel="Criterion (ringed: lowest)")
    return with_legend(ax)


def convergence(history: Array, ax: Any, fig: Any) -> Any:
    """Plot a run's distance from its highest log-likelihood."""
    ax, top = axes_of(ax, fig), np.nanmax(history)
    ax.plot(history - top, color="0.2", marker=".", markersize=4, linewidth=1)
    ax.set_yscale("symlog", linthresh=1e-4)
    ax.set_ylim(top=1e-4)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Iteration", ylabel=f"Log-likelihood less its highest, {top:.3f}")
    return ax.figure


def starts(table: pd.DataFrame, ax: Any, fig: Any) -> Any:
    """Plot each run's last log-likelihood, with independent starts told from the others."""
    ax, table = axes_of(ax, fig), table.dropna().sort_values("llf", ascending=False)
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
    return with_legend(ax)
