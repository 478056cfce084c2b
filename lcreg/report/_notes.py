"""What the summaries say in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..common._checks import listed
from ..data._class_names import class_phrase
from ..data._sample import Sample
from ..estimation._options import EM_METHODS
from ..estimation._search import SAME_VALUE
from ..fitting._items import items_of
from ..fitting._record import Fit, Statistics
from ..fitting._spare_class import SPARE_CLASS, has_spare_class
from ..fitting._statistics import figure, statistics_of
from ._groups import group_notes
from ._numeric import numeric_notes
from ._structure import probs_at_limit, structure_notes
from ._tables import count, number

ASSIGNED_BY_OTHERS = "Rows are assigned by the indicators that no direct effect reaches."
NO_TABLE = ": numbers fall into no table of answers. Use bivariate_residuals."
TOO_MANY_STRATA = (
    "G2, chi-square and pattern_counts are not available here: the covariates with direct effects "
    "have too many values to sum the expected counts over. Use bivariate_residuals."
)
_METHODS = {
    "three-step": "Classical three-step estimates ({} assignment). They are biased toward zero, "
    "because errors of classification are ignored; use 'three-step-ml' for publication.",
    "three-step-ml": "Three-step estimates with Vermunt's ML correction ({} assignment).",
    "three-step-bch": "Three-step estimates with the BCH correction ({} assignment).",
    "two-step": "Bakk and Kuha's two-step estimates.",
}
_STEPS = {"nested": "nested EM", "quasi-newton": "quasi-Newton", "newton": "Newton"}
_ERRORS = {
    "nonrobust": "Standard errors are from the observed information.",
    "opg": "Standard errors are from the outer product of the scores.",
    "HC0": "Standard errors are robust (sandwich, HC0).",
    "cluster": "Standard errors are a sandwich over {} clusters{}.",
    "none": "Standard errors were not computed (cov_type='none').",
}


def design_note(df: float, of_groups: bool = False) -> list[str]:
    """Say what the tests and intervals refer to, if not the normal."""
    meaning = (
        "That is the groups less the design's columns that vary only between them."
        if of_groups
        else "With clusters, that is their number less the strata, and F is adjusted for it."
    )
    note = f"Tests and intervals use t and F on {df:.10g} degrees of freedom. {meaning}"
    return [note] * (df < np.inf)


def replication(fit: Fit) -> tuple[int, int, int, int]:
    """Count independent starts at the best value and in all, then other runs likewise."""
    starts = fit.trace.starts
    values = np.array(starts.get("penalized_llf", starts["llf"]))
    best, random = values >= np.nanmax(values) - SAME_VALUE, np.array(starts["origin"]) == "random"
    _, tried, hits = fit.trace.subsample
    return (
        int((best & random).sum() + hits),
        int(random.sum() + tried),
        int((best & ~random).sum()),
        int((~random).sum()),
    )


def _search_notes(fit: Fit) -> Iterator[str]:
    hits, starts, other_hits, others = replication(fit)
    rows, origins = fit.trace.subsample[0], fit.trace.starts["origin"]
    if fit.n_classes == 1:
        return
    if origins == ["start_params"]:
        yield "One run was made, from start_params; it may have ended at a local maximum."
        return
    where = "of step 1 " * (fit.step1 is not None)
    rough, exact = f"a random subsample of {rows} rows", "all rows"
    if rows == round((fit.step1 or fit).sample.nobs) and fit.sample.structure.effects:
        rough, exact = "rounded covariates of the direct effects", "their exact values"
    if rows and fit.options.n_starts:
        yield f"Each start {where}began on {rough}, then used {exact}."
    elif rows:
        yield (
            f"The search {where}ran on {rough}, where {hits} of {starts} "
            f"independent starts reached the best value. {others} runs then used {exact}, and "
            f"{other_hits} of them reached the best log-likelihood."
        )
    elif others:
        yield (
            f"The best log-likelihood {where}was reached by {hits} of {starts} independent starts, "
            f"and by {other_hits} of {others} refinements, which set out from earlier fits."
        )
    collapsed = sum(fit.trace.starts.get("collapsed", ()))
    if failed := int(np.isnan(fit.trace.starts["llf"]).sum()) - collapsed:
        yield f"{failed} of {len(origins)} starts failed numerically; the others were not affected."
    if hits <= 1:
        # A subsample's best start and its continuation on all rows are one run.
        runs = other_hits if rows and others else hits + other_hits
        seen = "only once" if runs <= 1 else "by fewer than two independent starts"
        yield (
            f"The best value was reached {seen}, so a higher maximum may exist. Refit with another "
            f"rng, or with n_starts={max(200, 5 * starts)}, and check that it returns."
        )


def _has_newton_items(sample: Sample) -> bool:
    """Say whether some indicator's M step has no closed form."""
    structure, constraints = sample.structure, sample.structure.constraints
    plain = set(structure.of_family("gaussian")) | (
        set(structure.numeric) - set(structure.affected)
    )
    return bool(structure.indicators - plain or (constraints and constraints.indicators))


