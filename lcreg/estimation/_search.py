"""The search for the global maximum: random starts, then rounds of moves from the best modes.

The counts are the least with which tests/benchmarks/search.py finds its maxima.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common._checks import listed
from ..membership._separation import drawn_in
from ._labelling import other_labellings
from ._loop import Run, iterate_one
from ._mixture import Mixture
from ._options import Options
from ._params import Params
from ._stages import LOOSE_TOL, hopeless_margin, representatives, run_loosely, run_starts
from ._starts import MOVES, Mover, random_starts

Start = tuple[str, Params]  # its origin, and its values

SAME_VALUE = 0.01  # runs that end closer than this have found one mode
FIRST_STARTS = 20
_EASY, _FAIR = 0.75, 0.3  # a problem is easy, or fair, if so many random starts reach its best
_LONGEST_RUN = 500  # longer runs creep toward infinite coefficients, where the polish is quicker
_LABELLING_ROUNDS = 8  # each gains, so this only bounds the time
_MODES_TO_CROSS = 24
_RARE = 200  # members; a subsample may lose a smaller class of a given start
_SAMPLING_MARGIN = 50.0  # a mode further behind on the subsample will not win on all rows


@dataclass(frozen=True)
class Effort:
    """How hard to search. The defaults are `fit`'s."""

    loose_tol: float = LOOSE_TOL
    moves: int = 24  # in each round
    easy_moves: int = 12  # in the one round that checks starts that agree
    kinds: tuple[str, ...] = MOVES
    fresh: int = 8  # random starts in each round, lest the moves stay in one region
    rounds: int = 30  # only bounds the time: a search ends when rounds stop gaining
    retries: int = 4  # rounds of random starts, while all have collapsed
    long_rounds: int = 5  # on all rows of a long table, where each is dear
    subsample_rows: int = 20_000  # enough to show a class of 1%
    rows_a_param: int = 50  # which a subsample needs, lest its modes be its own


FULL = Effort()
# For a number of classes that cannot win. It should still beat 20 random starts.
BRIEF = Effort(
    loose_tol=0.01,
    moves=16,
    easy_moves=0,
    kinds=("merge", "split", "merge", "seed"),
    fresh=0,
    rounds=1,
    long_rounds=0,
    subsample_rows=5000,
    rows_a_param=20,
)


@dataclass(frozen=True)
class Search:
    """All runs on the full table, and what a search on a subsample found before them."""

    runs: list[Run]
    subsample_rows: int = 0
    subsample_starts: int = 0
    subsample_hits: int = 0
    scatter: float = 0.0  # how far the best fifth of the random starts reach below the best
    subsample_collapsed: int = 0

    @property
    def best(self) -> Run:
        return max(self.runs, key=lambda run: run.value)

    @property
    def n_collapsed(self) -> int:
        return self.subsample_collapsed + sum(bool(run.collapsed) for run in self.runs)

    def refuse_collapse(self) -> None:
        """If collapses are why no run is left, name the indicators and the remedy."""
        if counts := Counter(name for run in self.runs for name in run.collapsed):
            raise ValueError(
                "Every start collapsed: a class shrank onto a few equal or nearly equal values of "
                f"{listed(name for name, _ in counts.most_common())}, where its variance falls to "
                "0 and the likelihood has no maximum. Look for outliers, missing-value codes and "
                "an indicator that one class hardly answers; "
                "use variances='equal' or fewer classes; make an indicator with few values "
                "'ordinal' in families; or keep the variances off 0 with smoothing=1."
            )

    def adding(self, runs: list[Run]) -> Search:
        return replace(self, runs=self.runs + runs)

    def replacing(self, old: Run, new: Run) -> Search:
        """Return the search with one run continued or relabelled."""
        return replace(self, runs=[new if run is old else run for run in self.runs])


def _hits(runs: list[Run]) -> tuple[int, int]:
    """Count the random starts that reached the best value, and all random starts."""
    best = max(run.value for run in runs)
    random = [run.value for run in runs if run.origin == "random"]
    return sum(value >= best - SAME_VALUE for value in random), len(random)


