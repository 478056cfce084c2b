"""Choosing the number of classes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .analyses._class_tests import bootstrap_ratios, vuong_weights
from .common._arrays import Array
from .common._checks import class_count, generator, one_of, warn
from .common._parallel import doing, spread, workers
from .data._sample import Sample
from .data._weights import Clusters
from .estimation._options import Options
from .fitting._across_classes import FAILURES, Searches
from .fitting._one_step import clusters_for, finish, read_options
from .fitting._record import Fit
from .fitting._statistics import CRITERIA, criteria_of, figure, statistics_of
from .fitting._two_level import check_two_level_options, fit_two_level
from .inference._distributions import weighted_chi2_sf
from .inference._parametric import Replicates, bootstrap_pvalue, require_drawable_sample
from .model import LCRegression, fit_defaults
from .report import _plots
from .report._comparison import summarize_comparison
from .report._notes import replication, sample_notes, unassigned_note
from .report._tables import Summary
from .results import LCRegressionResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ClassComparison", "compare_classes"]

_FIGURES = ["k_params", "llf", *CRITERIA, "entropy", "g2", "chi2", "nobs"]
_TESTS = ["lr", "lmr", "vlmr_mean", "vlmr_sd", "vlmr_pvalue"]
_BRIEF_FIT = (
    "This fit had only a brief search, since in its comparison it could not win by BIC or SABIC. "
    "Before you report it, call model.fit() for the full one."
)
_MAX_VUONG_PARAMS = 4000  # of both fits; with more, the eigenvalues take longer than the fits


@dataclass(frozen=True, eq=False)
class ClassComparison:
    """Fits with different numbers of classes, as :func:`compare_classes` returns them.

    Attributes
    ----------
    table : DataFrame
        By number of classes: the results' ``k_params``, ``llf``, ``aic``, ``bic``, ``sabic``,
        ``caic``, ``icl``, ``entropy``, ``g2``, ``chi2``, ``nobs`` and ``dbic``;
        ``smallest_share``; ``converged``; ``identified``; ``n_best`` of ``n_starts`` independent
        starts at the best value; and the tests against the row above: ``lr``, ``lmr``,
        ``vlmr_mean``, ``vlmr_sd``, ``vlmr_pvalue`` and, with `n_boot`, ``blrt_pvalue`` and its
        statistic ``blrt_lr``, the ratio that the replicates' shorter search finds on the data.
        Then ``awe``; ``bayes_factor``, for this row against the next; ``model_prob``, among the
        rows; and ``full_search``, which is False where the search was brief. A multilevel model
        adds ``bic_groups``, and has no ``lmr`` or ``vlmr``.
    results : dict
        The fit for each number of classes.
    failures : dict
        The reason for each number of classes that could not be fitted.
    blrt_statistics : dict
        The bootstrap's likelihood ratios, for each number of classes tested.
    notes : tuple of str
        The notes of the summary.
    """

    table: pd.DataFrame
    results: dict[int, LCRegressionResults] = field(repr=False)
    failures: dict[int, str]
    blrt_statistics: dict[int, Array] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)

    @property
    def _all_criteria(self) -> tuple[str, ...]:
        return criteria_of(next(iter(self.results.values()))._fit)

    @property
    def _criteria(self) -> tuple[str, ...]:
        """The criteria to show. Under weights or clusters, DBIC is the one to go by."""
        res = next(iter(self.results.values()))
        if res._fit.groups is not None:
            return "aic", "bic", "sabic", "icl", "bic_groups"
        designed = res.model._sample.is_designed(res._fit.options)
        return (*CRITERIA, "dbic") if designed and self.table["dbic"].notna().any() else CRITERIA

    def best(self, criterion: str | None = None) -> LCRegressionResults:
        """Return the fit with the lowest "aic", "bic", "sabic", "caic", "icl", "dbic" or "awe".

        By default "bic" or, under sampling weights or clusters, "dbic". The fit's ``n_classes``
        is the number of classes chosen.
        """
        if criterion is None:
            criterion = "dbic" if "dbic" in self._criteria else "bic"
        name = one_of("criterion", str(criterion).lower(), self._all_criteria)
        return self.results[int(self.table[name].idxmin())]

    def summary(self) -> Summary:
        """Return the table, with the best value of each criterion marked."""
        return summarize_comparison(self.table, self._criteria, self.notes)

    def plot(
        self,
        criteria: Iterable[str] | None = None,
        *,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the criteria against the number of classes, on `ax` or in `fig` if given."""
        criteria = self._criteria if criteria is None else criteria
        names = [criteria] if isinstance(criteria, str) else criteria
        known = [one_of("criteria", x, self._all_criteria) for x in names]
        return _plots.criteria(self.table[known], ax, fig)


