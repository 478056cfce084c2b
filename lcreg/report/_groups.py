"""What a multilevel fit says of its groups: as frames, as a summary's tables, and in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import UnavailableError
from ..data._class_names import class_phrase, class_title, pair_title
from ..fitting._averages import Average, AverageErrors
from ..fitting._record import Fit
from ..fitting._two_level import NO_SHARE, against_single_level, single_level_llf
from ..inference._distributions import sd_interval
from ..membership.groups._classes import GroupClasses
from ..membership.groups._gaussian import Gaussian
from ._tables import Panel, class_panels, number, with_error

_LOGISTIC_VARIANCE = np.pi**2 / 3
_FEW_GROUPS = 50  # with fewer, the normal is too narrow for what belongs to the group

Estimated = tuple[Any, Any]  # values, and their standard errors


def gaussian(fit: Fit, what: str) -> Gaussian:
    if not isinstance(effects := fit.sample.grouped_logit.effects, Gaussian):
        raise UnavailableError(
            f"{what} belongs to Gaussian effects, and this fit has n_group_classes. See "
            "group_shares, group_class_probs and group_posterior."
        )
    return effects


def group_classes(fit: Fit, what: str) -> GroupClasses:
    if not isinstance(effects := fit.sample.grouped_logit.effects, GroupClasses):
        raise UnavailableError(
            f"{what} needs n_group_classes, and this fit has Gaussian effects. See cov_re, icc and "
            "random_effects."
        )
    return effects


def own_of(fit: Fit) -> Array:
    """Return the effects' columns of the estimates."""
    return fit.sample.grouped_logit.own(fit.estimates.beta)


def _estimated(fit: Fit, function: Callable[[Array], Array]) -> Estimated:
    """Return a function of the effects, with its errors."""
    own = fit.sample.grouped_logit.own
    return function(own_of(fit)), fit.errors_of(lambda beta: function(own(beta)))


# Gaussian effects


def covariance_tables(fit: Fit, what: str = "cov_re") -> Estimated:
    """Return the intercepts' covariance, classes 2..R by classes 2..R."""
    classes = fit.classes[1:]
    found = _estimated(fit, gaussian(fit, what).covariance)
    return tuple(pd.DataFrame(x, classes, classes) for x in found)


def icc_of(variance: Any) -> Any:
    return variance / (variance + _LOGISTIC_VARIANCE)


def variance_frame(fit: Fit, alpha: float, what: str = "variance_table") -> pd.DataFrame:
    """Tabulate each class's variance, SD and intraclass correlation, with errors and intervals."""
    variance, errors = map(np.diag, covariance_tables(fit, what))
    sd = np.sqrt(variance)
    sd_errors = errors / np.where(sd > 0, 2 * sd, np.nan)
    limits = np.square(sd_interval(sd, sd_errors, alpha, fit.residual_df))
    columns = {
        "variance": variance,
        "se": errors,
        "ci_lower": limits[0],
        "ci_upper": limits[1],
        "sd": sd,
        "sd_se": sd_errors,
        "icc": icc_of(variance),
        "icc_se": errors * _LOGISTIC_VARIANCE / (variance + _LOGISTIC_VARIANCE) ** 2,
        "icc_ci_lower": icc_of(limits[0]),
        "icc_ci_upper": icc_of(limits[1]),
    }
    return pd.DataFrame(columns, fit.classes[1:])


def _rank(fit: Fit) -> int:
    """Count the axes that have any variance."""
    return int(own_of(fit).any(axis=0).sum())


