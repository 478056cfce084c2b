"""The fitting code knows no family: it fits one that exists only here."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from workloads import draw_classes

from lcreg import LCRegression
from lcreg.analyses._bootstrap import _resample
from lcreg.data._sample import Sample
from lcreg.estimation._options import Options
from lcreg.fitting._items import items_of
from lcreg.fitting._one_step import finish, search_sample
from lcreg.measurement._family import Family
from lcreg.report._summary import summarize


class Poisson(Family):
    """pi holds the rates. The features are each count, that it is given, and its log factorial."""

    noun = "rates"

    def features(self, rows, kept=slice(None)):
        y = np.nan_to_num(self.y[:, rows])
        return np.vstack([y, self.answered(rows), special.gammaln(y + 1).sum(axis=0)])[kept]

    def natural(self, pi):
        return np.concatenate([np.log(pi), -pi, -np.ones((*pi.shape[:-1], 1))], axis=-1)

    def m_step(self, statistics, floor=0, pi=None):
        counts, answers = np.split(statistics[..., :-1], 2, axis=-1)
        return self.normalize(counts / answers, floor)

    def draw(self, pi, classes, rng, rows=None):
        return rng.poisson(pi[classes]).T

    def free(self, n_classes, near=None):
        return np.ones((n_classes, len(self.y)), dtype=bool)

    def gradient(self, pi, statistics):
        counts, answers = np.split(statistics[..., :-1], 2, axis=-1)
        return counts - answers * pi, answers * pi, answers

    def scores(self, pi, index, rows, dtype):
        return np.nan_to_num(self.y[:, rows][index[1]] - pi[index][:, None])

    def information(self, pi, statistics, index):
        return np.diag(self.gradient(pi, statistics)[1][index])

    def jacobian(self, pi, weights=None):
        return sparse.diags(pi.ravel())

    @property
    def columns(self):
        return [(j, "rate") for j in range(len(self.y))]


class Counts(Sample):
    def answers(self, codes, z, weights=None):
        return Poisson(indicators=list("abcd"), y=codes, weights=weights if codes.size else z[0])


RATES = np.array([[0.5, 1, 4, 6], [3, 5, 1, 0.7]])


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(600), rng.normal(size=600)])
    y = rng.poisson(RATES[draw_classes(exog @ [[0, -0.5], [0, 1]], rng)]).T.astype(float)
    y[0, :100] = np.nan
    like = LCRegression(rng.integers(2, size=(600, 4)), exog)._sample
    sample, options = Counts(**vars(replace(like, codes=y))), Options()
    return finish(sample, options, None, search_sample(sample, 2, options, rng))


def loglikeobs(flat, sample):
    nu = special.softmax(np.outer([0, 1], sample.exog @ flat[:2]), axis=0)
    logs = stats.poisson.logpmf(sample.codes, np.exp(flat[2:]).reshape(2, 4, 1))
    return np.log((nu * np.exp(np.nansum(logs, axis=1))).sum(axis=0))


def test_the_search_finds_its_maximum(fit):
    assert fit.llf == pytest.approx(loglikeobs(fit.flat, fit.sample).sum())
    scores = approx_fprime(fit.flat, loglikeobs, args=(fit.sample,), centered=True)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    assert (abs(fit.estimates.pi - RATES) < 3.5 * items_of(fit)[1]).all()


def test_its_errors_are_those_of_the_numerical_hessian(fit):
    hessian = approx_hess(fit.flat, lambda flat: loglikeobs(flat, fit.sample).sum())
    assert_allclose(fit.flat_errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)


def test_the_bootstrap_agrees_with_them(fit):
    rates = [own.probs for own in _resample(fit, None, 2, np.arange(60))]
    assert_allclose(np.std(rates, axis=0), items_of(fit)[1], rtol=0.35)


def test_the_summary_prints_its_table(fit):
    text = str(summarize(fit, 0.05, None, None, None))
    assert "Item rates" in text
    assert f"{fit.estimates.pi[1, 2]:.3f} ({items_of(fit)[1, 1, 2]:.3f})" in text
    assert fit.names[-1] == "class2.d[rate]"
