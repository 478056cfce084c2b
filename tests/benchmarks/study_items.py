"""The levels of the score tests and of the ladder of invariance, and the coverage of what they add.

The conditions and the counting are those of `study`.
"""

from dataclasses import replace

import numpy as np
from conditions import ITEMS, SCORES, STRENGTH
from scipy import special
from study import fitted, main, misses, refused, rejects, slope_misses
from workloads import draw_classes, true_probs

from lcreg import compare_groups

DIRECT = {"y6[1]:g": 0.8, "y6[1]:x": -0.5}
ASSOCIATION = 1.0
INTERCEPTS, LOCATIONS = np.array([0, 0.5, 0.2, -0.8]), np.array([0, 0.7, 1.4])
STRUCTURE = {
    "families": {"o": "ordinal"},
    "direct_effects": {"y6": "g + x"},
    "associations": [("y4", "y5")],
}
LOGITS = special.logit([p[:, 1] for p in true_probs(STRENGTH)])  # items by classes


def with_structure(case):
    """Draw three answers again, keeping their gaps, and add an ordinal one."""
    data, rng = case.data, np.random.default_rng(int(1e9 * abs(case.data["score"].iloc[0])))
    r, (a, b) = data["truth"].to_numpy(), np.indices((2, 2)).reshape(2, -1)
    pair = draw_classes(
        np.outer(LOGITS[3, r], a) + np.outer(LOGITS[4, r], b) + ASSOCIATION * a * b, rng
    )
    shift = data[["g", "x"]].to_numpy() @ list(DIRECT.values())
    drawn = {"y4": a[pair], "y5": b[pair], "y6": rng.logistic(LOGITS[5, r] + shift) > 0}
    data = data.assign(
        **{name: (0 * data[name] + x) for name, x in drawn.items()},
        o=draw_classes(INTERCEPTS + np.outer(LOCATIONS[r], range(4)), rng),
    )
    return replace(case, data=data, model_options=case.model_options | STRUCTURE)


def marginal_probs(case):
    """Return P(y6 = 1 | class) in the population."""
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    share = 0.5 if case.data["g"].mean() > 0.1 else case.data["g"].mean()
    probs = sum(
        part * special.expit(LOGITS[5] + (DIRECT["y6[1]:g"] * g + DIRECT["y6[1]:x"] * x)[:, None])
        for g, part in enumerate([1 - share, share])
    )
    return weights @ (case.priors(x) * probs) / (weights @ case.priors(x))


def score_tests(case):
    res = fitted(case, "~ x + g", n_starts=4)
    found = res.modification_indices()
    yield "score tests: associations", rejects(found.query("kind == 'association'")["pvalue"])
    for name in "xg":
        yield f"score tests: effects of {name}", rejects(found.xs(name, level=1)["pvalue"].dropna())


def ladder(case):
    found = compare_groups(case.model("~ x"), "g", n_starts=3, n_jobs=1, **case.fit_options)
    for rung in ("shares", "uniform", "free"):
        yield f"ladder: {rung}", rejects(found.table.loc[rung, "pvalue"])
    yield "ladder: invariance", rejects(found.invariance["pvalue"])


def estimates(case):
    case, items = with_structure(case), [*ITEMS, "o"]
    res = fitted(case, "~ x + g", items, n_starts=4)
    limits = res.conf_int()
    yield "direct effects", misses(limits.loc[list(DIRECT)], np.array(list(DIRECT.values())))
    yield "association", misses(limits.loc[["y4[1]:y5[1]"]], ASSOCIATION)
    if case.n_classes > 3:
        return
    yield "ordinal locations", misses(limits.loc[["class2.o", "class3.o"]], LOCATIONS[1:])
    probs = res.item_probs_conf_int().sort_index().loc["y6", 1]
    yield "averaged item probabilities", misses(probs, marginal_probs(case))
    limits = res.distal("score").summary_frame()[["ci_lower", "ci_upper"]]
    yield "distal means", misses(limits, SCORES)

    def later(formula, method):
        model = case.model(formula, items)
        return model.fit_stepwise(method, measurement=res, n_jobs=1, **case.fit_options).conf_int()

    yield "two-step", slope_misses(case, later("~ x + g + k", "two-step"), ["x", "g", "k[T.b]"])
    for method in ("three-step-ml", "three-step-bch"):
        yield method, refused(lambda x=method: slope_misses(case, later("~ k", x), ["k[T.b]"]))


CHECKS = score_tests, ladder, estimates


def plan(condition, many):
    return [(CHECKS, many // 5 if condition in ("long", "extra class") else many)]


if __name__ == "__main__":
    main(__doc__, 200, plan)
