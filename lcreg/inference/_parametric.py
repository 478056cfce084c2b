"""The parametric bootstrap: tables drawn from a fit, and fitted many at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import generator, repeats, require_drawable
from ..engine._estep import class_priors
from ..engine._features import row_blocks
from ..engine._layout import Array, Items
from ..engine._loop import Run
from ..engine._parallel import spread
from ..engine._prior import Prior
from ..engine._rules import Method
from ..engine._stages import run_starts
from ..engine._starts import Mover, random_starts, softened
from ..engine._table import Bundle, Table

_BUNDLE_ROWS = 40_000
_BUNDLE_TABLES = 25
_NULL_STARTS = 4
_LARGER_STARTS = 20
_MOVES = 12
_COUNTS_A_ROW = 100  # above this, it is quicker to draw counts than respondents

Rng = np.random.Generator


def seeds_for(n_boot: Any, rng: Any, least: int = 0, n_kept: int = 1) -> Array:
    """Give each replicate its own seed, so that workers cannot change the results."""
    return generator(rng).integers(2**63, size=repeats("n_boot", n_boot, least, n_kept))


def draw(items: Items, prior: Array, probs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw classes (n,) from priors (n, R), and answers (J, n) from `probs` (R, C)."""
    classes = (rng.random((len(prior), 1)) >= prior.cumsum(axis=1)[:, :-1]).sum(axis=1)
    # All classes' and items' cumulative probabilities lie on one line, for a single search.
    n_items = len(items.sizes)
    edges = probs.cumsum()
    codes = np.empty((n_items, len(prior)), dtype=np.int16)
    for rows in row_blocks(len(prior), n_items):
        own = classes[rows, None]
        chance = own * n_items + np.arange(n_items) + rng.random((len(own), n_items))
        found = np.searchsorted(edges, chance, side="right") - own * items.width - items.first
        codes[:, rows] = np.clip(found, 0, items.sizes - 1).T
    return classes, codes


def _most_rows(table: Table) -> int:
    """Bound the distinct rows of a table drawn like this one."""
    cells = np.exp(min(np.log(table.items.sizes).sum(), 40))
    return max(1, round(np.minimum(table.weights, cells).sum()))


def require_drawable_table(table: Table, n_classes: int) -> None:
    """Refuse a parametric bootstrap whose tables would not fit in memory."""
    rows = min(table.total, n_classes * _most_rows(table))
    remedy = "The frequency weights are too large for so many patterns; leave n_boot at 0."
    require_drawable("The parametric bootstrap", rows, len(table.codes) + n_classes, remedy)


