"""How often each 95% interval misses, and each test at 5% rejects a true null.

A check yields its name and its errors in one sample: 1 for a miss or a rejection, 0 for neither,
and NaN where the library withholds the answer.
"""

import argparse
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from conditions import CONDITIONS, EVENTS, SCORES, STRENGTH
from workloads import in_true_order, print_table, replicate, true_probs

from lcreg import compare_classes
from lcreg.analyses._marginal_effects import probability_curve
from lcreg.fitting._spare_class import has_spare_class
from lcreg.inference._distributions import logit_interval

FORMULA = "~ x + g + k"
FEW_ITEMS = ["y1", "y2", "y3", "y5", "y6", "y7"]  # for a table of answers that is not sparse
CHOICES = "note of a spare class", "`dbic` adds a class", "doubtful match"  # without a level
ESTIMATORS = [
    ("three-step-ml", "modal"),
    ("three-step-ml", "proportional"),
    ("three-step-bch", "modal"),
    ("three-step-bch", "proportional"),
    ("two-step", "modal"),
]


def misses(limits, truth):
    low, high = np.asarray(limits, dtype=float).T
    return np.where(np.isnan(low), np.nan, (truth < low) | (high < truth))


def rejects(pvalues):
    pvalues = np.atleast_1d(np.asarray(pvalues, dtype=float))
    return np.where(np.isnan(pvalues), np.nan, pvalues <= 0.05)


def refused(function):
    """Return the function's errors, or NaN if the library refuses the analysis."""
    with suppress(ValueError):
        return function()
    return [np.nan]


def fitted(case, formula, *rows_and_items, **options):
    res = case.model(formula, *rows_and_items).fit(n_jobs=1, **case.fit_options, **options)
    return in_true_order(res)


def slope_misses(case, limits, names):
    """With an extra class, only the slopes that are zero have a true value."""
    truth = {
        f"class{r}.{name}": case.coefs[["Intercept", "x"].index(name), r - 1]
        if name in ("Intercept", "x")
        else 0
        for name in names
        for r in range(2, case.n_classes + 1)
        if case.n_classes == 3 or name == "g"
    }
    return misses(limits.loc[list(truth)], np.array(list(truth.values())))


def one_step(case):
    res = fitted(case, FORMULA)
    effects, terms = res.get_margeff(dummy=True).conf_int(), res.wald_test_terms().table
    yield "coefficients of g", slope_misses(case, res.conf_int(), ["g"])
    yield "marginal effects of g", misses(effects.xs("g[1 vs 0]", level=1), 0)
    yield "`t_test`", rejects(res.t_test("class2.g = class3.g").pvalue)
    yield "Wald test of g", rejects(terms.loc["g", "pvalue"])
    yield "Wald test of k", rejects(terms.loc["k", "pvalue"])
    smaller = fitted(case, "~ x + g", n_starts=None if case.n_classes > 3 else 4)
    yield "likelihood ratio of k", refused(lambda: rejects(res.compare_lr_test(smaller)[1]))
    prior = fitted(case, FORMULA, n_starts=4, coef_prior=2.5)
    yield "coefficients of g, `coef_prior`", slope_misses(case, prior.conf_int(), ["g"])
    limits = prior.get_margeff(dummy=True).conf_int().xs("g[1 vs 0]", level=1)
    yield "marginal effects of g, `coef_prior`", misses(limits, 0)
    yield "note of a spare class", [has_spare_class(res._fit)]
    if case.n_classes > 3:
        return
    shares, slopes = case.averages()
    new = res.get_prediction({"x": [1.0], "g": [0], "k": ["a"]})
    curve = logit_interval(*probability_curve(res._fit, "k")[3:], 0.05, res._fit.df)
    probs = np.hstack(true_probs(STRENGTH)).T.ravel()
    yield "intercepts and slopes of x", slope_misses(case, res.conf_int(), ["Intercept", "x"])
    yield "item probabilities", misses(res.item_probs_conf_int(), probs)
    yield "class shares", misses(res.class_shares_conf_int(), shares)
    yield "predicted probabilities", misses(new.conf_int(), case.priors([1.0])[0])
    yield "marginal effects of x", misses(effects.xs("x", level=1), slopes)
    yield "bands of `plot_class_probs`", misses(np.reshape(curve, (2, -1)).T, np.tile(shares, 5))


def stepwise(case):
    first, model = fitted(case, "~ 1", n_starts=4), case.model("~ x + g")
    for method, assignment in ESTIMATORS:

        def errors(method=method, assignment=assignment):
            res = model.fit_stepwise(
                method, assignment=assignment, measurement=first, n_jobs=1, **case.fit_options
            )
            return slope_misses(case, res.conf_int(), ["x", "g"])

        yield method + f", {assignment}" * (method != "two-step"), refused(errors)
    prior = model.fit_stepwise("two-step", measurement=first, coef_prior=2.5, **case.fit_options)
    yield "two-step, g, `coef_prior`", slope_misses(case, prior.conf_int(), ["g"])
    yield "distal, overall test", refused(lambda: rejects(first.distal("other").pvalue))
    yield "distal, pairs", refused(lambda: rejects(first.distal("other").pairwise["pvalue"]))
    if case.n_classes == 3:
        for name, column, truth in (("means", "score", SCORES), ("proportions", "event", EVENTS)):
            limits = first.distal(column).summary_frame()[["ci_lower", "ci_upper"]]
            yield f"distal {name}", misses(limits, truth)


