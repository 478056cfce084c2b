"""Analyses of a finished fit: from its record to the labelled objects that users get."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from ._checks import MAX_COVARIANCE, generator, job_count, listed, one_of, warn, whole_number
from ._stepwise import link_rows
from .data._parameters import category_index, class_index
from .data._sample import Sample
from .engine._layout import Array, Layout
from .engine._parallel import workers
from .inference import _diagnostics
from .inference._bootstrap import resample
from .inference._covariance import params_jacobian
from .inference._diagnostics import Statistics
from .inference._distal import class_means, read_outcome
from .inference._hypotheses import warn_if_untestable, why_no_likelihood_theory
from .inference._identification import count_cells
from .inference._later_steps import ASSIGNMENTS
from .inference._parametric import bootstrap_pvalue, replicate_statistic
from .inference._record import Fit
from .postestimation import Bootstrap, DistalOutcome, GoodnessOfFit, _equality_tests
from .report._summary import count


def seeds_for(n_boot: Any, rng: Any, least: int = 0) -> Array:
    """Give each replicate its own seed, so that workers cannot change the results."""
    return generator(rng).integers(2**63, size=whole_number("n_boot", n_boot, least))


def distal(
    sample: Sample, fit: Fit, outcome: Any, categorical: bool | None, assignment: str
) -> DistalOutcome:
    """Estimate and test an outcome's class means."""
    sample.require_data()
    one_of("assignment", assignment, ASSIGNMENTS)
    if len(fit.coefs) == 1:
        raise ValueError("A distal outcome compares classes, so it needs a fit with two or more.")
    column = sample.rows.align(outcome, "outcome")
    name = "outcome" if column.name is None else str(column.name)
    if isinstance(outcome, str) and outcome in sample.categories:
        raise ValueError(
            f"{name!r} is an indicator, so it has shaped the classes. Read item_probs."
        )
    seen, values, labels = read_outcome(column, categorical)
    with workers(None):
        means, covariance = class_means(sample, fit, seen, values, assignment)
    errors, classes = (
        np.sqrt(np.abs(np.diag(covariance))).reshape(means.shape),
        class_index(len(means)),
    )
    overall, pairwise = _equality_tests(means, covariance)
    warn_if_untestable(overall[0], f"equal {name!r}")
    used, lost = (float(sample.weights.respondents[rows].sum()) for rows in (seen, ~seen))
    kind = (
        f"a sandwich over {fit.n_clusters[0]} clusters"
        if fit.n_clusters[0]
        else "robust (sandwich)"
    )
    notes = [
        f"BCH-corrected, with {assignment} assignment. Standard errors are {kind}, and allow for "
        "the uncertainty of the classes.",
        f"{count(used)} rows used; {count(lost)} dropped for a missing outcome.",
    ]
    tables: list[Any]
    if labels is None:
        tables = [pd.Series(x[:, 0], classes, name=name) for x in (means, errors)]
    else:
        tables = [pd.DataFrame(x.T, pd.Index(labels, name=name), classes) for x in (means, errors)]
        if impossible := np.argwhere((means < -1e-9) | (means > 1 + 1e-9)).tolist():
            notes.append(
                f"The BCH weights give {name!r} an impossible proportion, outside [0, 1], for "
                f"{listed(f'{labels[k]} in class {r + 1}' for r, k in impossible)}. The true one "
                "is probably near the limit; merge rare categories, or report it as a bound."
            )
            warn(notes[-1])
    return DistalOutcome(name, tables[0], tables[1], *overall, pairwise, used, lost, tuple(notes))


