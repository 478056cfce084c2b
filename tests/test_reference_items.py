"""The default fit against other programs' restricted and multiple-group models."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from lcreg import LCRegression, compare_groups

BUSH = ["MORALB", "CARESB", "KNOWB", "LEADB", "DISHONB", "INTELB"]
CHEATING = ["LIEEXAM", "LIEPAPER", "FRAUD", "COPYEXAM"]
PARALLEL = "class1.B[2] = class1.C[2], class2.B[2] = class2.C[2]"
# The formula, the model's options, and any constraints.
MODELS = {
    "lg_o04": ("1", {"families": "ordinal"}),
    "election_dif_uniform": ("PARTY", {"direct_effects": {"CARESB": "PARTY"}}),
    "election_dif_class": ("PARTY", {"direct_effects": {"CARESB": "latent_class:PARTY"}}),
    "cheating_dif_all": (
        "FEMALE",
        {"direct_effects": dict.fromkeys(CHEATING, "latent_class:FEMALE")},
    ),
    "hiv_joint": ("1", {"associations": [("B", "C", "latent_class")]}),
    "dentistry_shared": ("1", {"associations": [("D1", "D3")]}),
    "dentistry_joint": ("1", {"associations": [("D1", "D3", "latent_class")]}),
    "pleural_equal": (
        "1",
        {},
        [f"class{r}.A[1] = class{r}.B[1] = class{r}.C[1]" for r in "12"],
        None,
    ),
    "values_H1": ("1", {}, PARALLEL, None),
    "values_H3": ("1", {}, f"{PARALLEL}, class1.D[2] = -class2.D[2]", {("A", 1, 2): 0}),
    "values_fixed": ("1", {}, None, {("A", 1, 2): 0.1}),
}


def fitted(reference, case):
    data, (formula, options, *constraints) = (
        pd.read_csv(reference / "models" / case["data"]),
        MODELS[case["id"]],
    )
    if "PARTY" in data:
        data = data[[*BUSH, "PARTY"]].dropna()
        data[BUSH] = data[BUSH].apply(lambda x: x.str[0].isin(["3", "4"]).astype(int))
    items = [name for name in data if name != formula]
    model = LCRegression.from_formula(formula, data, indicators=items, **options)
    res = (
        model.fit_constrained(constraints[0], item_probs=constraints[1])
        if constraints
        else model.fit()
    )
    return res.reorder([2, 1]) if case["id"] == "lg_o04" else res


def ours(res, key, se):
    """Return what the reference calls `key`, or None where it has no counterpart here."""
    item, _, what = key.partition(".")
    flat, column = res.bse if se else res.params, "se" if se else "coef"
    if key == "coefs":
        return res.coefs_se if se else res.coefs
    if what == "probs":
        return (res.item_probs_se if se else res.item_probs).loc[item]
    if what.startswith("probs_at"):
        return res.item_probs_at(dict.fromkeys(["PARTY", "FEMALE"], int(what[-1])), se=se).loc[item]
    if what.startswith("direct"):
        return res.direct_effects.filter(like=item, axis=0)[column]
    found = {
        "locations": (res.item_locations_se if se else res.item_locations).filter([item], axis=0),
        "intercepts": flat[flat.index.str.startswith(f"{item}[")],
        "logits": flat[flat.index.str.fullmatch(rf"class.\.{item}\[.\]")],
        "log_odds_ratio": res.associations[column],
    }
    return found.get(what)


@pytest.mark.parametrize("name", MODELS)
def test_items(reference, name):
    (case,) = (
        x
        for x in json.loads((reference / "models/items.json").read_text())["fits"]
        if x["id"] == name
    )
    res, compared = fitted(reference, case), 0
    assert (res.nobs, res.k_params) == (case["nobs"], case["n_params"])
    assert res.llf == pytest.approx(case["llf"], abs=1e-5)
    assert_allclose(res.class_shares, case["direct"]["estimates"]["shares"], atol=1e-5)
    for kind, tolerance in (("estimates", {"atol": 1e-4}), ("se", {"rtol": 2e-3, "atol": 1e-6})):
        for key, values in case["direct"][kind].items():
            if (found := ours(res, key, kind == "se")) is not None:
                expected, found = np.array(values, dtype=float).ravel(), np.ravel(found)
                finite = np.isfinite(expected) | (kind == "se")  # and no error where they have none
                assert_allclose(found[finite], expected[finite], err_msg=key, **tolerance)
                compared += 1
    assert compared >= 8


@pytest.mark.parametrize("first", [0, 2, 4, 6])
def test_groups(reference, first):
    cases = json.loads((reference / "models/multigroup.json").read_text())["fits"][
        first : first + 2
    ]
    case, data = cases[0], pd.read_csv(reference / "models" / cases[0]["data"])
    formula = "".join(f" + {x}" for x in ("AGE", "SCH_LEV") if x in case["terms"][-1])
    model = LCRegression.from_formula(
        f"1{formula}", data, indicators=case["items"], n_classes=case["n_classes"]
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*The classes do not match")  # at the maximum with AGE
        found = compare_groups(model, "SEX")
    for case in cases:
        rung, direct = "shares" if case["measure_inv"] else "free", case["direct"]
        row, key = found.table.loc[rung], "p_yes[measurement group][class][item]"
        assert (row["nobs"], row["k_params"]) == (case["rows_used"], case["n_params"])
        assert row["llf"] == pytest.approx(case["llf"], abs=2e-4)
        for level, probs, errors in zip(
            case["group_levels"],
            direct["polished_estimates"][key],
            direct["observed_information_se"][key],
            strict=False,
        ):
            yes, se = (
                found.item_probs(rung, se=x)[level].xs(1, level=1).T.to_numpy()
                for x in (False, True)
            )
            order = linear_sum_assignment(np.abs(np.array(probs)[:, None] - yes).sum(axis=2))[1]
            assert_allclose(yes[order], probs, atol=2e-5)
            assert_allclose(se[order], np.array(errors, dtype=float), rtol=2e-3)
    shown = found.item_probs().xs(1, level=1).mean().unstack().rank(axis=1)
    assert (shown.nunique() == 1).all()  # the classes have one order in both groups
