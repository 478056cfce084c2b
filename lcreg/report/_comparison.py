"""What the summary of a comparison across numbers of classes says."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ._tables import Panel, Summary, count, number


def _cell(value: float, digits: int = 3) -> str:
    return "" if np.isnan(value) else number(value, digits)


def _odds(value: float) -> str:
    return "<0.001" if value < 0.001 else ">1000" if value > 1000 else _cell(value)


def _evidence(table: pd.DataFrame, labels: list[str]) -> Panel:
    best = table["awe"].idxmin()
    rows = [
        [
            label,
            _cell(row["awe"], 2) + ("*" if n == best else " "),
            _odds(row["bayes_factor"]),
            _odds(row["model_prob"]),
        ]
        for label, (n, row) in zip(labels, table.iterrows(), strict=True)
    ]
    return Panel("Weight of evidence", ["R", "AWE ", "Bayes factor", "Probability"], rows)


def summarize_comparison(
    table: pd.DataFrame, shown: tuple[str, ...], notes: Iterable[str]
) -> Summary:
    """Lay out the criteria, then classification, replication and the tests."""
    best = {name: table[name].idxmin() for name in (["dbic"] if "dbic" in shown else shown)}
    tests = {"lmr": "LMR", "blrt_pvalue": "P(BLRT)"}
    tests = {
        key: label for key, label in tests.items() if key in table and table[key].notna().any()
    }
    criteria, quality = [], []
    for n, row in table.iterrows():
        marked = [_cell(row[name], 2) + ("*" if best.get(name) == n else " ") for name in shown]
        failed = np.isnan(row["llf"])
        label = f"{n}{'' if failed or row['identified'] else '?'}"
        criteria.append(
            [label, _cell(row["k_params"], 0), "failed" if failed else _cell(row["llf"]), *marked]
        )
        hits = (
            "" if failed or not row["n_starts"] else f"{row['n_best']:.0f} of {row['n_starts']:.0f}"
        )
        effort = "" if failed else "full" if row["full_search"] else "brief"
        own = [_cell(row["entropy"]), _cell(row["smallest_share"]), row["converged"], effort, hits]
        quality.append([label, *own, *(_cell(row[key]) for key in tests)])
    said = ["* marks the best (lowest) value of each criterion."]
    if "dbic" in shown:
        said = [
            "* marks the best (lowest) DBIC, the BIC adjusted for the weights and clusters. The "
            "other criteria ignore these, and tend to choose too many classes. So would the "
            "Bayes factors and the models' probabilities, which are withheld."
        ]
    if table["model_prob"].notna().any():
        said.append(
            "The Bayes factor is for a row against the row below. Like the probability of each "
            "model among these, it is approximated from BIC."
        )
    if not table["full_search"][table["llf"].notna()].all():
        said.append(
            "A brief search was made where the model could not win by BIC or SABIC, so its "
            "log-likelihood may be a little short. Pass full_search=True to choose by "
            "another criterion."
        )
    if not table["identified"][table["llf"].notna()].all():
        said.append("? marks a fit that is not identified, or has infinite estimates.")
    if "bic_groups" in table:
        said.append("P(BLRT) is against the row above." if tests else "Pass n_boot=99 for a test.")
    elif tests:
        advice = "" if "blrt_pvalue" in tests else " Pass n_boot=99 for the bootstrap test."
        said.append(
            "Each test is against the row above. LMR is the adjusted Lo-Mendell-Rubin statistic. "
            "Its VLMR p-value is only approximate, and rejects a true model far too often, so it "
            f"is not printed; table['vlmr_pvalue'] has it, to compare with Mplus.{advice}"
        )
    doubtful = (table["n_best"] <= 1) & (table.index > 1) & table["full_search"]
    if rare := [str(n) for n in table.index[doubtful]]:
        said.append(
            f"With {', '.join(rare)} classes, fewer than two independent starts reached the best "
            "value. Refit with another rng or more n_starts, and check that it returns."
        )
    title = f"Models with R classes, compared on {count(table['nobs'].max())} rows"
    second = ["R", "Entropy", "Smallest", "Converged", "Search", "Starts at best", *tests.values()]
    panels = [
        Panel(title, ["R", "Params", "Log-Lik.", *(f"{x.upper()} " for x in shown)], criteria),
        Panel("Classification, replication and tests", second, quality),
    ]
    if "dbic" not in shown:
        panels.append(_evidence(table, [row[0] for row in criteria]))
    return Summary(panels, [*said, *notes])
