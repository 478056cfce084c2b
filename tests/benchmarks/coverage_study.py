"""Coverage of 95% intervals for plain, incomplete, weighted and clustered data."""

import argparse
import warnings

import numpy as np
from scipy.special import softmax
from workloads import TRUE_COEFS, in_true_order, print_table, replicate, three_classes, true_probs

STRENGTH = 0.8


def plain(rows, rng):
    return three_classes(rows, STRENGTH, rng), {}, {}


def missing_at_random(rows, rng):
    """Later answers go missing according to the first answer and the covariate."""
    work = three_classes(rows, STRENGTH, rng)
    chance = 0.05 + 0.25 * work.data["y1"] + 0.15 * (work.data["x"] > 0)
    for item in work.items[1:]:
        work.data[item] = work.data[item].mask(rng.random(rows) < chance)
    return work, {}, {}


def weighted(rows, rng):
    """Selection depends on the class and on an answer, so the weights are informative."""
    work = three_classes(3 * rows, STRENGTH, rng)
    chance = 0.12 + 0.3 * (work.data["truth"] == 1) + 0.2 * work.data["y2"]
    work.data = work.data.assign(w=1 / chance)[rng.random(3 * rows) < chance]
    return work, {"sample_weights": "w"}, {}


def clustered(rows, rng):
    """Clusters of 10 share the covariate, and half of each share one class and its answers."""
    cluster = np.arange(rows) // 10
    work = three_classes(rows, STRENGTH, rng, rng.normal(size=rows // 10)[cluster])
    source = np.where(rng.random(rows) < 0.5, 10 * cluster, np.arange(rows))
    work.data = work.data.iloc[source].assign(psu=cluster, stratum=cluster % 10)
    return work, {}, {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}


DESIGNS = {
    "plain": plain,
    "missing at random": missing_at_random,
    "informative weights": weighted,
    "clustered": clustered,
}
QUANTITIES = "intercepts", "slopes", "item probabilities", "class probabilities at x = 1"


def covered(res):
    """Return the share of the intervals that hold the truth, for each kind of quantity."""
    coefs = res.conf_int().to_numpy()[:4].reshape(2, 2, 2)
    pairs = [
        (coefs[:, 0], TRUE_COEFS[0, 1:]),
        (coefs[:, 1], TRUE_COEFS[1, 1:]),
        (res.item_probs_conf_int().to_numpy(), np.hstack(true_probs(STRENGTH)).T.ravel()),
        (res.get_prediction({"x": [1.0]}).conf_int().to_numpy(), softmax(TRUE_COEFS.sum(axis=0))),
    ]
    return [np.mean((limits[:, 0] < truth) & (truth < limits[:, 1])) for limits, truth in pairs]


def one_sample(seed, rows, design):
    """Return the coverage with the design declared, and with it ignored."""
    warnings.simplefilter("ignore")
    work, model_options, fit_options = DESIGNS[design](rows, np.random.default_rng([seed, rows]))
    right = covered(
        in_true_order(work.model(**model_options).fit(n_starts=5, n_jobs=1, **fit_options))
    )
    if not (model_options or fit_options):
        return right, right
    return right, covered(in_true_order(work.model().fit(n_starts=5, n_jobs=1)))


def study(replications, rows, design, n_jobs=-1):
    return np.mean(replicate(one_sample, replications, n_jobs, rows, design), axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000)
    options, table = parser.parse_args(), []
    for name in DESIGNS:
        right, ignored = study(options.replications, options.rows, name)
        for label, shares in [(name, right), (f"{name}, ignored", ignored)][
            : 1 + (right != ignored).any()
        ]:
            table.append(
                {"data": label}
                | {q: f"{100 * x:.1f}" for q, x in zip(QUANTITIES, shares, strict=True)}
            )
    print_table(table)
