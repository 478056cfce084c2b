"""The study of levels and coverage, for the multilevel models and for known classes.

The classes and items are those of `study.py`. The covariate w belongs to the group, and has no
effect; g belongs to the row, and has none either.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from conditions import ITEMS
from scipy import special
from study import cell, misses, own_seed, refused, rejects, tabulate
from workloads import TRUE_COEFS, in_true_order, print_table, replicate, schools, true_probs

from lcreg import LCRegression, MultilevelLCRegression, compare_classes
from lcreg.fitting._spare_class import has_spare_class

FACTOR = np.array([[0], [0.8], [0.6]])
FULL = np.array([[0, 0], [0.8, 0], [0.3, 0.7]])
SHIFTS, GROUP_SHARES = np.array([[0, 0, 0], [0, 1.2, 0.8]]), np.array([0.65, 0.35])
FORMULA = "~ x + w + g"


@dataclass(frozen=True)
class Design:
    n_groups: int = 100
    size: int = 20  # on average; the groups have from half to one and a half times as many
    coefs: tuple = tuple(map(tuple, TRUE_COEFS))
    gaps: str = ""
    rare: bool = False
    n_classes: int = 3


DESIGNS = {
    "30 groups": Design(30, 40),
    "100 groups": Design(),
    "short form": Design(gaps="short form"),
    "filter": Design(gaps="filter"),
    "MAR": Design(gaps="MAR"),
    "strong x": Design(coefs=TRUE_COEFS * [[1], [2.5]]),
    "rare": Design(coefs=[[0, -0.3, -1.9], TRUE_COEFS[1]], rare=True),
    "long": Design(160, 100),
    "extra class": Design(n_classes=4),
}


@dataclass(frozen=True)
class Case:
    design: Design
    rng: np.random.Generator
    data: pd.DataFrame = None

    def drawn(self, offsets):
        design, rng = self.design, self.rng
        sizes = rng.integers(design.size // 2, 3 * design.size // 2 + 1, design.n_groups)
        data = schools(sizes, offsets, rng, coefs=np.array(design.coefs))
        n = len(data)
        data["g"] = (rng.permutation(n) < (20 if design.rare else n // 2)).astype(int)
        for item in ITEMS[1:] if design.gaps else ():
            later = item in ("y4", "y7", "y8", "y9")
            gaps = {
                "short form": later & (data["school"] % 2 == 1),
                "filter": later & (data["y1"] == 0),
                "MAR": rng.random(n) < 0.1 + 0.24 * data["y1"],
            }
            data[item] = data[item].mask(gaps[design.gaps])
        return replace(self, data=data)

    def gaussian(self, loadings):
        return self.drawn(
            self.rng.normal(size=(self.design.n_groups, loadings.shape[1])) @ loadings.T
        )

    def model(self, formula=FORMULA, **options):
        options = {"indicators": ITEMS, "n_classes": self.design.n_classes} | options
        return MultilevelLCRegression.from_formula(formula, self.data, groups="school", **options)

    def fitted(self, formula=FORMULA, **options):
        starts = None if self.design.size > 50 else 4  # a long table is there for its search
        return in_true_order(self.model(formula, **options).fit(n_starts=starts, n_jobs=1))

    def slope_misses(self, limits, name):
        truth = np.array(self.design.coefs)[1, 1:] if name == "x" else 0
        rows = [f"class{r}.{name}" for r in range(2, self.design.n_classes + 1)]
        return misses(limits.loc[rows], truth)

    def averaged(self, x, offsets, weights):
        """Return the true class probabilities (len(x), 3) in a new group."""
        coefs = np.array(self.design.coefs)
        logits = coefs[0] + np.outer(x, coefs[1]) + offsets[:, None]
        return np.tensordot(weights, special.softmax(logits, axis=2), 1)


def normal_rule():
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    return z, weights / weights.sum()


def one_factor(case):
    case = case.gaussian(FACTOR)
    res = case.fitted()
    yield "factor: slopes of g", case.slope_misses(res.conf_int(), "g")
    yield "factor: slopes of w", case.slope_misses(res.conf_int(), "w")
    yield "note of a spare class", [has_spare_class(res._fit)]
    if case.design.n_classes > 3:
        return
    yield "factor: slopes of x", case.slope_misses(res.conf_int(), "x")
    variances = res.variance_table()[["ci_lower", "ci_upper"]]
    yield "factor: variances", misses(variances, FACTOR[1:, 0] ** 2)
    probs = np.hstack(true_probs(0.85)).T.ravel()
    yield "factor: item probabilities", misses(res.item_probs_conf_int(), probs)
    z, weights = normal_rule()
    curve = case.averaged(z, np.outer(z, FACTOR), weights)
    yield "factor: class shares", misses(res.class_shares_conf_int(), weights @ curve)
    new = res.get_prediction({"x": [1.0], "w": [0], "g": [0]}).conf_int()
    yield "factor: predictions", misses(new, case.averaged([1], np.outer(z, FACTOR), weights)[0])
    effects = res.get_margeff().conf_int().xs("x", level=1)
    yield "factor: marginal effects of x", misses(effects, (weights * z) @ curve)  # Stein's lemma
    robust = res.model.fit(res.params, cov_type="cluster", n_jobs=1).conf_int()
    yield "factor, sandwich: slopes of x", case.slope_misses(robust, "x")
    yield "factor, sandwich: slopes of w", case.slope_misses(robust, "w")
    res.use_t = True
    yield "factor, `use_t`: slopes of w", case.slope_misses(res.conf_int(), "w")


def full_covariance(case):
    case = case.gaussian(FULL)
    res, truth = case.fitted(re_cov="full"), (FULL @ FULL.T)[1:, 1:]
    yield "full: slopes of x", case.slope_misses(res.conf_int(), "x")
    yield "full: slopes of w", case.slope_misses(res.conf_int(), "w")
    yield "full: variances", misses(res.variance_table()[["ci_lower", "ci_upper"]], np.diag(truth))
    yield (
        "full: covariance",
        [abs(res.cov_re.loc[2, 3] - truth[0, 1]) > 1.96 * res.cov_re_se.loc[2, 3]],
    )


def group_classes(case):
    case = case.drawn(SHIFTS[case.rng.choice(2, case.design.n_groups, p=GROUP_SHARES)])
    res = case.fitted(n_group_classes=2)
    yield "group classes: slopes of x", case.slope_misses(res.conf_int(), "x")
    yield "group classes: slopes of w", case.slope_misses(res.conf_int(), "w")
    sign = np.sign(res.params["class2.group_class[2]"])  # the larger may be the second
    limits = np.sort(sign * res.conf_int().filter(like="group_class", axis=0), axis=1)
    yield "group classes: shifts", misses(limits[:2], SHIFTS[1, 1:])
    yield "group classes: shares", misses(limits[2:], np.diff(np.log(GROUP_SHARES)))


def no_variance(case):
    case = case.gaussian(0 * FACTOR)
    for re_cov in ("factor", "full"):
        res = case.fitted("~ x", re_cov=re_cov)
        yield f"`test_groups`, {re_cov}", refused(lambda res=res: rejects(res.test_groups().pvalue))


def known_classes(case):
    """A single level, where the class is known for a tenth of the rows, more often after a yes."""
    data = case.gaussian(0 * FACTOR).data
    known = (data["truth"] + 1).where(case.rng.random(len(data)) < 0.04 + 0.1 * data["y1"])
    model = LCRegression.from_formula("~ x", data, indicators=ITEMS, n_classes=3, known_class=known)
    yield "`known_class`: slopes of x", case.slope_misses(model.fit(n_starts=4).conf_int(), "x")


def bootstraps(case):
    null, case = case.gaussian(0 * FACTOR), case.gaussian(FACTOR)
    options = {"rng": own_seed(case), "n_jobs": 1}
    boot = case.fitted("~ x + w").bootstrap(60, n_starts=1, **options)
    spread = 2 * boot.bse  # so few replicates give an error, but no percentiles
    limits = pd.concat([boot._estimates["params"] + x for x in (-spread, spread)], axis=1)
    yield "bootstrap errors: slopes", np.r_[tuple(case.slope_misses(limits, x) for x in "xw")]
    res = null.fitted("~ 1", n_group_classes=2)
    yield (
        "bootstrap test of group classes",
        refused(lambda: rejects(res.test_groups(19, **options).pvalue)),
    )
    table = compare_classes(case.model("~ 1"), [3, 4], n_boot=19, n_starts=2, **options).table
    yield "bootstrap test of R", rejects(table["blrt_pvalue"].iloc[1])


QUICK = one_factor, full_covariance, group_classes, no_variance, known_classes
# Each design's checks, and by what the number of samples is divided.
PLANS = dict.fromkeys(DESIGNS, ((QUICK, 3),)) | {
    "30 groups": ((QUICK, 1), ((bootstraps,), 6)),
    "100 groups": ((QUICK, 1),),
    "long": (((one_factor, group_classes), 6),),
    "extra class": (((one_factor,), 3),),
}


def one_sample(seed, name, checks):
    warnings.simplefilter("ignore")  # some designs rightly draw warnings
    case = Case(DESIGNS[name], np.random.default_rng([seed, list(DESIGNS).index(name)]))
    return {label: x for check in checks for label, x in check(case)}


def study(name, checks, replications, n_jobs=-1):
    return tabulate(replicate(one_sample, replications, n_jobs, name, checks))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=DESIGNS)
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments, columns = parser.parse_args(), {}
    for name in arguments.designs:
        parts = [(checks, arguments.replications // fewer) for checks, fewer in PLANS[name]]
        found = pd.concat([study(name, *part, arguments.n_jobs) for part in parts])
        columns[name] = {label: cell(label, *row) for label, row in found.iterrows()}
        print(name, columns[name], file=sys.stderr, flush=True)
    table = pd.DataFrame(columns).fillna("-")
    print_table([{"errors, %": label, **row} for label, row in table.iterrows()])
