"""What all analyses of outcomes share: BCH's weights, errors that allow for step 1, and tests."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import one_of, require_covariance
from ..data._class_names import pair_title
from ..fitting._record import Fit
from ..fitting.stepwise._classification import ASSIGNMENTS, Classification
from ..fitting.stepwise._equations import WeightedEquations
from ..fitting.stepwise._first_step import FirstStep
from ..inference._distributions import joint_test, wald
from ..inference._linear import contrast_variance
from ..inference._missingness import gaps_follow
from ..inference._survey import design_df, few_clusters, score_variance
from ..report._notes import ASSIGNED_BY_OTHERS, design_note
from ..report._tables import Panel, number

Walk = Iterable[tuple[Any, Array]]  # step 1's rows, and their influence (q, rows) on estimates
Test = tuple[float, int, float]  # the statistic, its degrees of freedom and its p-value


class Correction:
    """A fit's errors of classification. Step 1 is the fit itself, unless it is a stepwise one."""

    def __init__(self, fit: Fit, what: str, assignment: str, step1_known: bool = False) -> None:
        fit.sample.require_plain(what, "Its correction for misclassification would be wrong.")
        fit.sample.require_data()
        if fit.n_classes == 1:
            raise ValueError(f"{what} compares classes, so it needs a fit with two or more.")
        self.fit, self.step1 = fit, fit.step1 or fit
        self.assignment, self.known = one_of("assignment", assignment, ASSIGNMENTS), step1_known
        if what != "bch_weights":
            require_covariance(fit.k_params, what, "Use fewer classes, indicators or categories.")

    @cached_property
    def table(self) -> Classification:
        return Classification.of(self.step1.sample.by_row, self.step1.params, self.assignment)

    @cached_property
    def first(self) -> FirstStep:
        return FirstStep(self.step1)


class Weighted:
    """Some of the fit's rows, with their own `weights` (m,) and BCH's on the classes (m, R)."""

    def __init__(self, correction: Correction, seen: Array) -> None:
        self._correction, fit, table = correction, correction.fit, correction.table
        self.link = np.flatnonzero(seen) if fit.step1 is None else fit.link[seen]
        self.design = correction.step1.sample.weights, fit.clusters
        self.weights = self.design[0].scaled[self.link]
        self.respondents = self.design[0].respondents[self.link]
        table.require_members(self.link, self.weights)
        self.bch = table.bch_weights(self.link, self.weights)
        self.nobs = float(self.respondents.sum())
        self.n_missing = float(fit.sample.weights.respondents[~seen].sum())
        self.df = design_df(fit.clusters, self.link) if fit.use_t and fit.n_clusters[0] else fit.df

    @property
    def posterior(self) -> Array:
        return self._correction.table.posterior[self.link]

    def influence(self, summands: Callable[[Array], Array], scale: Array) -> tuple[Walk, Array]:
        """Linearize estimates that solve the weighted `summands`, as `Equations` takes them.

        Also return how far they move along each flat direction of step 1, (q, m).
        """
        correction, first = self._correction, self._correction.first
        later = WeightedEquations(correction.table, self.link, self.weights, summands, scale)
        response = first.response(later)
        return first.influence(later, response, correction.known), first.along_flat(response)

    def cautions(self, columns: Array, names: list[str]) -> Iterator[str]:
        """Say what may bias an analysis of these `columns` (m, b)."""
        step1, clusters = self._correction.step1, self.design[1]
        yield from self._correction.table.bch_caution(self.link, self.weights)
        yield from few_clusters(clusters, self.link)
        if found := gaps_follow(step1.sample, step1.estimates, clusters, self.link, columns, names):
            yield (
                f"{found} If what decides who is asked also predicts the class, the estimates are "
                "biased: make it a covariate of a one-step fit(), and use that fit here."
            )

    def notes(self) -> Iterator[str]:
        """Say what the method is."""
        correction, fit = self._correction, self._correction.fit
        clusters = fit.n_clusters[0]
        kind = f"a sandwich over {clusters} clusters" if clusters else "robust (sandwich)"
        step1 = "take the classes as known, and so may be too small"
        step1 = step1 if correction.known else "allow for the uncertainty of the classes"
        yield (
            f"BCH-corrected, with {correction.assignment} assignment. Standard errors are {kind}, "
            f"and {step1}."
        )
        yield from [ASSIGNED_BY_OTHERS] * bool(fit.sample.structure.effects)
        yield from design_note(self.df)


def covariance_of(walk: Walk, drift: Array, design: tuple[Any, Any]) -> Array:
    """Return the sandwich. What moves along a flat direction of step 1 is not identified either."""
    covariance = score_variance(walk, *design)
    lost = np.abs(drift).max(axis=1, initial=0) > 1e-3 * np.sqrt(np.abs(np.diag(covariance)))
    covariance[lost] = covariance[:, lost] = np.nan
    return covariance


def equality_tests(
    means: Array, covariance: Array, df_design: float, name: str, classes: pd.Index
) -> tuple[Test, pd.DataFrame]:
    """Test that all classes' means (R, q) are equal, and then each pair's."""
    n, q = means.shape
    kept = np.eye(q)[: max(1, q - 1)]  # proportions sum to one

    def test(contrast: Array, what: str | None = None) -> Test:
        matrix = np.kron(contrast, kept)
        statistic, df = wald(matrix @ means.ravel(), contrast_variance(matrix, covariance))
        statistic, pvalue, _ = joint_test(statistic, df, df_design, what)
        return statistic, df, pvalue

    first, second = np.array(list(combinations(range(n), 2))).T
    index = pd.MultiIndex.from_arrays([classes[first], classes[second]], names=["class", "other"])
    contrasts = np.eye(n)[first] - np.eye(n)[second]
    pairwise = pd.DataFrame(
        [test(x[None]) for x in contrasts], index, ["statistic", "df", "pvalue"]
    )
    if q == 1:
        pairwise.insert(0, "difference", contrasts @ means[:, 0])
    return test(np.eye(n)[1:] - np.eye(n)[0], f"equal {name!r}"), pairwise


def tests_panel(title: str, tests: Iterable[tuple[Any, ...]], df_design: float) -> Panel:
    """Format Wald tests: a label, the statistic, its degrees of freedom and its p-value."""
    rows = [[label, number(statistic), df, number(p)] for label, statistic, df, p in tests]
    kind = "chi2" if df_design == np.inf else "F"
    return Panel(title, ["", kind, "df", f"P>{kind}"], rows)


def equality_panel(overall: Test, pairwise: pd.DataFrame, df_design: float) -> Panel:
    pairs = pairwise[["statistic", "df", "pvalue"]].itertuples()
    tests = [("All classes", *overall), *((pair_title(*pair), *row) for pair, *row in pairs)]
    return tests_panel("Wald tests of equality", tests, df_design)
