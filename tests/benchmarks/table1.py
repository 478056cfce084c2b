"""Reproduce Table 1 of Durante, Canale and Rigon: eight estimators from the same starts."""

import argparse
import json
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from workloads import election, print_table

ONE_STEP = {
    "em-newton": {"method": "em-newton"},
    "em-newton-q1": {"method": "em-newton-q1"},
    "em-newton-q1, step_size=0.5": {"method": "em-newton-q1", "step_size": 0.5},
    "em-mm": {"method": "em-mm"},
    "nested": {"method": "nested"},
    "hybrid": {"method": "hybrid"},
}
STEPWISE = ("three-step", "three-step-ml")
AS_PUBLISHED = {"accelerate": False, "tol": 1e-11, "maxiter": 999, "cov_type": "none"}
DEFAULT = "default fit()"


def read_starts(path, n_classes):
    """A JSON list of objects with n_classes, coefs and item_probs, shaped as in the results."""
    with open(path) as file:
        return [
            (s["coefs"], s["item_probs"]) for s in json.load(file) if s["n_classes"] == n_classes
        ]


def draw_starts(n_classes, count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        probs = rng.random((12, 4, n_classes))
        coefs = np.c_[np.zeros(2), rng.normal(0, 0.5, (2, n_classes - 1))]
        yield coefs, (probs / probs.sum(axis=1, keepdims=True)).reshape(48, n_classes)


def run(name, model, plain, seed, start):
    warnings.simplefilter("ignore")  # the falls are what is counted
    began = time.perf_counter()
    if name == DEFAULT:
        res = model.fit(rng=seed, cov_type="none", n_jobs=1)
    elif name in STEPWISE:
        first = plain.fit(
            plain.pack_params(np.zeros((1, model.n_classes)), start[1]), **AS_PUBLISHED
        )
        res = model.fit_stepwise(name, measurement=first, cov_type="none")
    else:
        res = model.fit(model.pack_params(*start), **ONE_STEP[name], **AS_PUBLISHED)
    return res.llf, res.mle_retvals, time.perf_counter() - began


def row(name, runs, maximum):
    # The paper measures its gaps from the maximum rounded to two decimals.
    gaps = np.abs(round(maximum, 2) - np.array([llf for llf, _, _ in runs]))
    local, steps = gaps > 0.01, np.array([info["iterations"] + 1 for _, info, _ in runs])
    return {
        "estimator": name,
        "decays": "-" if name in STEPWISE else sum(info["fell"] for _, info, _ in runs),
        "local modes": local.sum(),
        "median gap": f"{np.median(gaps[local]):.3f}" if local.any() else "-",
        "iterations": "-" if local.all() else f"{np.median(steps[~local]):.0f}",
        "seconds": f"{np.mean([seconds for _, _, seconds in runs]):.3f}",
    }


def table(n_classes, starts, names=(*ONE_STEP, *STEPWISE, DEFAULT), n_jobs=-1):
    model, plain = election(n_classes).model(), election(n_classes, ()).model()
    runs = {
        name: Parallel(n_jobs)(delayed(run)(name, model, plain, *x) for x in enumerate(starts))
        for name in names
    }
    maximum = model.fit().llf
    return [row(name, own, maximum) for name, own in runs.items()], runs


def plot(runs, path):
    """Draw every one-step method from the first start at which both Newton EMs fall."""
    from matplotlib import pyplot

    falls = [[info["fell"] for _, info, _ in runs[name]] for name in ("em-newton", "em-newton-q1")]
    best = max(llf for llf, _, _ in runs["nested"])
    fine = [llf > best - 0.01 for llf, _, _ in runs["nested"]]
    start = int(np.all([*falls, fine], axis=0).argmax())
    figure, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    colours = "#D55E00", "#E69F00", "#CC79A7", "#009E73", "#56B4E9", "#0072B2", "#000000"
    for name, colour in zip([*ONE_STEP, DEFAULT], colours, strict=True):
        history = runs[name][start][1]["llf_history"]
        ax.plot(
            history[:150] - best,
            label=name,
            color=colour,
            linestyle="--" if name == "hybrid" else "-",
        )
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set(xlabel="Iteration", ylabel="Log-likelihood less the maximum", ylim=(None, 0.005))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=int, default=3)
    parser.add_argument("--starts", help=read_starts.__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="where to save the plot of llf by iteration")
    options = parser.parse_args()
    if options.starts:
        points = read_starts(options.starts, options.classes)[: options.runs]
    else:
        points = list(draw_starts(options.classes, options.runs, options.seed))
    rows, all_runs = table(options.classes, points)
    print_table(rows)
    if options.plot:
        plot(all_runs, options.plot)
