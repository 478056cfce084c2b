"""Outcomes compared between the classes, corrected for misclassification by BCH weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import MAX_CATEGORIES, UnsupportedError, listed, one_of, warn
from ..common._parallel import workers
from ..data._covariates import as_numbers, check_levels, present, read_covariate, stray_text
from ..data._frames import find_header, header_key
from ..data._labels import Coded, code, warn_of_twins
from ..data._missing_codes import MissingValues
from ..data._parameters import class_index
from ..data._sample import Sample
from ..data._weights import Clusters
from ..fitting._record import Fit
from ..fitting.stepwise._classification import ASSIGNMENTS, Classification
from ..fitting.stepwise._equations import WeightedEquations
from ..fitting.stepwise._first_step import FirstStep
from ..inference._distributions import corrected_interval, critical_value, joint_test, wald
from ..inference._missingness import gaps_follow
from ..inference._survey import design_df, few_clusters, score_variance
from ..report._frames import interval_frame
from ..report._notes import ASSIGNED_BY_OTHERS, design_note
from ..report._tables import Panel, Summary, class_panels, count, number, with_error


@dataclass(frozen=True, eq=False)
class DistalOutcome:
    """An outcome's means or proportions by class, corrected for misclassification.

    Attributes
    ----------
    name : str
        The outcome.
    estimates, se : Series or DataFrame
        Means by class, or proportions as categories by classes, and their standard errors.
        For a numeric outcome of 0 and 1 they are the proportions of 1, by class.
    statistic, df, pvalue : float
        The Wald test that all classes are equal: chi-square or, with clusters, the adjusted F.
    pairwise : DataFrame
        The Wald test for each pair of classes, not adjusted for multiplicity.
    nobs, n_missing : float
        The rows used, and those dropped for a missing outcome.
    notes : tuple of str
        The notes of the summary.
    proportions : bool
        Whether the estimates are proportions.
    df_design : float
        The degrees of freedom of the tests and intervals; infinite without clusters.
    """

    name: str
    estimates: pd.Series | pd.DataFrame
    se: pd.Series | pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    pairwise: pd.DataFrame = field(repr=False)
    nobs: float
    n_missing: float
    notes: tuple[str, ...] = field(repr=False)
    proportions: bool = False
    df_design: float = np.inf

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each class, or each (category, class), with its interval.

        A proportion's interval lies inside [0, 1], even if the estimate does not.
        """
        values, df = self.estimates, self.df_design
        if isinstance(values, pd.DataFrame):
            return interval_frame(values, self.se, corrected_interval, alpha, df, "estimate")
        if self.proportions:
            low, high = corrected_interval(values.to_numpy(), self.se.to_numpy(), alpha, df)
        else:
            half = critical_value(alpha, df) * self.se
            low, high = values - half, values + half
        return pd.DataFrame({"estimate": values, "se": self.se, "ci_lower": low, "ci_upper": high})

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates and the tests."""
        if isinstance(self.estimates, pd.DataFrame):
            cells = [
                list(map(with_error, *row))
                for row in zip(self.estimates.values, self.se.values, strict=True)
            ]
            title = f"Proportions of {self.name} by class (standard errors)"
            panels = list(
                class_panels(title, list(map(str, self.estimates.index)), cells, len(cells[0]))
            )
        else:
            rows = [
                [f"Class {r}", *(number(x, 4) for x in row)]
                for r, row in self.summary_frame(alpha).iterrows()
            ]
            kind = "proportion" if self.proportions else "mean"
            header = ["", kind, "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
            panels = [Panel(f"{kind.title()}s of {self.name} by class", header, rows)]
        tests: list[Any] = [("All classes", self.statistic, self.df, self.pvalue)]
        tests += [
            (f"Class {a} vs {b}", *row)
            for (a, b), *row in self.pairwise[["statistic", "df", "pvalue"]].itertuples()
        ]
        rows = [[label, number(statistic), df, number(p)] for label, statistic, df, p in tests]
        kind = "chi2" if self.df_design == np.inf else "F"
        header = ["", kind, "df", f"P>{kind}"]
        return Summary([*panels, Panel("Wald tests of equality", header, rows)], self.notes)


def _code_outcome(
    column: pd.Series, categorical: bool | None, missing_values: MissingValues
) -> tuple[Array, Array, list[Any] | None]:
    """Return a mask of the observed rows, their values (m, q), and the labels if categorical."""
    name = "outcome" if column.name is None else column.name
    what = f"Outcome {name!r}"
    column = missing_values.blank(column, name, what)
    values: Array | Coded
    if categorical is None:
        values = read_covariate(name, column, False, "Outcome")
    else:
        values = code(column, what) if categorical else as_numbers(column, what)
    seen = present(values)
    if not seen.any():
        raise ValueError(f"{what} is missing in every row used.")
    if not isinstance(values, Coded):
        if np.isinf(values).any():
            raise ValueError(f"{what} has infinite values. Correct them, or set them to NaN.")
        if np.ptp(values[seen]) == 0:
            raise ValueError(f"{what} is constant in the rows used, so the classes cannot differ.")
        missing_values.warn_of_others(name, what, values)
        return seen, values[seen, None], None
    values = values.where(seen)
    if not categorical and stray_text(values, what):
        check_levels(name, values, False, "Outcome")
    if len(values.labels) > MAX_CATEGORIES / 10:
        raise ValueError(
            f"{what} has {len(values.labels):,} categories, above the limit of 100. Group them, or "
            "if it holds numbers convert it with pd.to_numeric."
        )
    check_levels(name, values, True, "Outcome")
    missing_values.warn_of_others(name, what, values)
    warn_of_twins(values, what)
    return seen, np.eye(len(values.labels))[values.codes], values.labels


def _read(
    sample: Sample, outcome: Any, categorical: bool | None, missing_values: Any
) -> tuple[str, Array, Array, list[Any] | None]:
    """Return the outcome's name, the rows that have it, its values (m, q) and any labels."""
    column = sample.rows.align(outcome, "outcome", partial=True)
    name = "outcome" if column.name is None else column.name
    frame = sample.rows.frame if isinstance(outcome, str) else None
    if frame is not None and any(find_header(frame, x) == name for x in sample.categories):
        raise ValueError(
            f"{name!r} is an indicator, so it has shaped the classes. Read item_probs."
        )
    if any(header_key(x) == header_key(name) for x in sample.structure.variables):
        raise UnsupportedError(
            f"distal is not available for {name!r}, which has a direct effect on the answers. Make "
            "it a covariate of membership."
        )
    declared = sample.missing_values
    if missing_values is not None:
        by_column = isinstance(missing_values, Mapping)
        declared = MissingValues.read(missing_values if by_column else {name: missing_values})
    return str(name), *_code_outcome(column, categorical, declared)


