"""An outcome regressed on the classes and on covariates, under BCH's weights."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.genmod.families import Binomial, Gaussian
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..common._arrays import Array
from ..common._checks import UnavailableError, listed, warn, whole_number
from ..common._parallel import workers
from ..data._class_names import class_title, with_names, with_numbers
from ..data._direct import CLASS
from ..data._labels import tidy
from ..data._outcomes import ClassDesign, Outcome, codes_for, read_regression
from ..fitting.stepwise._classification import StepwiseError
from ..fitting.stepwise._glm import Glm, range_of, read_family
from ..inference._distributions import critical_value, two_sided
from ..inference._linear import LinearTests, term_tests
from ..report import _plots
from ..report._frames import ratio_frame, wald_frame
from ..report._journal import STARS, coef_cell, design_stubs, reference_note
from ..report._summary import wald_panel
from ..report._tables import Panel, Summary, count, number
from ._bch import Correction, Weighted, covariance_of, equality_panel, equality_tests, tests_panel
from ._distal import mean_frame, mean_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW_ROWS = 15  # on fewer, a sandwich's intervals miss over a tenth of the time
_MOST_LEVELS = 12


class DistalRegression:
    """A generalized linear model of an outcome, given the class and covariates.

    Attributes
    ----------
    formula, name : str
        The formula, and its outcome.
    family : statsmodels family
        The distribution and the link.
    nobs, n_missing : float
        The rows used, and those dropped for a missing outcome or covariate.
    df_design : float
        The degrees of freedom of the tests and intervals; infinite without clusters.
    notes : tuple of str
        The notes of the summary.
    """

    def __init__(
        self,
        formula: str,
        family: Any,
        outcome: Outcome,
        design: ClassDesign,
        rows: Weighted,
        classes: pd.Index,
    ) -> None:
        self.formula, self.family, self.name = formula, family, outcome.name
        self.nobs, self.n_missing, self.df_design = rows.nobs, rows.n_missing, rows.df
        self._design, self._classes, self._names = design, classes, design.design.names
        self._link, self._survey = rows.link, rows.design
        self._kind = "proportion" if outcome.is_binary else "mean"
        self._total = rows.weights.sum()
        self._shares = rows.weights / self._total
        self._beta, self._influence, self._drift, effective = _solved(family, outcome, design, rows)
        self._covariance = self._covariance_of(self._influence, self._drift)
        self._tests = LinearTests(self._names, self._beta, self._covariance, self.df_design)
        self._cautions = [*_cautions(outcome, design, rows, effective)]
        self.notes = (
            *self._cautions,
            *rows.notes(),
            *reference_note(design.design, {CLASS}),
            f"{count(rows.nobs)} rows used; {count(rows.n_missing)} dropped for a missing outcome "
            "or covariate.",
        )

    def __repr__(self) -> str:
        return f"<DistalRegression: {self.formula}, {count(self.nobs)} rows>"

    def _covariance_of(self, influence: Array, drift: Array) -> Array:
        return covariance_of([(slice(None), influence)], drift, self._survey)

    # The coefficients

    @property
    def params(self) -> pd.Series:
        """The coefficients, named as patsy does: ``latent_class[T.2]``, even after `rename`."""
        return pd.Series(self._beta, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """Their z statistics; with clusters, t statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return pd.Series(two_sided(self.tvalues, self.df_design), self._names)

    def cov_params(self) -> pd.DataFrame:
        """Return their covariance."""
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return their Wald intervals, in columns 0 and 1."""
        half = critical_value(alpha, self.df_design) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test hypotheses one by one, such as ``"latent_class[T.2] = latent_class[T.3]"``."""
        return self._tests.t_test(r_matrix)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test them jointly. The statistic is always a scalar."""
        return self._tests.wald_test(r_matrix)

    def wald_test_terms(self, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """Test each term of the formula or, with `skip_single`, each of several columns."""
        rows, terms = np.eye(len(self._beta)), self._design.design.terms
        tests = {x: self.wald_test(rows[own]) for x, own in terms.items() if own[skip_single:]}
        return term_tests(list(tests), list(tests.values()), self.df_design < np.inf)

    def _frame(self, alpha: float) -> pd.DataFrame:
        return wald_frame(self._beta, self.bse, self._names, alpha, self.df_design)

    @property
    def _ratio(self) -> str | None:
        """What a coefficient is the log of; by name, as statsmodels' probit is a `Logit`."""
        name = type(self.family.link).__name__.lower()
        return {"logit": "odds_ratio", "log": "rate_ratio"}.get(name)

    def _ratios(self, kind: str, link: str, alpha: float) -> pd.DataFrame:
        if self._ratio != kind:
            raise UnavailableError(f"{kind}s needs a family with the {link} link. Read params.")
        return ratio_frame(with_names(self._frame(alpha), self._classes), kind)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``odds_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``, under a logit link."""
        return self._ratios("odds_ratio", "logit", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``rate_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``, under a log link."""
        return self._ratios("rate_ratio", "log", alpha)

    # The classes' means

    def _means(self, at: Any) -> tuple[Array, Array]:
        """Return them (R,) and their covariance, which counts the sampling of the covariates."""
        x, link = self._design.at(at), self.family.link
        values = link.inverse(x @ self._beta)
        means = self._shares @ values
        gradient = np.einsum("m,mr,mrp->rp", self._shares, link.inverse_deriv(x @ self._beta), x)
        influence = gradient @ self._influence
        influence[:, self._link] += (values - means).T / self._total
        return means, self._covariance_of(influence, gradient @ self._drift)

    def adjusted_means(self, alpha: float = 0.05, *, at: Any = None) -> pd.DataFrame:
        """Return each class's mean outcome, were its members' covariates those of all rows used.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        at : dict, optional
            Covariates to set to one value in all rows first, such as ``{"sex": "f"}``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` by class, on the outcome's scale.
        """
        means, covariance = self._means(at)
        values, errors = (pd.Series(x, self._classes) for x in (means, np.diag(covariance) ** 0.5))
        return mean_frame(values, errors, isinstance(self.family, Binomial), alpha, self.df_design)

    def _equality(self, at: Any) -> tuple[Any, pd.DataFrame]:
        means, covariance = self._means(at)
        return equality_tests(means[:, None], covariance, self.df_design, self.name, self._classes)

    def pairwise_tests(self, *, at: Any = None) -> pd.DataFrame:
        """Test each pair of :meth:`adjusted_means`, without an adjustment for multiplicity.

        Returns
        -------
        DataFrame
            ``difference``, ``statistic``, ``df`` and ``pvalue`` by (class, other).
        """
        return self._equality(at)[1]

    # Showing them

    def _mean_panel(self, alpha: float) -> Panel:
        return mean_panel(f"Adjusted {self._kind}s", self._kind, self.adjusted_means(alpha), alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients, the tests of the terms, and the adjusted means with theirs."""
        kind = f"{type(self.family).__name__}, {type(self.family.link).__name__.lower()} link"
        frame, df = with_names(self._frame(alpha), self._classes), self.df_design
        panels = [wald_panel(f"Regression of {self.name} on the classes ({kind})", frame, df)]
        if self._ratio:
            ratios = ratio_frame(frame, self._ratio).drop(columns="pvalue")
            rows = [[label, *(number(x, 4) for x in row)] for label, row in ratios.iterrows()]
            words = self._ratio.replace("_", " ")
            panels.append(Panel(f"{words.capitalize()}s", ["", words, *frame.columns[-2:]], rows))
        terms = self.wald_test_terms().table[["statistic", "df_constraint", "pvalue"]]
        terms = terms.drop("Intercept", errors="ignore")
        panels.append(tests_panel("Wald tests of the terms", terms.itertuples(), df))
        panels += [self._mean_panel(alpha), equality_panel(*self._equality(None), df)]
        said = (
            f"The reference of {CLASS} is {class_title(self._classes[0])}. "
            * (CLASS + "[T.2]" in self._names)
            + f"An adjusted {self._kind} is averaged over the covariates of all rows used."
        )
        return Summary(panels, [*self.notes, said])

    def journal_tables(self, *, alpha: float = 0.05, digits: int = 2) -> Summary:
        """Return the adjusted means, and the coefficients or ratios with readable labels."""
        rows, digits = self._frame(alpha).to_numpy(), whole_number("digits", digits, 0)
        stubs = design_stubs(self._design.design, self._classes)
        cells = [
            [x, "" if j is None else coef_cell(rows[j], bool(self._ratio), digits)]
            for x, j in stubs
        ]
        head = f"{(self._ratio or '').replace('_', ' ')} [{100 * (1 - alpha):g}% CI]"
        panels = [
            Panel(
                f"Regression of {self.name}",
                ["", head if self._ratio else "coefficient (standard error)"],
                cells,
            ),
            self._mean_panel(alpha),
        ]
        return Summary(panels, [STARS, *self.notes])

    def plot(
        self,
        by: Any = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the :meth:`adjusted_means` with their intervals.

        Parameters
        ----------
        by : column name, optional
            Show them at each value of this covariate or, if it has many, at its quartiles.
        alpha, ax, fig
            As for :meth:`LCRegressionResults.plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        title = f"Adjusted {self._kind} of {self.name}"
        if by is None:
            return _plots.by_class(self.adjusted_means(alpha), title, ax, fig)
        if by not in self._design.frame.columns:
            raise ValueError(f"by must be a covariate of the formula, not {by!r}.")
        if not (values := self._design.design.variables[by]):
            column = self._design.missing_values.blank(self._design.frame[by], by, "by").dropna()
            many = column.nunique() > _MOST_LEVELS
            column = column.quantile([0.25, 0.5, 0.75], "nearest") if many else column
            values = list(map(tidy, np.unique(column)))
        frames = [self.adjusted_means(alpha, at={by: value}) for value in values]
        labels = [f"{x:.4g}" if isinstance(x, float) else str(x) for x in values]
        return _plots.by_class(pd.concat(frames, keys=labels, names=[by]), title, ax, fig)


def _solved(
    family: Any, outcome: Outcome, design: ClassDesign, rows: Weighted
) -> tuple[Array, Array, Array, Array]:
    """Return the coefficients, their influence (P, n) and drift, and the rows behind each."""
    shape, weights = design.x.shape, rows.weights[:, None]
    white, mixing = np.linalg.qr(design.x.reshape(-1, shape[2]))
    glm = Glm(family, outcome.values, white.reshape(shape))
    if (beta := glm.solve(weights * rows.bch, weights * rows.posterior)) is None:
        raise StepwiseError(
            f"No finite coefficients fit {outcome.name!r}: in some class, at some values of the "
            "covariates, the BCH weights leave no rows, or a mean at or beyond the limit of its "
            "range, as when nobody there has the event. Drop interactions or merge rare levels."
            + " The Gaussian family and distal() have no such limit."
            * (not isinstance(family, Gaussian))
        )
    eta, back = glm.x @ beta, linalg.solve_triangular(mixing, np.eye(len(beta)))
    residuals = glm.residuals(eta)[..., None]
    scale = back @ np.linalg.inv(glm.gram(weights * rows.bch * glm.observed(eta)))
    walk, drift = rows.influence(lambda at: residuals[at] * glm.x[at], scale)
    influence = np.zeros((len(beta), len(rows.design[0].raw)))
    for some, own in walk:
        influence[:, some] = own
    # Satterthwaite's count, from each row's expected part in a coefficient's variance.
    parts = np.einsum("mr,mrp->mp", rows.bch * np.sqrt(glm.expected(eta)), glm.x) @ scale.T
    parts = (parts * weights / rows.respondents[:, None]) ** 2
    effective = (rows.respondents @ parts) ** 2 / (rows.respondents @ parts**2)
    return back @ beta, influence, drift, effective


def _cautions(
    outcome: Outcome, design: ClassDesign, rows: Weighted, effective: Array
) -> Iterator[str]:
    x, names = design.x.mean(axis=1), design.design.names
    (varying,) = np.nonzero(np.ptp(x, axis=0) > 1e-9 * np.abs(x).max(axis=0))
    columns = np.hstack([outcome.values, x[:, varying]])
    yield from rows.cautions(columns, [outcome.name, *(names[j] for j in varying)])
    if few := [name for name, size in zip(names, effective, strict=True) if size < _FEW_ROWS]:
        yield (
            f"{listed(few)} rests on fewer than {_FEW_ROWS} rows' worth of data, where the errors "
            "are too small. Drop interactions, or merge rare levels."
        )


def _as_numbers(outcome: Outcome, family: Any) -> Outcome:
    """Make two labels 0 and 1, and refuse what the family cannot have."""
    name, seen, values, labels = outcome
    if labels is not None and len(labels) > 2:
        raise ValueError(
            f"Outcome {name!r} has {len(labels)} categories. Regress one at a time, as in "
            f'"I({name} == {labels[-1]!r}) ~ ...", or use distal().'
        )
    if labels is not None:
        name, values = name if labels == [False, True] else f"{name} = {labels[1]}", values[:, 1:]
    bad, allowed = range_of(family, values)
    if bad.any():
        raise ValueError(
            f"Under the {type(family).__name__} family {name!r} must {allowed}, but it has "
            f"{listed(map(tidy, np.unique(values[bad])), 3)}. Recode it, list codes in "
            "missing_values, or choose another family."
        )
    return Outcome(name, seen, values, None)


def distal_regression(
    correction: Correction,
    formula: str,
    data: Any,
    family: Any,
    missing_values: Any,
    names: Mapping[str, Any],
) -> DistalRegression:
    """Read the formula, and fit it. `names` are those of the caller."""
    fit, family = correction.fit, read_family(family)
    missing = codes_for(fit.sample, missing_values)
    numbered = with_numbers(formula, fit.classes) if isinstance(formula, str) else formula
    outcome, design = read_regression(fit.sample, fit.n_classes, numbered, data, missing, names)
    outcome = _as_numbers(outcome, family)
    with workers(None):
        rows = Weighted(correction, outcome.seen)
        found = DistalRegression(formula, family, outcome, design, rows, fit.classes)
    for caution in found._cautions:
        warn(caution)
    return found
