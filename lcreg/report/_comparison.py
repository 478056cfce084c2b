"""What the summary of a comparison across numbers of classes says."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ._summary import count
from ._tables import Panel, Summary, number

CRITERIA = ("aic", "bic", "sabic", "caic", "icl")


def _cell(value: float, digits: int = 3) -> str:
    return "" if np.isnan(value) else number(value, digits)


def summarize_comparison(table: pd.DataFrame, notes: Iterable[str]) -> Summary:
    """Lay out the criteria, then classification, replication and the tests."""
    best = {name: table[name].idxmin() for name in CRITERIA}
    tests = {"lmr": "LMR", "vlmr_pvalue": "P(VLMR)", "blrt_pvalue": "P(BLRT)"}
    tests = {
        key: label for key, label in tests.items() if key in table and table[key].notna().any()
    }
    criteria, quality = [], []
    for n, row in table.iterrows():
        marked = [_cell(row[name], 2) + ("*" if best[name] == n else " ") for name in CRITERIA]
        failed = np.isnan(row["llf"])
        criteria.append(
            [n, _cell(row["k_params"], 0), "failed" if failed else _cell(row["llf"]), *marked]
        )
        hits = "" if failed else f"{row['n_best']:.0f} of {row['n_starts']:.0f}"
        own = [_cell(row["entropy"]), _cell(row["smallest_share"]), row["converged"], hits]
        quality.append([n, *own, *(_cell(row[key]) for key in tests)])
    said = ["* marks the best (lowest) value of each criterion."]
    if tests:
        said.append(
            "Each test is against the row above; a small p-value favours more classes. LMR is the "
            "adjusted Lo-Mendell-Rubin statistic. P(VLMR) refers the likelihood ratio to Vuong's "
            "weighted sum of chi-squares, in Mplus's version. It is only approximate and rejects "
            "too often; prefer the bootstrap test (n_boot)."
        )
    if rare := [str(n) for n in table.index[(table["n_best"] <= 1) & (table.index > 1)]]:
        said.append(
            f"With {', '.join(rare)} classes, fewer than two independent starts reached the best "
            "value. Refit with another rng or more n_starts, and check that it returns."
        )
    title = f"Models with R classes, compared on {count(table['nobs'].max())} rows"
    second = ["R", "Entropy", "Smallest", "Converged", "Starts at best", *tests.values()]
    panels = [
        Panel(title, ["R", "Params", "Log-Lik.", *(f"{x.upper()} " for x in CRITERIA)], criteria),
        Panel("Classification, replication and tests", second, quality),
    ]
    return Summary(panels, [*said, *notes])