def _draw_counts(
    table: Table, prior: Array, probs: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Split each row's count over the classes, then over each item's answers in turn.

    Returns the row, the answers (J, m) and the count of each part.
    """
    split = rng.multinomial(np.rint(table.weights).astype(np.int64), prior)
    rows, classes = np.nonzero(split)
    counts, codes = split[rows, classes], table.codes[:0, rows]
    for own in np.split(probs, table.items.first[1:], axis=1):
        split = rng.multinomial(counts, (own / own.sum(axis=1, keepdims=True))[classes])
        part, answers = np.nonzero(split)
        rows, classes, counts = rows[part], classes[part], split[part, answers]
        codes = np.vstack([codes[:, part], answers.astype(codes.dtype)])
    return rows, codes, counts


def _draw_table(table: Table, point: Array, rng: np.random.Generator) -> Table:
    """Draw new answers for every respondent, keeping covariates and missing answers."""
    prior = class_priors(table.covariates, point[:, : table.n_columns]).T[table.group]
    probs = point[:, table.n_columns :]
    if table.total > _COUNTS_A_ROW * table.n_rows:
        rows, codes, counts = _draw_counts(table, prior, probs, rng)
    else:
        rows = np.repeat(np.arange(table.n_rows), np.rint(table.weights).astype(int))
        codes, counts = draw(table.items, prior[rows], probs, rng)[1], np.ones(len(rows))
    codes[table.codes[:, rows] < 0] = -1
    codes, weights = codes.astype(table.codes.dtype), counts.astype(float)
    return Table(table.items, codes, weights, table.group[rows], table.covariates).collapsed()


def _best_of_each(
    like: Table, members: list[Table], method: Method, stacks: list[Array]
) -> list[Run]:
    owner = np.repeat(np.arange(len(members)), len(stacks[0]))
    runs = run_starts(Bundle(like, members, owner), method, np.concatenate(stacks))
    size = len(stacks[0])
    return [max(runs[i : i + size], key=lambda run: run.value) for i in range(0, len(runs), size)]


def _draw_tables(table: Table, point: Array, seeds: Array) -> tuple[list[Table], list[Rng]]:
    rngs = [np.random.default_rng(seed) for seed in seeds]
    return [_draw_table(table, point, rng) for rng in rngs], rngs


def _refits(
    table: Table, point: Array, method: Method, n_starts: int, members: list[Table], rngs: list[Rng]
) -> list[Run]:
    """Refit each table, first from the point that it was drawn from."""
    warm = softened(table, point, 0.01)[None]
    more = n_starts - 1 if len(point) > 1 else 0
    stacks = [np.concatenate([warm, random_starts(table, len(point), more, rng)]) for rng in rngs]
    return _best_of_each(table, members, method, stacks)


def _in_bundles(
    function: Callable[..., Array],
    table: Table,
    arguments: tuple[Any, ...],
    seeds: Array,
    cells: int,
) -> Array:
    size = max(1, min(_BUNDLE_TABLES, _BUNDLE_ROWS // _most_rows(table), 400_000 // cells))
    tasks = [(table, *arguments, seeds[i : i + size]) for i in range(0, len(seeds), size)]
    return np.concatenate(spread(function, tasks, table.task_kind))


def _statistics(
    table: Table, point: Array, method: Method, statistic: Callable[..., Any], seeds: Array
) -> Array:
    members, rngs = _draw_tables(table, point, seeds)
    runs = _refits(table, point, method, _NULL_STARTS, members, rngs)
    return np.array([statistic(one, run.point) for one, run in zip(members, runs, strict=True)])


def replicate_statistic(
    table: Table, point: Array, prior: Prior, statistic: Callable[..., Any], seeds: Array
) -> Array:
    """Return ``statistic(table, refitted point)`` for a table drawn from each seed."""
    arguments = point, Method(prior=prior), statistic
    return _in_bundles(_statistics, table, arguments, seeds, _NULL_STARTS * point.size)


def _ratios(
    table: Table,
    point: Array,
    n_classes: int,
    n_starts: int | None,
    members: list[Table],
    rngs: list[Rng],
) -> Array:
    """Fit both models to each table, with a fixed effort."""
    method = Method(tol=1e-4)  # a statistic is only ranked
    small = _refits(table, point, method, n_starts or _NULL_STARTS, members, rngs)
    count = n_starts or _LARGER_STARTS
    splits = (count + 3) // 4
    stacks = []
    for member, run, rng in zip(members, small, rngs, strict=True):
        mover = Mover(member, run.point, rng)
        grown = [mover.grown(n_classes, i % len(point)) for i in range(splits)]
        stacks.append(np.concatenate([grown, random_starts(table, n_classes, count - splits, rng)]))
    large = _best_of_each(table, members, method, stacks)
    values = np.array([run.value for run in large])
    if n_starts is None:
        movers = map(Mover, members, [run.point for run in large], rngs)
        stacks = [np.stack([m.move(i)[1] for i in range(_MOVES)]) for m in movers]
        values = np.maximum(
            values, [run.value for run in _best_of_each(table, members, method, stacks)]
        )
    # The smaller fit, with a class in two equal halves, is itself a point of the larger model.
    return 2 * np.maximum(0, values - [run.value for run in small])


def _drawn_ratios(
    table: Table, point: Array, n_classes: int, n_starts: int | None, seeds: Array
) -> Array:
    return _ratios(table, point, n_classes, n_starts, *_draw_tables(table, point, seeds))


def bootstrap_ratios(
    table: Table, point: Array, n_classes: int, n_starts: int | None, seeds: Array
) -> tuple[float, Array]:
    """Return the likelihood ratio against `n_classes`: the table's, and a draw's for each seed.

    A longer search finds a higher ratio, so the table gets the same search as the draws.
    """
    task = table, point, n_classes, n_starts, [table], [np.random.default_rng(seeds)]
    (observed,) = spread(_ratios, [task], table.task_kind)  # a bundle must stay inside one task
    cells = (n_starts or _LARGER_STARTS) * n_classes * point.shape[1]
    drawn = _in_bundles(_drawn_ratios, table, (point, n_classes, n_starts), seeds, cells)
    return float(observed[0]), drawn


def bootstrap_pvalue(observed: Any, replicates: Array) -> Array:
    """Return (b + 1) / (B + 1), with b the replicates at least as large as the observed."""
    as_large = replicates >= np.asarray(observed) * (1 - 1e-9) - 1e-6
    return np.where(np.isnan(observed), np.nan, (as_large.sum(axis=0) + 1) / (len(replicates) + 1))