def _scatter(runs: list[Run]) -> float:
    random = sorted(run.value for run in runs if run.origin == "random")
    good = random[-1 - len(random) // 5]
    return max(run.value for run in runs) - good if good > -np.inf else np.inf


def modes_of(runs: list[Run], count: int) -> list[Run]:
    """Return a run for each of the best few distinct values."""
    modes: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.value):
        if not modes or -np.inf < run.value < modes[-1].value - SAME_VALUE:
            modes.append(run)
    return modes[:count]


def _run(
    mixture: Mixture, options: Options, starts: list[Start], runs: list[Run], effort: Effort
) -> list[Run]:
    """Run labelled starts, giving up early on those that trail the `runs` so far."""
    if not starts:
        return []
    best = max((run.value for run in runs), default=-np.inf)
    margin = hopeless_margin(mixture)
    if options.accelerate:
        options = replace(options, maxiter=min(options.maxiter, _LONGEST_RUN))
    stack = Params.stack(params for _, params in starts)
    done = run_starts(mixture, options, stack, best, margin, effort.loose_tol)
    return [replace(run, origin=origin) for run, (origin, _) in zip(done, starts, strict=True)]


def _random(mixture: Mixture, n_classes: int, count: int, rng: np.random.Generator) -> list[Start]:
    stack = random_starts(mixture, n_classes, count, rng)
    return [("random", stack.take(s)) for s in range(count)]


def _moves(
    mixture: Mixture, runs: list[Run], count: int, rng: np.random.Generator, effort: Effort
) -> list[Start]:
    """Make 40% of the moves from the best mode, and the others from any of the best four."""
    movers = [Mover(mixture, run.params, rng) for run in modes_of(runs, 4)]
    return [
        movers[0 if rng.random() < 0.4 else rng.integers(len(movers))].move(i, effort.kinds)
        for i in range(count)
    ]


def _patience(runs: list[Run]) -> int:
    """Count the rounds without a gain that end the search: more if the best is rare."""
    hits, starts = _hits(runs)
    return 1 if hits >= _EASY * starts else 3 if hits >= _FAIR * starts else 6


def _relabelled(
    mixture: Mixture, options: Options, runs: list[Run], rng: np.random.Generator, effort: Effort
) -> list[Run]:
    """Add runs from the best one's other labellings, for as long as they gain."""
    for _ in range(_LABELLING_ROUNDS):
        modes = modes_of(runs, _MODES_TO_CROSS)
        if modes[0].value == -np.inf:
            break
        starts = other_labellings(mixture, [run.params for run in modes], rng)
        runs = runs + _run(mixture, options, [("relabelled", x) for x in starts], runs, effort)
        if max(run.value for run in runs) <= modes[0].value + SAME_VALUE / 2:
            break
    return runs


def _adaptive(
    mixture: Mixture, options: Options, first: list[Start], rng: np.random.Generator, effort: Effort
) -> list[Run]:
    runs, n_classes = _run(mixture, options, first, [], effort), first[0][1].n_classes
    for _ in range(effort.retries):
        if not all(run.collapsed for run in runs):
            break
        runs += _run(mixture, options, _random(mixture, n_classes, FIRST_STARTS, rng), [], effort)
    idle, runs = 0, _relabelled(mixture, options, runs, rng, effort)
    for _ in range(effort.rounds):
        best = max(run.value for run in runs)
        if idle >= _patience(runs) or best == -np.inf:
            break
        if _patience(runs) == 1:  # the starts agree: a short check will do
            starts = _moves(mixture, runs, effort.easy_moves, rng, effort)
        else:
            starts = _moves(mixture, runs, effort.moves, rng, effort)
            starts += _random(mixture, n_classes, effort.fresh, rng)
        runs += _run(mixture, options, starts, runs, effort)
        idle = 0 if max(run.value for run in runs) > best + SAME_VALUE / 2 else idle + 1
        runs = runs if idle else _relabelled(mixture, options, runs, rng, effort)
    return runs


def _subsample(
    mixture: Mixture, n_classes: int, rng: np.random.Generator, effort: Effort
) -> Mixture | None:
    """Draw rows at random, if the table is so long that a search on them pays; or coarsen them."""
    size = max(effort.subsample_rows, effort.rows_a_param * mixture.n_params(n_classes))
    small = (mixture if mixture.n_rows <= 3 * size else mixture.subsample(size, rng)).coarse()
    return None if small is mixture else small


