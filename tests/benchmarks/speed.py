"""Time whole fits, with standard errors, against whichever peers are installed.

Every program gets the same rows and the same number of random starts. Reading the data
and importing the program are not timed. Run it on an otherwise idle machine.
"""

import argparse
import importlib.util
import multiprocessing
import shutil
import subprocess
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from workloads import election, print_table, synthetic

from lcreg import compare_classes
from lcreg.estimation._hybrid import Hybrid
from lcreg.estimation._options import Options
from lcreg.estimation._starts import random_starts

WORKLOADS = {
    "election, R = 3": (lambda: election(3), 100),
    "election, R = 5": (lambda: election(5), 100),
    "survey": (lambda: synthetic(20_000, [4] * 20, 5, 5, 4.0), 10),
    "registry": (lambda: synthetic(200_000, [2] * 30, 6), 10),
}


def numbered(work):
    """The peers want the answers as 1..K."""
    answers = work.data[work.items].apply(lambda x: x.factorize(sort=True)[0] + 1)
    return answers.join(work.data[work.covariates])


def formula(work):
    return f"cbind({', '.join(work.items)}) ~ {' + '.join(work.covariates) or 1}"


def ours(work, starts, seed):
    began = time.perf_counter()
    res = work.model().fit(n_starts=starts, rng=seed, disp=False)
    _ = res.bse, res.item_probs_se, res.class_shares_se, res.g2
    return time.perf_counter() - began, res.llf


def in_r(work, seed, code):
    with tempfile.TemporaryDirectory() as folder:
        numbered(work).to_csv(Path(folder, "data.csv"), index=False)
        fit = (
            f"fit <- function(r, k) poLCA({formula(work)}, d, r, nrep=k, verbose=FALSE, n.thread=2)"
        )
        script = (
            f"library(poLCAParallel); d <- read.csv('data.csv'); set.seed({seed}); {fit}; {code}"
        )
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return tuple(map(float, done.stdout.splitlines()[-1].split()))  # after any alerts


def polca_parallel(work, starts, seed):
    timed = f"t <- system.time(m <- fit({work.n_classes}, {starts}))[3]"
    return in_r(work, seed, f"{timed}; cat(t, sprintf('%.4f', m$llik))")


def polca(work, starts, seed):
    import polars
    import pypolca

    data = polars.DataFrame({name: x.to_numpy() for name, x in numbered(work).items()})
    began = time.perf_counter()
    res = pypolca.fit(formula(work), data, nclass=work.n_classes, nrep=starts, seed=seed)
    return time.perf_counter() - began, res.loglik


def stepmix(work, starts, seed):
    """StepMix has no analytic standard errors, so its time has none."""
    from stepmix.stepmix import StepMix

    warnings.simplefilter("ignore")
    data = numbered(work)
    answers, x = data[work.items] - 1, data[work.covariates] if work.covariates else None
    options = {"structural": "covariate", "structural_params": {"method": "newton-raphson"}}
    model = StepMix(
        work.n_classes,
        measurement="categorical",
        n_init=starts,
        random_state=seed,
        progress_bar=0,
        **(options if work.covariates else {}),
    )
    began = time.perf_counter()
    model.fit(answers, x)
    return time.perf_counter() - began, model.score(answers, x) * len(data)


def installed():
    peers = {}
    probe = ["Rscript", "-e", "library(poLCAParallel)"]
    if shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0:
        peers["poLCAParallel"] = polca_parallel
    for name, module, run in (("polca", "pypolca", polca), ("StepMix", "stepmix", stepmix)):
        if importlib.util.find_spec(module):
            peers[name] = run
    return peers


