"""The bias and the coverage of adjusted outcomes, of pooled fits and of item odds ratios.

The conditions and the counting are those of `study`. A bias is in percent of the true value, so a
pull toward zero is negative.
"""

import inspect
from dataclasses import replace

import numpy as np
from conditions import STRENGTH
from scipy import special
from statsmodels.imputation.mice import MICEData
from study import fitted, main, misses, own_seed, refused, rejects, slope_misses
from workloads import true_probs

from lcreg import pool

NAMES = ["Intercept", "latent_class[T.2]", "latent_class[T.3]", "x", "g"]
COEFS = np.array([-0.5, 0.8, -0.6, 0.5, 0.4])
MODERATION = {"latent_class[T.2]:x": -0.4, "latent_class[T.3]:x": 0.3}
LINKS = {"gaussian": lambda eta: eta, "binomial": special.expit, "poisson": np.exp}
IMPUTATIONS = 10
NULL = "other ~ latent_class + g"  # on which the classes have no effect


def predictor(classes, x, g):
    return COEFS[0] + np.r_[0, COEFS[1:3]][classes] + COEFS[3] * x + COEFS[4] * g


def with_outcomes(case):
    """x predicts both the class and the outcomes, whose spread differs by class."""
    data, rng = case.data, np.random.default_rng(own_seed(case))
    r, x = data["truth"].to_numpy(), data["x"].to_numpy()
    eta, noise = predictor(r, x, data["g"]), rng.normal(0, np.array([1, 1.5, 0.7])[r])
    return data.assign(
        gaussian=eta + noise,
        binomial=1 * (rng.logistic(eta) > 0),
        poisson=rng.poisson(np.exp(eta)),
        moderated=eta + np.r_[0, [*MODERATION.values()]][r] * x + noise,
    )


def adjusted_means(case, inverse):
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    share = 0.5 if case.data["g"].mean() > 0.1 else case.data["g"].mean()
    means = [inverse(predictor(np.arange(3)[:, None], x, g)) @ weights for g in (0, 1)]
    return np.array([1 - share, share]) @ means / weights.sum()


def outcomes(case):
    first, data = fitted(case, "~ 1", n_starts=4), with_outcomes(case)
    if case.n_classes > 3:
        yield (
            "test of the classes",
            refused(lambda: class_test(first.distal_regression(NULL, data))),
        )
        return
    for family, inverse in LINKS.items():
        res = first.distal_regression(f"{family} ~ latent_class + x + g", data, family=family)
        means, truth = res.adjusted_means(), adjusted_means(case, inverse)
        yield f"{family}: coefficients", misses(res.conf_int().loc[NAMES], COEFS)
        yield f"{family}: adjusted means", misses(means[["ci_lower", "ci_upper"]], truth)
        yield f"bias, {family}: classes", res.params[NAMES[1:3]] / COEFS[1:3] - 1
    res = first.distal_regression("moderated ~ latent_class * x + g", data)
    yield "moderation", misses(res.conf_int().loc[[*MODERATION]], np.array([*MODERATION.values()]))
    res = first.distal_regression(NULL, data)
    yield "test of the classes", class_test(res)
    yield "pairwise tests", rejects(res.pairwise_tests()["pvalue"])
    logits = special.logit([p[:, 1] for p in true_probs(STRENGTH)])
    ratios = np.exp(logits[:, [1, 2, 2]] - logits[:, [0, 0, 1]]).ravel()
    yield "item odds ratios", misses(first.item_odds_ratios()[["ci_lower", "ci_upper"]], ratios)


def class_test(res):
    return rejects(res.wald_test_terms().table.loc["latent_class", "pvalue"])


def imputed(frame, seed):
    """Impute as the docs do. Before statsmodels 0.15, MICEData draws from NumPy's global state."""
    np.random.seed(seed % 2**32)  # noqa: NPY002
    seeded = {"rng": seed} if "rng" in inspect.signature(MICEData).parameters else {}
    imputer = MICEData(frame.reset_index(drop=True), **seeded)
    for _ in range(IMPUTATIONS):
        imputer.update_all()
        yield {name: imputer.data[name].to_numpy().copy() for name in "xz"}


def pooled(case):
    """Three tenths of x are missing, most of them after a yes to the first item.

    So are as many of z, which has no effect, by chance.
    """
    data, rng = case.data, np.random.default_rng(own_seed(case))
    x = data["x"].mask(rng.random(len(data)) < 0.15 + 0.25 * (data["y1"] == 1))
    z = np.where(rng.random(len(data)) < 0.3, np.nan, rng.normal(size=len(data)))
    first = fitted(case, "~ 1", n_starts=4).join().filter(regex="^(g|w|posterior_[2-9])$")
    cases = [
        replace(case, data=data.assign(**own))
        for own in imputed(first.assign(x=x, z=z), own_seed(case))
    ]
    options = {"n_starts": 2, "n_jobs": 1, **case.fit_options}
    fits = [own.model("~ x + g + z").fit(rng=i, **options) for i, own in enumerate(cases[1:])]
    res = pool([fitted(cases[0], "~ x + g + z", n_starts=4), *fits])
    frame = res.summary_frame()
    frame.index = [f"class{r}.{name}" for r, name in frame.index]
    limits = frame[["ci_lower", "ci_upper"]]
    yield "pooled: coefficients", slope_misses(case, limits, ["Intercept", "x", "g"])
    yield "pooled: Wald test of z", rejects(res.wald_test_terms().table.loc["z", "pvalue"])
    yield "doubtful match", [res.matching["doubtful"].any()]
    if case.n_classes == 3:
        slopes = frame.loc[["class2.x", "class3.x"]]
        yield "pooled: slopes of x", slope_misses(case, limits, ["x"])
        yield "bias, pooled: slopes of x", slopes["coef"] / case.coefs[1, 1:] - 1


CHECKS = outcomes, pooled


def plan(condition, many):
    many //= {"long": 4, "extra class": 10}.get(condition, 1)
    return [((outcomes,), many), ((pooled,), many // 2)]


if __name__ == "__main__":
    main(__doc__, 400, plan)
