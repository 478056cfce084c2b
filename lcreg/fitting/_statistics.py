"""The sums over the rows that the summary needs, and the criteria made of them."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..common._checks import MAX_COVARIANCE
from ..common._parallel import one_blas_thread
from ..data._weights import Clusters, Weights
from ..estimation._derivatives import score_blocks
from ..estimation._estep import classify
from ..estimation._subspace import Subspace
from ..estimation.two_level._mixture import TwoLevel
from ..inference._covariance import generalized_inverse
from ..inference._patterns import table_fit
from ..inference._rank import blind_directions
from ..inference._survey import score_variance
from ._averages import Average, AverageErrors
from ._posterior import GivenGroups
from ._record import Fit, Statistics

CRITERIA = ("aic", "bic", "sabic", "caic", "icl")  # those of a fit's summary
ALL_CRITERIA = (*CRITERIA, "dbic", "awe")
_MOST_RANKED = 2000  # parameters; with more, their rank takes longer than the fit


@one_blas_thread()
def statistics_of(fit: Fit) -> Statistics:
    """Compute them from the rows, once."""
    if fit.statistics is None:
        sample, n = fit.sample, fit.n_classes
        if fit.groups is None or sample.groups is None:
            weights, posterior = sample.mixture.weights, classify(sample.mixture, fit.params)[1]
            of_table = table_fit(sample.mixture, fit.params)
        else:  # whose table of answers is no multinomial
            rows = sample.exog, sample.groups.codes, sample.by_row.measurement, sample.known_classes
            posterior = GivenGroups(sample, fit.estimates, fit.groups.posterior).posteriors(*rows)
            weights, of_table = sample.weights.scaled, (np.nan, np.nan, np.nan)
        likeliest = posterior.argmax(axis=1)
        shares = Average.of_fit(fit, sample.exog, sample.weights.scaled)
        fit.statistics = Statistics(
            shares.mean,
            shares.gradient,
            float(weights @ special.entr(posterior).sum(axis=1)),
            np.array([np.bincount(likeliest, weights * own, n) for own in posterior.T]).T,
            *of_table,
            share_errors=AverageErrors(fit)(shares),
        )
    return fit.statistics


def criteria_of(fit: Fit) -> tuple[str, ...]:
    """Name all the criteria that a fit has."""
    return ALL_CRITERIA if fit.groups is None else (*ALL_CRITERIA, "bic_groups")


def identified_params(fit: Fit) -> int:
    """Count the parameters, less the directions that no answers with these gaps could identify."""
    mixture, n = fit.sample.mixture, fit.n_classes
    if fit.k_params > _MOST_RANKED or (n == 1 and not fit.sample.structure):
        return fit.k_params
    if isinstance(mixture, TwoLevel):
        if not fit.problems:  # groups can identify what the rows' table cannot
            return fit.k_params
        mixture = mixture.single
    plain = not (mixture.is_restricted or fit.groups)
    params = mixture.softened(fit.params, 0.01) if plain else mixture.generic(n)
    blind = blind_directions(mixture, params, mixture.coordinates(n))
    return fit.k_params - blind.shape[1]


def design_effect(fit: Fit) -> float:
    """Return the factor by which weights and clusters multiply the scores' variance, on average."""
    statistics = statistics_of(fit)
    if statistics.design_effect is None:
        statistics.design_effect = _design_effect(fit)
    return statistics.design_effect


@one_blas_thread()
def _design_effect(fit: Fit) -> float:
    """Average the eigenvalues of that variance against the scores' weighted outer product.

    The observed information would serve as well in a true model, but is erratic with too many
    classes.
    """
    sample, clusters = fit.sample, fit.clusters
    if sample.weights.kind != "sample" and not fit.is_clustered:
        return 1.0
    if not sample.has_data or fit.k_params > MAX_COVARIANCE:
        return np.nan
    if clusters is not None and fit.step1 is not None:
        clusters = Clusters(clusters.cluster[fit.link], clusters.stratum)
    mixture = sample.by_row
    params = mixture.softened(fit.params, 1e-3)  # so that a boundary's scores count too
    at = mixture.coordinates(fit.n_classes, params)
    plain = score_variance(
        score_blocks(mixture, params, at), Weights("freq", mixture.weights), None
    )
    actual = score_variance(score_blocks(mixture, params, at), sample.weights, clusters)
    plain, actual = map(Subspace.allowed(mixture, fit.n_classes, at).reduce_both, (plain, actual))
    units = np.sqrt(np.maximum(np.diag(plain), 1e-200))
    inverse, flat = generalized_inverse(plain / units / units[:, None], 1e-8)
    rank = len(plain) - flat.shape[1]
    return float((inverse * actual / units / units[:, None]).sum() / rank) if rank else 1.0


def plain_penalty(criterion: str, n: float) -> float:
    """Return what a criterion other than DBIC charges for each parameter, on n rows."""
    others: dict[str, float] = {
        "aic": 2,
        "sabic": np.log((n + 2) / 24),
        "caic": np.log(n) + 1,
        "awe": 2 * np.log(n) + 3,
    }
    return float(others[criterion] if criterion in others else np.log(n))


def penalty(fit: Fit, criterion: str) -> float:
    """Return what a criterion charges for each parameter."""
    if criterion == "dbic":
        return float(design_effect(fit) * np.log(fit.sample.nobs / design_effect(fit)))
    if criterion == "bic_groups":
        return plain_penalty("bic", len(fit.sample.groups or ()))
    return plain_penalty(criterion, fit.sample.nobs)


def figure(fit: Fit, name: str) -> float:
    """Return a figure of fit, by its name in the results."""
    if name in (*ALL_CRITERIA, "bic_groups"):
        entropy = statistics_of(fit).entropy_sum if name == "icl" else 0
        return -2 * fit.llf + fit.k_params * penalty(fit, name) + 2 * entropy
    if name == "entropy":
        most = float(fit.sample.nobs * np.log(fit.n_classes))
        return 1 - statistics_of(fit).entropy_sum / most if most else np.nan
    if name in ("g2", "chi2"):
        return np.nan if fit.sample.weights.kind == "sample" else getattr(statistics_of(fit), name)
    return getattr(fit, name)
