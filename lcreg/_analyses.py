"""Analyses of a finished fit: from its record to the labelled objects that users get."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from ._checks import MAX_COVARIANCE, generator, job_count, listed, one_of, repeats, warn
from ._stepwise import link_rows
from .data._frames import find_header
from .data._missing_codes import MissingValues
from .data._parameters import category_index, class_index
from .data._sample import Sample
from .engine._layout import Array, Layout
from .engine._parallel import workers
from .inference import _diagnostics
from .inference._bootstrap import marked_coefs, resample
from .inference._classification import ASSIGNMENTS
from .inference._covariance import params_jacobian
from .inference._distal import class_means, read_outcome
from .inference._few_clusters import few_clusters
from .inference._hypotheses import why_no_likelihood_theory
from .inference._identification import count_cells
from .inference._missingness import gaps_follow
from .inference._parametric import bootstrap_pvalue, replicate_statistic, require_drawable_table
from .inference._record import Fit, Statistics, TableNull, design_df
from .inference._table_fit import table_pvalues
from .postestimation import Bootstrap, DistalOutcome, GoodnessOfFit, _equality_tests, _spread
from .report._summary import count, design_note, is_sparse, table_notes


def seeds_for(n_boot: Any, rng: Any, least: int = 0, n_kept: int = 1) -> Array:
    """Give each replicate its own seed, so that workers cannot change the results."""
    return generator(rng).integers(2**63, size=repeats("n_boot", n_boot, least, n_kept))


def distal(
    sample: Sample,
    fit: Fit,
    outcome: Any,
    categorical: bool | None,
    assignment: str,
    missing_values: Any,
) -> DistalOutcome:
    """Estimate and test an outcome's class means."""
    sample.require_data()
    one_of("assignment", assignment, ASSIGNMENTS)
    if len(fit.coefs) == 1:
        raise ValueError("A distal outcome compares classes, so it needs a fit with two or more.")
    column = sample.rows.align(outcome, "outcome", partial=True)
    name = "outcome" if column.name is None else str(column.name)
    frame = sample.rows.frame if isinstance(outcome, str) else None
    if frame is not None and any(find_header(frame, x) == column.name for x in sample.categories):
        raise ValueError(
            f"{name!r} is an indicator, so it has shaped the classes. Read item_probs."
        )
    declared = sample.missing_values
    if missing_values is not None:
        own = "outcome" if column.name is None else column.name
        by_column = isinstance(missing_values, Mapping)
        declared = MissingValues.read(missing_values if by_column else {own: missing_values})
    seen, values, labels = read_outcome(column, categorical, declared)
    base, step1, link = sample, fit, np.flatnonzero(seen)
    if (first := fit.measurement) is not None:
        base, step1, link = (
            first.sample,
            replace(first.fit, clusters=fit.clusters),
            first.link[seen],
        )
    with workers(None):
        means, covariance, doubts = class_means(base, step1, link, values, assignment)
    df = design_df(fit.clusters, link) if fit.use_t and fit.n_clusters[0] else fit.df
    errors, classes = (
        np.sqrt(np.abs(np.diag(covariance))).reshape(means.shape),
        class_index(len(means)),
    )
    overall, pairwise = _equality_tests(means, covariance, df, name)
    used, lost = (float(sample.weights.respondents[rows].sum()) for rows in (seen, ~seen))
    kind = (
        f"a sandwich over {fit.n_clusters[0]} clusters"
        if fit.n_clusters[0]
        else "robust (sandwich)"
    )
    notes = [
        f"BCH-corrected, with {assignment} assignment. Standard errors are {kind}, and allow for "
        "the uncertainty of the classes.",
        *design_note(df),
        f"{count(used)} rows used; {count(lost)} dropped for a missing outcome.",
    ]
    tables: list[Any]
    if labels is None:
        tables = [pd.Series(x[:, 0], classes, name=name) for x in (means, errors)]
    else:
        tables = [pd.DataFrame(x.T, pd.Index(labels, name=name), classes) for x in (means, errors)]
    cautions, proportions = (
        [*doubts, *few_clusters(fit.clusters, link)],
        bool(np.isin(values, (0, 1)).all()),
    )
    if proportions and (impossible := np.argwhere(np.abs(means - 0.5) > 0.5 + 1e-9).tolist()):
        where = listed(f"{(labels or [1])[k]} in class {r + 1}" for r, k in impossible)
        cautions.append(
            f"The BCH weights give {name!r} an impossible proportion, outside [0, 1], for {where}. "
            "The true one is probably near the limit; report its interval."
        )
    if found := gaps_follow(base, step1, link, values, [name] * values.shape[1]):
        cautions.append(
            f"{found} If what decides who is asked also predicts the class, the estimates are "
            "biased: make it a covariate of a one-step "
            "fit(), and call distal on that."
        )
    for caution in cautions:
        warn(caution)
    said = (*cautions, *notes)
    return DistalOutcome(name, *tables, *overall, pairwise, used, lost, said, proportions, df)  # type: ignore[call-arg]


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
    done = resample(
        sample, fit, clusters, repeats("n_starts", n_starts, 1, 4 * fit.probs.size), seeds
    )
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
    separated = np.isinf(marked_coefs(sample.table, fit.point(sample))[1:].ravel())
    for key in ("params", "coefs"):
        replicates[key].iloc[:, np.flatnonzero(separated)] = np.nan
    for problem in fit.problems:
        warn(problem, HessianInversionWarning)
    drawn = tables["params"].iloc[1:].notna().mean()
    if len(missed := drawn.index[drawn < 0.9]):
        warn(
            f"Over a tenth of the resamples lack a level that {listed(missed)} need, so these get "
            "no bootstrap error or interval. Merge rare levels.",
            ConvergenceWarning,
        )
        for key in ("params", "coefs"):
            replicates[key].iloc[:, np.flatnonzero(drawn < 0.9)] = np.nan
    # No resample can show an answer that nobody in a class gave.
    members = np.repeat(shares * sample.nobs, sample.items.width)
    unseen = np.minimum(tables["item_probs"].max(), 1 - tables["item_probs"].min()) * members < 1
    replicates["item_probs"].loc[:, unseen.to_numpy()] = np.nan
    rows = slice(None) if fit.measurement is None else fit.measurement.link
    for caution in few_clusters(clusters, rows):
        warn(caution)
    errors = {key: _spread(table) for key, table in replicates.items()}
    if (run_off := np.isinf(replicates["params"])).any(axis=None):
        warn(
            f"In {run_off.any(axis=1).sum()} of {len(done)} bootstrap replicates a covariate "
            f"separates the classes, so {listed(run_off.columns[run_off.any()])} get no standard "
            "error, and their intervals may be unbounded. The other estimates keep theirs."
            + " coef_prior=2.5 keeps them finite."
            * (not fit.settings.coef_prior),
            ConvergenceWarning,
        )
    at_zero = (unseen | (tables["item_probs"].min() < 1e-6)).to_numpy().reshape(n, -1)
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
        design_df(clusters, rows),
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
    require_drawable_table(table, len(point))
    with workers(job_count(n_jobs), disp, "Bootstrap"):
        replicates = replicate_statistic(table, point, fit.settings.prior, statistic, seeds)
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


def goodness_of_fit(
    sample: Sample, fit: Fit, statistics: Statistics, seeds: Array, n_jobs: Any, disp: bool | None
) -> GoodnessOfFit:
    """Test the fit to the table of answers."""
    notes = list(table_notes(sample, fit, statistics, booted=bool(len(seeds))))
    null, sparse = statistics.table_null, is_sparse(sample, statistics)
    if null is None:  # saved in format 1, without its rows
        plain = statistics.n_complete == sample.nobs and not (sample.has_covariates or fit.problems)
        df = count_cells(sample) - len(fit.coefs) * (sample.items.n_free + 1)
        null = TableNull(float(df) if plain and df < 1e300 else np.nan)
    values = np.array([statistics.g2, statistics.chi2])
    if sample.weights.kind == "sample":
        values[:] = np.nan
    pvalues = np.full(2, np.nan)
    if reason := why_no_likelihood_theory(sample, fit):
        notes.append(f"The tests are withheld: {reason}.")
    elif null.informative_gaps:
        notes.append(
            f"The tests are withheld: whether {null.informative_gaps} is answered depends on other "
            "answers, so the complete rows differ from the rest even if the model is true. "
            "bivariate_residuals() allows for that."
        )
    elif null.df < 0.5:
        notes.append("The model has no degrees of freedom left, so the table cannot test it.")
    elif not sparse and np.isnan(null.df):
        notes.append("The statistics' distribution is not known for this fit.")
    elif not sparse:
        pvalues = table_pvalues(values, null, count_cells(sample))
        if null.weights is not None:
            notes.append(
                "With covariates or missing answers the statistics are weighted sums of "
                "chi-squares. The p-values are from that distribution, and df is its mean."
            )
        if null.shifts[0]:
            notes.append("The p-values allow for the cells with small expected counts.")
    table = pd.DataFrame({"statistic": values, "df": null.df, "pvalue": pvalues}, ["g2", "chi2"])
    if len(seeds) and null.informative_gaps and not reason:
        table["boot_pvalue"] = np.nan
        warn(notes[-1])
    elif len(seeds):
        table["boot_pvalue"] = _bootstrap_pvalues(
            sample, fit, _diagnostics.table_fit, seeds, n_jobs, disp
        )[:2]
        notes.append(
            f"Bootstrap p-values are from {len(seeds)} tables drawn from the fit and refitted."
        )
    return GoodnessOfFit(table, sparse, tuple(notes))