def _few_events(proportions: Array, rows: Array) -> Array:
    """Return the variance that a sandwich misses in a class with under five events.

    With none it would be zero. Agresti and Coull's two more of each kind give the floor.
    """
    rare = np.clip(np.minimum(proportions, 1 - proportions), 0, None)
    padded = (rows * rare + 2) / (rows + 4)
    return (rows * rare < 5) * (padded * (1 - padded) - rare * (1 - rare)) / (rows + 4)


def _class_means(
    fit: Fit, clusters: Clusters | None, link: Array, values: Array, assignment: str
) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the corrected means (R, q) of the rows `link`, their covariance, and any caution.

    `fit` is a one-step fit, or step 1. The covariance allows for its uncertainty.
    """
    first, sample = FirstStep(fit), fit.sample
    classification = Classification.of(first.mixture, first.params, assignment)
    weights = first.mixture.weights[link]
    classification.require_members(link, weights)
    bch = classification.bch_weights(link, weights)
    sizes, n = weights @ bch, bch.shape[1]
    means = (bch.T * weights) @ values / sizes[:, None]

    def summands(at: Array) -> Array:
        gaps = (values[at, None] - means)[:, :, None]
        return (np.eye(n)[..., None] * gaps).reshape(len(at), n, means.size)

    scale = np.diag(np.repeat(1 / sizes, values.shape[1]))
    later = WeightedEquations(classification, link, weights, summands, scale)
    response = first.response(later)
    covariance = score_variance(first.influence(later, response), sample.weights, clusters)
    if np.isin(values, (0, 1)).all():
        rows = weights.sum() ** 2 / (weights**2 / sample.weights.respondents[link]).sum()
        covariance += np.diag(_few_events(means, rows * sizes[:, None] / sizes.sum()).ravel())
    # Means that move along a flat direction of the first step are not identified either.
    drift = np.abs(first.along_flat(response)).max(axis=1, initial=0)
    lost = drift > 1e-3 * np.sqrt(np.abs(np.diag(covariance)))
    covariance[lost] = covariance[:, lost] = np.nan
    return means, covariance, classification.bch_caution(link, weights)


def _equality_tests(
    means: Array, covariance: Array, df_design: float, name: str
) -> tuple[tuple[float, int, float], pd.DataFrame]:
    """Test that all classes' means (R, q) are equal, and then each pair's."""
    n, q = means.shape
    kept = np.eye(q)[: max(1, q - 1)]  # proportions sum to one

    def test(contrast: Array, what: str | None = None) -> tuple[float, int, float]:
        matrix = np.kron(contrast, kept)
        used = np.abs(matrix).any(axis=0)
        spread = matrix[:, used] @ covariance[np.ix_(used, used)] @ matrix[:, used].T
        statistic, df = wald(matrix @ means.ravel(), spread)
        statistic, pvalue, _ = joint_test(statistic, df, df_design, what)
        return statistic, df, pvalue

    pairs = list(combinations(range(n), 2))
    index = pd.MultiIndex.from_tuples([(a + 1, b + 1) for a, b in pairs], names=["class", "other"])
    rows = [test(np.eye(n)[[a]] - np.eye(n)[[b]]) for a, b in pairs]
    pairwise = pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])
    if q == 1:
        pairwise.insert(0, "difference", [means[a, 0] - means[b, 0] for a, b in pairs])
    return test(np.eye(n)[1:] - np.eye(n)[0], f"equal {name!r}"), pairwise


def _impossible(name: str, proportions: Array, labels: list[Any]) -> tuple[str, ...]:
    outside = np.argwhere(np.abs(proportions - 0.5) > 0.5 + 1e-9)
    if not len(outside):
        return ()
    where = listed(f"{labels[k]} in class {r + 1}" for r, k in outside)
    return (
        f"The BCH weights give {name!r} an impossible proportion, outside [0, 1], for {where}. "
        "The true one is probably near the limit; report its interval.",
    )


def distal(
    fit: Fit, outcome: Any, *, categorical: bool | None, assignment: str, missing_values: Any
) -> DistalOutcome:
    """Estimate and test an outcome's class means."""
    sample = fit.sample
    sample.require_plain("distal", "Its correction for misclassification would be wrong.")
    sample.require_data()
    one_of("assignment", assignment, ASSIGNMENTS)
    if fit.n_classes == 1:
        raise ValueError("A distal outcome compares classes, so it needs a fit with two or more.")
    name, seen, values, labels = _read(sample, outcome, categorical, missing_values)
    step1, link = fit.step1 or fit, np.flatnonzero(seen) if fit.step1 is None else fit.link[seen]
    with workers(None):
        means, covariance, cautions = _class_means(step1, fit.clusters, link, values, assignment)

    cautions += few_clusters(fit.clusters, link)
    if proportions := bool(np.isin(values, (0, 1)).all()):
        cautions += _impossible(name, means, labels or [1])
    if found := gaps_follow(
        step1.sample, step1.estimates, fit.clusters, link, values, [name] * values.shape[1]
    ):
        cautions += (
            f"{found} If what decides who is asked also predicts the class, the estimates are "
            "biased: make it a covariate of a one-step fit(), and call distal on that.",
        )
    for caution in cautions:
        warn(caution)

    def labelled(table: Array) -> pd.Series | pd.DataFrame:
        if labels is None:
            return pd.Series(table[:, 0], class_index(len(table)), name=name)
        return pd.DataFrame(table.T, pd.Index(labels, name=name), class_index(len(table)))

    clusters = fit.n_clusters[0]
    df = design_df(fit.clusters, link) if fit.use_t and clusters else fit.df
    (statistic, q, pvalue), pairwise = _equality_tests(means, covariance, df, name)
    used, lost = (float(sample.weights.respondents[rows].sum()) for rows in (seen, ~seen))
    kind = f"a sandwich over {clusters} clusters" if clusters else "robust (sandwich)"
    notes = (
        *cautions,
        f"BCH-corrected, with {assignment} assignment. Standard errors are {kind}, and allow for "
        "the uncertainty of the classes.",
        *[ASSIGNED_BY_OTHERS] * bool(sample.structure.effects),
        *design_note(df),
        f"{count(used)} rows used; {count(lost)} dropped for a missing outcome.",
    )
    errors = np.sqrt(np.abs(np.diag(covariance))).reshape(means.shape)
    return DistalOutcome(
        name,
        labelled(means),
        labelled(errors),
        statistic,
        q,
        pvalue,
        pairwise,
        used,
        lost,
        notes,
        proportions,
        df,
    )
