"""One set of estimates from fits to multiply imputed frames."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import WaldTestResults

from .common._checks import significance, warn, whole_number
from .data._class_names import class_phrase, class_title, with_names
from .fitting._items import items_of
from .fitting._matching import match, require_one_model, require_same_roles
from .fitting._record import Fit
from .fitting._statistics import statistics_of
from .inference._distributions import logit_interval, warn_if_untestable
from .inference._rubin import Pooled, pooled_test, rubin
from .report._frames import (
    coef_error_table,
    coef_frame,
    coef_table,
    item_table,
    ratio_frame,
    share_errors,
    with_first,
)
from .report._groups import variance_frame
from .report._items import item_panels
from .report._journal import (
    STARS,
    class_profile_panels,
    coef_panels,
    design_labels,
    for_readers,
    reference_note,
)
from .report._notes import error_note, names_note, stepwise_notes
from .report._numeric import moment_panels, moment_table
from .report._plots import forest
from .report._structure import TITLES, term_frame, term_title
from .report._summary import share_panel, wald_panel
from .report._tables import Panel, Summary, count, number
from .results import LCRegressionResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["PooledResults", "pool"]


class PooledResults:
    """Estimates pooled by Rubin's rules. Each table is laid out as in a single fit's results.

    Attributes
    ----------
    coefs, coefs_se, item_probs, item_probs_se, class_shares, class_shares_se : DataFrame or Series
        The estimates, with errors that add the variation between the imputations. What lacks an
        error in any fit has none here.
    item_means, item_means_se, item_variances, item_variances_se : DataFrame
        Likewise, for numeric indicators.
    results : list of LCRegressionResults
        The fits, with their classes in the first one's order and under its names.
    matching : DataFrame
        For each fit, the ``order`` that its classes were put in, and whether that is ``doubtful``.
        It is if some class's distance from its match is over half that from another class
        (``ambiguity``), or over twice its item parameters' standard error (``distance``).
    n_imputations, n_classes, nobs : int
        The numbers of fits, classes and rows.
    """

    def __init__(self, results: list[LCRegressionResults], matching: pd.DataFrame) -> None:
        self.results, self.n_imputations, self.matching = results, len(results), matching
        self.n_classes, self.nobs = results[0].n_classes, results[0].nobs
        self._fits = fits = [res._fit for res in results]
        sample, classes = fits[0].sample, fits[0].classes
        coefs = self._pooled(lambda x: (x.coefs[1:].ravel(), x.flat_errors[x.coef_places]))
        self.coefs = coef_table(sample, np.mean([fit.coefs for fit in fits], axis=0))
        self.coefs_se = coef_error_table(sample, self.n_classes, coefs.se)
        self._shares = self._pooled(lambda x: (statistics_of(x).shares, share_errors(x)))
        self.class_shares = pd.Series(self._shares.estimate, classes, name="share", copy=True)
        self.class_shares_se = pd.Series(self._shares.se, classes, name="se", copy=True)
        items = np.array(self._pooled(items_of)[:2])
        self.item_probs, self.item_probs_se = (item_table(sample, x) for x in items)
        self.item_means, self.item_means_se = (moment_table(sample, x, "mean") for x in items)
        self.item_variances, self.item_variances_se = (
            moment_table(sample, x, "variance") for x in items
        )
        # Just enough of a fit for the tables of the shares and the items to be printed.
        shares, errors = self._shares[:2]
        self._shown = replace(
            fits[0],
            items=items,
            statistics=replace(statistics_of(fits[0]), shares=shares, share_errors=errors),
            boundary=np.all([fit.boundary for fit in fits], axis=0),
        )

    def __repr__(self) -> str:
        return f"<PooledResults: {self.n_classes} classes, {self.n_imputations} imputations>"

    def _pooled(self, of_fit: Callable[[Fit], Any]) -> Pooled:
        estimates, errors = zip(*map(of_fit, self._fits), strict=True)
        return rubin(estimates, errors, self._fits[0].df)

    def _wald_frame(self, of_fit: Callable[[Fit], pd.DataFrame], alpha: float) -> pd.DataFrame:
        """Pool the fits' own `wald_frame`s, and add ``df`` and ``fmi``."""
        frames = list(map(of_fit, self._fits))
        estimates, errors = ([x.iloc[:, j].to_numpy() for x in frames] for j in (0, 1))
        estimate, se, df, fmi = rubin(estimates, errors, self._fits[0].df)
        t, half = estimate / se, stats.t.isf(significance(alpha) / 2, df) * se
        values = [estimate, se, t, 2 * stats.t.sf(np.abs(t), df), estimate - half, estimate + half]
        frame = pd.DataFrame(np.transpose(values), frames[0].index, frames[0].columns)
        return frame.assign(df=df, fmi=fmi)

    def _coefs(self, alpha: float, reference: Any = None) -> pd.DataFrame:
        return self._wald_frame(lambda fit: coef_frame(fit, alpha, reference=reference), alpha)

    def summary_frame(self, alpha: float = 0.05, *, reference: Any = None) -> pd.DataFrame:
        """Tabulate the coefficients by (class, covariate), against the first or `reference` class.

        Returns
        -------
        DataFrame
            ``coef``, ``se``, ``t``, ``pvalue``, ``ci_lower``, ``ci_upper``; the degrees of freedom
            ``df``; and ``fmi``, the fraction of the information that is missing.
        """
        names = ["coef", "se", "t", "pvalue", "ci_lower", "ci_upper", "df", "fmi"]
        return self._coefs(alpha, reference).set_axis(names, axis=1)

    def odds_ratios(self, alpha: float = 0.05, *, reference: Any = None) -> pd.DataFrame:
        """Return them as :meth:`LCRegressionResults.odds_ratios` does."""
        return ratio_frame(self._coefs(alpha, reference))

    def wald_test_terms(self) -> WaldTestResults:
        """Test each term of the formula across all classes, by Li, Raghunathan and Rubin's F."""
        first, tests = self._fits[0], {}
        first.require_classes("wald_test_terms")
        places = first.coef_places.reshape(self.n_classes - 1, -1)
        for name, columns in first.sample.design.terms.items():
            own = places[:, columns].ravel()
            estimates = np.array([fit.flat[own] for fit in self._fits])
            covariances = [x.require_errors().of(x.flat_jacobian[own]) for x in self._fits]
            tests[name] = pooled_test(estimates, np.array(covariances), first.df)
            warn_if_untestable(tests[name][0], repr(name))
        heads = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(tests.values(), list(tests), heads)
        return WaldTestResults(None, "F", None, table=table)

    def plot_coefs(
        self,
        *,
        odds: bool = False,
        reference: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the coefficients as :meth:`LCRegressionResults.plot_coefs` does."""
        self._shown.require_classes("plot_coefs")
        frame, labels = self._coefs(alpha, reference), design_labels(self._shown.sample.design)
        return forest(frame, labels, self.class_shares, odds, ax, fig)

    def rename(self, names: Any) -> PooledResults:
        """Return them with names for the classes, as :meth:`LCRegressionResults.rename` does."""
        return PooledResults([res.rename(names) for res in self.results], self.matching)

    def _cautions(self) -> Iterator[str]:
        if doubtful := self.matching.index[self.matching["doubtful"]].tolist():
            yield (
                f"The match of the classes of fits {doubtful} with those of fit 0 is doubtful, so "
                "the pooled estimates may mix different classes. See matching, and compare the "
                "fits' item_probs. Refit from the first one's estimates, with "
                "start_params=fits[0].params, or with fewer classes."
            )
        if bad := [i for i, x in enumerate(self._fits) if x.problems or x.iteration_problems()]:
            yield (
                f"Fits {bad} did not converge, or have estimates that are infinite or not "
                "identified. Their summaries name the cause."
            )
        learnt = {
            repr([x["transforms"] for x in fit.sample.design.factors or []]) for fit in self._fits
        }
        if len(learnt) > 1:
            yield (
                "The formula learns a centre, a scale or knots from each frame, so its "
                "coefficients do not mean quite the same in each fit. Write these as fixed "
                "numbers."
            )
        if len({round(fit.llf, 6) for fit in self._fits}) == 1:
            yield "All fits are the same, as if nothing were imputed."

    def _more_panels(self, alpha: float) -> Iterator[Panel]:
        first = self._fits[0]
        for kind in TITLES:
            if len(term_frame(first, kind, alpha)):
                frame = self._wald_frame(partial(term_frame, kind=kind, alpha=alpha), alpha)
                yield _panel(term_title(first, kind), with_names(frame, first.classes))
        if first.groups and self.n_classes > 1:
            found = self._pooled(lambda x: variance_frame(x, alpha).to_numpy()[:, :2].T)
            rows = zip(
                map(class_title, first.classes[1:]),
                *(map(number, x) for x in found[:2]),
                strict=True,
            )
            title = f"Random intercepts, against {class_phrase(first.classes[0])}"
            yield Panel(title, ["", "variance", "std err"], rows)

    def _notes(self) -> list[str]:
        first = self._fits[0]
        rules = (
            f"Pooled by Rubin's rules over {self.n_imputations} imputations of {count(self.nobs)} "
            "rows, after matching the classes. Tests and intervals use t on each estimate's own "
            f"degrees of freedom. Within each fit: {error_note(first)}"
        )
        edge = (
            "* On the boundary in every fit. A probability that is so in any has no standard error."
        )
        at_edge = bool(self.item_probs_se.isna().any(axis=None))
        return [
            *self._cautions(),
            rules,
            *stepwise_notes(first),
            *[edge] * at_edge,
        ]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients, the class shares and the item parameters."""
        shown, coefs, panels = self._shown, self._coefs(alpha), []
        for r in shown.classes[1:] if shown.sample.has_covariates else ():
            title = f"log-odds of {class_phrase(r)} against {class_phrase(shown.classes[0])}"
            panels.append(_panel(f"Pooled membership: {title}", coefs.loc[r]))
        shares = [
            (p, se, *logit_interval(p, se, alpha, df))
            for p, se, df, _ in np.transpose(self._shares)
        ]
        columns = ["share", *coefs.columns[[1, 4, 5]]]
        panels += [share_panel(pd.DataFrame(shares, shown.classes, columns)), *item_panels(shown)]
        panels += moment_panels(shown)
        fmi = "fmi is the fraction of the information that is missing."
        notes = [
            *self._notes(),
            fmi,
            *names_note(shown.classes),
            *reference_note(shown.sample.design),
        ]
        return Summary([*panels, *self._more_panels(alpha)], notes)

    def journal_tables(
        self, *, odds: bool = False, reference: Any = None, alpha: float = 0.05, digits: int = 2
    ) -> Summary:
        """Return the estimates as :meth:`LCRegressionResults.journal_tables` does."""
        shown, digits = self._shown, whole_number("digits", digits, 0)
        panels, first = list(class_profile_panels(shown)), with_first(shown.classes, reference)[0]
        if has_coefs := shown.sample.has_covariates and self.n_classes > 1:
            coefs = self._coefs(alpha, reference).iloc[:, :6]
            panels += coef_panels(
                coefs, shown.sample.design, shown.classes[first], odds, alpha, digits
            )
        return Summary(
            [*panels, *self._more_panels(alpha)], [STARS] * has_coefs + for_readers(self._notes())
        )


def _panel(title: str, frame: pd.DataFrame) -> Panel:
    plain = wald_panel(title, frame.iloc[:, :6], 0)
    rows = [[*row, number(fmi, 2)] for row, fmi in zip(plain.rows, frame["fmi"], strict=True)]
    return Panel(title, [*plain.lines[0], "fmi"], rows)


def pool(fits: Iterable[LCRegressionResults]) -> PooledResults:
    """Pool fits of one model to multiply imputed frames, by Rubin's rules.

    Each fit's classes are first matched to the first fit's, by their item parameters. A doubtful
    match draws a warning.

    Parameters
    ----------
    fits : iterable of LCRegressionResults
        Two or more, with standard errors. The first gives the classes their order and any names.

    Returns
    -------
    PooledResults
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    results = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(res, LCRegressionResults) for res in results):
        raise TypeError(
            "fits must be a list of latent class fits; for models, call .fit() on each first. "
            "Other analyses, such as distal_regression, cannot be pooled here."
        )
    if len(results) < 2:
        raise ValueError("pool needs the fits to two or more imputed frames; twenty are usual.")
    first = results[0]._fit
    require_one_model([res._fit for res in results])
    matches = [match(res._fit, first) for res in results]
    matched = []
    for i, (res, own) in enumerate(zip(results, matches, strict=True)):
        moved = res.reorder(own.order + 1) if (np.diff(own.order) < 0).any() else res
        require_same_roles(moved._fit, first, i)
        matched.append(moved.rename(first.sample.class_names))
    rows = [((x.order + 1).tolist(), x.ambiguity, x.distance, x.doubtful) for x in matches]
    matching = pd.DataFrame(rows, columns=["order", "ambiguity", "distance", "doubtful"])
    pooled = PooledResults(matched, matching.rename_axis("fit"))
    for caution in pooled._cautions():
        warn(caution)
    return pooled
