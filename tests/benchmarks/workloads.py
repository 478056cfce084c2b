"""Data and small helpers that the benchmarks, the studies and the tests share."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import lcreg

# The data sets of the R package poLCA, as CSV, and other programs' results on them.
REFERENCE = Path(
    os.environ.get("LCREG_REFERENCE", Path(__file__).resolve().parents[3] / "shared/reference")
)


@dataclass
class Workload:
    data: pd.DataFrame
    items: list
    covariates: list
    n_classes: int

    def model(self, package=lcreg, **options):
        formula = "~ " + (" + ".join(self.covariates) or "1")
        options.setdefault("n_classes", self.n_classes)
        return package.LCRegression.from_formula(
            formula, self.data, indicators=self.items, **options
        )


def election(n_classes, covariates=("PARTY",)):
    """The paper's 880 complete rows."""
    if not (REFERENCE / "election.csv").exists():
        raise SystemExit(f"election.csv is not in {REFERENCE}. Set LCREG_REFERENCE to its folder.")
    data = pd.read_csv(REFERENCE / "election.csv").dropna()
    return Workload(data, list(data.columns[:12]), list(covariates), n_classes)


def draw_answers(classes, probs, rng):
    """Draw a frame of codes from each item's probabilities (R, K), without lcreg."""
    return pd.DataFrame(
        {
            f"y{j + 1}": (rng.random((len(classes), 1)) > p.cumsum(1)[classes, :-1]).sum(
                1, dtype="i2"
            )
            for j, p in enumerate(probs)
        }
    )


def draw_classes(scores, rng):
    return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def synthetic(rows, sizes, n_classes, n_covariates=0, concentration=1.0, seed=0, fitted=None):
    """Dirichlet item probabilities, and normal covariates with coefficients of sd 0.5."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, n_covariates))).add_prefix("x")
    coefs = 0.5 * rng.normal(size=(n_covariates + 1, n_classes))
    classes = draw_classes(coefs[0] + x.to_numpy() @ coefs[1:], rng)
    answers = draw_answers(
        classes, [rng.dirichlet([concentration] * k, n_classes) for k in sizes], rng
    )
    return Workload(answers.join(x), list(answers), list(x), fitted or n_classes)


def profiles(rows, n_items, n_classes, spread, seed=0):
    """Normal indicators: the classes' means have the SD `spread`, and their SDs are 0.7 to 1.4."""
    rng, shape = np.random.default_rng(seed), (n_classes, n_items)
    means, sds = spread * rng.normal(size=shape), rng.uniform(0.7, 1.4, shape)
    classes = rng.choice(n_classes, rows, p=rng.dirichlet([10] * n_classes))
    answers = pd.DataFrame(rng.normal(means[classes], sds[classes])).add_prefix("y")
    return Workload(answers, list(answers), [], n_classes)


# The studies' truth: three classes, nine binary items and one normal covariate.
TRUE_COEFS = np.array([[0.0, -0.3, -0.6], [0.0, 0.8, -0.8]])
_HIGH = np.array([[1] * 9, [1] * 4 + [0] * 5, [0] * 9], dtype=bool)


def true_probs(strength):
    """Each item's probabilities (R, 2): `strength` for the answer typical of the class."""
    yes = np.where(_HIGH, strength, 1 - strength)
    return [np.column_stack([1 - p, p]) for p in yes.T]


def three_classes(rows, strength, rng, x=None):
    x = rng.normal(size=rows) if x is None else x
    classes = draw_classes(TRUE_COEFS[0] + np.outer(x, TRUE_COEFS[1]), rng)
    answers = draw_answers(classes, true_probs(strength), rng)
    return Workload(answers.assign(x=x, truth=classes), list(answers), ["x"], 3)


def schools(sizes, offsets, rng, strength=0.85, coefs=TRUE_COEFS):
    """Draw those classes in groups of these sizes, each with its own offsets (J, 3).

    The covariate w belongs to the group, and has no effect.
    """
    school = np.repeat(np.arange(len(sizes)), sizes)
    x, w = rng.normal(size=len(school)), rng.normal(size=len(sizes))[school]
    classes = draw_classes(coefs[0] + np.outer(x, coefs[1]) + offsets[school], rng)
    answers = draw_answers(classes, true_probs(strength), rng)
    return answers.assign(x=x, w=w, school=school, truth=classes)


def in_true_order(res):
    """Number the classes of a fit to `three_classes` as the truth does."""
    yes = res.item_probs.xs(1, level=1).filter(like="y", axis=0)
    return res.reorder(yes.mean().sort_values(ascending=False).index)


def replicate(function, count, n_jobs, *arguments):
    return Parallel(n_jobs)(delayed(function)(seed, *arguments) for seed in range(count))


def peak_memory():
    """Return the most that this process has held (Unix)."""
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"


def print_table(rows):
    """Print a list of dicts as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )
