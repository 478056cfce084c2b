"""How often the tests of 2 against 3 classes reject at 5% when there are 2."""

import argparse
import warnings

import numpy as np
from workloads import draw_answers, print_table, replicate

from lcreg import LCRegression, compare_classes


def one_sample(seed, rows, n_boot):
    warnings.simplefilter("ignore")  # the third class is not real, and often not identified
    rng = np.random.default_rng([seed, rows])
    probs = [np.array([[0.8, 0.2], [0.25, 0.75]])] * 6
    answers = draw_answers((rng.random(rows) < 0.4).astype(int), probs, rng)
    comparison = compare_classes(
        LCRegression(answers), [2, 3], n_boot=n_boot, rng=seed, n_jobs=1, cov_type="none"
    )
    return comparison.table.loc[3, ["blrt_pvalue", "vlmr_pvalue"]].to_numpy(dtype=float)


def study(replications, rows, n_boot, n_jobs=-1):
    """Return the p-values of the two tests, a row for each sample."""
    return np.array(replicate(one_sample, replications, n_jobs, rows, n_boot))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=600)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--n-boot", type=int, default=19)
    options = parser.parse_args()
    pvalues = study(options.replications, options.rows, options.n_boot)
    print_table(
        [
            {"test": name}
            | {f"rejects at {level:.0%}": f"{np.mean(own <= level):.1%}" for level in (0.05, 0.1)}
            for name, own in zip(("bootstrap", "VLMR"), pvalues.T, strict=True)
        ]
    )
