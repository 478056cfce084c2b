"""Summaries and plots of a fit."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._checks import refuse_others
from ..inference import _distributions, _effects
from ..report import _plots, _summary
from ..report._tables import FrameSummary, Summary
from ._effects import Effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGURES = ("k_params", "llf", "aic", "bic", "sabic", "caic", "icl", "entropy", "g2", "chi2")


class Reports(Effects):
    """Adds the summaries and the plots."""

    def _share_frame(self, alpha: float) -> pd.DataFrame:
        frame = pd.concat(
            [self.class_shares, self.class_shares_se, self.class_shares_conf_int(alpha)], axis=1
        )
        return frame.set_axis(
            ["share", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
        )

    def _named_coefs(self, alpha: float, xname: Any) -> pd.DataFrame:
        frame, p = self._coef_frame(alpha), self._layout.n_columns
        if xname is None:
            return frame
        if len(xname) not in (p, self.k_params):
            raise ValueError(
                f"xname must name the {p} design columns, or all {self.k_params} parameters."
            )
        names = [*xname] * self.n_classes
        levels = [frame.index.get_level_values(0), names[: len(frame)]]
        return frame.set_axis(pd.MultiIndex.from_arrays(levels, names=frame.index.names))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Any = None,
        **others: Any,
    ) -> Summary:
        """Summarize the fit, the coefficients, the class shares and the item probabilities.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        title : str, optional
            Replaces the title.
        yname : str, optional
            The name of the latent variable.
        xname : list of str, optional
            Names for the design's columns, or for all of `params`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        refuse_others(self.summary, others)
        return _summary.summarize(
            self._sample if yname is None else replace(self._sample, name=yname),
            self._fit,
            {name: getattr(self, name) for name in (*_FIGURES, "dbic")},
            self._named_coefs(alpha, xname),
            self._share_frame(alpha),
            self.item_probs_se.to_numpy().T,
            replace(self._statistics, spare_class=self._spare_class),
            title,
        )

    def summary2(
        self,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Any = None,
    ) -> Summary:
        """Return :meth:`summary` with numeric ``tables``: fit, coefficients, shares, items.

        With `float_format`, such as ``"%.2f"``, these are printed as they are, in that format.
        """
        figures = pd.DataFrame(
            {"value": {name: getattr(self, name) for name in ("nobs", *_FIGURES, "dbic")}}
        )
        frames = [
            figures,
            self._named_coefs(alpha, xname),
            self._share_frame(alpha),
            self._item_frame(alpha),
        ]
        plain, n = self.summary(alpha, title=title, yname=yname, xname=xname), self.n_classes
        panels = [plain.tables[a:b] for a, b in pairwise([0, 1, n, n + 1, None])]
        return FrameSummary(list(zip(frames, panels, strict=True)), plain._notes(), float_format)

    def plot_profiles(
        self,
        indicators: Any = None,
        *,
        category: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each class's item probabilities, with intervals.

        Parameters
        ----------
        indicators : list, optional
            The indicators to show; by default all.
        category : label, optional
            Show just this answer of each indicator. Binary indicators show their last by
            default; otherwise each indicator gets a panel with all its categories.
        alpha : float
            One less the level of the intervals.
        ax, fig : optional
            Where to draw. On one `ax`, all categories share a panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots.profiles(
            self._sample.categories,
            self.item_probs,
            self.item_probs_conf_int(alpha).to_numpy().T.reshape(2, *self.item_probs.shape),
            self.class_shares,
            indicators,
            category,
            ax,
            fig,
        )

    def plot_class_probs(
        self,
        covariate: Any = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the class probabilities against a covariate, averaged over the others, with bands.

        Parameters
        ----------
        covariate : column name, optional
            By default the first.
        alpha, ax, fig
            As for :meth:`plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        name, grid, smooth, means, errors = _effects.probability_curve(
            self._sample, self._fit, covariate
        )
        limits = _distributions.logit_interval(means, errors, alpha, self._fit.df)
        return _plots.class_probs(name, grid, smooth, means, limits, self.class_shares, ax, fig)

    def plot_coefs(
        self,
        *,
        odds: bool = False,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the covariates' coefficients against class 1, with intervals.

        Parameters
        ----------
        odds : bool
            Show odds ratios, on a log scale.
        alpha, ax, fig
            As for :meth:`plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._require_classes("plot_coefs")
        return _plots.forest(self._coef_frame(alpha), self.class_shares, odds, ax, fig)

    def plot_convergence(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot the best run's log-likelihood by iteration, as its distance from the highest."""
        return _plots.convergence(self._fit.trace.history, ax, fig)

    def plot_starts(self, *, ax: Axes | None = None, fig: Figure | None = None) -> Figure:
        """Plot the log-likelihood that each run reached, best first."""
        return _plots.starts(self.starts, ax, fig)