def _steps_note(fit: Fit) -> Iterator[str]:
    """Say which iterations led to the estimate."""
    options, steps = fit.options, fit.trace.steps
    if not steps:
        if len(fit.trace.history) > 1 and options.accelerate:
            yield (
                "This fit was saved by lcreg 0.1.0, which took quasi-Newton and Newton steps, and "
                "a nested EM step only where they failed. Refit to run the method named above."
            )
        return
    kinds = ", ".join(f"{n} {_STEPS.get(kind, kind)}" for kind, n in steps.items())
    note = f"Iterations of the {'last step' if fit.step1 else 'best run'}: {kinds}."
    if options.accelerate and options.method in ("nested", "em-mm"):
        note += " Every second EM step set out from an extrapolated point."
    if (
        len(fit.sample.design.names) == 1
        and options.method in EM_METHODS
        and not (
            fit.step1
            or fit.groups
            or _has_newton_items(fit.sample)
            or fit.sample.structure.constraints
        )
    ):
        note += " Without covariates, the EM step has a closed form."
    if options.method in EM_METHODS and not fit.step1 and _has_newton_items(fit.sample):
        note += " For the restricted items, an EM step is one guarded Newton step."
    yield note


def table_notes(fit: Fit, booted: bool) -> Iterator[str]:
    """Say what G2 and chi-square rest on. `booted` says that they have bootstrap p-values."""
    sample, statistics = fit.sample, statistics_of(fit)
    if sample.structure.numeric and sample.groups is None:
        yield f"G2 and chi-square are withheld, as some indicators are numeric{NO_TABLE}"
    if np.isnan(statistics.n_complete):
        return
    if not statistics.n_complete:
        yield "G2 and chi-square need complete rows, and there are none."
    elif np.isnan(statistics.g2):
        yield TOO_MANY_STRATA
    elif sample.weights.kind != "sample":
        if statistics.n_complete < sample.nobs:
            yield (
                f"G2 and chi-square use only the {count(statistics.n_complete)} complete rows, so "
                "they also grow if answers go missing depending on other answers."
            )
        if is_sparse(fit):
            can_boot = not (booted or fit.why_no_likelihood_theory())
            remedy = "; use goodness_of_fit(n_boot=...)" * can_boot
            yield (
                "The table of answers is too sparse (under 5 rows a cell) for G2 and chi-square to "
                f"follow their reference distribution{remedy}."
            )


def is_sparse(fit: Fit) -> bool:
    """Say whether the table of answers has under 5 complete rows a cell."""
    return fit.sample.layout.measurement.n_patterns > statistics_of(fit).n_complete / 5


def error_note(fit: Fit) -> str:
    """Say what kind the standard errors are."""
    clusters, strata = fit.n_clusters
    note = _ERRORS[fit.options.cov_type].format(clusters, f" in {strata} strata" * (strata > 1))
    if fit.sample.groups and fit.options.cov_type in ("HC0", "cluster"):
        return f"Standard errors are a sandwich over the {len(fit.sample.groups)} groups."
    if fit.step1 is None or fit.covariance is None:
        return note
    if fit.options.step1_known:
        return f"{note} Those of the coefficients take step 1 as known."
    return f"{note} They allow for the uncertainty of step 1."


def sample_notes(sample: Sample) -> Iterator[str]:
    """Account for dropped rows and weights."""
    if sample.dropped:
        causes = ", ".join(f"{count(n)} with {cause}" for cause, n in sample.dropped.items())
        yield f"Rows dropped: {causes}."
    if sample.known is not None:
        source = "" if sample.known.name is None else f" from {sample.known.name!r}"
        note = f"The class of {count(sample.known.count)} rows is known{source}."
        if sample.known.count < sample.nobs:
            note += (
                " Whether it is known must not depend on the class, given the covariates and the "
                "answers."
            )
        if (numbers := sample.known.numbers) and numbers != sorted(numbers):
            note += f" Since reorder, the classes are those coded {listed(numbers, 100)} there."
        yield note
    if sample.weights.kind == "freq":
        yield "Rows are counted by their frequency weights."
    if sample.weights.kind == "sample":
        yield (
            "Sampling weights are scaled to sum to the rows used. The log-likelihood and the "
            "criteria are those of a pseudo-likelihood, so standard errors use the sandwich, and "
            "G2, chi-square and likelihood-ratio tests, which are not valid for it, are withheld."
        )