def _correlation_frame(fit: Fit) -> pd.DataFrame:
    effects, pairs = gaussian(fit, "cov_re"), np.triu_indices(fit.n_classes - 1, 1)

    def correlations(own: Array) -> Array:
        sd = np.sqrt(np.diag(covariance := effects.covariance(own)))
        return (covariance / np.maximum(sd * sd[:, None], 1e-300))[pairs]

    values, errors = _estimated(fit, correlations)
    covariances = [x.to_numpy()[pairs] for x in covariance_tables(fit)]
    found = values * (1 if _rank(fit) else np.nan), errors * (1 if _rank(fit) > 1 else np.nan)
    index = [
        pair_title(fit.classes[a + 1], fit.classes[b + 1], "with")
        for a, b in zip(*pairs, strict=True)
    ]
    columns = ["covariance", "se", "correlation", "correlation_se"]
    return pd.DataFrame(np.column_stack([*covariances, *found]), index, columns)


def _numbers(index: Any, frame: pd.DataFrame) -> list[list[str]]:
    return [[x, *map(number, row)] for x, row in zip(index, frame.to_numpy(), strict=True)]


def _gaussian_parts(
    fit: Fit, alpha: float, name: str
) -> Iterator[tuple[pd.DataFrame, list[Panel]]]:
    frame, effects = variance_frame(fit, alpha), gaussian(fit, "cov_re")
    shown = frame[["variance", "se", "ci_lower", "ci_upper", "sd", "icc"]]
    header = ["", "variance", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "SD", "ICC"]
    if effects.size < len(frame):  # the loadings' signs say which classes go together
        frame = frame.assign(loading=own_of(fit)[1:, 0])
        shown, header[5] = shown.assign(sd=frame["loading"]), "loading"
    rows = _numbers(map(class_title, frame.index), shown)
    title = f"Random intercepts of {name}, against {class_phrase(fit.classes[0])}"
    yield frame, [Panel(title, header, rows)]
    if effects.size > 1:
        frame, header = _correlation_frame(fit), ["covariance", "std err", "correlation", "std err"]
        rows = _numbers(frame.index, frame)
        yield frame, [Panel("Covariances of the random intercepts", ["", *header], rows)]


def _gaussian_notes(fit: Fit) -> Iterator[str]:
    assert fit.groups is not None
    size, rank = gaussian(fit, "cov_re").size, _rank(fit)
    if not rank:
        yield (
            "On the boundary: the groups' variance is estimated at 0, so this is the single-level "
            "fit. The variance has no standard error; the others hold it at 0."
        )
    elif rank < size:
        fault = "they have a correlation of 1 or -1" if rank == 1 else "one follows from the others"
        yield (
            f"On the boundary: the random intercepts' covariance is singular ({fault}), and the "
            "standard errors hold it so." + " re_cov='factor' is the same model." * (rank == 1)
        )
    if rank:
        yield (
            "The ICC is variance / (variance + 3.29), for the choice between a class and "
            f"{class_phrase(fit.classes[0])}. "
            f"The integrals use {fit.groups.n_nodes} adaptive Gauss-Hermite nodes; more "
            f"changed the log-likelihood by under {max(2 * fit.groups.error, 1e-5):.1g}."
        )


# Classes of groups


def group_class_index(fit: Fit, what: str) -> pd.Index:
    return pd.Index(np.arange(1, group_classes(fit, what).size + 1), name="group_class")


def group_share_tables(fit: Fit, what: str = "group_shares") -> Estimated:
    found, index = _estimated(fit, group_classes(fit, what).shares), group_class_index(fit, what)
    return tuple(
        pd.Series(x, index, name=name) for x, name in zip(found, ("share", "se"), strict=True)
    )


def _by_group_class(fit: Fit, what: str, found: Any) -> Estimated:
    axes = group_class_index(fit, what), fit.classes
    return tuple(pd.DataFrame(np.array(x), *axes) for x in found)


def group_shift_tables(fit: Fit, what: str = "group_shifts") -> Estimated:
    size = group_classes(fit, what).size
    found = _estimated(fit, lambda own: (own - own[0])[:, :size].T - (own - own[0])[:, 0])
    return _by_group_class(fit, what, found)


