"""Time this checkout against an earlier commit, by turns in one process."""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from workloads import election, print_table, synthetic

import lcreg


def default_fit(package, work, seed):
    work.model(package).fit(rng=seed, disp=False)


# The data, what is timed, and for how many seeds.
JOBS = {
    "fit: election, R = 2": (lambda: election(2), default_fit, 40),
    "fit: election, R = 3": (lambda: election(3), default_fit, 40),
    "fit: election, R = 5": (lambda: election(5), default_fit, 16),
    "fit: 2,000 x 10, 2 covariates": (lambda: synthetic(2000, [2] * 10, 3, 2), default_fit, 30),
    "fit: survey": (lambda: synthetic(20_000, [4] * 20, 5, 5, 4.0), default_fit, 5),
    "fit: registry": (lambda: synthetic(200_000, [2] * 30, 6), default_fit, 3),
}


def package_at(revision, folder):
    """Import the package as it was, under another name."""
    root = Path(lcreg.__file__).parents[1]
    command = ["git", "archive", "--prefix=lcreg_before/", f"{revision}:lcreg"]
    archive = subprocess.run(command, cwd=root, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    sys.path.append(folder)
    return importlib.import_module("lcreg_before")


def seconds(job, *arguments):
    began = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", default="", help="run the jobs whose name has this text")
    options, table = parser.parse_args(), []
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        packages = package_at(options.revision, folder), lcreg
        for name, (make, job, seeds) in JOBS.items():
            if options.only in name:
                work = make()
                times = [[seconds(job, x, work, seed) for x in packages] for seed in range(seeds)]
                before, now = np.median(times, axis=0)
                ratio = np.median([b / a for a, b in times])
                cells = f"{before:.3f} s", f"{now:.3f} s", f"{ratio:.2f}"
                table.append(
                    dict(zip(("job", "before", "now", "ratio"), (name, *cells), strict=True))
                )
    print_table(table)
