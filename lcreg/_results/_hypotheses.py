"""Covariances and tests of the flat vector."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .. import _checks, _fitting
from ..engine._layout import Array
from ..inference import _distributions, _hypotheses
from ..inference._covariance import params_jacobian
from ..inference._spare_class import SPARE_CLASS
from ._estimates import Estimates


class Hypotheses(Estimates):
    """Overrides the inherited tests, which one NaN error would spoil."""

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of `params`, of some columns, or of ``r_matrix @ params``."""
        if cov_p is None and r_matrix is not None and column is None:
            left = np.atleast_2d(r_matrix)
            both = left if other is None else np.vstack([left, other])
            joint = self._contrast_cov(sparse.csr_matrix(both), None) * (scale or 1)
            return joint[: len(left), 0 if other is None else len(left) :]
        full = self.normalized_cov_params * (scale or 1) if cov_p is None else cov_p
        if r_matrix is None and column is None and other is None:
            return full
        if column is not None and np.asarray(column).dtype.kind in "UO":
            names = self.params.index
            return pd.DataFrame(np.asarray(full), names, names).loc[column, column]
        return super().cov_params(r_matrix, column, None, np.asarray(full), other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for `params`, in columns 0 and 1."""
        half = _distributions.critical_value(alpha, self._fit.df) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def _contrast_cov(self, matrix: Any, cov_p: Any) -> Array:
        if cov_p is not None:
            return matrix @ (matrix @ np.asarray(cov_p)).T
        return self._covariance.of(matrix @ params_jacobian(self._layout))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"class2.age = class3.age"``.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Constraints on the names in `params`, a matrix, or a (matrix, values) pair.
        cov_p : array, optional
            Another covariance of `params`.
        use_t : bool, optional
            Use Student's t in place of the normal distribution. With clusters that is the
            default, on the design's degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = _hypotheses.read_constraints(list(self.params.index), r_matrix)
        effect, errors = (
            matrix @ self.params.to_numpy(),
            np.sqrt(np.diag(self._contrast_cov(matrix, cov_p))),
        )
        _distributions.warn_if_untestable(errors, "this hypothesis")
        z = (effect - values) / errors
        use_t = self.use_t if use_t is None else use_t
        kind = {"t": z} if use_t else {"statistic": z, "distribution": "norm"}
        return ContrastResults(effect=effect, sd=errors, df_denom=self.df_resid_inference, **kind)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"class2.age = class3.age = 0"``.

        Parameters
        ----------
        r_matrix, cov_p
            As for :meth:`t_test`.
        invcov, use_f, df_constraints, scalar
            As in statsmodels; the statistic is always a scalar. With clusters it is by default
            the adjusted F on the design's degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = _hypotheses.read_constraints(list(self.params.index), r_matrix)
        gap = matrix @ self.params.to_numpy() - values
        if cov_p is None and invcov is None:
            gap, spread = self._covariance.orthonormal(matrix @ params_jacobian(self._layout), gap)
        else:
            spread = self._contrast_cov(matrix, cov_p) if invcov is None else np.linalg.pinv(invcov)
        statistic, df = _hypotheses.wald(gap, spread)
        df, use_f = df_constraints or df, self.use_t if use_f is None else use_f
        if use_f and self._fit.n_clusters[0]:
            f, _, spare = _distributions.joint_test(
                statistic, df, self.df_resid_inference, "this hypothesis"
            )
            return ContrastResults(F=f, df_denom=spare, df_num=df)
        _distributions.warn_if_untestable(statistic, "this hypothesis")
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula across all classes at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one design column.
        extra_constraints : list of (name, constraint), optional
            More hypotheses, as :meth:`wald_test` takes them.
        combine_terms : list of str, optional
            Also test together all terms whose name contains each string.
        scalar : bool
            As in statsmodels; the statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        self._require_classes("wald_test_terms")
        terms = self._sample.design.terms
        groups = [(name, own) for name, own in terms.items() if len(own) > 1 or not skip_single]
        for part in combine_terms or []:
            groups.append((part, [j for name, own in terms.items() if part in name for j in own]))
            if not groups[-1][1]:
                raise ValueError(
                    f"No term contains {part!r}. The terms are {_checks.listed(terms)}."
                )
        place = np.arange(self._layout.n_coefs).reshape(self.n_classes - 1, -1)
        identity = sparse.identity(self.k_params, format="csr")
        tests = [(name, identity[place[:, own].ravel()].toarray()) for name, own in groups]
        tests += extra_constraints or []
        done = [self.wald_test(constraint) for _, constraint in tests]
        columns = {
            "statistic": [float(test.statistic) for test in done],
            "pvalue": [float(test.pvalue) for test in done],
            "df_constraint": [int(test.df_num if self.use_t else test.df_denom) for test in done],
        }
        if self.use_t:
            columns["df_denom"] = [test.df_denom for test in done]
        table = pd.DataFrame(columns, [name for name, _ in tests])
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: the inherited method would test class 2 alone. Use :meth:`t_test`."""
        raise NotImplementedError(
            "t_test_pairwise cannot tell which class is meant. Use t_test with the parameters' "
            "names, such as 'class2.g[T.b] = class2.g[T.c]'."
        )

    def compare_lr_test(self, restricted: Estimates) -> tuple[float, float, int]:
        """Test this fit against one with fewer covariates, on the same rows and classes.

        Returns
        -------
        tuple
            The likelihood-ratio statistic, its p-value and its degrees of freedom.
        """
        found = _hypotheses.likelihood_ratio(
            self._sample, self._fit, restricted._sample, restricted._fit
        )
        if self._spare_class:
            _checks.warn(SPARE_CLASS)
        return found

    @property
    def llnull(self) -> float:
        """The log-likelihood with as many classes but no covariates, fitted when first read."""
        if not self._sample.has_covariates:
            return self.llf
        if self._statistics.llnull is None:
            self._sample.require_data()
            llnull = _fitting.null_llf(self._sample, self._fit)
            self._statistics = replace(self._statistics, llnull=llnull)
        return self._statistics.llnull  # type: ignore[return-value]

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of all covariates, 2 (llf - llnull)."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """Its p-value; NaN without covariates, and with a warning where the test is not valid."""
        df = (self.n_classes - 1) * (self._layout.n_columns - 1)
        reason = _hypotheses.why_no_likelihood_ratio(self._sample, self._fit)
        if not self._sample.has_constant:
            reason = "without an intercept the models are not nested"
        elif not df:
            return np.nan
        if reason:
            _checks.warn(f"llr_pvalue is NaN: {reason}. Use wald_test or wald_test_terms.")
            return np.nan
        if self._spare_class:
            _checks.warn(SPARE_CLASS)
        return float(stats.chi2.sf(self.llr, df))

    @property
    def prsquared(self) -> float:
        """McFadden's 1 - llf / llnull. It is small, as the likelihood is that of the answers."""
        return 1 - self.llf / self.llnull

    def _require_classes(self, what: str) -> None:
        if self.n_classes == 1:
            raise ValueError(
                f"{what} needs two or more classes: with one, covariates have no effect."
            )
