"""Time this checkout against an earlier commit, by turns, each in a process of its own."""

import argparse
import importlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from workloads import election, print_table, synthetic


def fit(package, work, seed, **options):
    work.model(package).fit(rng=seed, disp=False, **options).summary()


def bootstrap(package, work, seed):
    work.model(package).fit(n_starts=5).bootstrap(200, rng=seed, disp=False)


def bootstrap_test(package, work, seed):
    package.compare_classes(work.model(package), [3, 4], n_boot=99, n_starts=10, rng=seed)


def compare(package, work, seed):
    package.compare_classes(work.model(package), range(1, 9), rng=seed, disp=False)


# The data, what is timed, and for how many seeds.
JOBS = {
    "fit: election, R = 2": (lambda: election(2), fit, 40),
    "fit: election, R = 3": (lambda: election(3), fit, 40),
    "fit: election, R = 5": (lambda: election(5), fit, 16),
    "fit: election, R = 3, 100 starts": (lambda: election(3), partial(fit, n_starts=100), 16),
    "fit: 2,000 x 10, 2 covariates": (lambda: synthetic(2000, [2] * 10, 3, 2), fit, 30),
    "fit: survey": (lambda: synthetic(20_000, [4] * 20, 5, 5, 4.0), fit, 5),
    "fit: registry": (lambda: synthetic(200_000, [2] * 30, 6), fit, 3),
    "bootstrap(200): election, R = 3": (lambda: election(3), bootstrap, 3),
    "bootstrap test: election, 3 against 4": (lambda: election(3, ()), bootstrap_test, 3),
    "compare_classes: 50,000 rows": (lambda: synthetic(50_000, [4] * 16, 5, 5, 4.0), compare, 1),
}


def export(revision, folder):
    """Write out the package as it was, under another name."""
    command = ["git", "archive", "--prefix=lcreg_before/", f"{revision}:lcreg"]
    root = Path(__file__).parents[2]
    archive = subprocess.run(command, cwd=root, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    sys.path.append(folder)


@cache
def data_of(name):
    return JOBS[name][0]()


def measure(package, name, seed):
    """Return the seconds, and the process's peak memory in GB."""
    warnings.simplefilter("ignore")
    arguments = importlib.import_module(package), data_of(name), seed
    began = time.perf_counter()
    JOBS[name][1](*arguments)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def side_by_side(name):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as old, ProcessPoolExecutor(1, spawn) as new:
        sides = (old, "lcreg_before"), (new, "lcreg")
        seeds = range(JOBS[name][2])
        found = [[x.submit(measure, k, name, seed).result() for x, k in sides] for seed in seeds]
        for pool, _ in sides:
            pool.submit(stop_workers).result()
    times, peaks = np.moveaxis(found, 2, 0)
    before, now = np.median(times, axis=0)
    return {
        "job": name,
        "before": f"{before:.3f} s",
        "now": f"{now:.3f} s",
        "times faster": f"{np.median(times[:, 0] / times[:, 1]):.2f}",
        "peak now": f"{peaks[-1, 1]:.2f} GB",
    }


def stop_workers():
    """joblib's idle processes would keep their parent alive for minutes."""
    for child in multiprocessing.active_children():
        child.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", default="", help="run the jobs whose name has this text")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        export(options.revision, folder)
        rows = []
        for name in filter(lambda name: options.only in name, JOBS):
            rows.append(side_by_side(name))
            print(rows[-1], file=sys.stderr, flush=True)  # the whole takes some minutes
        print_table(rows)
