"""The test of whether the groups differ at all."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..common._arrays import Array
from ..common._checks import generator, warn
from ..common._parallel import spread, workers
from ..estimation._bundle import best_of_each
from ..estimation._maximize import maximize
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation._params import Params
from ..estimation.two_level._maximize import from_single
from ..fitting._record import Fit
from ..fitting._two_level import against_single_level, single_level_llf, two_level
from ..inference._parametric import (
    Replicates,
    Rng,
    bootstrap_pvalue,
    over_draws,
    ratios_of,
    refitted,
    require_drawable_sample,
)

_STARTS = 8  # of the groups' effects, for each replicate


@dataclass(frozen=True, eq=False)
class GroupTest:
    """The likelihood-ratio test of a multilevel fit against the same model without groups.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        From the bootstrap, if there was one. Otherwise for Gaussian effects from the statistic's
        limit on the boundary, and for classes of groups NaN.
    df : int
        The parameters that the groups add. The statistic is not chi-square on these.
    single_llf : float
        The single-level model's log-likelihood.
    boot_statistics : ndarray
        The statistic of each bootstrap replicate.
    """

    statistic: float
    pvalue: float
    df: int
    single_llf: float
    boot_statistics: Array = field(repr=False)


def _ratios(
    single: Params, like: Mixture, _: Params, samples: list[Mixture], rngs: list[Rng]
) -> Array:
    """Fit each sample without and with its groups, with a fixed effort."""
    options, plain = Options(tol=1e-4), [two_level(sample).single for sample in samples]
    small = refitted(two_level(like).single, single, options, plain, rngs)
    starts = [
        Params.stack(x for _, x in from_single(two_level(like), run.params, _STARTS, rng))
        for run, rng in zip(small, rngs, strict=True)
    ]
    ratios = ratios_of([run.value for run in best_of_each(like, samples, options, starts)], small)
    return ratios * (ratios > 0.01)  # less is a tie at zero, but for the tolerance


def _bootstrap(fit: Fit, replicates: Replicates) -> tuple[float, Array]:
    """Draw from the single-level fit. The data get the same search as the draws."""
    mixture = two_level(fit.sample.mixture)
    fit.sample.weights.require_whole("The bootstrap test")
    require_drawable_sample(mixture, fit.n_classes)
    with workers(replicates.n_jobs, replicates.disp, "Bootstrap"):
        single = maximize(mixture.single, Options(), fit.n_classes, generator(0)).best.params
        ratios, truth = partial(_ratios, single), mixture.widened(single)
        (observed,) = spread(ratios, [(mixture, truth, [mixture], [generator(replicates.seeds)])])
        drawn = over_draws(ratios, mixture, truth, replicates.seeds, _STARTS)
    return float(bootstrap_pvalue(observed[0], drawn)), drawn


def group_test(fit: Fit, replicates: Replicates) -> GroupTest:
    fit.require_classes("test_groups")
    if reason := fit.why_no_likelihood_ratio():
        raise ValueError(f"The likelihood-ratio test is not valid here: {reason}. Refit without.")
    single = single_level_llf(fit)
    statistic, pvalue, df = against_single_level(fit, single)
    if statistic < 0:
        raise ValueError(
            "The single-level model has the higher likelihood, so this fit is not at its maximum. "
            "Refit with the default search."
        )
    drawn = np.zeros(0)
    if replicates:
        pvalue, drawn = _bootstrap(fit, replicates)
    elif np.isnan(pvalue):
        warn("With classes of groups the p-value needs the bootstrap, and is NaN. Pass n_boot=99.")
    return GroupTest(statistic, pvalue, df, single, drawn)
