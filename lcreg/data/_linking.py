"""Matching a model's rows and labels with those of its measurement model, or of another frame."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array, distinct
from ..common._checks import UnsupportedError, listed, warn
from ..measurement._family import is_given
from ._frames import as_frame
from ._rebuilding import covariate_frame
from ._sample import Sample
from ._weights import read_design_columns


def on_categories_of(sample: Sample, first: Sample) -> Sample:
    """Code the sample's answers as the measurement model does, which may know more labels."""
    both = [*sample.indicators, *first.indicators]
    if odd := [x for x in both if (x in first.indicators) != (x in sample.indicators)]:
        raise ValueError(
            f"measurement must have the model's indicators, but only one has {listed(odd)}."
        )
    _require_structure_of(sample, first)
    if (sample.indicators, sample.categories) == (first.indicators, first.categories):
        return sample
    codes = sample.coded_as(sample.codes, first)
    return replace(sample, indicators=first.indicators, categories=first.categories, codes=codes)


def _require_structure_of(sample: Sample, first: Sample) -> None:
    """Refuse a model that says something else of the answers than its measurement does."""
    mine, theirs = sample.structure.arguments, first.structure.arguments
    odd = [name for name in mine if mine[name] != theirs[name]]
    if odd and (sample.structure or first.structure.effects or first.structure.numeric):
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


def rows_in(sample: Sample, data: Any) -> tuple[pd.DataFrame, Array]:
    """Return the user's frame, by default the model's, and where each row used is in it, or -1."""
    if data is None:
        if sample.rows.frame is None:
            raise ValueError("A saved fit keeps only the columns that it uses. Pass data.")
        return as_frame(sample.rows.frame, "data"), sample.rows.positions
    frame = as_frame(data, "data")
    found = sample.rows.align(pd.Series(np.arange(len(frame)), frame.index), "data", partial=True)
    places, differ = found.fillna(-1).to_numpy(dtype=int), 0
    with suppress(ValueError):  # it need not have the answers, nor code them alike
        theirs, ours = sample.read_answers(frame.iloc[places]), sample.codes
        unlike = ~np.isclose(theirs, ours, 1e-6, 0) & is_given(theirs) & is_given(ours)
        differ = int((unlike.any(axis=0) & (places >= 0)).sum())
    if differ:
        warn(
            f"In {differ:,} rows, data has other answers than the row of the fit with the same "
            "index. If its index was reset or its rows were sorted, the wrong rows are paired: "
            "give it the index of the model's frame."
        )
    return frame, places
