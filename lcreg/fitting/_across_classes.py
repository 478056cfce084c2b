"""Searching several numbers of classes, with the effort spent where it can change the choice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..common._checks import generator
from ..common._parallel import spread
from ..data._sample import Sample
from ..estimation._maximize import maximize, maximize_from_smaller, polished
from ..estimation._options import Options
from ..estimation._search import BRIEF, FIRST_STARTS, SAME_VALUE, Search, from_smaller, search
from ._statistics import plain_penalty

FAILURES = (ValueError, ArithmeticError, MemoryError, np.linalg.LinAlgError)
_LEAST_GAIN = 10.0  # in llf: what chance alone can offer a longer search, even in a small model


def _attempt(function: Callable[..., Search], *arguments: Any) -> Search | Exception:
    try:
        return function(*arguments)
    except FAILURES as error:
        return error


class Searches:
    """What has been `found` for each number of classes, or why it `failed`.

    Each gets the seed that `fit` would use, so a full search finds at least what it finds there.
    """

    def __init__(self, sample: Sample, options: Options, seed: Any) -> None:
        self._sample, self._options, self._seed = sample, options, seed
        self._mixture = sample.penalized(options)
        self.found: dict[int, Search] = {}
        self.failed: dict[int, Exception] = {}
        self.brief: set[int] = set()  # those that have had only the brief search

    def fully(self, counts: list[int]) -> None:
        """Search as `fit` does, and then from the next smaller fit."""
        earlier, self.brief = dict(self.found), self.brief - set(counts)
        self._run(maximize, {n: (n, generator(self._seed)) for n in counts})
        for n in counts:
            if n in earlier and earlier[n].best.value > self._value(n) + SAME_VALUE > -np.inf:
                luckier = replace(earlier[n].best, origin="brief search")
                self._run(polished, {n: (self.found[n].adding([luckier]),)})
            self._grow(n)

    def as_needed(self, counts: list[int]) -> None:
        """Search briefly, and then fully wherever that could change the choice."""
        self.brief = set(counts)
        self._run(search, {n: (n, generator(self._seed), BRIEF) for n in counts})
        for n in counts:
            if n in self.found and self.found[n].scatter > SAME_VALUE:  # else the starts agree
                self._grow(n)
        while contenders := sorted(self.brief & self._in_reach()):
            self.fully(contenders)
        self._run(polished, {n: (self.found[n],) for n in sorted(self.brief)})
        for n in counts:
            if self._value(self._below(n)) > self._value(n):  # it has been overtaken since
                self._grow(n)
                if n in self.brief:
                    self._run(polished, {n: (self.found[n],)})

    def _run(self, function: Callable[..., Search], arguments: dict[int, tuple[Any, ...]]) -> None:
        """Keep what ``function(mixture, options, *own)`` finds for each number of classes."""
        tasks = [(function, self._mixture, self._options, *own) for own in arguments.values()]
        kind = self._mixture.task_kind(self._options.n_starts or FIRST_STARTS)
        labels = [f"R = {n}" for n in arguments]
        for n, found in zip(arguments, spread(_attempt, tasks, kind, labels), strict=True):
            if isinstance(found, Exception):
                self.failed[n] = found
                self.found.pop(n, None)
                self.brief.discard(n)
            else:
                self.found[n] = found

    def _value(self, n: int) -> float:
        return self.found[n].best.value if n in self.found else -np.inf

    def _below(self, n: int) -> int:
        """Return the next smaller number of classes that has a fit, or 0."""
        return max((m for m in self.found if m < n and self._value(m) > -np.inf), default=0)

    def _grow(self, n: int) -> None:
        """Start also from the next smaller fit."""
        if n in self.found and (below := self._below(n)):
            own = self.found[n], self.found[below].best, generator(self._seed)
            if n in self.brief:
                self._run(from_smaller, {n: (*own, BRIEF)})
            else:
                self._run(maximize_from_smaller, {n: own})

    def _possible_gain(self, found: Search) -> float:
        """Return how much a longer search might add to the llf.

        It gains by chance, a fraction of a class's parameters; and by finding a real class. That
        one may be missing shows in starts that end further apart than chance explains.
        """
        mixture = self._mixture
        by_chance = max(_LEAST_GAIN, (mixture.n_params(2) - mixture.n_params(1)) / 2)
        real = max(0, found.scatter - by_chance)
        return by_chance + 2 * real * mixture.total / (found.subsample_rows or mixture.total)

    def _in_reach(self) -> set[int]:
        """Return the numbers of classes that could still win by BIC or SABIC."""
        if not self.found:
            return set()
        counts = np.array(sorted(self.found))
        values = np.array([self._value(n) for n in counts])
        sizes = np.array([self._mixture.n_params(n) for n in counts])
        gains = np.array([self._possible_gain(self.found[n]) for n in counts])
        reach = (counts == 1) | (values == -np.inf)  # nothing to search for, or nothing found
        for name in ("bic", "sabic"):
            criterion = -2 * values + sizes * plain_penalty(name, self._sample.nobs)
            winner = int(criterion.argmin())
            reach |= criterion <= criterion[winner] + 2 * gains
            # The winner may hold all the real classes and a spare, where the fit below missed one.
            reach[max(winner - 1, 0)] = True
            if self._sample.is_designed(self._options):
                reach[:winner] = True  # DBIC, which is not known yet, may choose any of these
        return set(counts[reach].tolist())
