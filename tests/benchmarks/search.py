"""How often the default fit reaches the best known log-likelihood, over seeds."""

import argparse
import warnings

import numpy as np
from workloads import election, print_table, replicate, synthetic

BEST_KNOWN = {2: -11102.7179, 3: -10670.9428, 4: -10395.7257, 5: -10179.1362, 6: -10049.1916}


def problems():
    for n, best in BEST_KNOWN.items():
        yield f"election, R = {n}", election(n), best
    for rows, items, true, covariates, fitted, seed in (
        (500, 6, 2, 0, 4, 1),
        (1000, 8, 2, 0, 5, 2),
        (300, 10, 3, 0, 6, 3),
        (2000, 7, 1, 0, 4, 4),
        (1000, 6, 2, 1, 3, 5),
        (400, 7, 2, 1, 4, 0),
    ):
        name = (
            f"{rows} x {items} binary, {true} true class{'es' * (true > 1)}, R = {fitted}"
            + ", covariate" * covariates
        )
        yield (
            name,
            synthetic(rows, [2] * items, true, covariates, seed=seed, fitted=fitted),
            -np.inf,
        )


def one_fit(seed, model):
    warnings.simplefilter("ignore")  # over-fitted models are often not identified
    res = model.fit(rng=seed, n_jobs=1, cov_type="none", disp=False)
    return res.llf, res.starts.query("origin == 'random'")["llf"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds, table = parser.parse_args().seeds, []
    for name, work, known in problems():
        values, starts = zip(*replicate(one_fit, seeds, -1, work.model()), strict=True)
        best = max(known, *values)
        table.append(
            {
                "problem": name,
                "best llf": f"{best:.3f}",
                "one random start": f"{np.mean(np.concatenate(starts) > best - 0.01):.0%}",
                "default fit": f"{sum(value > best - 0.01 for value in values)} of {seeds}",
            }
        )
    print_table(table)
