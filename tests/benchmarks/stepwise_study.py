"""Bias and coverage of the stepwise estimators and of distal means, by simulation."""

import argparse
import warnings

import numpy as np
from workloads import TRUE_COEFS, in_true_order, print_table, replicate, three_classes

ESTIMATORS = [
    ("three-step", "modal"),
    ("three-step", "proportional"),
    ("three-step-ml", "modal"),
    ("three-step-ml", "proportional"),
    ("three-step-bch", "modal"),
    ("three-step-bch", "proportional"),
    ("two-step", "modal"),
]
STRENGTHS = 0.745, 0.82
SHIFTS = np.array([0.0, 0.8, -0.8])


def one_sample(seed, rows, strength):
    """Return the entropy, and each estimator's (estimate, error, naive error) of two effects."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, rows])
    work = three_classes(rows, strength, rng)
    model = work.model()
    first = in_true_order(type(model)(work.data[work.items], n_classes=3).fit(n_starts=5, n_jobs=1))
    found = []
    for method, assignment in ESTIMATORS:
        fits = [
            model.fit_stepwise(method, assignment=assignment, measurement=first, step1_known=known)
            for known in (False, True)
        ]
        found.append(
            [x.loc["x", [2, 3]] for x in (fits[0].coefs, fits[0].coefs_se, fits[1].coefs_se)]
        )
    distal = first.distal(SHIFTS[work.data["truth"]] + rng.normal(size=rows))
    found.append([distal.estimates[[2, 3]], distal.se[[2, 3]], [np.nan] * 2])
    return first.entropy, np.array(found)


def study(replications, rows, strength, n_jobs=-1):
    """Return the mean entropy, and by estimator the relative bias and the two coverages."""
    entropy, found = zip(*replicate(one_sample, replications, n_jobs, rows, strength), strict=True)
    estimate, error, naive = np.moveaxis(found, 2, 0)
    miss = estimate - np.array([TRUE_COEFS[1, 1:]] * len(ESTIMATORS) + [SHIFTS[1:]])
    bias = (miss / TRUE_COEFS[1, 1:]).mean(axis=0)
    return np.mean(entropy), bias, *((np.abs(miss) < 1.96 * x).mean(axis=0) for x in (error, naive))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000)
    options, table = parser.parse_args(), []
    names = [m if m == "two-step" else f"{m}, {a}" for m, a in ESTIMATORS] + ["distal mean"]
    for strength in STRENGTHS:
        entropy, *columns = study(options.replications, options.rows, strength)
        for name, bias, coverage, naive in zip(names, *columns, strict=True):
            table.append(
                {
                    "entropy": f"{entropy:.2f}",
                    "estimator": name,
                    "bias, %": " / ".join(f"{100 * x:+.1f}" for x in bias),
                    "coverage, %": " / ".join(f"{100 * x:.1f}" for x in coverage),
                    "with step 1 as known": " / ".join(f"{100 * x:.1f}" for x in naive)
                    if name != "distal mean"
                    else "-",
                }
            )
    print_table(table)
