"""From `fit`'s arguments to the record of a multilevel fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg

from ..common._arrays import Array, distinct
from ..common._checks import UnsupportedError, generator
from ..common._parallel import workers
from ..data._sample import Sample
from ..data._weights import Clusters, Weights
from ..estimation._boundary import EMPTY_CLASS, empty_classes, on_boundary
from ..estimation._derivatives import gradient_at
from ..estimation._maximize import maximize
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation._search import Start
from ..estimation.two_level._derivatives import group_scores
from ..estimation.two_level._maximize import maximize_two_level
from ..estimation.two_level._mixture import TwoLevel
from ..estimation.two_level._settling import ACCURATE, group_posterior
from ..inference._covariance import Covariance
from ..inference._identification import find_problems, unanswered_causes
from ..inference._information import around, invert_information
from ..inference._survey import confined_levels, count_clusters, few_clusters, score_variance
from ..inference._variance_test import variance_pvalue
from ..membership.groups._classes import GroupClasses
from ..membership.groups._gaussian import Gaussian
from ..membership.groups._logit import GroupedLogit
from ._one_step import OUT_OF_MEMORY, trace_of, unmatched_caution
from ._record import Fit, GroupRecord

_ALIKE = 2e-3  # group classes this close in all class shares print alike
NO_SHARE = 1e-6  # of a class in a group class, which the polish has taken toward zero


def two_level(mixture: Any) -> TwoLevel:
    assert isinstance(mixture, TwoLevel)
    return mixture


def groups_as_clusters(sample: Sample) -> Clusters:
    assert sample.groups is not None
    return Clusters(sample.groups.codes, np.zeros(len(sample.groups), dtype=int))


def require_own_groups(sample: Sample, cov_kwds: Any) -> None:
    """Refuse clusters that are not the model's groups."""
    given, own = sample.clusters(cov_kwds), groups_as_clusters(sample)
    count = len(distinct([given.cluster, own.cluster])[0])
    if given.stratum.any() or not count == len(given.stratum) == len(own.stratum):
        raise UnsupportedError(
            "Strata, or clusters other than its groups, are not available for a multilevel model. "
            "Leave out groups and strata here: the model's own groups are used."
        )


def check_two_level_options(sample: Sample, options: Options, cov_kwds: Any) -> None:
    """Refuse the options that do not carry over."""
    if options.method not in ("hybrid", "nested"):
        sample.require_single_level(f"method={options.method!r}", "Use 'hybrid' or 'nested'.")
    if not options.accelerate:
        sample.require_single_level("accelerate=False", "method='nested' takes only nested steps.")
    if options.cov_type == "opg":
        sample.require_single_level("cov_type='opg'", "Use 'nonrobust' or 'cluster'.")
    if cov_kwds and options.cov_type != "cluster":
        raise ValueError("cov_kwds is read only with cov_type='cluster'. Leave it out.")
    if cov_kwds:
        require_own_groups(sample, cov_kwds)


def _twins(logit: GroupedLogit, beta: Array) -> list[tuple[int, int]]:
    """Pair each group class with the first that has the same class shares, if that is another."""
    if not isinstance(logit.effects, GroupClasses):
        return []
    cells = logit.shares_at_nodes(beta)
    first = (np.abs(cells[:, None] - cells).max(axis=2) < _ALIKE).argmax(axis=1)
    return [(int(a), b) for b, a in enumerate(first) if a != b]


def _apart(logit: GroupedLogit, beta: Array) -> Iterator[Array]:
    """Yield the changes of beta that part twins, and leave their mean.

    The likelihood curves along them only by how the twins happen to split their share.
    """
    for pair, r in product(_twins(logit, beta), range(len(beta))):
        shares, own = logit.effects.population(logit.own(beta))[1], np.zeros(logit.own(beta).shape)
        own[r, list(pair)] = shares[pair[1]], -shares[pair[0]]
        first = own[:, 0].copy()
        own[:, : logit.effects.size] -= first[:, None]
        yield logit.shifted(np.zeros(beta.shape), own, first)


def _group_class_problems(mixture: TwoLevel, beta: Array, empty: Array) -> Iterator[str]:
    logit = mixture.membership
    if not isinstance(logit.effects, GroupClasses) or logit.effects.size == 1:
        return
    cells = logit.shares_at_nodes(beta)
    unused = logit.effects.shares(logit.own(beta)) * logit.n_groups < EMPTY_CLASS
    faults = [f"group class {k} has no groups" for k in np.flatnonzero(unused) + 1]
    faults += [f"group class {b + 1} is like group class {a + 1}" for a, b in _twins(logit, beta)]
    if faults:
        yield f"The fit has too many classes of groups: {'; '.join(faults)}. Lower n_group_classes."
    if len(lacking := np.argwhere((cells < NO_SHARE) & ~unused[:, None] & ~empty)):
        found = "; ".join(f"group class {k} has nobody in class {r}" for k, r in lacking[:6] + 1)
        yield (
            f"On the boundary: {found}{'; and more' * (len(lacking) > 6)}. Intercepts that compare "
            "with such a share are infinite in truth, so report group_class_probs."
        )


