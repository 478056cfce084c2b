"""Time a latent profile fit against whichever peers are installed, and measure its memory (Unix).

Every program gets the same rows and ten random starts, with free variances. Only lcreg's time
includes standard errors. Run it on an otherwise idle machine.
"""

import argparse
import importlib.util
import multiprocessing
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from workloads import peak_memory, print_table, profiles

STARTS = 10
TOL = 1e-8  # for each row; the peers then end within 0.01 of the maximum


def ours(work, seed):
    began = time.perf_counter()
    res = work.model(families="gaussian", variances="free").fit(n_starts=STARTS, rng=seed)
    _ = res.bse, res.item_means_se, res.item_variances_se, res.class_shares_se
    return time.perf_counter() - began, res.llf


def mclust(work, seed):
    start = f"unmap(sample({work.n_classes}, nrow(d), TRUE))"
    fit = f"meVVI(d, {start}, control=emControl(tol={TOL}))$loglik"
    script = (
        f"suppressMessages(library(mclust)); d <- as.matrix(read.csv('d.csv')); set.seed({seed}); "
        f"t <- system.time(l <- replicate({STARTS}, {fit}))[3]; cat(t, sprintf('%.4f', max(l)))"
    )
    with tempfile.TemporaryDirectory() as folder:
        work.data.to_csv(Path(folder, "d.csv"), index=False)
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return tuple(map(float, done.stdout.split()))


def _timed(model, work):
    warnings.simplefilter("ignore")
    y, began = work.data.to_numpy(), time.perf_counter()
    model.fit(y)
    return time.perf_counter() - began, model.score(y) * len(y)


def scikit_learn(work, seed):
    from sklearn.mixture import GaussianMixture

    options = {"covariance_type": "diag", "init_params": "random_from_data", "max_iter": 1000}
    model = GaussianMixture(work.n_classes, n_init=STARTS, tol=TOL, random_state=seed, **options)
    return _timed(model, work)


def stepmix(work, seed):
    from stepmix.stepmix import StepMix

    options = {"measurement": "gaussian_diag", "progress_bar": 0, "abs_tol": TOL}
    return _timed(StepMix(work.n_classes, n_init=STARTS, random_state=seed, **options), work)


def installed():
    programs, probe = {"lcreg": ours}, ["Rscript", "-e", "library(mclust)"]
    if shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0:
        programs["mclust"] = mclust
    for module, run in (("sklearn", scikit_learn), ("stepmix", stepmix)):
        if importlib.util.find_spec(module):
            programs[module] = run
    return programs


def speed(repeats):
    programs, rows = installed(), []
    for spread in (2.0, 1.0, 0.5):
        work = profiles(20_000, 10, 5, spread)
        # Alternate the programs, so that a slow spell of the machine hits them all.
        runs = np.array([[run(work, seed) for run in programs.values()] for seed in range(repeats)])
        seconds, short = np.median(runs[..., 0], axis=0), runs[..., 1].max() - runs[..., 1]
        row = {"SD of the means": spread}
        for i, name in enumerate(programs):
            row[name] = f"{seconds[i]:.2f} s ({(short[:, i] < 0.01).sum()}/{repeats})"
        rows.append(row | {"ratio": f"{min(seconds[1:], default=np.nan) / seconds[0]:.1f}"})
    print("Median time (seeds that reached the best llf of any program):\n")
    print_table(rows)


def peak(rows, family, gaps):
    work, rng = profiles(rows, 10, 5, 1.0), np.random.default_rng(0)
    for name in work.items:
        own = work.data[name]
        own = rng.poisson(np.exp(own / 3)) if family == "poisson" else own
        work.data[name] = np.where(rng.random(rows) < gaps, np.nan, own)
    options = {"variances": "free"} if family == "gaussian" else {}
    began = time.perf_counter()
    work.model(families=family, **options).fit(disp=False).summary()
    seconds = time.perf_counter() - began
    return {
        "rows": f"{rows:,}",
        "family": family,
        "missing": f"{gaps:.0%}",
        "seconds": f"{seconds:.1f}",
        "peak of the process": peak_memory(),
    }


def memory():
    cases = [(10**6, "gaussian", 0), (10**6, "gaussian", 0.1), (10**6, "poisson", 0.1)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(pool.starmap(peak, cases, chunksize=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["speed", "memory"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if "speed" in options.parts:
        speed(options.repeats)
    if "memory" in options.parts:
        memory()