def bootstrap(
    sample: Sample,
    fit: Fit,
    names: list[str],
    shares: Array,
    unidentified: dict[str, Array],
    seeds: Array,
    groups: Any,
    strata: Any,
    n_starts: int,
) -> Bootstrap:
    """Resample, refit, and label the replicates."""
    sample.require_data()
    clusters = fit.clusters
    if groups is not None or strata is not None:
        design, first = {"groups": groups, "strata": strata}, fit.measurement
        clusters = (sample if first is None else first.sample).clusters(design)
        if first is not None:  # rows that were interchangeable now differ by cluster
            fit = replace(
                fit, measurement=replace(first, link=link_rows(sample, first.sample, design))
            )
    done = resample(sample, fit, clusters, whole_number("n_starts", n_starts, 1), seeds)
    failures = dict(Counter(one for one in done if isinstance(one, str)))
    good = [one for one in done if not isinstance(one, str)]
    if failures:
        lost = len(done) - len(good)
        message = f"{lost} of {len(done)} bootstrap replicates failed ({listed(failures)})"
        if len(good) < 2:
            raise ValueError(f"{message}. Fit fewer classes or covariates.")
        warn(f"{message} and are left out, so the errors may be too small.", ConvergenceWarning)

    n, p = fit.coefs.shape
    layout, classes, categories = (
        Layout(sample.items, p, n),
        class_index(n),
        category_index(sample.categories),
    )
    indexes = {
        "params": pd.Index(names),
        "coefs": pd.MultiIndex.from_product([classes[1:], sample.design.names]),
        "item_probs": pd.MultiIndex.from_tuples(
            [(*key, r) for r in classes for key in categories], names=[*categories.names, "class"]
        ),
        "class_shares": classes,
    }
    flat = [
        (layout.pack(b, pi), b[1:].ravel(), pi.ravel(), s)
        for b, pi, s in [(fit.coefs, fit.probs, shares), *good]
    ]
    tables = {
        key: pd.DataFrame(np.array(x), columns=index)
        for (key, index), x in zip(indexes.items(), zip(*flat, strict=True), strict=True)
    }
    replicates = {key: table.iloc[1:].reset_index(drop=True) for key, table in tables.items()}
    for key, columns in unidentified.items():  # their replicates just stay near where they start
        replicates[key].loc[:, columns] = np.nan
    for problem in fit.problems:
        warn(problem, HessianInversionWarning)
    errors = {key: table.std() for key, table in replicates.items()}
    at_zero = (tables["item_probs"].min() < 1e-6).to_numpy().reshape(n, -1)
    infinite = abs(params_jacobian(layout)) @ np.hstack([np.zeros((n, p)), at_zero]).ravel() > 0
    coefs_se = np.vstack([np.full(p, np.nan), errors["coefs"].to_numpy().reshape(n - 1, p)])
    return Bootstrap(
        errors["params"].mask(infinite),
        pd.DataFrame(coefs_se.T, sample.design.names, classes),
        pd.DataFrame(errors["item_probs"].to_numpy().reshape(n, -1).T, categories, classes),
        errors["class_shares"],
        replicates,
        len(done),
        len(done) - len(good),
        failures,
        "rows" if clusters is None else f"{len(clusters.stratum)} clusters",
        {key: table.iloc[0] for key, table in tables.items()},
    )


def classification_table(statistics: Statistics) -> pd.DataFrame:
    """Tabulate the rows by their likeliest class."""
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


def _bootstrap_pvalues(
    sample: Sample,
    fit: Fit,
    statistic: Callable[..., Any],
    seeds: Array,
    n_jobs: Any,
    disp: bool | None,
) -> Array:
    if reason := why_no_likelihood_theory(sample, fit):
        raise ValueError(f"Bootstrap p-values are not valid here: {reason}. Leave n_boot at 0.")
    sample.weights.require_whole("The parametric bootstrap")
    table, point = sample.table, fit.point(sample)
    with workers(job_count(n_jobs), disp, "Bootstrap"):
        replicates = replicate_statistic(table, point, fit.settings.smoothing, statistic, seeds)
    return bootstrap_pvalue(statistic(table, point), replicates)