def once_within(limit, run, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            seconds, llf = pool.apply_async(run, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return f"over {limit:g} s"
    return f"{seconds:.1f} s, {llf:.3f}"


def whole_fits(peers, repeats, limit):
    rows, ratios = [], []
    for name, (make, starts) in WORKLOADS.items():
        work, row = make(), {"workload": name, "starts": starts}
        timed = {"lcreg": ours} | {k: v for k, v in peers.items() if k == "poLCAParallel"}
        # Alternate the programs, so that a slow spell of the machine hits both.
        runs = np.array(
            [[run(work, starts, seed) for run in timed.values()] for seed in range(repeats)]
        )
        seconds, best = np.median(runs[..., 0], axis=0), runs[..., 1].max()
        for i, program in enumerate(timed):
            hits = (runs[:, i, 1] > best - 0.01).sum()
            row[program] = f"{seconds[i]:.2f} s, {runs[:, i, 1].max():.3f} ({hits}/{repeats})"
        if len(timed) > 1:
            ratios.append(seconds[1] / seconds[0])
            row["ratio"] = f"{ratios[-1]:.1f}"
        row.update(
            {k: once_within(limit, v, work, starts, 0) for k, v in peers.items() if k not in timed}
        )
        rows.append(row)
    print("Median time, best llf (seeds that reached the best of either program):\n")
    print_table(rows)
    if ratios:
        print(f"Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.1f}\n")


def one_pass(table, stack, dtype):
    """Time an accelerated iteration, and its two matrix products alone, on one core."""
    stepper = Hybrid(table, Options(), stack, dtype, far=False)
    blocks = [block for block, _, _ in table.fast_rows(dtype)[0].blocks()]
    slopes = np.ones((stack.n_runs * stack.n_classes, len(blocks[0])), dtype=dtype)
    with threadpool_limits(1), np.errstate(all="ignore"):
        whole = np.median(timeit.repeat(stepper.step, number=1, repeat=9))
        bare = np.median(
            timeit.repeat(lambda: [slopes @ a @ a.T for a in blocks], number=1, repeat=9)
        )
    return f"{1e3 * whole:.1f} ms, {whole / bare:.1f} times the products"


def passes():
    rows = []
    for name, (make, starts) in WORKLOADS.items():
        model = make().model()
        table = model._sample.mixture
        stack = random_starts(table, model.n_classes, starts, np.random.default_rng(0))
        rows.append(
            {
                "workload": name,
                "float32": one_pass(table, stack, np.float32),
                "float64": one_pass(table, stack, float),
            }
        )
    print_table(rows)


def bootstrap_test(peers, repeats):
    work, rows = election(3, ()), []
    for starts in (1, 10):
        times = []
        for seed in range(repeats):
            began = time.perf_counter()
            compare_classes(work.model(), [3, 4], n_boot=99, n_starts=starts, rng=seed, disp=False)
            times.append([time.perf_counter() - began, np.nan])
            if "poLCAParallel" in peers:
                test = f"blrt(fit(3, {starts}), fit(4, {starts}), 99, n_thread=2, n_rep={starts})"
                (times[-1][1],) = in_r(work, seed, f"cat(system.time({test})[3])")
        mine, theirs = np.median(times, axis=0)
        rows.append(
            {
                "starts": starts,
                "lcreg": f"{mine:.2f} s",
                "poLCAParallel": f"{theirs:.2f} s",
                "ratio": f"{theirs / mine:.1f}",
            }
        )
    print_table(rows)


def comparison(peers, repeats):
    """Time the default comparison against the peer's 20 starts for each R."""
    work, rows = synthetic(5000, [4] * 16, 5, 5, 4.0), []
    fits = "t <- system.time(l <- sapply(1:8, function(r) fit(r, 20)$llik))[3]"
    for seed in range(repeats):
        began = time.perf_counter()
        llf = compare_classes(work.model(), range(1, 9), rng=seed, disp=False).table["llf"]
        mine = time.perf_counter() - began
        rows.append({"seed": seed, "lcreg": f"{mine:.2f} s"})
        if "poLCAParallel" in peers:
            theirs, *their_llf = in_r(work, seed, f"{fits}; cat(t, sprintf('%.4f', l))")
            rows[-1] |= {
                "poLCAParallel": f"{theirs:.1f} s",
                "ratio": f"{theirs / mine:.1f}",
                "our llf less theirs, R = 1..8": " ".join(f"{x:.1f}" for x in llf - their_llf),
            }
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["fits", "passes", "blrt", "compare"])
    parser.add_argument("--peers", nargs="*", default=["poLCAParallel", "polca", "StepMix"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds allowed to a slow peer")
    options = parser.parse_args()
    found = {name: run for name, run in installed().items() if name in options.peers}
    if "fits" in options.parts:
        whole_fits(found, options.repeats, options.limit)
    if "passes" in options.parts:
        passes()
    if "blrt" in options.parts:
        bootstrap_test(found, options.repeats)
    if "compare" in options.parts:
        comparison(found, options.repeats)
