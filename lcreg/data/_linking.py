"""Matching a model's rows and labels with those of its measurement model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, distinct
from ..common._checks import UnsupportedError, listed
from ._labels import Coded
from ._rebuilding import covariate_frame
from ._sample import Sample
from ._weights import read_design_columns


def on_categories_of(sample: Sample, first: Sample) -> Sample:
    """Code the sample's answers as the measurement model does, which may know more labels."""
    if set(sample.categories) != set(first.categories):
        odd = [
            x
            for x in [*sample.categories, *first.categories]
            if (x in first.categories) != (x in sample.categories)
        ]
        raise ValueError(
            f"measurement must have the model's indicators, but only one has {listed(odd)}."
        )
    if list(sample.categories.items()) == list(first.categories.items()):
        return sample
    own = dict(zip(sample.categories, sample.codes, strict=True))
    codes = [
        Coded(own[name], sample.categories[name], False).against(labels, f"Indicator {name!r}")
        for name, labels in first.categories.items()
    ]
    return replace(sample, categories=first.categories, codes=np.array(codes, first.codes.dtype))


def require_structure_of(sample: Sample, first: Sample) -> None:
    """Refuse a model that says something else of the answers than its measurement does."""
    mine, theirs = sample.structure.arguments, first.structure.arguments
    odd = [name for name in mine if mine[name] != theirs[name]]
    if odd and (sample.structure or first.structure.effects):
        raise ValueError(f"measurement and the model differ in {listed(odd)}. Give both the same.")
    if first.structure.constraints and first.structure.constraints.of_coefs:
        raise UnsupportedError(
            "measurement is not available with constraints on its coefficients, which the last "
            "step replaces. Constrain its item parameters only."
        )


def link_rows(sample: Sample, first: Sample, cov_kwds: Any) -> Array:
    """Find each of the model's rows among the measurement's.

    Rows with the same answers, weight and cluster are interchangeable, so they are matched
    on these and not on an index, which may have been reset or hold duplicates.
    """
    if sample.weights.kind != first.weights.kind:
        raise ValueError("measurement must be fitted with the same weights as the model.")
    n = len(sample.exog)
    keys = [*np.hstack([sample.codes, first.codes]), np.r_[sample.weights.raw, first.weights.raw]]
    if sample.structure.effects:
        both = pd.concat([covariate_frame(x)[sample.structure.variables] for x in (sample, first)])
        keys += [pd.factorize(column)[0] for _, column in both.items()]
    if cov_kwds:
        mine, theirs = (read_design_columns(s.rows, cov_kwds) for s in (sample, first))
        keys += [np.r_[mine[k].against(theirs[k].labels, k), theirs[k].codes] for k in mine]
    _, group = distinct(keys)
    sides = [pd.Series(side) for side in (group[:n], group[n:])]
    wanted, offered = (pd.MultiIndex.from_arrays([s, s.groupby(s).cumcount()]) for s in sides)
    link = offered.get_indexer(wanted)
    if (link < 0).any():
        raise ValueError(
            "measurement must cover every row that the model uses, but it lacks "
            f"{(link < 0).sum()} of them (or gives them other weights). Fit it on the same data, "
            "or on more."
        )
    return link