def bivariate_residuals(
    sample: Sample, fit: Fit, seeds: Array, n_jobs: Any, disp: bool | None
) -> pd.DataFrame:
    """Tabulate each pair of indicators, worst first."""
    if sample.items.width > MAX_COVARIANCE:
        raise ValueError(
            f"The indicators have {sample.items.width:,} categories in all, above the limit of "
            f"{MAX_COVARIANCE:,} for bivariate residuals."
        )
    a, b = np.triu_indices(len(sample.categories), 1)
    names, free = pd.Index(list(sample.categories), tupleize_cols=False), sample.items.sizes - 1
    chi2, df = (
        _diagnostics.pair_statistics(sample.table, fit.point(sample))[a, b],
        free[a] * free[b],
    )
    index = pd.MultiIndex.from_arrays([names[a], names[b]], names=["first", "second"])
    table = pd.DataFrame(
        {"bvr": chi2 / np.where(df > 0, df, np.nan), "chi2": chi2, "df": df}, index
    )
    if len(seeds):
        table["boot_pvalue"] = _bootstrap_pvalues(
            sample, fit, _diagnostics.pair_statistics, seeds, n_jobs, disp
        )[a, b]
    return table.sort_values("bvr", ascending=False, kind="stable")


def pattern_counts(sample: Sample, fit: Fit) -> pd.DataFrame:
    """Tabulate the complete patterns that occur, commonest first."""
    codes, observed, log_expected = _diagnostics.pattern_counts(sample.table, fit.point(sample))
    levels = [pd.Index(labels, tupleize_cols=False) for labels in sample.categories.values()]
    index = pd.MultiIndex(levels, list(codes), names=list(sample.categories))
    expected = np.exp(log_expected)
    residual = (observed - expected) / np.sqrt(np.maximum(expected, 1e-300))
    table = pd.DataFrame({"observed": observed, "expected": expected, "residual": residual}, index)
    return table.iloc[np.lexsort([*codes[::-1], -observed])]


def table_notes(sample: Sample, fit: Fit, statistics: Statistics) -> tuple[float, bool, list[str]]:
    """Return the degrees of freedom of G2, whether the table is sparse, and what to note."""
    cells, n = count_cells(sample), len(fit.coefs)
    df = float(cells - n * (sample.items.n_free + 1)) if cells < 1e300 else np.inf
    sparse = cells > statistics.n_complete / 5
    notes = []
    if not statistics.n_complete:
        notes.append("G2 and chi-square need complete rows, and there are none.")
    elif sample.weights.kind != "sample":
        if statistics.n_complete < sample.nobs:
            notes.append(
                f"G2 and chi-square use only the {count(statistics.n_complete)} complete rows, so "
                "they also grow if answers are not missing completely at random."
            )
        if sparse:
            notes.append(
                "The table of answers is too sparse (under 5 rows a cell) for G2 and chi-square to "
                "follow their reference distribution; use goodness_of_fit(n_boot=...)."
            )
    return df, sparse, notes


def goodness_of_fit(
    sample: Sample, fit: Fit, statistics: Statistics, seeds: Array, n_jobs: Any, disp: bool | None
) -> GoodnessOfFit:
    """Test the fit to the table of answers."""
    df, sparse, notes = table_notes(sample, fit, statistics)
    values = np.array([statistics.g2, statistics.chi2])
    if sample.weights.kind == "sample":
        values[:] = np.nan
    pvalues = np.full(2, np.nan)
    if reason := why_no_likelihood_theory(sample, fit):
        notes.append(f"The tests are withheld: {reason}.")
    elif df <= 0:
        notes.append("The model has no degrees of freedom left, so the table cannot test it.")
    elif not sparse:
        pvalues = stats.chi2.sf(values, df)
        if sample.has_covariates or statistics.n_complete < sample.nobs:
            notes.append(
                "With covariates or missing answers, the chi-square p-values are approximate."
            )
    table = pd.DataFrame({"statistic": values, "df": df, "pvalue": pvalues}, ["g2", "chi2"])
    if len(seeds):
        table["boot_pvalue"] = _bootstrap_pvalues(
            sample, fit, _diagnostics.table_fit, seeds, n_jobs, disp
        )[:2]
        notes.append(
            f"Bootstrap p-values are from {len(seeds)} tables drawn from the fit and refitted."
        )
    return GoodnessOfFit(table, bool(sparse), tuple(notes))
