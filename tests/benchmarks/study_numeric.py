"""The coverage and the levels of a model with scores and counts.

The conditions and the counting are those of `study`. Two scores and two counts take the place, and
the gaps, of seven of its nine binary items.
"""

from dataclasses import replace

import numpy as np
from conditions import SCORES
from study import main, misses, own_seed, refused, rejects, slope_misses

from lcreg import compare_classes

ITEMS = ["y1", "y2", "s", "t", "m", "n"]
GAPS_OF = {"s": "y5", "t": "y4", "m": "y7", "n": "y6"}
MEANS = np.array([[60, 45, 50], [1, 1, -1], [0.5, 3, 1], [6, 2, 0.5]], dtype=float)
VARIANCES = np.array([[36, 64, 100], [1, 1, 1]], dtype=float)
DIRECT = {"s:x": 2.0, "s:g": -4.0, "n:x": 0.2, "n:g": 0.3}
FAMILIES = {"s": "gaussian", "t": "gaussian", "m": "poisson", "n": "poisson"}


def with_numbers(case, direct=False):
    data, rng = case.data, np.random.default_rng(int(1e9 * abs(case.data["score"].iloc[0])))
    means, sds = MEANS[:, data["truth"]], np.sqrt(VARIANCES[:, data["truth"]])
    options = {"families": FAMILIES, "variances": {"s": "free"}}
    if direct:
        of_s, of_n = np.reshape(list(DIRECT.values()), (2, 2)) @ data[["x", "g"]].to_numpy().T
        means[0], means[3] = means[0] + of_s, means[3] * np.exp(of_n)
        options["direct_effects"] = {"s": "x + g", "n": "x + g"}
    drawn = zip(
        GAPS_OF.items(), [*rng.normal(means[:2], sds), *rng.poisson(means[2:])], strict=True
    )
    data = data.assign(**{name: 0 * data[old] + x for (name, old), x in drawn})
    return replace(case, data=data, model_options=case.model_options | options)


def fitted(case, formula, n_starts=4):
    res = case.model(formula, ITEMS).fit(n_jobs=1, n_starts=n_starts, **case.fit_options)
    return res.reorder(res.item_means.loc["n"].sort_values(ascending=False).index)


def averaged_means(case):
    """Return each class's mean of s and of n in the population, under the direct effects."""
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    share = 0.5 if case.data["g"].mean() > 0.1 else case.data["g"].mean()
    weights = weights[:, None] * case.priors(x) / (weights @ case.priors(x))
    of_s = MEANS[0] + DIRECT["s:x"] * x @ weights + DIRECT["s:g"] * share
    of_n = np.exp(DIRECT["n:x"] * x) @ weights * (1 + share * np.expm1(DIRECT["n:g"]))
    return np.r_[of_s, MEANS[3] * of_n]


def estimates(case):
    case = with_numbers(case)
    res = fitted(case, "~ x + g", None)
    yield "coefficients", slope_misses(case, res.conf_int(), ["Intercept", "x", "g"])
    tests = res.modification_indices()["pvalue"]
    yield "score tests: effects on scores", rejects(tests.loc[["s", "t"]].dropna())
    yield "score tests: effects on counts", rejects(tests.loc[["m", "n"]].dropna())
    if case.n_classes > 3:
        return
    means = misses(res.item_means_conf_int(), MEANS.ravel())
    variances = misses(res.item_variances_conf_int()[:4], VARIANCES.ravel()[:4])
    yield from {"means": means[:6], "mean counts": means[6:], "variances": variances}.items()
    yield "class shares", misses(res.class_shares_conf_int(), case.averages()[0])
    free = fitted(
        replace(case, model_options=case.model_options | {"variances": "free"}), "~ x + g"
    )
    yield (
        "likelihood ratio of equal variances",
        refused(lambda: rejects(free.compare_lr_test(res)[1])),
    )


def stepwise(case):
    case = with_numbers(case)
    first, model = fitted(case, "~ 1"), case.model("~ x + g", ITEMS)
    for method in ("two-step", "three-step-ml", "three-step-bch"):

        def errors(method=method):
            res = model.fit_stepwise(method, measurement=first, n_jobs=1, **case.fit_options)
            return slope_misses(case, res.conf_int(), ["x", "g"])

        yield method, refused(errors)
    if case.n_classes == 3:
        limits = first.distal("score").summary_frame()[["ci_lower", "ci_upper"]]
        yield "distal means", misses(limits, SCORES)


def direct_effects(case):
    case = with_numbers(case, direct=True)
    res = fitted(case, "~ x + g")
    yield "direct effects", misses(res.conf_int().loc[list(DIRECT)], np.array([*DIRECT.values()]))
    if case.n_classes == 3:
        limits = res.item_means_conf_int().loc[["s", "n"]]
        yield "averaged means", misses(limits, averaged_means(case))


def bootstraps(case):
    case = with_numbers(case)
    res, options = fitted(case, "~ x"), {"rng": own_seed(case), "n_jobs": 1}
    limits = res.bootstrap(200, n_starts=1, **options).conf_int(which="item_means")
    yield "bootstrap intervals of means", misses(limits, MEANS.T.ravel())
    yield (
        "bootstrap of residuals",
        refused(lambda: rejects(res.bivariate_residuals(19, **options)["boot_pvalue"])),
    )
    model = case.model("~ x", ITEMS, slice(600))
    table = compare_classes(model, [3, 4], n_boot=19, **options, **case.fit_options).table
    yield "bootstrap test of R", rejects(table["blrt_pvalue"].iloc[1])


QUICK, SLOW = (estimates, stepwise, direct_effects), (bootstraps,)


def plan(condition, many):
    if condition in ("long", "extra class"):
        return [(QUICK, many // 5)]
    return [(QUICK, many)] + [(SLOW, many // 3)] * (condition in ("plain", "MAR", "survey"))


if __name__ == "__main__":
    main(__doc__, 200, plan)