def group_class_prob_tables(fit: Fit, what: str = "group_class_probs") -> Estimated:
    """Average the class probabilities over all rows, were they in each group class."""
    assert fit.groups is not None
    size, sample = group_classes(fit, what).size, fit.sample
    if fit.groups.class_probs is None:
        sample.require_data()
        errors, found = AverageErrors(fit), []
        for z in np.eye(size, 2 * size):
            exog = np.hstack([sample.exog, np.tile(z, (len(sample.exog), 1))])
            average = Average.of_probs(fit.estimates.beta, exog, sample.weights.scaled)
            inside = np.minimum(average.mean, 1 - average.mean) > NO_SHARE
            found.append((average.mean, np.where(inside, errors(average), np.nan)))
        fit.groups.class_probs = np.swapaxes(found, 0, 1)
    return _by_group_class(fit, what, fit.groups.class_probs)


def _group_class_parts(fit: Fit, name: str) -> Iterator[tuple[pd.DataFrame, list[Panel]]]:
    assert fit.groups is not None
    (shares, errors), shown = group_share_tables(fit), fit.covariance is not None
    counts = np.bincount(fit.groups.posterior.probs.argmax(axis=1), minlength=len(shares))
    stubs = [f"Group class {k}" for k in shares.index]
    rows = [
        [stub, number(share), number(error), count]
        for stub, share, error, count in zip(stubs, shares, errors, counts, strict=True)
    ]
    header = ["", "share", "std err", "groups assigned"]
    frame = pd.concat([shares, errors], axis=1).assign(n_groups=counts)
    yield frame, [Panel(f"Latent classes of {name}", header, rows)]
    probs, errors = group_class_prob_tables(fit)
    cells = [
        [with_error(*pair, shown) for pair in zip(*row, strict=True)]
        for row in zip(probs.to_numpy(), errors.to_numpy(), strict=True)
    ]
    title = "Class shares in each group class" + " (standard errors)" * shown
    yield probs, list(class_panels(title, stubs, cells, fit.classes))


# Both


def group_parts(fit: Fit, alpha: float) -> list[tuple[pd.DataFrame, list[Panel]]]:
    """Return the summary's tables of the groups, each with the frame behind it."""
    if (groups := fit.sample.groups) is None or fit.n_classes == 1:
        return []
    name = str(groups.name)
    return list(
        _gaussian_parts(fit, alpha, name) if groups.re_cov else _group_class_parts(fit, name)
    )


def _test_note(fit: Fit) -> str:
    statistic, pvalue, _ = against_single_level(fit, single_level_llf(fit))
    if statistic < 0:
        return "The single-level model has a higher likelihood, so this fit is not the maximum."
    note = f"Against the single-level model, the likelihood ratio is {number(statistic)}"
    if np.isnan(pvalue):
        return f"{note}. It is not chi-square: for a p-value, call test_groups(n_boot=99)."
    shown = "< 0.001" if pvalue < 0.001 else f"= {number(pvalue)}"
    return f"{note} (p {shown}, allowing for the boundary)."


def group_notes(fit: Fit) -> Iterator[str]:
    """Yield the summary's notes on the groups."""
    if (groups := fit.sample.groups) is None:
        return
    if fit.n_classes == 1:
        yield "With one class, the groups have no effect: there is no membership to shift."
        return
    if groups.re_cov:
        yield from _gaussian_notes(fit)
    else:
        yield (
            "The intercepts are those of group class 1; group_shifts has what each other group "
            "class adds to them."
        )
    yield "The coefficients hold within a group. The class shares average over the groups."
    if not fit.options.has_prior:
        yield _test_note(fit)
    plain = fit.options.cov_type == "nonrobust"
    if len(groups) < _FEW_GROUPS and fit.covariance is not None and not (plain and fit.use_t):
        remedy = "use_t=True" if plain else "The default cov_type with use_t=True"
        yield (
            f"With {len(groups)} groups, tests of covariates that belong to the group reject too "
            f"often. {remedy} does better, with t on {fit.residual_df:g} degrees of freedom."
        )
