"""The classes' profiles as a heat map, for more items or classes than lines can show."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data._class_names import class_title
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of
from ._plots import figure_of, label_axis
from ._profiles import Profile, chosen_items, mean_profile, prob_profile

_MOST_PRINTED = 1200  # cells; more figures could not be read


def _draw(ax: Any, profile: Profile, classes: list[str], upright: bool, is_last: bool) -> None:
    """Colour probabilities as they are, and means by their SDs from the overall mean."""
    values = colours = profile.values[0]
    style: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": 1}
    if is_mean := profile.title == "Mean":
        profile = profile.standardized()
        colours, reach = profile.values[0], np.nanmax(np.abs(profile.values[0])) or 1
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    image = ax.imshow(colours if upright else colours.T, aspect="auto", **style)
    for (j, r), value in np.ndenumerate(values) if values.size <= _MOST_PRINTED else ():
        text = f"{value:.{max(3, len(f'{abs(value):.0f}'))}g}" if is_mean else f"{value:.2f}"
        ink = "white" if abs(colours[j, r]) > 0.6 * style["vmax"] else "black"
        ax.text(*((r, j) if upright else (j, r)), text, ha="center", va="center", c=ink, size=8)
    label_axis(ax, profile.labels, upright)
    label_axis(ax, classes, not upright)
    ax.tick_params(length=0, **{"labelbottom": is_last} if upright else {})
    ax.spines[:].set_visible(False)
    bar = ax.figure.colorbar(
        image, ax=ax, aspect=max(4, min(30, 2 * len(values))) if upright else 15
    )
    bar.set_label("SDs from\nthe mean" if is_mean else profile.title, fontsize=9)


def heat_map(fit: Fit, indicators: Any, category: Any, upright: bool, ax: Any, fig: Any) -> Any:
    """Draw the means, above the probabilities."""
    (numeric, shown), n = chosen_items(fit, indicators, category), fit.n_classes
    parts = [mean_profile(fit, numeric, 0.05)] if numeric else []
    parts += [prob_profile(fit, shown, 0.05, False)] if shown else []
    if ax is not None and len(parts) > 1:
        raise ValueError("Means and probabilities need a heat map each. Pass fig, not ax.")
    shares, counts = (
        pd.Series(statistics_of(fit).shares, fit.classes),
        [len(x.labels) for x in parts],
    )
    classes = [f"{class_title(label)} ({share:.0%})" for label, share in shares.items()]
    if upright:
        size, heights = (
            (4.5 + 0.85 * n, 1.6 + sum(0.5 + 0.3 * x for x in counts)),
            np.add(counts, 1),
        )
    else:
        size, heights = (4 + 0.5 * max(counts), len(parts) * (1.8 + 0.4 * n)), np.ones(len(parts))
    panels = (
        [ax]
        if ax is not None
        else figure_of(fig, size).subplots(len(parts), squeeze=False, height_ratios=heights)[:, 0]
    )
    for panel, part in zip(panels, parts, strict=True):
        _draw(panel, part, classes, upright, part is parts[-1])
    return panels[0].figure
