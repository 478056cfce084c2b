"""A paper's first table: many variables by class, corrected for misclassification."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common._checks import listed, warn, whole_number
from ..common._parallel import workers
from ..data._class_names import class_title
from ..data._frames import repeated
from ..data._outcomes import Outcome, codes_for, columns_of
from ..data._parameters import category_index
from ..fitting._statistics import statistics_of
from ..report._tables import Panel, Summary, count, number, p_value
from ._bch import Correction, Weighted
from ._distal import DistalOutcome, class_means, compared


class ClassDescription(pd.DataFrame):
    """A DataFrame of variables by classes, with a summary to print or export.

    Its rows are (variable, level): "mean" and "sd" for a number, a proportion for each category,
    and "proportion" for numbers that are all 0 or 1. After the classes come ``overall``, and the
    variable's Wald test of equal classes, as ``statistic``, ``df`` and ``pvalue``, and its
    ``nobs``.

    Attributes
    ----------
    outcomes : dict of DistalOutcome
        By variable: its errors, intervals, pairwise tests and plot.
    """

    _metadata: ClassVar[list[str]] = ["outcomes", "_shares", "_notes"]

    def summary(self, digits: int = 2) -> Summary:
        """Return the table as journals print it: means (SDs) to so many `digits`, and percents."""
        n, rows, digits = len(self._shares), [], whole_number("digits", digits, 0)
        for name, outcome in self.outcomes.items():
            own = self[self.index.get_level_values(0) == name]
            values = own.iloc[:, : n + 1].to_numpy()
            tail = [p_value(outcome.pvalue), count(outcome.nobs)]
            percents = [[f"{number(100 * x, 1)}%" for x in row] for row in values]
            if not outcome.proportions:
                cells = [f"{number(x, digits)} ({number(sd, digits)})" for x, sd in values.T]
                rows.append([name, *cells, *tail])
            elif isinstance(outcome.estimates, pd.Series):
                rows.append([name, *percents[0], *tail])
            else:
                rows.append([name, *[""] * (n + 1), *tail])
                levels = zip(outcome.estimates.index, percents, strict=True)
                rows += [[f"  {level}", *row, "", ""] for level, row in levels]
        shares = ["Class share", *(f"{100 * x:.1f}%" for x in self._shares), "", "", ""]
        header = ["", *map(class_title, self._shares.index), "Overall", "p", "n"]
        panel = Panel("Description of the classes", header, [shares, *rows])
        said = "Cells are means (SDs) or percents; p is the Wald test that all classes are equal."
        return Summary([panel], [said, *self._notes])


def _lines(rows: Weighted, outcome: Outcome) -> Iterator[tuple[Any, Any]]:
    """Yield a variable's levels, each with its value in each class and overall."""

    def averaged(values: Any) -> Any:
        return np.vstack([class_means(rows, values), np.average(values, 0, rows.weights)])

    means = averaged(outcome.values)
    if outcome.is_binary:
        yield from zip(outcome.labels or ["proportion"], means.T, strict=True)
        return
    variances = averaged((outcome.values - means[-1]) ** 2) - (means - means[-1]) ** 2
    yield "mean", means[:, 0]
    yield "sd", np.sqrt(np.where(variances < 0, np.nan, variances))[:, 0]


def _names(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def describe_classes(
    correction: Correction, columns: Any, data: Any, categorical: Any, missing_values: Any
) -> ClassDescription:
    """Compare each of some columns between the classes, on the rows that have it."""
    fit, names = correction.fit, _names(columns)
    forced = [] if categorical is None else _names(categorical)
    if not names or repeated(names):
        raise ValueError(
            f"columns must name each variable once, not {listed(names, 12) or 'none'}."
        )
    if odd := [name for name in forced if name not in names]:
        raise ValueError(f"categorical must list some of the columns, not {listed(odd)}.")
    missing = codes_for(fit.sample, missing_values)
    outcomes: dict[Any, DistalOutcome] = {}
    levels, lines, cautions = dict[Any, list[Any]](), [], dict[str, None]()
    for name, column in zip(
        names, columns_of(fit.sample, names, data, "describe_classes"), strict=True
    ):
        outcome = Outcome.read(column, name in forced or None, missing)
        with workers(None):
            try:
                rows = Weighted(correction, outcome.seen)
            except ValueError as error:
                raise ValueError(f"Among the rows that have {name!r}: {error}") from None
            found, own = compared(rows, outcome, fit.classes)
        outcomes[name], cautions = found, cautions | dict.fromkeys(own)
        for level, values in _lines(rows, outcome):
            levels.setdefault(name, []).append(level)
            lines.append([*values, found.statistic, found.df, found.pvalue, found.nobs])
            if np.isnan(values).any():
                cautions[f"The BCH weights give {name!r} a negative variance, so an SD is NaN."] = (
                    None
                )
    for caution in cautions:
        warn(caution)
    index = category_index(levels).set_names(["variable", "level"])
    table = ClassDescription(
        lines, index, [*fit.classes, "overall", "statistic", "df", "pvalue", "nobs"]
    )
    table.outcomes, table._shares = outcomes, pd.Series(statistics_of(fit).shares, fit.classes)
    table._notes = (*cautions, *rows.notes(), "Each variable uses the n rows that have it.")
    return table
