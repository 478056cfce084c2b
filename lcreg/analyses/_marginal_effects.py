"""Marginal effects of the covariates on the class probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, log_softmax, row_blocks, softmax
from ..common._checks import listed, one_of, warn
from ..data._class_names import class_phrase
from ..fitting._averages import Average, AverageErrors
from ..fitting._record import Fit
from ..inference._distributions import critical_value, logit_interval, two_sided
from ..membership._gradients import probs_by_logits
from ..report._frames import wald_frame
from ..report._notes import design_note
from ..report._summary import wald_panel
from ..report._tables import Summary
from ._places import Place, is_cut, steps_of

_EFFECTS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PLACES = {"mean": "the mean", "median": "the median", "zero": "zero"}
_NO_ERROR = (
    "An effect has no standard error if the fit has none, if it is not identified, or if one of "
    "its levels has nobody in a class. The fit's summary names the cause."
)


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """Effects of the covariates on the class probabilities.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their standard errors, covariates by classes. A discrete change is
        labelled like ``sex[m vs f]``.
    at : str
        Where they were evaluated.
    df_design : float
        The degrees of freedom of the tests; infinite without clusters.
    method : str
        "dydx", or the kind of elasticity.
    """

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    at: str
    df_design: float = np.inf
    method: str = "dydx"

    @property
    def tvalues(self) -> pd.DataFrame:
        """The z statistics; with clusters, t statistics."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their two-sided p-values."""
        return self.tvalues.apply(two_sided, df=self.df_design)

    def _frame(self, alpha: float) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.margeff.columns, self.margeff.index])
        return wald_frame(
            self.margeff.T, self.margeff_se.T, index, alpha, self.df_design, _EFFECTS[self.method]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each (class, covariate), under statsmodels' column names."""
        names = [
            _EFFECTS[self.method],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Conf. Int. Hi.",
        ]
        return self._frame(alpha).set_axis(names, axis=1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of :meth:`summary_frame`."""
        return self.summary_frame(alpha).iloc[:, -2:]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table for each class."""
        frame = self._frame(alpha)
        kind = (
            "Average marginal effects"
            if self.at == "overall"
            else f"Marginal effects at {_PLACES.get(self.at)}"
        )
        return Summary(
            [
                wald_panel(
                    f"{kind} on the probability of {class_phrase(r)}", frame.loc[r], self.df_design
                )
                for r in self.margeff
            ],
            [
                "[a vs b] marks the change from level b to level a; other rows are derivatives.",
                *[_NO_ERROR] * bool(self.margeff_se.isna().any(axis=None)),
                *design_note(self.df_design),
            ],
        )


def _average_slope(coefs: Array, exog: Array, change: Array, weights: Array, log: bool) -> Average:
    """Average the derivative of nu, or of log nu, along `change` (n, P)."""
    n, p = coefs.shape
    values, gradient = np.empty((len(exog), n)), np.zeros((n * n, p))
    for rows in row_blocks(len(exog), n * n + p):
        share = (weights[rows] / weights.sum())[:, None]
        nu, of_logits = softmax(exog[rows] @ coefs.T, axis=1), change[rows] @ coefs.T
        of_log = of_logits - (nu * of_logits).sum(axis=1, keepdims=True)
        by_logits = np.eye(n) - nu[:, None, :]  # of the logs, by the classes' logits
        second = np.broadcast_to(-(nu * of_log)[:, None, :], by_logits.shape)
        if not log:
            second = nu[:, :, None] * (second + of_log[:, :, None] * by_logits)
            by_logits = probs_by_logits(nu)
        values[rows] = of_log if log else nu * of_log
        gradient += second.reshape(-1, n * n).T @ (exog[rows] * share)
        gradient += by_logits.reshape(-1, n * n).T @ (change[rows] * share)
    return Average(values, weights @ values / weights.sum(), gradient.reshape(n, n, p))


def _average_log_probs(coefs: Array, exog: Array, weights: Array) -> Average:
    values, share = log_softmax(exog @ coefs.T, axis=1), weights / weights.sum()
    gradient = np.eye(len(coefs))[..., None] * (share @ exog) - (np.exp(values).T * share) @ exog
    return Average(values, share @ values, gradient)


def _unsure(level: Average, fit: Fit) -> Array:
    """Return the variance (R,) that the delta method misses where a level nearly lacks a class.

    It calls a probability near 0 precise, however few rows say so. With a row or less to go on,
    the reach of the logit interval is used instead (Newcombe). At exactly 0 there is no error.
    """
    given = fit.coef_errors(level.gradient)
    low, high = logit_interval(level.mean, given, 0.05, np.inf)
    reach = np.maximum(high - level.mean, level.mean - low) / critical_value(0.05, np.inf)
    thin = given > level.mean * (1 - level.mean)
    return np.maximum(reach**2 - given**2, 0) * (np.nan if np.isnan(given).any() else thin)


def _effects(
    fit: Fit, at: str, method: str, atexog: Any, dummy: bool, conditional: bool
) -> Iterator[tuple[str, Array, Array]]:
    """Yield each covariate's label, effect (R,) and its errors."""
    sample = fit.sample
    sample.design.require_row_by_row()
    place, coefs, log = Place.of(sample, at, atexog), fit.estimates.beta, method.startswith("ey")
    errors = AverageErrors(fit, conditional or at != "overall")
    average = partial(_average_log_probs, coefs) if log else partial(Average.of_fit, fit)
    for name, levels in sample.design.variables.items():
        if (steps := steps_of(sample, name, dummy)) is not None:
            found = (average(design, place.weights) for design in place.levels(name, steps))
            base = next(found)
            for step, level in zip(steps[1:], found, strict=True):
                change = level - base
                extra = 0 if log else _unsure(base, fit) + _unsure(level, fit)
                spread = np.sqrt(errors(change) ** 2 + extra)
                yield f"{name}[{step} vs {steps[0]}]", change.mean, spread
        elif levels is not None or is_cut(sample, name):
            warn(
                f"{name!r} has no marginal effect here: the formula cuts it into levels, so the "
                "probabilities jump. Make those levels a column of the data to get their effects."
            )
        elif sample.covariates[name].nunique() > 1:
            slope = place.slope(name)
            if method.endswith("ex"):
                slope *= place.reduce(np.nan_to_num(place.covariates[[name]].to_numpy()))
            design = place.reduce(place.design())
            if fit.groups is None:
                change = _average_slope(coefs, design, slope, place.weights, log)
            else:  # a central difference that moves no logit by more than 1e-4
                h = 1e-4 / max(np.abs(slope @ fit.coefs.T).max(), 1e-100)
                up, down = (average(design + x * slope, place.weights) for x in (h, -h))
                change = (up - down) / (2 * h)
            yield str(name), change.mean, errors(change)


def marginal_effects(
    fit: Fit, *, at: str, method: str, atexog: Any, dummy: bool, conditional: bool
) -> MarginalEffects:
    """Tabulate each covariate's effect."""
    one_of("at", at, ("overall", *_PLACES))
    one_of("method", method, _EFFECTS)
    if method.startswith("ey"):
        fit.sample.require_single_level(f"method={method!r}", "Use 'dydx' or 'dyex'.")
    fit.require_classes("get_margeff")
    fit.sample.require_data()
    found = list(_effects(fit, at, method, atexog, dummy, conditional))
    if not found:
        raise ValueError("The model has no covariates with a marginal effect.")
    labels, effects, errors = zip(*found, strict=True)
    axes = pd.Index(labels, name="covariate"), fit.classes
    tables = pd.DataFrame(np.array(effects), *axes), pd.DataFrame(np.array(errors), *axes)
    return MarginalEffects(*tables, at, fit.df, method)


def probability_curve(fit: Fit, name: Any) -> tuple[Any, list[Any], bool, Array, Array]:
    """Average the class probabilities with one covariate set to each value of a grid.

    Returns its name, the grid, whether that is smooth, the means (m, R) and their errors.
    """
    sample = fit.sample
    sample.require_data()
    sample.design.require_row_by_row()
    varying = [x for x in sample.design.variables if sample.covariates[x].nunique() > 1]
    varying = [x for x in varying if sample.design.variables[x] != []]
    if not varying:
        raise ValueError("The model has no covariate to plot against.")
    name = varying[0] if name is None else name
    if name not in varying:
        raise ValueError(f"covariate must be one of {listed(varying, 12)}, not {name!r}.")
    steps = steps_of(sample, name, dummy=True)
    column = sample.covariates[name]
    grid = steps or np.linspace(column.min(), column.max(), 61).tolist()
    errors, found = AverageErrors(fit), []
    for design in Place.of(sample, "overall", None).levels(name, grid):
        level = Average.of_fit(fit, design, sample.weights.scaled)
        found.append((level.mean, errors(level)))
    means, spread = np.swapaxes(found, 0, 1)
    return name, grid, steps is None, means, spread
