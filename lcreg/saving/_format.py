"""The saved state: the model's quantities under a format number, never our own classes.

The quoted keys here are the format. The inside may change freely as long as they stay. To add
or change one, raise FORMAT, and add a step to `_migrations`.
"""

from __future__ import annotations

from typing import Any

from ..data._constraints import Constraints
from ..data._design import Design
from ..data._direct import DirectEffect
from ..data._frames import Rows
from ..data._groups import Groups
from ..data._known import Known
from ..data._missing_codes import MissingValues
from ..data._sample import Sample
from ..data._structure import Structure
from ..data._weights import Clusters, Weights
from ..estimation._options import Options
from ..estimation._params import Coordinates, Params
from ..fitting._record import Fit, GroupRecord, Statistics, TableNull, Trace
from ..inference._covariance import Covariance
from ..membership.groups._posterior import GroupPosterior
from ._migrations import migrated
from ._plain import decode, encode

FORMAT = 2


class NewerFormatError(ValueError):
    """The state was saved by a later release."""


def _keys(same: str, **renamed: str) -> dict[str, str]:
    """Map saved keys to the attributes that hold them today."""
    return {key: key for key in same.split()} | renamed


_KEYS = {
    Sample: _keys(
        "name formula missing indicators categories dropped nobs has_constant covariates exog "
        "design weights missing_values rows groups structure class_names",
        known_class="known",
        answers="codes",
        rows_sampled="sampled",
    ),
    Structure: _keys(
        "families variances scales associations constraints", direct_effects="effects"
    ),
    DirectEffect: _keys("indicators formula design sharing covariates exog mixing whole"),
    Constraints: _keys("texts of_items fixed indicators coef_factors coef_values order"),
    Design: _keys("names terms variables factors codings namespace row_by_row"),
    Weights: _keys("kind", values="raw"),
    MissingValues: _keys("everywhere by_column"),
    Known: _keys("name classes count numbers"),
    Groups: _keys("name is_column labels codes re_cov n_group_classes n_classes"),
    Rows: _keys("index positions n_input"),
    Fit: _keys(
        "sample estimates llf covariance options problems cautions clusters n_clusters residual_df "
        "statistics step1 groups",
        item_table="items",
        on_boundary="boundary",
        iterations="trace",
        rows_in_step1="link",
    ),
    # With groups, the coefs go on with the loadings; or with K shifts, and K columns that each sum
    # to a log share. With a structure, item_probs has the plain nominal indicators' and then each
    # block's theta, on the whitened covariates: the categorical ones', the means and log-variances
    # of the Gaussian ones as their scales standardize them, and the log-means of the counts.
    Params: _keys("", coefs="beta", item_probs="pi"),
    # The matrix is of the listed (class, column) of inv(coef_basis) @ coefs, and of log item_probs.
    Covariance: _keys(
        "matrix units without_error tolerance vanished fixed",
        parameters="at",
        coef_basis="basis",
        flat_directions="flat",
        item_shape="shape",
    ),
    Coordinates: _keys("", coefs="beta", item_probs="pi"),
    Options: _keys(
        "method n_starts accelerate maxiter tol epsilon step_size smoothing coef_prior cov_type "
        "use_t assignment step1_known"
    ),
    Trace: _keys(
        "converged starts subsample steps n_collapsed", llf_history="history", max_score="score"
    ),
    GroupRecord: _keys("posterior n_nodes single_llf class_probs", quadrature_error="error"),
    GroupPosterior: _keys("probs", nodes="values"),
    Clusters: _keys("cluster stratum"),
    Statistics: _keys(
        "entropy_sum g2 chi2 n_complete design_effect spare_class llnull",
        class_shares="shares",
        class_shares_gradient="share_gradient",
        class_shares_se="share_errors",
        classification="assigned",
        g2_distribution="table_null",
    ),
    TableNull: _keys("df weights informative_gaps shifts stretches"),
}
# The keys whose values are themselves described above.
_PARTS: dict[type, dict[str, type]] = {
    Sample: {
        "design": Design,
        "weights": Weights,
        "missing_values": MissingValues,
        "rows": Rows,
        "known_class": Known,
        "groups": Groups,
        "rows_sampled": Rows,
        "structure": Structure,
    },
    Structure: {"direct_effects": DirectEffect, "constraints": Constraints},
    DirectEffect: {"design": Design},
    Fit: {
        "sample": Sample,
        "estimates": Params,
        "covariance": Covariance,
        "options": Options,
        "iterations": Trace,
        "clusters": Clusters,
        "statistics": Statistics,
        "step1": Fit,
        "groups": GroupRecord,
    },
    GroupRecord: {"posterior": GroupPosterior},
    Covariance: {"parameters": Coordinates},
    Statistics: {"g2_distribution": TableNull},
}


def _state(value: Any) -> Any:
    if isinstance(value, list) and value and type(value[0]) in _KEYS:
        return [_state(own) for own in value]
    if type(value) not in _KEYS:
        return value
    return {key: _state(getattr(value, name)) for key, name in _KEYS[type(value)].items()}


def _built(kind: Any, state: Any) -> Any:
    if kind is None or state is None:
        return state
    if isinstance(state, list):
        return [_built(kind, own) for own in state]
    parts = _PARTS.get(kind, {})
    return kind(**{name: _built(parts.get(key), state[key]) for key, name in _KEYS[kind].items()})


def dump_model(sample: Sample, n_classes: int, live: bool = False) -> dict[str, Any]:
    """Return a model's state. With `live`, it is for a copy in this process."""
    return {"format": FORMAT, "n_classes": n_classes, "sample": encode(_state(sample), live)}


def dump_fit(fit: Fit, live: bool = False) -> dict[str, Any]:
    return {"format": FORMAT, "fit": encode(_state(fit), live)}


def load(saved: dict[str, Any]) -> tuple[Sample, int, Fit | None]:
    """Return the sample, the number of classes and any fit, from any format."""
    if saved["format"] > FORMAT:
        raise NewerFormatError(
            f"This fit was saved in format {saved['format']} by a newer lcreg; this release reads "
            f"formats up to {FORMAT}. Upgrade the lcregression package."
        )
    state = migrated({key: decode(value) for key, value in saved.items()})
    if "fit" not in state:
        return _built(Sample, state["sample"]), state["n_classes"], None
    fit = _built(Fit, state["fit"])
    return fit.sample, fit.n_classes, fit
