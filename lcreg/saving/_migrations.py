"""Each older format rewritten as the next. Only dicts and arrays are involved."""

from __future__ import annotations

from typing import Any

import numpy as np

State = dict[str, Any]


def migrated(state: State) -> State:
    """Take a state through every step from its own format on."""
    for step in [_from_1][state["format"] - 1 :]:
        state = step(state)
    return state


def _from_1(old: State) -> State:
    if old["fit"] is None:
        return {"n_classes": old["n_classes"], "sample": _sample_1(old["sample"])}
    return {"fit": _fit_1(old["sample"], old["fit"], old["statistics"])}


def _sample_1(old: State) -> State:
    return old | {
        "indicators": list(old["categories"]),
        "answers": old["codes"],
        "rows_sampled": old["sampled"],
        "known_class": None,
        "class_names": None,
        "groups": None,
        "structure": {
            "families": {},
            "variances": {},
            "scales": {},
            "direct_effects": [],
            "associations": [],
            "constraints": None,
        },
        "weights": old["weights"] | {"values": old["weights"]["raw"]},
        "missing_values": {"everywhere": [], "by_column": {}},
    }


def _covariance_1(old: State, item_shape: tuple[int, ...]) -> State:
    """Format 1 numbers the parameters class by class: its coefficients, then its items."""
    classes, columns = np.divmod(old["cells"], old["width"])
    p = len(old["basis"])
    coefs, items = columns < p, columns >= p
    return old | {
        "parameters": {
            "coefs": (classes[coefs], columns[coefs]),
            "item_probs": (classes[items], columns[items] - p),
        },
        "coef_basis": old["basis"],
        "units": old["root"],
        "without_error": old["void"],
        "flat_directions": old["null"],
        "item_shape": item_shape,
        **dict.fromkeys(("vanished", "fixed"), np.zeros((len(classes), 0))),
    }


def _residual_df_1(sample: State, fit: State) -> float:
    (n_clusters, n_strata), clusters = fit["n_clusters"], fit["clusters"]
    if clusters is not None:  # only those with rows count
        used = np.unique(clusters["cluster"])
        n_clusters, n_strata = len(used), len(np.unique(clusters["stratum"][used]))
    size = fit["coefs"][1:].size + fit["probs"][:, len(sample["categories"]) :].size
    return float(n_clusters - n_strata if n_clusters else max(sample["nobs"] - size, 0))


def _fit_1(sample: State, old: State, statistics: State) -> State:
    first, trace = old["measurement"], old["trace"]
    unknown = "class_shares_se", "design_effect", "g2_distribution", "spare_class", "llnull"
    return old | {
        "sample": _sample_1(sample),
        "estimates": {"coefs": old["coefs"], "item_probs": old["probs"]},
        "on_boundary": old["boundary"],
        "covariance": old["covariance"] and _covariance_1(old["covariance"], old["probs"].shape),
        "options": old["settings"] | {"coef_prior": None, "use_t": None},
        "iterations": trace
        | {"llf_history": trace["history"], "max_score": trace["score"]}
        | {"steps": {}, "n_collapsed": 0},
        "cautions": (),
        "item_table": None,
        "groups": None,
        "residual_df": _residual_df_1(sample, old),
        "step1": first and _fit_1(first["sample"], first["fit"], first["statistics"]),
        "rows_in_step1": first and first["link"],
        "statistics": {
            **statistics,
            **dict.fromkeys(unknown),
            "class_shares": statistics["shares"],
            "class_shares_gradient": statistics["share_gradient"],
            "classification": statistics["assigned"],
        },
    }
