"""How well a fit classifies its rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data._parameters import class_index
from ..fitting._record import Fit
from ..fitting._statistics import statistics_of


def classification_table(fit: Fit) -> pd.DataFrame:
    """Tabulate the rows by their likeliest class."""
    statistics = statistics_of(fit)
    shares, sizes = statistics.shares, statistics.assigned.sum(axis=1)
    classes = class_index(len(shares))
    with np.errstate(divide="ignore", invalid="ignore"):  # a class may have no rows, or all
        average = statistics.assigned / sizes[:, None]
        own = np.diag(average)
        odds = own / (1 - own) / (shares / (1 - shares))
    table = pd.DataFrame(average, classes, list(classes))
    return table.assign(
        n=sizes, assigned_share=sizes / sizes.sum(), share=shares, avepp=own, occ=odds
    )