def _covariance(
    mixture: TwoLevel, params: Params, bread: Covariance, cov_type: str, clusters: Clusters | None
) -> Covariance:
    """Withhold the errors of idle axes and twin group classes. Make any sandwich over groups."""
    logit, at = mixture.membership, bread.at
    if isinstance(logit.effects, Gaussian):
        idle = logit.n_fixed + np.flatnonzero(~logit.own(params.beta).any(axis=0))
        held = np.pad(np.isin(at.beta[1], idle), (0, len(at) - at.n_coefs))
        bread = replace(bread, without_error=bread.without_error | held)
    reference = np.setdiff1d(range(params.n_classes), at.beta[0])[0]
    if apart := [(x - x[reference])[at.beta] for x in _apart(logit, params.beta)]:
        flat = (
            np.pad(np.transpose(apart), ((0, len(at) - at.n_coefs), (0, 0))) * bread.units[:, None]
        )
        flat /= np.linalg.norm(flat, axis=0)
        bread = replace(bread, flat=linalg.orth(np.hstack([bread.flat, flat]), 1e-6))
    if cov_type == "nonrobust":
        return bread
    scores, each = group_scores(mixture, params, at), Weights("none", np.ones(logit.n_groups))
    clusters = clusters and replace(clusters, cluster=np.arange(logit.n_groups))
    return around(score_variance([(slice(None), scores.T)], each, clusters), mixture, params, bread)


def fit_two_level(
    sample: Sample,
    n_classes: int,
    options: Options,
    rng: np.random.Generator,
    start: Params | None = None,
    smaller: Params | None = None,
    given: Sequence[Start] = (),
) -> Fit:
    """Search, polish, and find errors and problems."""
    searched = two_level(sample.penalized(options))
    found, (mixture, _, error), single = maximize_two_level(
        searched, options, n_classes, rng, start, smaller, given
    )
    logit, params = mixture.membership, found.best.params
    gradient = gradient_at(mixture, params)
    boundary, empty = on_boundary(mixture, params, gradient), empty_classes(gradient)
    sandwiched = groups_as_clusters(sample) if options.cov_type in ("HC0", "cluster") else None
    clusters = sandwiched if options.cov_type == "cluster" else None
    cautions = few_clusters(sandwiched) + confined_levels(sample, sandwiched)
    cautions += unmatched_caution(sample, params.pi)
    if error > ACCURATE:
        cautions += (
            f"The quadrature has not settled: more nodes changed the log-likelihood by "
            f"{error:.3f}. The groups all but decide the class, so the variance is huge, and "
            "n_group_classes describes them better.",
        )
    covariance = None
    try:
        if options.cov_type != "none":
            bread = invert_information(mixture, params, gradient)
            covariance = _covariance(mixture, params, bread, options.cov_type, clusters)
    except MemoryError:
        options, cautions = replace(options, cov_type="none"), (*cautions, OUT_OF_MEMORY)
    causes = list(_group_class_problems(mixture, params.beta, empty))
    causes += unanswered_causes(sample, params.pi, gradient.statistics, empty)
    problems = find_problems(sample, params, boundary, empty, covariance, options, False, causes)
    return Fit(
        sample=sample,
        estimates=mixture.unwhiten(params),
        boundary=boundary,
        llf=gradient.llf,
        covariance=covariance,
        options=options,
        trace=trace_of(mixture, found, gradient),
        problems=tuple(problems),
        cautions=cautions,
        clusters=clusters,
        n_clusters=count_clusters(clusters),
        residual_df=float(logit.n_groups - searched.membership.n_group_level),
        groups=GroupRecord(
            group_posterior(mixture, params),
            logit.effects.node_count,
            error,
            None if single is None or options.has_prior else single.value,
        ),
    )


def single_level_llf(fit: Fit) -> float:
    """Return the maximum of the same model without the groups."""
    assert fit.groups is not None
    if fit.groups.single_llf is None:
        mixture = two_level(fit.sample.mixture).single
        with workers(None):
            found = maximize(mixture, Options(), fit.n_classes, generator(0))
        fit.groups.single_llf = found.best.value
    return fit.groups.single_llf


def against_single_level(fit: Fit, single_llf: float) -> tuple[float, float, int]:
    """Return the likelihood ratio, its p-value if that is known, and the extra parameters."""
    logit = fit.sample.grouped_logit
    effects, extra = logit.effects, int(logit.own(logit.free(fit.n_classes)).sum())
    statistic = 2 * (fit.llf - single_llf)
    if statistic == np.inf:  # every single-level run collapsed
        return np.nan, np.nan, extra
    if not extra or -2 * ACCURATE < statistic < 1e-4:
        return 0.0, 1.0, extra
    if statistic < 0 or not isinstance(effects, Gaussian):
        return statistic, np.nan, extra
    return statistic, variance_pvalue(statistic, fit.n_classes - 1, effects.size), extra
