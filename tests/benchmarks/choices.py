"""Whether the default comparison chooses as the full search of every R does, on hard tables."""

import argparse
import time
import warnings

import numpy as np
from workloads import Workload, draw_answers, print_table, replicate, synthetic

from lcreg import compare_classes


def with_rare_class(rows, share, seed):
    """Three large classes, and one so small that BIC may go either way."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(4, rows, p=[*[(1 - share) / 3] * 3, share])
    answers = draw_answers(classes, [rng.dirichlet([0.7] * 3, 4) for _ in range(14)], rng)
    return Workload(answers, list(answers), [], 4)


TABLES = {
    "500 x 8 binary, 3 classes, covariate": lambda seed: synthetic(500, [2] * 8, 3, 1, seed=seed),
    "3,000 x 20 binary, 10 classes": lambda seed: synthetic(3000, [2] * 20, 10, seed=seed),
    "4,000 x 14, a class of 0.8%": lambda seed: with_rare_class(4000, 0.008, seed),
    "30,000 x 14, a class of 0.15%": lambda seed: with_rare_class(30_000, 0.0015, seed),
}


def one_table(seed, name):
    warnings.simplefilter("ignore")  # over-fitted models are often not identified
    work, tables, seconds = TABLES[name](seed), [], []
    counts = range(max(1, work.n_classes - 3), work.n_classes + 2)
    for full in (False, True):
        began = time.process_time()
        tables.append(compare_classes(work.model(), counts, full_search=full, n_jobs=1).table)
        seconds.append(time.process_time() - began)
    default, full = tables
    same = all(default[x].idxmin() == full[x].idxmin() for x in ("bic", "sabic"))
    return same, (full["llf"] - default["llf"]).max(), *seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=20)
    parser.add_argument("--only", default="", help="run the kinds whose name has this text")
    options, rows = parser.parse_args(), []
    for name in filter(lambda name: options.only in name, TABLES):
        same, short, default, full = np.transpose(replicate(one_table, options.tables, -1, name))
        rows.append(
            {
                "tables": name,
                "same choices": f"{same.sum():.0f} of {len(same)}",
                "largest shortfall in llf": f"{short.max():.1f}",
                "times faster": f"{full.sum() / default.sum():.1f}",
            }
        )
    print_table(rows)