def unassigned_note(statistics: Statistics) -> Iterator[str]:
    """Point out the classes that are nobody's likeliest."""
    if len(nobody := np.flatnonzero(statistics.assigned.sum(axis=1) == 0)):
        yield (
            f"No row is assigned to class {' or '.join(str(r + 1) for r in nobody)}: another class "
            "is always likelier, so predicted_class lacks it. Use the posteriors, or fewer classes."
        )


def names_note(classes: pd.Index) -> list[str]:
    """Give the numbers that parameters' names and warnings know named classes by."""
    pairs = "; ".join(f"{r} is {class_phrase(label)}" for r, label in enumerate(classes, 1))
    return [f"In params and in warnings, class {pairs}."] * isinstance(classes[0], str)


def stepwise_notes(fit: Fit) -> Iterator[str]:
    """Say what a stepwise fit's method is."""
    if fit.step1 is not None:
        first = fit.step1.sample
        given = (
            f"with {listed(first.design.variables)}"
            if first.has_covariates
            else "without covariates"
        )
        yield (
            f"{_METHODS[fit.options.method].format(fit.options.assignment)} The classes are "
            f"those of step 1, fitted {given} on {count(first.nobs)} "
            "rows. The log-likelihood is the full model's at these estimates, not its maximum."
        )
        yield from [ASSIGNED_BY_OTHERS] * bool(first.structure.effects and fit.options.assignment)


def model_notes(fit: Fit) -> Iterator[str]:
    """Yield the notes on a fit's estimates, the warnings first."""
    sample, statistics, dbic = fit.sample, statistics_of(fit), figure(fit, "dbic")
    yield from fit.iteration_problems()
    yield from fit.problems
    yield from fit.cautions
    yield from [SPARE_CLASS] * has_spare_class(fit)
    yield from unassigned_note(statistics)
    yield from stepwise_notes(fit)
    yield from group_notes(fit)
    yield " ".join([error_note(fit), *design_note(fit.df, fit.groups is not None)])
    if statistics.share_errors is None and sample.has_covariates:
        yield "The shares' errors, as saved by lcreg 0.1.0, leave out the covariates' sampling."
    yield from sample_notes(sample)
    if (sample.weights.kind == "sample" or fit.is_clustered) and np.isfinite(dbic):
        yield f"Adjusted for the design, the BIC is {number(dbic)} (dbic): compare models by that."
    if fit.n_classes == 1 and sample.has_covariates:
        yield "With one class, covariates have no effect: there is no membership to predict."
    if not sample.has_constant:
        yield "The design has no intercept: at covariates of zero, all classes are equally likely."
    yield from structure_notes(fit)
    yield from numeric_notes(fit)
    if zeros := (probs_at_limit(fit) & (items_of(fit)[0] < 0.5)).sum():
        smoothed = fit.options.smoothing
        yield (
            f"* On the boundary: {zeros} item probabilities are estimated at 0. They "
            "are held fixed for the other standard errors and have none of their own. "
            f"{'More smoothing' if smoothed else 'The option smoothing=1'} keeps them inside."
        )
    if fit.options.smoothing:
        yield (
            f"Item {'parameters' if sample.structure.numeric else 'probabilities'} are smoothed "
            f"by {fit.options.smoothing:g} pseudo-observations an item. The log-likelihood is the "
            "plain one at these estimates."
        )
    if (sd := fit.options.coef_prior) and sample.has_covariates and fit.n_classes > 1:
        yield (
            f"Each class's slopes have a normal prior with SD {sd:g} about their mean over the "
            "classes, for a dummy or two SDs of another column. The log-likelihood leaves it out."
        )


def notes_of(fit: Fit) -> Iterator[str]:
    """Yield all notes under a fit's summary."""
    yield from model_notes(fit)
    yield from names_note(fit.classes)
    if note := " ".join(table_notes(fit, booted=False)):
        yield note
    yield from _steps_note(fit)
    yield from _search_notes(fit)