def _tests(small: Fit, large: Fit) -> dict[str, float]:
    ratio, extra = max(0.0, 2 * (large.llf - small.llf)), large.k_params - small.k_params
    row = {"lr": ratio, "lmr": ratio / (1 + 1 / (extra * np.log(max(small.sample.nobs, 2))))}
    if small.groups is not None:  # these two tests take the rows for independent
        return {"lr": ratio}
    if small.k_params + large.k_params <= _MAX_VUONG_PARAMS:
        weights = vuong_weights(small, large)
        row.update(vlmr_mean=weights.sum(), vlmr_sd=np.sqrt(2 * weights @ weights))
        if _identified(small) and _identified(large):
            row["vlmr_pvalue"] = weighted_chi2_sf(ratio, weights)
    return row


def _identified(fit: Fit) -> bool:
    """Look at the information too, which a fit without standard errors has not seen."""
    if fit.problems or fit.groups is not None or fit.k_params > _MAX_VUONG_PARAMS:
        return not fit.problems
    return not fit.inverse_information.flat.size


def _row(res: LCRegressionResults) -> dict[str, Any]:
    hits, starts, _, _ = replication(res._fit)
    row = {name: getattr(res, name) for name in _FIGURES}
    row.update(smallest_share=res.class_shares.min(), converged=res.mle_retvals["converged"])
    return {
        **row,
        "n_best": hits,
        "n_starts": starts,
        "identified": _identified(res._fit),
        "dbic": res.dbic,
        "awe": res.awe,
    }


def _evidence(bic: pd.Series) -> pd.DataFrame:
    """Take exp(-BIC / 2) for each model's marginal likelihood."""
    weights = np.exp((bic.min() - bic) / 2)
    with np.errstate(over="ignore"):
        factors = np.exp((bic.shift(-1) - bic) / 2)
    return pd.DataFrame({"bayes_factor": factors, "model_prob": weights / weights.sum()})


def _fit_all(
    model: LCRegression, counts: list[int], fit_with: Callable[[int, Fit | None], Fit]
) -> tuple[dict[int, LCRegressionResults], dict[int, str]]:
    """Call `fit_with` on each number of classes, and the last fit before it."""
    results, errors, fit = {}, {}, None
    for n in counts:
        doing(f"R = {n}")
        try:
            fit = fit_with(n, fit)
        except FAILURES as error:
            errors[n] = error
            continue
        replace(fit, cautions=()).warn_of_problems(f"With {n} classes: ")
        results[n] = model._of(fit.sample, n)._wrapped(fit)
    failures = {n: str(errors[n]) or type(errors[n]).__name__ for n in sorted(errors)}
    for n, reason in failures.items():
        warn(f"The fit with {n} classes failed: {reason}", ConvergenceWarning)
    if not results:
        raise ValueError(f"No number of classes could be fitted. {failures[min(failures)]}")
    return results, failures


def _finished(
    searches: Searches, sample: Sample, options: Options, clusters: Clusters | None, n: int, _: Any
) -> Fit:
    if n in searches.failed:
        raise searches.failed[n]
    fit = finish(sample, options, clusters, searches.found[n])
    return replace(fit, cautions=(*fit.cautions, _BRIEF_FIT)) if n in searches.brief else fit


def _multilevel(sample: Sample, options: Options, seed: Any, n: int, smaller: Fit | None) -> Fit:
    params = None if smaller is None else smaller.params
    return fit_two_level(sample.for_classes(n), n, options, generator(seed), smaller=params)


