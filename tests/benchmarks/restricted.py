"""A default fit with ordinal items, pairs or direct effects, against one without them."""

import time
import warnings

import numpy as np
import pandas as pd
from workloads import Workload, draw_classes, election, print_table

SEEDS = 5


def scales(rows, n_items, size, n_classes):
    """Ordinal answers, with a normal covariate x and a binary g."""
    rng = np.random.default_rng(0)
    x, scores = rng.normal(size=rows), np.arange(size) - (size - 1) / 2
    classes = draw_classes(np.outer(x, np.linspace(0, 1, n_classes)), rng)
    locations = rng.normal(0, 2.2 / (size - 1) ** 0.7, (n_items, n_classes))
    data = pd.DataFrame([draw_classes(np.outer(own[classes], scores), rng) for own in locations])
    data = data.T.add_prefix("y")
    return Workload(
        data.assign(x=x, g=rng.integers(2, size=rows)), list(data), ["x", "g"], n_classes
    )


def voters():
    work = election(3, ["PARTY", "g", "x"])
    work.data = work.data.assign(g=work.data["GENDER"], x=work.data["AGE"])
    work.data[work.items] = work.data[work.items].apply(lambda x: pd.factorize(x, sort=True)[0])
    return work


def models(items):
    a, b, c, d, *_, y, z = items
    return {
        "plain": {},
        "ordinal": {"families": "ordinal"},
        "3 pairs": {"associations": [(a, b), (c, d), (y, z)]},
        "3 pairs, 2 overlapping": {"associations": [(a, b), (b, c), (y, z)]},
        "3 effects of g": {"direct_effects": {a: "g", b: "g", c: "latent_class:g"}},
        "3 effects of x": {"direct_effects": {a: "x", b: "x", c: "latent_class:x"}},
    }


def seconds(work, options, seed):
    began = time.perf_counter()
    work.model(**options).fit(rng=seed, disp=False)
    return time.perf_counter() - began


WORKLOADS = {
    "election: 880 x 12 x 4, R = 3": voters,
    "2,000 x 10 x 2, R = 3": lambda: scales(2000, 10, 2, 3),
    "5,000 x 10 x 3, R = 3": lambda: scales(5000, 10, 3, 3),
    "20,000 x 12 x 4, R = 4": lambda: scales(20_000, 12, 4, 4),
    "100,000 x 15 x 3, R = 4": lambda: scales(100_000, 15, 3, 4),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, make in WORKLOADS.items():
        own = models((work := make()).items)
        times = np.array([[seconds(work, x, seed) for x in own.values()] for seed in range(SEEDS)])
        ratios = {
            key: f"{x:.1f}" for key, x in zip(own, np.median(times.T / times[:, 0], 1), strict=True)
        }
        rows.append(
            {
                "rows x items x categories": name,
                **ratios,
                "plain": f"{np.median(times[:, 0]):.2f} s",
            }
        )
    print_table(rows)
