"""Rubin's rules over fits to imputed frames."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lcreg import MultilevelLCRegression, pool

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}


def redrawn(data, count=4):
    rng, gaps = np.random.default_rng(0), np.arange(len(data)) % 4 == 0
    return [data.assign(x=data["x"] + gaps * rng.normal(size=len(data))) for _ in range(count)]


@pytest.fixture(scope="module")
def fits(make, survey_master):
    return [make(data=x).fit(n_starts=2) for x in redrawn(survey_master)]


def test_the_estimates_follow_rubins_rules(fits):
    res = pool(fits)
    for name in ("coefs", "item_probs", "class_shares"):
        values, errors = (np.array([getattr(x, name + end) for x in fits]) for end in ("", "_se"))
        total = (errors**2).mean(axis=0) + 1.25 * values.var(axis=0, ddof=1)
        assert_allclose(getattr(res, name), values.mean(axis=0))
        assert_allclose(getattr(res, name + "_se"), np.sqrt(total))
    values, errors = np.transpose([(x.params["class2.x"], x.bse["class2.x"]) for x in fits])
    ratio, row = 1.25 * values.var(ddof=1) / (errors**2).mean(), res.summary_frame().loc[2, "x"]
    df = 3 * (1 + 1 / ratio) ** 2
    assert_allclose(row[["df", "fmi"]], [df, (ratio + 2 / (df + 3)) / (ratio + 1)], rtol=1e-5)
    limits = stats.t.interval(0.95, df, row["coef"], row["se"])
    assert_allclose(np.log(res.odds_ratios().loc[2, "x"][["ci_lower", "ci_upper"]]), limits)
    assert f"{row['coef']:.4f} {row['se']:.4f}" in " ".join(str(res.summary()).split())


def test_a_term_is_tested_across_the_classes(fits, pyplot):
    res, names = pool(fits), ["class2.x", "class3.x"]
    values = np.array([x.params[names] for x in fits])
    inverse = np.linalg.inv(np.mean([x.cov_params().loc[names, names] for x in fits], axis=0))
    rise, mean = 1.25 * np.trace(np.cov(values.T) @ inverse) / 2, values.mean(axis=0)
    f, df = mean @ inverse @ mean / 2 / (1 + rise), 4 + 2 * (1 + (1 - 2 / 6) / rise) ** 2
    assert_allclose(res.wald_test_terms().table.loc["x"], [f, stats.f.sf(f, 2, df), 2, df], 1e-4)
    assert_allclose(res.plot_coefs().axes[0].lines[0].get_xdata(), res.coefs[2][1:])


def test_the_classes_are_matched_and_take_the_first_fits_names(fits):
    shuffled = [fits[0].rename(list("ABC")), fits[1].reorder([2, 3, 1]), fits[2].reorder([1, 3, 2])]
    res, plain = pool(shuffled), pool(fits[:3])
    assert res.matching["order"].tolist() == [[1, 2, 3], [3, 1, 2], [1, 3, 2]]
    assert not res.matching["doubtful"].any()
    assert_allclose(res.coefs_se, plain.coefs_se)
    assert_allclose(res.item_probs, plain.item_probs)
    assert list(res.coefs) == list(plain.rename(list("ABC")).item_probs) == list("ABC")
    moved = pool([x.reorder([2, 1, 3]) for x in fits[:3]]).odds_ratios()
    assert_allclose(res.odds_ratios(reference="B"), moved)
    assert "against B" in str(res.journal_tables(odds=True, reference="B"))


def test_a_doubtful_match_is_reported(make, fits, survey_master):
    flipped = survey_master.assign(**{x: 1 - survey_master[x] for x in ("y5", "y6", "y7")})
    with pytest.warns(UserWarning, match=r"fits \[2\] .* doubtful"):
        res = pool([*fits[:2], make(data=flipped).fit(n_starts=2)])
    assert res.matching["doubtful"].tolist() == [False, False, True]
    assert "doubtful" in str(res.summary())


def test_a_design_bounds_the_degrees_of_freedom(make, survey_master):
    models = [make("~ x", x, sample_weights="w") for x in redrawn(survey_master, 3)]
    fits = [x.fit_stepwise(n_starts=2, **CLUSTERS) for x in models]
    values, row = [x.params["class2.x"] for x in fits], pool(fits).summary_frame().loc[2, "x"]
    share = 4 / 3 * np.var(values, ddof=1) / row["se"] ** 2
    assert 1 / row["df"] == pytest.approx(share**2 / 2 + 59 / (57 * 56 * (1 - share)))
    assert "Vermunt" in str(pool(fits).summary())


def test_fits_that_do_not_belong_together_are_refused(make, fits, survey_master, repaired):
    for other, message in (
        (make("~ x").fit(n_starts=1), r"covariates or levels \('g\[T.q\]'"),
        (make(n_classes=2).fit(n_starts=1), "number of classes"),
        (make(data=survey_master[1:]).fit(n_starts=1), "number of rows"),
        (make().fit(n_starts=1, cov_type="none"), "needs standard errors"),
    ):
        with pytest.raises(ValueError, match=message):
            pool([fits[0], other])
    with pytest.raises(ValueError, match="two or more"):
        pool(fits[:1])
    with pytest.raises(TypeError, match=r"call \.fit"):
        pool([x.model for x in fits])
    with pytest.warns(UserWarning, match="All fits are the same"):
        pool([fits[0]] * 2)
    with pytest.warns(UserWarning, match="learns a centre"):
        pool(make("~ center(x)", x).fit(n_starts=1) for x in redrawn(survey_master, 2))
    model = repaired(kind=MultilevelLCRegression, groups="school", n_group_classes=1)
    with pytest.raises(NotImplementedError, match="n_group_classes"):
        pool([model.fit(n_starts=1)] * 2)


def test_constraints_must_fall_on_the_same_classes(make, fits):
    def constrained(res, text="class1.y2[1] = class1.y5[1]"):
        return res.model.fit_constrained(text, start_params=res.params)

    first, second = map(constrained, fits[:2])
    assert np.isfinite(pool([first, second.reorder([2, 3, 1])]).coefs_se[2]).all()
    with pytest.raises(ValueError, match="fall on other classes"):
        pool([first, constrained(fits[1].reorder([3, 2, 1]))])
    with pytest.raises(ValueError, match="differ in their constraints"):
        pool([first, constrained(fits[1], "class1.y2[1] = class1.y6[1]")])
