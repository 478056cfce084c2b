"""Plots of the classes' profiles."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import listed
from ..fitting._items import items_of
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of
from ._frames import item_frame
from ._numeric import arbitrary_means, moment_frame
from ._plots import axes_of, figure_of, is_crowded, points, tidied, with_legend, wrapped

_ALIKE = 3  # numeric indicators share an axis if their SDs are within this factor, and overlap

Categories = dict[Any, list[Any]]


def chosen_indicators(known: list[Any], indicators: Any) -> list[Any]:
    indicators = [indicators] if isinstance(indicators, str) else indicators
    names = list(known if indicators is None else indicators)
    if not names or any(name not in known for name in names):
        raise ValueError(f"indicators must be among {listed(known, 12)}.")
    return names


def shown_categories(categories: Categories, names: list[Any], category: Any) -> Categories:
    """Choose the answers to plot: of binary indicators, the last."""
    if category is not None and not names:
        raise ValueError("category is for categorical indicators, and none is shown.")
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
    title = f"Probability of {wrapped(answers.pop(), 40)}" if len(answers) == 1 else "Probability"
    return labels, np.concatenate(list(_rows_of(categories, shown).values())), title


def profiles_by_group(
    categories: Categories, shown: Categories, values: list[Array], shares: pd.DataFrame, fig: Any
) -> Any:
    """Give each group a panel, from its probabilities and their limits (3, C, R)."""
    (labels, at, title), (groups, n) = _in_one_panel(categories, shown), shares.shape
    across, upright = min(groups, 3 if groups in (5, 6, 9) else 4), is_crowded(labels, 42)
    down, height = math.ceil(groups / across), len(labels) * (0.18 + 0.03 * n) if upright else 2.6
    fig = figure_of(fig, (1.2 + 3.6 * across, down * (1.3 + 0.2 * n + height)))
    panels = fig.subplots(down, across, squeeze=False).ravel()
    for i, (panel, own, (level, sizes)) in enumerate(
        zip(panels, values, shares.iterrows(), strict=False)
    ):
        points(
            tidied(panel), labels, own[0, at], own[1:, at], sizes, len(at) == len(shown), upright
        )
        panel.tick_params(labelleft=i % across == 0)
        if upright or i % across == 0:
            (panel.set_xlabel if upright else panel.set_ylabel)(title)
        name = wrapped(f"{shares.index.name}: {level}", 36)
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


class _Grid(NamedTuple):
    """A panel for each indicator."""

    down: int
    across: int
    upright: bool
    own_labels: bool
    size: tuple[float, float]

    @classmethod
    def of(cls, shown: Categories, n_classes: int) -> _Grid:
        labels, count = list(shown.values()), len(shown)
        upright = any(is_crowded(own, 30) for own in labels)
        own_labels = upright and any(own != labels[0] for own in labels)
        across = min(count, 2 if own_labels else 3 if count in (5, 6, 9) else 4)
        height = 0.7 + max(map(len, labels)) * (0.22 + 0.03 * n_classes) if upright else 2.5
        down, width = math.ceil(count / across), max(7, 1.5 + across * (4.5 if own_labels else 2.6))
        return cls(down, across, upright, own_labels, (width, 1 + down * height))


def _by_indicator(fit: Fit, shown: Categories, alpha: float, shares: pd.Series, fig: Any) -> Any:
    """Give each indicator a panel."""
    values = _with_limits(item_frame(fit, alpha), fit.n_classes)
    grid, rows = _Grid.of(shown, len(shares)), _rows_of(fit.sample.categories, shown)
    fig = figure_of(fig, grid.size)
    panels = fig.subplots(grid.down, grid.across, squeeze=False).ravel()
    for i, (panel, (name, at)) in enumerate(zip(panels, rows.items(), strict=False)):
        points(
            tidied(panel), shown[name], values[0, at], values[1:, at], shares, True, grid.upright
        )
        panel.set_title(wrapped(name), fontsize=10)
        panel.tick_params(labelleft=i % grid.across == 0 or grid.own_labels)
        if i >= len(shown) - grid.across if grid.upright else i % grid.across == 0:
            (panel.set_xlabel if grid.upright else panel.set_ylabel)("Probability")
    for panel in panels[len(shown) :]:
        panel.remove()
    where = "outside upper center" if fig.figure.get_constrained_layout() else "upper center"
    fig.legend(
        *panels[0].get_legend_handles_labels(), loc=where, ncols=min(4, len(shares)), frameon=False
    )
    return fig


class Profile(NamedTuple):
    """A panel: estimates with their limits (3, m, R), and the overall means and SDs (m,)."""

    labels: list[Any]
    values: Array
    centres: Array
    scales: Array
    title: str
    joined: bool = True
    chosen: bool | None = None  # whether the user wants the labels down the y-axis

    @property
    def upright(self) -> bool:
        return is_crowded(self.labels, 75) if self.chosen is None else self.chosen

    @property
    def size(self) -> tuple[float, float]:
        (_, count, n), longest = self.values.shape, max(len(str(x)) for x in self.labels)
        if self.upright:
            return 8.5, max(1.2 + count * (0.3 + 0.025 * n), 1 + 0.27 * n)
        slanted = is_crowded(self.labels, 75) * 0.05 * min(longest, 36)
        each = 0.3 + 0.015 * n + 0.3 * (longest > 36)  # two slanted lines need more room
        return max(8.5, 3 + slanted + count * each), 4.2 + slanted

    @property
    def has_one_scale(self) -> bool:
        least = self.scales.min()
        return bool(max(self.scales.max(), np.ptp(self.centres)) <= _ALIKE * least)

    def standardized(self, *others: Profile) -> Profile:
        """Return it, and any others after it, in SDs."""
        parts = self, *others
        values = [(x.values - x.centres[:, None]) / x.scales[:, None] for x in parts]
        labels, joined = [x for own in parts for x in own.labels], all(x.joined for x in parts)
        title, ones = "SDs from the overall mean", np.ones(len(labels))
        return Profile(
            labels, np.concatenate(values, axis=1), 0 * ones, ones, title, joined, self.chosen
        )

    def drawn(self, shares: pd.Series, ax: Any, fig: Any) -> Any:
        ax, upright = axes_of(ax, fig, self.size), self.upright
        bounded = self.title.startswith("Probability")
        points(
            ax, self.labels, self.values[0], self.values[1:], shares, self.joined, upright, bounded
        )
        (ax.set_xlabel if upright else ax.set_ylabel)(self.title)
        return ax


def _with_limits(frame: pd.DataFrame, n_classes: int) -> Array:
    return frame.drop(columns="se").to_numpy().T.reshape(3, -1, n_classes)


def mean_profile(fit: Fit, names: list[Any], alpha: float) -> Profile:
    """Lay out the means, but for those that no answer tells of."""
    sample = fit.sample
    at = [list(sample.structure.numeric).index(name) for name in names]
    values = _with_limits(moment_frame(fit, "mean", alpha), fit.n_classes)[:, at]
    within, known = (
        items_of(fit)[0][:, sample.kinds == "variance"].T[at],
        ~arbitrary_means(fit).T[at],
    )
    known |= ~known.any(axis=1, keepdims=True)
    shares = statistics_of(fit).shares * known + 1e-300
    centres = np.average(values[0], 1, shares)
    scales = np.sqrt(np.average(within + (values[0] - centres[:, None]) ** 2, 1, shares))
    return Profile(names, np.where(known, values, np.nan), centres, scales, "Mean")


def prob_profile(fit: Fit, shown: Categories, alpha: float, named: bool) -> Profile:
    """Lay out the answers shown. With `named`, each label has its answer."""
    values = _with_limits(item_frame(fit, alpha), fit.n_classes)
    labels, at, title = _in_one_panel(fit.sample.categories, shown)
    if named:
        labels = [f"{name}: {label}" for name, own in shown.items() for label in own]
    centres = values[0, at] @ statistics_of(fit).shares
    scales = np.sqrt(np.maximum(centres * (1 - centres), 1e-12))
    return Profile(labels, values[:, at], centres, scales, title, len(at) == len(shown))


def _stacked(parts: list[Profile], shares: pd.Series, fig: Any) -> Any:
    """Draw panels above one another. Those with the next one's labels leave them to it."""
    same = [a.labels == b.labels and not a.upright for a, b in pairwise(parts)] + [False]
    heights = [2.4 if own else 0.85 * part.size[1] for part, own in zip(parts, same, strict=True)]
    fig = figure_of(fig, (max(part.size[0] for part in parts), sum(heights)))
    ratios = [own if part.upright else 3 for part, own in zip(parts, heights, strict=True)]
    panels = fig.subplots(len(parts), height_ratios=ratios)
    for part, panel, own in zip(parts, panels, same, strict=True):
        part.drawn(shares, panel, None).tick_params(labelbottom=not own)
    return with_legend(panels[0])


