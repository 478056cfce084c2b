"""Samples from a known model, under the conditions that real surveys have.

There are three classes and nine binary items. The covariate x predicts the class; the binary g and
the five-level k do not. Of the outcomes, `score` and `event` differ by class, and `other` follows
g alone.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special
from workloads import TRUE_COEFS, draw_answers, true_probs

from lcreg import LCRegression

STRENGTH = 0.85
SCORES = np.array([0.0, 0.8, -0.8])
EVENTS = np.array([0.5, 0.2, 0.03])
ITEMS = [f"y{j}" for j in range(1, 10)]


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    coefs: np.ndarray  # the true intercepts and slopes of x, by class
    model_options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    n_classes: int = 3

    def model(self, formula, items=ITEMS, rows=slice(None)):
        return LCRegression.from_formula(
            formula,
            self.data.iloc[rows],
            indicators=items,
            n_classes=self.n_classes,
            **self.model_options,
        )

    def priors(self, x):
        return special.softmax(self.coefs[0] + np.outer(x, self.coefs[1]), axis=1)

    def averages(self):
        """Return the population's class shares, and the average marginal effects of x."""
        x, weights = np.polynomial.hermite_e.hermegauss(120)
        weights /= weights.sum()
        return weights @ self.priors(x), weights @ (x[:, None] * self.priors(x))  # Stein's lemma


def plain(rows, rng, coefs=TRUE_COEFS, cluster=None, **columns):
    """Rows of one cluster tend to share their class, yet each row follows the model."""
    columns.setdefault("x", rng.normal(size=rows))
    columns.setdefault("g", rng.integers(2, size=rows))
    luck = rng.normal(size=rows)
    if cluster is not None:
        luck = np.sqrt(0.95) * luck + np.sqrt(0.05) * rng.normal(size=cluster.max() + 1)[cluster]
    bounds = Case(None, coefs).priors(columns["x"]).cumsum(axis=1)[:, :-1]
    truth = (special.ndtr(luck)[:, None] > bounds).sum(axis=1)
    data = draw_answers(truth, true_probs(STRENGTH), rng).assign(
        **columns,
        k=rng.choice(list("abcde"), rows),
        truth=truth,
        score=SCORES[truth] + rng.normal(size=rows),
        event=(rng.random(rows) < EVENTS[truth]).astype(int),
        other=columns["g"] + rng.normal(size=rows),
    )
    return Case(data, coefs)


def _blanked(case, items, gaps):
    return replace(case, data=case.data.assign(**{x: case.data[x].mask(gaps()) for x in items}))


def short_form(rows, rng):
    """Those with g = 1 get four of the items."""
    case = plain(rows, rng)
    return _blanked(case, ["y3", "y4", "y7", "y8", "y9"], lambda: case.data["g"] == 1)


def filter_question(rows, rng):
    """Four items are asked only after a yes to the first."""
    case = plain(rows, rng)
    return _blanked(case, ["y4", "y7", "y8", "y9"], lambda: case.data["y1"] == 0)


def missing_completely(rows, rng):
    return _blanked(plain(rows, rng), ITEMS, lambda: rng.random(rows) < 0.25)


def missing_at_random(rows, rng):
    """A quarter of the later answers are missing, most of them after a yes to the first."""
    case = plain(rows, rng)
    return _blanked(case, ITEMS[1:], lambda: rng.random(rows) < 0.1 + 0.24 * case.data["y1"])


def national_survey(rows, rng):
    """15 strata of 2 clusters. Weights vary tenfold, and depend on the class and an answer."""
    psu = np.arange(3 * rows) % 30
    case = plain(3 * rows, rng, cluster=psu, psu=psu, stratum=psu // 2)
    data = case.data
    chance = 0.1 ** (0.6 * rng.random(3 * rows) + 0.2 * (data["truth"] != 1) + 0.2 * data["y2"])
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}
    data = data.assign(w=1 / chance)[rng.random(3 * rows) < chance]
    return Case(data, case.coefs, {"sample_weights": "w"}, design)


def strong_covariate(rows, rng):
    return plain(rows, rng, TRUE_COEFS * [[1], [2.5]])


def cluster_covariates(rows, rng):
    """100 clusters, to which x and g belong."""
    psu = np.arange(rows) % 100
    x, g = rng.normal(size=100)[psu], rng.integers(2, size=100)[psu]
    case = plain(rows, rng, cluster=psu, x=x, g=g, psu=psu)
    return replace(case, fit_options={"cov_type": "cluster", "cov_kwds": {"groups": "psu"}})


def rare_level(rows, rng):
    """20 rows have g = 1, and class 3 has a tenth of the rows."""
    coefs = np.array([[0, -0.3, -1.9], TRUE_COEFS[1]])
    return plain(rows, rng, coefs, g=(np.arange(rows) < 20).astype(int))


def long_table(rows, rng):
    """So many rows that the search runs on a subsample; 150 of them have g = 1."""
    return plain(61_000, rng, g=(np.arange(61_000) < 150).astype(int))


def too_many_classes(rows, rng):
    return replace(plain(rows, rng), n_classes=4)


CONDITIONS = {
    "plain": plain,
    "short form": short_form,
    "filter": filter_question,
    "MCAR": missing_completely,
    "MAR": missing_at_random,
    "survey": national_survey,
    "strong x": strong_covariate,
    "cluster x": cluster_covariates,
    "rare": rare_level,
    "long": long_table,
    "extra class": too_many_classes,
}
