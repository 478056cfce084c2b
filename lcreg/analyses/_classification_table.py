"""How well a fit classifies its rows, and their classes beside the user's columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common._checks import listed, one_of
from ..data._class_names import class_columns
from ..data._linking import rows_in
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of


def classification_table(fit: Fit, given: str) -> pd.DataFrame:
    """Tabulate the rows by their likeliest class, or by their true one."""
    statistics, classes = statistics_of(fit), fit.classes
    if one_of("given", given, ("assigned", "true")) == "true":
        table = pd.DataFrame(statistics.assigned_given_true, classes, classes)
        return table.rename_axis(index="true class", columns="assigned class")
    shares, sizes = statistics.shares, statistics.assigned.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a class may have no rows, or all
        average = statistics.assigned / sizes[:, None]
        own = np.diag(average)
        odds = own / (1 - own) / (shares / (1 - shares))
    values = np.column_stack([average, sizes, sizes / sizes.sum(), shares, own, odds])
    return pd.DataFrame(values, classes, [*classes, "n", "assigned_share", "share", "avepp", "occ"])


def joined(fit: Fit, posterior: pd.DataFrame, data: Any, prefix: str) -> pd.DataFrame:
    """Add the classes of the rows used to a frame, which may have other rows too."""
    frame, places = rows_in(fit.sample, data)
    place = np.full(len(frame), -1)  # of each of its rows in the fit
    place[places[places >= 0]] = np.flatnonzero(places >= 0)
    values = np.vstack([posterior, np.full(fit.n_classes, np.nan)])[place]
    new = class_columns(fit.classes, values, prefix)
    if taken := [name for name in new if name in frame.columns]:
        raise ValueError(f"The data already have {listed(taken)}. Drop these, or pass a prefix.")
    return frame.assign(**new)