def chosen_items(fit: Fit, indicators: Any, category: Any) -> tuple[list[Any], Categories]:
    """Return the numeric indicators to plot, and the answers of the others."""
    categories, names = fit.sample.categories, chosen_indicators(fit.sample.indicators, indicators)
    shown = shown_categories(categories, [x for x in names if x in categories], category)
    return [name for name in names if name not in categories], shown


def profiles(
    fit: Fit,
    indicators: Any,
    category: Any,
    standardize: bool | None,
    upright: bool | None,
    alpha: float,
    ax: Any,
    fig: Any,
) -> Any:
    """Plot the numeric indicators' means, above the others' probabilities."""
    shares = pd.Series(statistics_of(fit).shares, fit.classes)
    numeric, shown = chosen_items(fit, indicators, category)
    parts = [mean_profile(fit, numeric, alpha)] if numeric else []
    mixed_on_one = bool(numeric and shown) and ax is not None
    parts += [prob_profile(fit, shown, alpha, bool(standardize or mixed_on_one))] if shown else []
    parts = [part._replace(chosen=upright) for part in parts]
    in_one_panel = parts[-1].joined or upright is not None
    if mixed_on_one and standardize is False:
        raise ValueError("Means and probabilities share one ax only if standardized. Pass fig.")
    if standardize or mixed_on_one:
        return with_legend(parts[0].standardized(*parts[1:]).drawn(shares, ax, fig))
    if numeric and standardize is None and not parts[0].has_one_scale:
        parts[0] = parts[0].standardized()
    answers = list(shown.values())
    if (
        upright is False
        and ax is None
        and not parts[-1].joined
        and answers.count(answers[0]) == len(answers)
    ):
        by_answer = [
            prob_profile(fit, {name: [x] for name in shown}, alpha, False) for x in answers[0]
        ]
        return _stacked([*parts[:-1], *(x._replace(chosen=False) for x in by_answer)], shares, fig)
    if len(parts) == 1:
        if in_one_panel or ax is not None:
            return with_legend(parts[0].drawn(shares, ax, fig))
        return _by_indicator(fit, shown, alpha, shares, fig)
    if in_one_panel:
        return _stacked(parts, shares, fig)
    sizes = np.array([parts[0].size, _Grid.of(shown, len(shares)).size])
    fig = figure_of(fig, (sizes[:, 0].max(), 0.85 * sizes[:, 1].sum()))
    above, below = fig.subfigures(2, height_ratios=sizes[:, 1])
    parts[0].drawn(shares, None, above)
    _by_indicator(fit, shown, alpha, shares, below)
    return fig
