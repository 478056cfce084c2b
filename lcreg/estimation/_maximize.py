"""From a fit's options to its runs, the best of them polished."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common._parallel import spread
from ._derivatives import gradient_at
from ._loop import Run, iterate_one, screened
from ._mixture import Mixture
from ._optimizers import optimize
from ._options import OPTIMIZERS, Options
from ._params import Params
from ._polish import polish
from ._search import FULL, Search, Start, from_smaller, search
from ._stages import LOOSE_TOL

GIVEN = "start_params"  # the origin of a run from the user's values


def maximize(
    mixture: Mixture,
    options: Options,
    n_classes: int,
    rng: np.random.Generator,
    start: Params | None = None,
    given: Sequence[Start] = (),
) -> Search:
    """Run the one `start` or else search, also from any `given` starts, by the options' method."""
    if options.method in OPTIMIZERS:
        if start is not None:
            chosen = [Run(start, np.zeros(1), False, GIVEN)]
        else:  # from random values these optimizers stray; a rough EM fit brings them in range
            rough = Options(n_starts=options.n_starts, tol=LOOSE_TOL)
            found = search(mixture, rough, n_classes, rng, FULL, given)
            chosen = found.runs if options.n_starts else [found.best]
        runs = spread(optimize, [(mixture, options, x) for x in chosen if not x.collapsed], "light")
        return Search([*(screened(mixture, x) for x in runs), *(x for x in chosen if x.collapsed)])
    if start is None:
        return polished(mixture, options, search(mixture, options, n_classes, rng, FULL, given))
    run = iterate_one(mixture, options, start)
    if run.iterations:  # the accelerated loop sets out with pi off the boundary
        run.history[0] = gradient_at(mixture, start).objective
    return polished(mixture, options, Search([replace(run, origin=GIVEN)]))


def maximize_from_smaller(
    mixture: Mixture, options: Options, found: Search, smaller: Run, rng: np.random.Generator
) -> Search:
    """Add runs from a fit with fewer classes. If one wins, finish it as `maximize` would."""
    # Only a monotone run is sure to stay above the smaller fit.
    monotone = options if options.accelerate else Options()
    more = from_smaller(mixture, monotone, found, smaller, rng, FULL)
    if more.best is found.best:
        return more if options.accelerate else found
    if options.accelerate:
        return polished(mixture, options, more)
    start = more.best.params  # from which the method that the fit names must still run
    run = maximize(mixture, options, start.n_classes, rng, start).best
    return found.adding([replace(run, origin=more.best.origin)])


def polished(mixture: Mixture, options: Options, found: Search) -> Search:
    """Take the best run on to a zero score, unless the method must run as published."""
    best = found.best
    cut_short = not best.converged and options.maxiter < Options.maxiter
    if not options.accelerate or cut_short or best.value == -np.inf:
        return found
    run = polish(mixture, options, best)
    found = found.replacing(best, run)
    return polished(mixture, options, found) if run.collapsed else found
