"""A small run of the study of levels and coverage, with every check under every condition."""

import pytest
import study
import study_groups
import study_items
import study_numeric
import study_outcomes
from conditions import CONDITIONS


@pytest.mark.parametrize("condition", [x for x in CONDITIONS if x not in ("long", "extra class")])
def test_intervals_cover_and_tests_keep_their_level(condition):
    found = study.study(condition, study.QUICK, 4, n_jobs=1).query("withheld < 0.9")
    assert len(found) >= 20
    assert (found["rate"] < 0.05 + 5 * found["error"]).all()
    assert 0.01 < found.loc["item probabilities", "rate"] < 0.1


def test_multilevel_intervals_cover():
    found = study_groups.study("30 groups", study_groups.QUICK, 4, n_jobs=1)
    assert len(found) >= 20
    assert (found["withheld"] < 0.5).all()
    assert (found["rate"] < 0.05 + 5 * found["error"]).all()


@pytest.mark.parametrize("condition", ["MAR", "survey"])
def test_score_tests_keep_their_level_and_direct_effects_cover(condition):
    found = study.study(condition, study_items.CHECKS, 2, n_jobs=1)
    assert (len(found), found["withheld"].max()) == (15, 0)
    assert (found["rate"] < 0.05 + 5 * found["error"]).all()


def test_the_slow_checks_run():
    found = study.study("survey", study.SLOW, 1, n_jobs=1)
    withheld = found.index[found["withheld"] == 1].tolist()
    assert set(found.index) - set(withheld) == {"bootstrap intervals", "`dbic` adds a class"}
    assert found.loc["`dbic` adds a class", "rate"] == 0


@pytest.mark.parametrize("condition", ["MAR", "survey"])
def test_means_variances_and_counts_cover(condition):
    found = study.study(condition, study_numeric.QUICK, 2, n_jobs=1).query("withheld < 0.9")
    assert len(found) >= 13
    assert (found["rate"] < 0.05 + 5 * found["error"]).all()


def test_adjusted_outcomes_and_pooled_coefficients_cover():
    found = study.study("survey", study_outcomes.CHECKS, 2, n_jobs=1)
    assert (len(found), found["withheld"].max()) == (18, 0)
    biases = found.index.str.startswith("bias")
    assert (found["rate"] < 0.05 + 5 * found["error"])[~biases].all()
    assert (found["rate"][biases].abs() < 0.5).all()