def _carried_over(mixture: Mixture, small: Mixture, runs: list[Run]) -> list[Params]:
    """Make starts of a subsample's fits, which rule out whatever it happens to lack.

    That may be an answer in a class, or a class in a rare level of a covariate.
    """
    starts = []
    for run in runs:
        beta = drawn_in(small.membership, run.params.beta) if run.value > -np.inf else None
        starts.append(
            mixture.softened(run.params if beta is None else Params(beta, run.params.pi), 0.001)
        )
    return starts


def _from_subsample(
    mixture: Mixture,
    small: Mixture,
    options: Options,
    first: list[Start],
    rng: np.random.Generator,
    effort: Effort,
) -> Search:
    """Search a subsample, carry its best modes to all rows, and refine them if it was hard."""
    trial = _adaptive(small, options, first, rng, effort)
    hits, starts = _hits(trial)
    easy = hits >= _FAIR * starts
    modes = modes_of(trial, 2 if easy else 4)
    modes = [run for run in modes if run.value >= modes[0].value - _SAMPLING_MARGIN]
    carried = [("subsample", x) for x in _carried_over(mixture, small, modes)]
    given = [start for start in first if start[0] != "random"][:1]
    rare = [x for x in given if small.membership.shares(x[1].beta).min() * small.total < _RARE]
    runs = _run(mixture, options, carried + rare, [], effort)
    for _ in range(0 if easy else effort.long_rounds):
        best = max(run.value for run in runs)
        moves = _moves(mixture, runs, effort.moves // 3, rng, effort)
        runs += _run(mixture, options, moves, runs, effort)
        if max(run.value for run in runs) <= best + SAME_VALUE:
            break
    collapsed = Search(trial).n_collapsed
    return Search(runs, round(small.total), starts, hits, _scatter(trial), collapsed)


def search(
    mixture: Mixture,
    options: Options,
    n_classes: int,
    rng: np.random.Generator,
    effort: Effort = FULL,
    given: Sequence[Start] = (),
) -> Search:
    """Run exactly `n_starts` random starts to convergence or, with None, search adaptively.

    Any `given` starts run too and, under constraints, the best run's other labellings.
    """
    n_starts = options.n_starts
    if n_classes == 1:
        return Search(run_starts(mixture, options, random_starts(mixture, 1, n_starts or 1, rng)))
    small = _subsample(mixture, n_classes, rng, effort) if options.accelerate else None
    if n_starts is None:
        first = [*_random(small or mixture, n_classes, FIRST_STARTS, rng), *given]
        if small is None:
            runs = _adaptive(mixture, options, first, rng, effort)
            return Search(runs, scatter=_scatter(runs))
        return _from_subsample(mixture, small, options, first, rng, effort)
    stack = random_starts(mixture, n_classes, n_starts, rng)
    if small is None:
        runs = run_starts(mixture, options, stack)
    else:
        warmed = run_loosely(small, options, stack)
        distinct, which = np.unique(representatives(small, warmed), return_inverse=True)
        stack = Params.stack(_carried_over(mixture, small, [warmed[i] for i in distinct]))
        runs = run_starts(mixture, options, stack)
        runs = [replace(runs[i]) for i in which]
    runs += _run(mixture, options, list(given), runs, effort)
    if mixture.names_classes:
        runs = _relabelled(mixture, options, runs, rng, effort)
    return Search(runs, 0 if small is None else round(small.total))


def from_smaller(
    mixture: Mixture,
    options: Options,
    found: Search,
    smaller: Run,
    rng: np.random.Generator,
    effort: Effort,
) -> Search:
    """Add runs from splits of a fit with fewer classes, so that the best is no worse than it."""
    n_classes, mover = found.best.params.n_classes, Mover(mixture, smaller.params, rng)
    is_long = mixture.n_rows >= 3 * effort.subsample_rows
    parents = np.arange(smaller.params.n_classes).repeat(1 if is_long else 2)
    starts = [("smaller fit", mover.grown(n_classes, int(parent))) for parent in parents]
    runs = _run(mixture, options, starts, found.runs, effort)
    has_maximum = not all(run.collapsed for run in found.runs + runs)
    if has_maximum and max(run.value for run in found.runs + runs) < smaller.value:
        run = iterate_one(mixture, options, mover.embedded(n_classes))
        runs.append(replace(run, origin="smaller fit"))
    return found.adding(runs)
