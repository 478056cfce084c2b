"""The replicates of a multilevel fit, on resamples of whole groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ..common._arrays import Array
from ..common._parallel import spread
from ..estimation._boundary import EMPTY_CLASS
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation._search import Search
from ..estimation._stages import run_loosely
from ..estimation._starts import random_starts
from ..estimation.two_level._maximize import polished
from ..estimation.two_level._mixture import TwoLevel
from ..fitting._record import Fit
from ..fitting._two_level import NO_SHARE, two_level
from ..membership._separation import marked_coefs
from ..membership.groups._classes import GroupClasses
from ..membership.groups._gaussian import Gaussian
from ..membership.groups._logit import GroupedLogit
from ._replicate import Estimate


def _matched_effects(logit: GroupedLogit, beta: Array, original: Array) -> Array:
    """Give a factor the sign, or the group classes the order, that the fit has."""
    own = logit.own(beta)
    if not isinstance(logit.effects, GroupClasses):
        return logit.with_own(beta, -own if (own * logit.own(original)).sum() < 0 else own)
    mine, theirs = logit.shares_at_nodes(beta), logit.shares_at_nodes(original)
    order = linear_sum_assignment(((theirs[:, None] - mine) ** 2).sum(axis=2))[1]
    return logit.shifted(beta, *logit.effects.permuted(own, order))


def _marked(logit: GroupedLogit, beta: Array) -> Array:
    """Return the user's beta: infinite under separation, or against a share of zero."""
    coefs, own = marked_coefs(logit, beta), logit.own(beta).copy()
    if isinstance(logit.effects, GroupClasses):
        lacking = logit.shares_at_nodes(beta).T < NO_SHARE
        lacking = lacking | lacking[:1]
        lacking[0] = False
        intercepts = np.ix_(lacking[:, 0], np.abs(logit.unwhiten(logit.constant(1.0))) > 1e-8)
        coefs[intercepts] = np.copysign(np.inf, coefs[intercepts])
        lacking[:, 1:] |= lacking[:, :1]
        lacking[:, 0] = False
        shifts = own[:, : logit.effects.size]
        shifts[lacking] = np.copysign(np.inf, shifts[lacking])
    return logit.with_own(coefs, own)


def _replicate(mixture: TwoLevel, original: Params, n_starts: int, seed: int) -> Estimate | str:
    """Refit on one group fewer than the data have, which leaves the variance unbiased."""
    rng, count = np.random.default_rng(seed), mixture.membership.n_groups
    sample = mixture.of_groups(rng.integers(count, size=count - 1))
    logit, (beta, pi) = sample.membership, sample.softened(original, 0.01)
    warm = Params(logit.stirred(beta, rng), pi).take(None)
    starts = Params.concatenate([warm, random_starts(sample, len(pi), n_starts - 1, rng)])
    runs = run_loosely(sample, Options(), starts)
    best = max(runs, key=lambda run: run.value)
    if best.value == -np.inf:
        return best.failure
    run = polished(sample, Options(), Search([replace(best, converged=True)])).found.best
    if not run.converged:
        return run.failure
    beta, pi = sample.matched(run.params, original)
    beta, shares = _matched_effects(logit, beta, original.beta), logit.population_shares(beta)
    if shares.min() * sample.total < EMPTY_CLASS:
        return "an empty class"
    return Estimate.of(sample, Params(beta, pi), _marked(logit, beta))


def resample_groups(fit: Fit, n_starts: int, seeds: Array) -> list[Estimate | str]:
    """Return the estimates for each seed, or the reason that it failed."""
    mixture, params = two_level(fit.penalized), fit.params
    tasks = [(mixture, params, n_starts, seed) for seed in seeds]
    return spread(_replicate, tasks, mixture.task_kind(n_starts))


def tabulate_effects(fit: Fit, estimates: list[Estimate]) -> dict[str, pd.DataFrame]:
    """Label the variances and covariances, or the group classes' shares, a row for each."""
    logit, classes = fit.sample.grouped_logit, fit.classes[1:]
    effects, owns = logit.effects, [logit.own(x.params.beta) for x in estimates]
    if isinstance(effects, Gaussian):
        columns = pd.MultiIndex.from_product([classes, classes])
        values = np.array([effects.covariance(own).ravel() for own in owns])
        return {"cov_re": pd.DataFrame(values, columns=columns)}
    assert isinstance(effects, GroupClasses)
    columns = pd.RangeIndex(1, effects.size + 1, name="group_class")
    return {"group_shares": pd.DataFrame([effects.shares(own) for own in owns], columns=columns)}