def compare_classes(
    model: LCRegression,
    n_classes: Iterable[int],
    *,
    n_boot: int = 0,
    full_search: bool = False,
    **fit_options: Any,
) -> ClassComparison:
    """Fit a model with several numbers of classes, on the same rows, and compare them.

    A number of classes that could win by BIC or SABIC gets the search of `fit`, and the others a
    brief one. Fits also start from splits of the one before, so with a constant in the design the
    log-likelihood never falls as classes are added. With `n_boot`, each is tested against the one
    before by the parametric bootstrap. The Vuong-Lo-Mendell-Rubin test rejects too often, so it is
    in the table but not in the summary.

    Parameters
    ----------
    model : LCRegression or MultilevelLCRegression
        The data and the formula; its own number of classes is not used. A multilevel model keeps
        its kind of effects, and always gets the search of `fit`.
    n_classes : iterable of int
        The numbers of classes, such as ``range(1, 7)``.
    n_boot : int
        Replicates of the bootstrap likelihood-ratio test; 99 or more are usual.
    full_search : bool
        Give every number of classes the search of `fit`. So does `n_boot`; `n_starts` gives
        each that many starts.
    **fit_options
        Options of :meth:`LCRegression.fit`. `n_starts` applies to each replicate too.

    Returns
    -------
    ClassComparison
    """
    if not isinstance(model, LCRegression):
        raise TypeError("model must be an LCRegression. For results, pass their .model.")
    if not isinstance(n_classes, Iterable):
        raise TypeError(
            f"n_classes must list the numbers of classes, as range(1, 7) does, not {n_classes!r}."
        )
    counts = sorted({class_count(n) for n in n_classes})
    if not counts:
        raise ValueError("n_classes is empty. List the numbers of classes, as range(1, 7) does.")
    if not isinstance(full_search, bool | np.bool_):
        raise ValueError(f"full_search must be True or False, not {full_search!r}.")
    sample = model._sample.as_coded()
    given = fit_defaults(compare_classes, fit_options, "start_params", "callback")
    cov_kwds, rng, n_jobs, disp = (given.pop(key) for key in ("cov_kwds", "rng", "n_jobs", "disp"))
    for n in counts:
        sample.for_classes(n)
    options = read_options(sample.for_classes(counts[-1]), counts[-1], **given)
    replicates = Replicates.read(n_boot, rng, n_jobs, disp)
    if n_boot:
        sample.weights.require_whole("The bootstrap test")
        require_drawable_sample(sample.mixture, counts[-1])
    notes, ratios = list(sample_notes(sample)), {}
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        rng = generator(rng).integers(2**63)
    searches = Searches(sample, options, rng)
    with workers(replicates.n_jobs, disp, "Comparing"):
        if sample.groups is not None:
            check_two_level_options(sample, options, cov_kwds)
            fit_with = partial(_multilevel, sample, options, rng)
        else:
            clusters = clusters_for(sample, options.cov_type, cov_kwds)
            fully = full_search or n_boot or options.n_starts or not options.accelerate
            (searches.fully if fully else searches.as_needed)(counts)
            fit_with = partial(_finished, searches, sample, options, clusters)
        results, failures = _fit_all(model, counts, fit_with)
        rows: dict[int, Any] = {
            n: _row(results[n]) if n in results else {"converged": False, "identified": False}
            for n in counts
        }
        withheld = next(iter(results.values()))._fit.why_no_likelihood_ratio()
        if withheld:
            notes.append(f"The likelihood-ratio tests are withheld: {withheld}.")
            if n_boot:
                warn(notes[-1])
        fits = {n: res._fit for n, res in results.items() if not withheld}
        pairs = {b: (fits[a], fits[b]) for a, b in pairwise(counts) if a in fits and b in fits}
        tests = spread(_tests, list(pairs.values()), "local", [f"R = {n}" for n in pairs])
        for (n, (small, large)), figures in zip(pairs.items(), tests, strict=True):
            rows[n].update(figures)
            if n_boot:
                doing(f"bootstrap test of R = {n}")
                observed, ratios[n] = bootstrap_ratios(small, large, replicates.seeds)
                pvalue = float(bootstrap_pvalue(observed, ratios[n]))
                rows[n].update(blrt_pvalue=pvalue, blrt_lr=observed)
    columns = [*_FIGURES, "smallest_share", "converged", "n_best", "n_starts", *_TESTS]
    table = pd.DataFrame(
        list(rows.values()),
        pd.Index(counts, name="n_classes"),
        columns + ["blrt_pvalue", "blrt_lr"] * (n_boot > 0) + ["dbic", "identified", "awe"],
    )
    table = table.join(_evidence(table["bic"] * (np.nan if sample.is_designed(options) else 1)))
    table["full_search"] = [n in results and n not in searches.brief for n in counts]
    if sample.groups is not None:
        table["bic_groups"] = pd.Series(
            {n: figure(x._fit, "bic_groups") for n, x in results.items()}
        )
        notes.append(f"BIC_GROUPS counts the {len(sample.groups)} groups in place of the rows.")
    if not sample.has_constant:
        notes.append(
            "Without a constant, a model need not be nested in the next, so the log-likelihood "
            "can fall as classes are added. A negative likelihood ratio counts as 0."
        )
    if ratios:
        notes.append(
            f"BLRT is the parametric bootstrap test, from {n_boot} replicates. The data and the "
            "replicates get the same search."
        )
    notes += [f"With {n} classes the fit failed: {reason}" for n, reason in failures.items()]
    for n, res in results.items():
        own = (
            *res._fit.iteration_problems(),
            *res._fit.problems,
            *(res._fit.cautions if sample.groups else ()),
            *unassigned_note(statistics_of(res._fit)),
        )
        notes += [f"With {n} classes: {x}" for x in own]
    return ClassComparison(table, results, failures, ratios, tuple(notes))
