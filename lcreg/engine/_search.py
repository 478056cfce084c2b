"""The search for the global maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ._layout import Array
from ._loop import Run, iterate
from ._rules import Method
from ._separation import drawn_in
from ._stages import hopeless_margin, leaders, run_loosely, run_starts
from ._starts import Mover, random_starts, softened
from ._table import Table

SAME_VALUE = 0.01
_FIRST_STARTS = 20
_ROUND_STARTS = 8
_ROUND_MOVES = 24
_MAX_ROUNDS = 30
_MAX_LONG_ROUNDS = 5
_LONGEST_RUN = 500
_SUBSAMPLE_ROWS = 20_000
_SAMPLING_MARGIN = 50.0  # a mode further behind on the subsample will not win on all rows


@dataclass(frozen=True)
class Search:
    """All runs on the full table, and what a search on a subsample found before them."""

    runs: list[Run]
    subsample_rows: int = 0
    subsample_starts: int = 0
    subsample_hits: int = 0

    @property
    def best(self) -> Run:
        """The run with the highest objective."""
        return max(self.runs, key=lambda run: run.value)

    def replacing(self, old: Run, new: Run) -> Search:
        """Return the search with one run continued or relabelled."""
        return replace(self, runs=[new if run is old else run for run in self.runs])


def _hits(runs: list[Run]) -> tuple[int, int]:
    """Count the random starts that reached the best value, and all random starts."""
    best = max(run.value for run in runs)
    random = [run.value for run in runs if run.origin == "random"]
    return sum(value >= best - SAME_VALUE for value in random), len(random)


def _modes(runs: list[Run], count: int) -> list[Run]:
    """Return a run for each of the best few distinct values."""
    modes: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.value):
        if not modes or -np.inf < run.value < modes[-1].value - SAME_VALUE:
            modes.append(run)
    return modes[:count]


def _run(
    table: Table, method: Method, starts: list[tuple[str, Array]], runs: list[Run]
) -> list[Run]:
    """Run labelled starts, giving up early on those that trail the `runs` so far."""
    best = max((run.value for run in runs), default=-np.inf)
    margin = hopeless_margin(table)
    # Runs that take longer are creeping toward infinite coefficients; the polish is quicker there.
    if method.accelerate:
        method = replace(method, maxiter=min(method.maxiter, _LONGEST_RUN))
    done = run_starts(table, method, np.stack([point for _, point in starts]), best, margin)
    return [replace(run, origin=origin) for run, (origin, _) in zip(done, starts, strict=True)]


def _random(
    table: Table, n_classes: int, count: int, rng: np.random.Generator
) -> list[tuple[str, Array]]:
    return [("random", point) for point in random_starts(table, n_classes, count, rng)]


def _moves(
    table: Table, runs: list[Run], count: int, rng: np.random.Generator
) -> list[tuple[str, Array]]:
    """Make about half the moves from the best mode, and the others from the next best."""
    movers = [Mover(table, run.point, rng) for run in _modes(runs, 4)]
    return [
        movers[0 if rng.random() < 0.4 else rng.integers(len(movers))].move(i) for i in range(count)
    ]


def _patience(runs: list[Run]) -> int:
    """Count the rounds without a gain that end the search: more if the best is rare."""
    hits, starts = _hits(runs)
    return 1 if hits >= 0.75 * starts else 3 if hits >= 0.3 * starts else 6


def _adaptive(table: Table, method: Method, n_classes: int, rng: np.random.Generator) -> list[Run]:
    runs = _run(table, method, _random(table, n_classes, _FIRST_STARTS, rng), [])
    idle = 0
    for _ in range(_MAX_ROUNDS):
        best = max(run.value for run in runs)
        if idle >= _patience(runs) or best == -np.inf:
            break
        if _patience(runs) == 1:  # the starts agree: a short check will do
            starts = _moves(table, runs, _ROUND_MOVES // 2, rng)
        else:
            starts = _moves(table, runs, _ROUND_MOVES, rng)
            starts += _random(table, n_classes, _ROUND_STARTS, rng)
        runs += _run(table, method, starts, runs)
        idle = 0 if max(run.value for run in runs) > best + SAME_VALUE / 2 else idle + 1
    return runs


def _subsample(table: Table, n_classes: int, rng: np.random.Generator) -> Table | None:
    """Draw rows at random, if the table is so long that a search on them pays."""
    size = max(_SUBSAMPLE_ROWS, 50 * table.layout(n_classes).size)
    if table.n_rows <= 3 * size:
        return None
    return table.reweighted(rng.multinomial(size, table.weights / table.total).astype(float))


def _carried_over(table: Table, small: Table, runs: list[Run]) -> Array:
    """Make starts of a subsample's fits, which rule out whatever it happens to lack.

    That may be an answer in a class, or a class in a rare level of a covariate.
    """
    starts = []
    for run in runs:
        point = drawn_in(small.covariates, run.point) if run.value > -np.inf else None
        starts.append(softened(table, run.point if point is None else point, 0.001))
    return np.stack(starts)


def _from_subsample(
    table: Table, small: Table, method: Method, n_classes: int, rng: np.random.Generator
) -> Search:
    """Search a subsample, carry its best modes to all rows, and refine them if it was hard."""
    trial = _adaptive(small, method, n_classes, rng)
    hits, starts = _hits(trial)
    easy = hits >= 0.3 * starts
    modes = _modes(trial, 2 if easy else 4)
    modes = [run for run in modes if run.value > modes[0].value - _SAMPLING_MARGIN]
    points = _carried_over(table, small, modes)
    runs = _run(table, method, [("subsample", point) for point in points], [])
    for _ in range(0 if easy else _MAX_LONG_ROUNDS):
        best = max(run.value for run in runs)
        runs += _run(table, method, _moves(table, runs, _ROUND_MOVES // 3, rng), runs)
        if max(run.value for run in runs) <= best + SAME_VALUE:
            break
    return Search(runs, round(small.total), starts, hits)


def search(
    table: Table, method: Method, n_classes: int, n_starts: int | None, rng: np.random.Generator
) -> Search:
    """Run exactly `n_starts` random starts to convergence or, with None, search adaptively."""
    if n_classes == 1:
        return Search(run_starts(table, method, random_starts(table, 1, n_starts or 1, rng)))
    small = _subsample(table, n_classes, rng) if method.accelerate else None
    if n_starts is None:
        if small is None:
            return Search(_adaptive(table, method, n_classes, rng))
        return _from_subsample(table, small, method, n_classes, rng)
    stack = random_starts(table, n_classes, n_starts, rng)
    if small is None:
        return Search(run_starts(table, method, stack))
    warmed = run_loosely(small, method, stack)
    distinct, which = np.unique(leaders(small, warmed), return_inverse=True)
    runs = run_starts(table, method, _carried_over(table, small, [warmed[i] for i in distinct]))
    return Search([replace(runs[i]) for i in which], round(small.total))


def from_smaller(
    table: Table, method: Method, found: Search, smaller: Run, rng: np.random.Generator
) -> Search:
    """Add runs from splits of a fit with fewer classes, so that the best is no worse than it."""
    n_classes, mover = len(found.best.point), Mover(table, smaller.point, rng)
    parents = np.arange(len(smaller.point)).repeat(2 if table.n_rows < 3 * _SUBSAMPLE_ROWS else 1)
    starts = [("smaller fit", mover.grown(n_classes, int(parent))) for parent in parents]
    runs = _run(table, method, starts, found.runs)
    if max(run.value for run in found.runs + runs) < smaller.value:
        run = iterate(table, method, mover.embedded(n_classes)[None])[0]
        runs.append(replace(run, origin="smaller fit"))
    return replace(found, runs=found.runs + runs)