def table_fit(case):
    found = fitted(case, "~ x", FEW_ITEMS, n_starts=4).goodness_of_fit().table["pvalue"]
    yield "G2", rejects(found["g2"])
    yield "chi-square", rejects(found["chi2"])


def own_seed(case):
    """With the default seed, all samples would share one bootstrap's chance error."""
    return int(1e9 * abs(case.data["x"].iloc[0]))


def bootstraps(case):
    res = fitted(case, "~ x + g", n_starts=4)
    limits = res.bootstrap(200, n_starts=1, rng=own_seed(case), n_jobs=1).conf_int()
    yield "bootstrap intervals", slope_misses(case, limits, ["Intercept", "x", "g"])
    few = fitted(case, "~ x", FEW_ITEMS, n_starts=4)
    for name, test in (
        ("G2", lambda: few.goodness_of_fit(19, rng=own_seed(case), n_jobs=1).table),
        ("residuals", lambda: few.bivariate_residuals(19, rng=own_seed(case), n_jobs=1)),
    ):
        yield f"bootstrap of {name}", refused(lambda test=test: rejects(test()["boot_pvalue"]))


def choice(case):
    """Test the model's number of classes against one more, on 600 of the rows."""
    model, counts = case.model("~ x", rows=slice(600)), [case.n_classes, case.n_classes + 1]
    if case.fit_options:  # where the tests are withheld, all rows are cheap
        model = case.model("~ x")
    table = compare_classes(
        model, counts, n_boot=19, rng=own_seed(case), n_jobs=1, **case.fit_options
    ).table
    yield "bootstrap test of R", rejects(table["blrt_pvalue"].iloc[1])
    yield "VLMR (not printed)", rejects(table["vlmr_pvalue"].iloc[1])
    yield "`dbic` adds a class", [table["dbic"].diff().iloc[1] < 0]


QUICK, SLOW = (one_step, stepwise, table_fit), (bootstraps, choice)


def one_sample(seed, rows, condition, checks):
    warnings.simplefilter("ignore")  # some conditions rightly draw warnings
    case = CONDITIONS[condition](
        rows, np.random.default_rng([seed, list(CONDITIONS).index(condition)])
    )
    return {name: x for check in checks for name, x in check(case)}


def study(condition, checks, replications, rows=2000, n_jobs=-1):
    return tabulate(replicate(one_sample, replications, n_jobs, rows, condition, checks))


def tabulate(samples):
    """Return each check's rate of errors, its Monte Carlo error, and the share withheld."""
    table = {}
    for name in samples[0]:
        found = (np.asarray(sample[name], dtype=float) for sample in samples)
        counts = [(np.nansum(x), np.isfinite(x).sum(), len(x)) for x in found]
        errors, answers, asked = np.transpose(counts)
        rate = errors.sum() / answers.sum() if answers.any() else np.nan
        # A sample's intervals miss together; and no error is below that of independent ones.
        least = 0.0475 * answers.sum() * (not name.startswith("bias"))
        spread = max(((errors - rate * answers) ** 2).sum(), least) ** 0.5
        table[name] = rate, spread / max(answers.sum(), 1), 1 - (answers / asked).mean()
    return pd.DataFrame(table, ["rate", "error", "withheld"]).T


def cell(name, rate, error, withheld):
    if withheld > 0.9:
        return "w"
    text = f"{100 * rate:.1f}"
    if abs(rate - 0.05 * (not name.startswith("bias"))) > 3 * error and name not in CHOICES:
        text = f"**{text}**"
    return text + f" ({withheld:.0%} w)" * bool(withheld >= 0.05)


def main(description, replications, plan_of):
    """Print a column for each condition, from the (checks, samples) that its plan lists."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications, help="fewer where slow")
    parser.add_argument("--conditions", nargs="+", default=CONDITIONS, choices=CONDITIONS)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options, columns = parser.parse_args(), {}
    for condition in options.conditions:
        plan = plan_of(condition, options.replications)
        found = pd.concat([study(condition, *part, n_jobs=options.n_jobs) for part in plan])
        columns[condition] = {name: cell(name, *row) for name, row in found.iterrows()}
        print(condition, columns[condition], file=sys.stderr, flush=True)
    table = pd.DataFrame(columns).fillna("-")
    print_table([{"errors, %": name, **row} for name, row in table.iterrows()])


def plan(condition, many):
    """No bootstrap uses the subsample, so a long table would show nothing new about them."""
    return [(QUICK, many // 4)] if condition == "long" else [(QUICK, many), (SLOW, many // 4)]


if __name__ == "__main__":
    main(__doc__, 300, plan)
