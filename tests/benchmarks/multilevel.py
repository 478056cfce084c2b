"""Time multilevel fits: against glca, if it is installed, and against the single-level fit.

A time covers making the model, the fit, its standard errors and its summary.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import time

import numpy as np
import pandas as pd
from workloads import REFERENCE, draw_answers, draw_classes, peak_memory, print_table

from lcreg import LCRegression, MultilevelLCRegression

NYTS = REFERENCE / "models/nyts18.csv"
ITEMS = ["ECIGT", "ECIGAR", "ESLT", "EELCIGT", "EHOOKAH"]
MODELS = [("1", 2), ("1", 3), ("SEX + SCH_LEV", 2), ("SEX", 3)]


def timed(kind, formula, data, options, **fit_options):
    began = time.perf_counter()
    res = kind.from_formula(formula, data, **options).fit(disp=False, **fit_options)
    res.summary()
    return time.perf_counter() - began, res


def glca(covariates, n_classes, starts, seed):
    script = (
        f"library(glca); d <- read.csv('{NYTS}', stringsAsFactors=TRUE); "
        "d[1:5] <- lapply(d[1:5], factor); "
        f"t <- system.time(m <- glca(item({', '.join(ITEMS)}) ~ {covariates}, SCH_ID, d, "
        f"nclass={n_classes}, ncluster=2, n.init={starts}, seed={seed}, verbose=FALSE))[3]; "
        "cat(t, sprintf('%.4f', m$gof$loglik))"
    )
    done = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", script], capture_output=True
    )
    return list(map(float, done.stdout.split())) if done and not done.returncode else [np.nan] * 2


def against_glca(repeats, starts=10):
    data, rows = pd.read_csv(NYTS), []
    for covariates, n_classes in MODELS:
        options = {"groups": "SCH_ID", "indicators": ITEMS, "n_classes": n_classes}
        runs = []
        for seed in range(1, repeats + 1):
            seconds, res = timed(
                MultilevelLCRegression,
                f"~ {covariates}",
                data,
                options | {"n_group_classes": 2},
                n_starts=starts,
                rng=seed,
            )
            runs.append([seconds, res.llf, *glca(covariates, n_classes, starts, seed)])
        mine, llf, theirs, their_llf = np.median(runs, axis=0)
        rows.append(
            {
                "covariates": covariates,
                "R": n_classes,
                "lcreg": f"{mine:.2f} s, {llf:.3f}",
                "glca": f"{theirs:.2f} s, {their_llf:.3f}",
                "ratio": f"{theirs / mine:.0f}",
            }
        )
    print_table(rows)


def long_table(n_groups, size=100):
    """Twelve items of three categories, four classes, two covariates and one factor."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(n_groups), size)
    probs, coefs = rng.dirichlet([1] * 3, (12, 4)), 0.5 * rng.normal(size=(3, 4))
    x, w = rng.normal(size=len(group)), rng.normal(size=n_groups)[group]
    offsets = np.outer(rng.normal(size=n_groups)[group], [0, 0.8, -0.6, 0.4])
    classes = draw_classes(np.column_stack([x**0, x, w]) @ coefs + offsets, rng)
    return draw_answers(classes, probs, rng).assign(x=x, w=w, group=group)


def both_levels(n_groups, repeats):
    data = long_table(n_groups)
    options = {"indicators": list(data)[:12], "n_classes": 4}
    models = (LCRegression, options), (MultilevelLCRegression, options | {"groups": "group"})
    times = [
        [timed(kind, "~ x + w", data, own, rng=seed)[0] for kind, own in models]
        for seed in range(repeats)
    ]
    single, multilevel = np.median(times, axis=0)
    return {
        "rows": f"{len(data):,}",
        "groups": f"{n_groups:,}",
        "single level": f"{single:.1f} s",
        "one factor": f"{multilevel:.1f} s",
        "ratio": f"{multilevel / single:.1f}",
        "peak of the process": peak_memory(),
    }


def scale(repeats):
    rows = []
    for n_groups in (1000, 2000, 4000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append(pool.apply(both_levels, (n_groups, repeats)))
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["glca", "scale"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if "glca" in arguments.parts:
        against_glca(arguments.repeats)
    if "scale" in arguments.parts:
        scale(arguments.repeats)
