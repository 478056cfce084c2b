"""The search with few nodes that follow each run, and the polish with enough that hold still."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...membership.groups._gaussian import Gaussian
from .._derivatives import gradient_at
from .._loop import Run, iterate_one
from .._maximize import GIVEN
from .._options import Options
from .._params import Params
from .._polish import polish
from .._search import FULL, SAME_VALUE, Effort, Search, Start, from_smaller, modes_of, search
from .._stages import LOOSE_TOL
from .._starts import random_starts
from ._mixture import TwoLevel
from ._settling import Settled, for_search, settled

# An iteration costs several of a single level's, so the subsample is smaller. To "tilt" is to
# change the effects.
_EFFORT = Effort(kinds=("tilt", "split", "jitter", "tilt", "merge", "seed"), subsample_rows=4000)
_FROM_SINGLE = 4  # starts that add random effects to the best fit without them
_LARGE_SD, _FEW_ROWS = 1.5, 2000  # between two classes; with more rows, caution is dearer
_NODES_IF_LARGE, _WIDE_STARTS = 25, 32
_CLOSE = 2.0  # in llf: a mode further behind will not win with more nodes
_MOST_ROUNDS = 12  # of placing the nodes anew; one or two are usual
_UNUSABLE = 0.1  # an error of the finest nodes, on which Newton's steps would only climb
_STILL_ZERO = 1e-6  # a score, in standard errors, after the nodes have moved; for few rows


class Maximum(NamedTuple):
    """A search whose best run is polished, with the nodes that its llf rests on."""

    found: Search
    settled: Settled
    single: Run | None = None  # the best run without the groups, if they were searched


def _rough(options: Options) -> Options:
    """Leave the last digits to the polish: few nodes blur them."""
    return replace(options, tol=max(options.tol, 0.1 * LOOSE_TOL))


def from_single(
    mixture: TwoLevel, single: Params, count: int, rng: np.random.Generator
) -> list[Start]:
    """Add random effects to a fit without them."""
    logit, (beta, pi) = mixture.membership, mixture.softened(single, 0.01)
    return [
        ("single level", mixture.relabelled(Params(logit.with_own(beta, own), pi)))
        for own in logit.effects.random_start(count, single.n_classes, rng)
    ]


def _prepared(
    mixture: TwoLevel, start: Params, rng: np.random.Generator
) -> tuple[TwoLevel, Effort, list[Start]]:
    """Learn from one short run whether the variance is large, and fit the search to that.

    A large one needs more nodes. It also makes maxima in which a class belongs to a few groups.
    Few nodes underrate those, and only starts with wide loadings lead there.
    """
    logit, effects, pilot = mixture.membership, mixture.membership.effects, mixture
    if not isinstance(effects, Gaussian):
        return mixture, _EFFORT, []
    if mixture.n_rows > 3 * _EFFORT.subsample_rows:
        pilot = mixture.subsample(_EFFORT.subsample_rows, rng)
    params, starts = iterate_one(pilot, Options(maxiter=20, tol=0.1), start).params, []
    limit = _LARGE_SD * (1 if mixture.n_rows < _FEW_ROWS else 2)
    large = np.ptp(logit.own(params.beta), axis=0).max() > limit
    if large and effects.size == 1 and params.n_classes > 2:
        effects = replace(effects, on_axes=(_NODES_IF_LARGE,))
        wide = random_starts(mixture, params.n_classes, _WIDE_STARTS, rng)
        logit.own(wide.beta)[:] = rng.normal(0, 3, logit.own(wide.beta).shape)
        starts = [("wide", mixture.relabelled(wide.take(s))) for s in range(_WIDE_STARTS)]
    effects, sharp = for_search(pilot, params, effects)
    # Where few nodes blur the values, chance gains would keep the rounds going.
    rounds = 1 if not sharp else 2 if large else _EFFORT.rounds
    return mixture.with_effects(effects), replace(_EFFORT, rounds=rounds), starts


def _from_one_factor(
    mixture: TwoLevel, options: Options, n_classes: int, rng: np.random.Generator
) -> tuple[Run, Run]:
    """Return the maxima with one factor and with none, which a full covariance must not miss."""
    logit = mixture.membership
    factor = TwoLevel(
        logit.of(logit.plain, logit.unit, Gaussian(1)), mixture.measurement, mixture.known
    )
    found, _, single = maximize_two_level(factor, options, n_classes, rng)
    assert single is not None
    beta, pi = mixture.widened(found.best.params)
    logit.own(beta)[1:, 1:] = rng.normal(0, 0.01, (n_classes - 1, logit.effects.size - 1))
    return replace(found.best, params=Params(beta, pi), origin="one factor"), single


def maximize_two_level(
    mixture: TwoLevel,
    options: Options,
    n_classes: int,
    rng: np.random.Generator,
    start: Params | None = None,
    smaller: Params | None = None,
    others: Sequence[Start] = (),
) -> Maximum:
    """Run the one given start, or search: also from any `others`, and a fit with fewer classes."""
    rough = _rough(options)
    if start is not None:
        run = replace(iterate_one(mixture, rough, start), origin=GIVEN)
        return polished(mixture, options, Search([run]))
    given, rivals, single, effort = [], [], None, _EFFORT
    if options.n_starts is None:
        if isinstance(effects := mixture.membership.effects, Gaussian) and effects.size > 1:
            rival, single = _from_one_factor(mixture, options, n_classes, rng)
            given, rivals = [(rival.origin, rival.params)], [rival]
        else:
            single = search(mixture.single, Options(), n_classes, rng, FULL).best
        given += from_single(mixture, single.params, _FROM_SINGLE, rng)
        mixture, effort, wide = _prepared(mixture, given[0][1], rng)
        given += wide
    found = search(mixture, rough, n_classes, rng, effort, [*given, *others])
    if smaller is not None:
        smaller = mixture.widened(smaller)
        run = Run(smaller, np.array([gradient_at(mixture, smaller).objective]), True)
        found = from_smaller(mixture, rough, found, run, rng, _EFFORT)
    return polished(mixture, options, found.adding(rivals), rivals)._replace(single=single)


def _shifted(run: Run, value: float) -> Run:
    """Restate a run under other nodes, which give its end this value. Each step keeps its gain."""
    return replace(run, history=run.history + (value - run.value))


def _objective(found: Settled, params: Params) -> float:
    return found.llf + float(found.mixture.log_prior(params) if found.mixture.has_prior else 0)


def _released(mixture: TwoLevel, options: Options, run: Run) -> Run:
    """Restart effects that have run off, and go on from there if that ends higher."""
    logit, (beta, pi) = mixture.membership, run.params
    own = logit.effects.drawn_in(logit.own(beta), beta @ logit.covariates.intercept)
    if own is None:
        return run
    again = iterate_one(mixture, options, Params(logit.with_own(beta, own), pi))
    if not again.value > run.value + 1e-5:
        return run
    history = np.array([run.value, again.value])
    return run.then(replace(again, history=history, steps=Counter(release=1)))


def polished(
    mixture: TwoLevel, options: Options, found: Search, rivals: Sequence[Run] = ()
) -> Maximum:
    """Choose the best mode with enough nodes, number its classes, and take it to a zero score.

    The `rivals` are runs to consider even if few nodes put others ahead.
    """
    if found.best.value == -np.inf:
        found.refuse_collapse()
        raise ValueError("Every start failed: the log-likelihood is not finite. Check the starts.")
    modes = [run for run in modes_of(found.runs, 3) if run.value > found.best.value - _CLOSE]
    modes += [run for run in rivals if not any(run is other for other in modes)]

    def settle(model: TwoLevel, run: Run) -> tuple[Run, Settled]:
        params = run.params if run.origin == GIVEN else mixture.by_falling_share(run.params)
        params = mixture.canonical(params)
        held = settled(model, params)
        return _shifted(replace(run, params=params), _objective(held, params)), held

    candidates = [settle(mixture, run) for run in modes]
    winner = max(range(len(modes)), key=lambda i: candidates[i][0].value)
    run, held = candidates[winner]
    if run.converged or options.maxiter >= Options.maxiter:
        if (later := _released(held.mixture, options, run)) is not run:
            run, held = settle(held.mixture, later)
        for _ in range(_MOST_ROUNDS if held.error < _UNUSABLE else 0):
            if (later := polish(held.mixture, Options(), run)).collapsed:
                others = [x for x in rivals if x is not modes[winner]]
                return polished(mixture, options, found.replacing(modes[winner], later), others)
            later, there = settle(held.mixture, later)
            gain = later.value - run.value
            if gain < -held.error - there.error - 1e-6:  # it had climbed on the nodes' error
                break
            run, held = later, there
            still_zero = _STILL_ZERO * max(1, mixture.n_rows / _FEW_ROWS)
            if gain < 1e-6 or gradient_at(held.mixture, run.params).largest < still_zero:
                break

    # Each other run takes its mode's correction, so that the runs at the best value still count.
    values = [run.value if i == winner else own.value for i, (own, _) in enumerate(candidates)]
    values = [min(x, run.value) for x in values]

    def restated(other: Run) -> Run:
        near = [i for i, x in enumerate(modes) if abs(x.value - other.value) <= SAME_VALUE]
        i = near[0] if near else winner
        value = min(other.value + values[i] - modes[i].value, run.value - 1e-9)
        return _shifted(other, value) if other.value > -np.inf else other

    runs = [run if other is modes[winner] else restated(other) for other in found.runs]
    return Maximum(replace(found, runs=runs), held)
