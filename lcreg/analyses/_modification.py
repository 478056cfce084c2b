"""Modification indices: a score test for each direct effect and association that a model lacks."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..common._arrays import Array, distinct
from ..common._checks import UnsupportedError, listed, require_covariance, warn
from ..common._parallel import checkpoint, workers
from ..data._design import Design
from ..data._direct import DirectEffect
from ..data._frames import find_header
from ..data._rebuilding import covariate_frame, direct_effect, quoted
from ..data._sample import Sample
from ..data._structure import Structure
from ..estimation.two_level._mixture import TwoLevel
from ..estimation.two_level._settling import settled
from ..fitting._record import Fit
from ..inference._identification import table_size
from ..inference._score_tests import Test, score_tests
from ..measurement.tied._block import joined

# A larger structure, and by the first indicator that it concerns, the label of each addition.
Round = tuple[Structure, dict[Any, tuple[Any, Any, str]]]


def _model_terms(sample: Sample) -> dict[str, Array]:
    """Return the columns of each term of the membership and of the direct effects."""
    designs = [
        (sample.design, sample.exog),
        *((x.design, x.exog) for x in sample.structure.effects),
    ]
    terms = {name: exog[:, own] for design, exog in designs for name, own in design.terms.items()}
    return {name: columns for name, columns in terms.items() if np.ptp(columns, axis=0).any()}


def _columns(sample: Sample, name: Any) -> Array:
    """Return the design of a term of the model, or of a column of the data."""
    terms = _model_terms(sample)
    for term in (str(name), f"C({name})"):
        if term in terms:
            return terms[term]
    if name in sample.indicators:
        raise ValueError(
            f"variables has the indicator {name!r}. Its associations are always tested."
        )
    text, frame, known = str(name), sample.rows.frame, covariate_frame(sample)
    if name in known or (frame is not None and find_header(frame, name) is not None):
        text, used = quoted(name), [name]
    else:  # a term, or a misspelt column
        words = set(re.findall(r"\w+", text))
        used = [] if frame is None else [x for x in frame.columns if x in words]
    more = {x: sample.rows.align(str(x), "variables").array for x in used if x not in known}
    return direct_effect(sample, text, sample.indicators[:1], more).exog[:, 1:]


def _beyond(columns: Array, others: list[Array]) -> Array:
    """Return an orthonormal basis of what some columns add to a constant and the `others`."""
    centred = columns - columns.mean(axis=0)
    centred = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    for basis in map(linalg.orth, [np.hstack(others)] if others else []):
        centred -= basis @ (basis.T @ centred)
    left, values, _ = np.linalg.svd(centred, full_matrices=False)
    return left[:, values > 1e-9]


def _direct_round(
    sample: Sample, items: list[Any], name: Any, columns: Array, by_class: bool
) -> Round:
    def lacks(item: Any) -> bool:
        present = []
        for effect in (x for x in sample.structure.effects if item in x.indicators):
            covers = [not by_class or own != "shared" for own in effect.sharing]
            present.append((effect.exog - effect.exog.mean(axis=0))[:, 1:][:, covers])
        return bool(_beyond(columns, [x for x in present if x.size]).size)

    first, same = distinct(columns.T)
    basis, items = _beyond(columns, [])[first][same], list(filter(lacks, items))
    names = [f"\0{q}" for q in range(basis.shape[1] + 1)]  # which no column of the user's has
    effect = DirectEffect.of(
        sample.weights.scaled,
        np.column_stack([np.ones(len(basis)), basis]),
        indicators=items,
        formula="",
        design=Design.of_columns(names),
        sharing=["each" if by_class else "shared"] * basis.shape[1],
        covariates=pd.DataFrame(),
    )
    labels = {item: (item, name, "direct effect") for item in items}
    return replace(sample.structure, effects=[*sample.structure.effects, effect]), labels


def _with_pairs(structure: Structure, pairs: list[tuple[Any, Any]], by_class: bool) -> Structure:
    """Add associations. One that the classes share gains their contrasts."""
    found = {frozenset(own[:2]): own for own in structure.associations}
    for pair in pairs:
        old = found.get(frozenset(pair))
        found[frozenset(pair)] = (
            (*old[:2], "both") if old else (*pair, "each" if by_class else "shared")
        )
    return replace(structure, associations=list(found.values()))


def _association_rounds(sample: Sample, items: list[Any], by_class: bool) -> Iterator[Round]:
    """Share the pairs out so that no two of a round touch one block, which keeps blocks small."""
    structure, place = sample.structure, {name: j for j, name in enumerate(sample.categories)}
    present = {frozenset(own[:2]): own for own in structure.associations}
    blocks = joined([place[a], place[b]] for a, b, _ in structure.associations)
    block_of = {j: own[0] for own in blocks for j in own}
    rounds: list[tuple[set[int], list[tuple[Any, Any]]]] = []
    for pair in combinations(items, 2):
        if (old := present.get(frozenset(pair))) and not (by_class and old[2] == "shared"):
            continue
        pair, touched = old[:2] if old else pair, {block_of.get(place[x], place[x]) for x in pair}
        if not (own := next((x for x in rounds if not x[0] & touched), None)):
            rounds.append(own := (set(), []))
        own[0].update(touched)
        own[1].append(pair)
    for _, pairs in rounds:
        labels = {a: (a, b, "association") for a, b in pairs}
        if (larger := _with_pairs(structure, pairs, by_class)).fits(sample.categories):
            yield larger, labels
        else:
            yield from (
                (_with_pairs(structure, [x], by_class), {x[0]: labels[x[0]]}) for x in pairs
            )


def _tested(fit: Fit, structure: Structure, labels: dict[Any, Any]) -> dict[Any, Any]:
    """Put the estimates into the larger model, and test what it adds."""
    if not structure.fits(fit.sample.categories):
        return dict.fromkeys(labels.values(), Test())
    sample, n, old = replace(fit.sample, structure=structure), fit.n_classes, set(fit.names)
    flat = pd.Series(fit.flat, fit.names).reindex(sample.param_names(n), fill_value=0.0)
    params = sample.by_row.whiten(sample.layout.unpack(flat.to_numpy(), n))
    names = sample.layout.measurement.names(n)
    tested = [
        np.flatnonzero([x.item == item and x.text not in old for x in names]) for item in labels
    ]
    mixture = sample.mixture if fit.design is None else sample.by_row
    if isinstance(mixture, TwoLevel):
        mixture = settled(mixture, params).mixture
    tests = score_tests(mixture, params, tested, fit.design)
    spare = np.inf if sample.known or sample.groups else table_size(mixture) - fit.k_params
    return {
        key: x if x.df <= spare else Test() for key, x in zip(labels.values(), tests, strict=True)
    }


def modification_indices(fit: Fit, variables: Any, by_class: bool) -> pd.DataFrame:
    """Tabulate the tests, the largest statistic first."""
    sample, constraints = fit.sample, fit.sample.structure.constraints
    sample.require_indicators("modification_indices")
    sample.require_data()
    require_covariance(2 * fit.k_params, "modification indices", "Use bivariate_residuals.")
    if not isinstance(by_class, bool | np.bool_):
        raise ValueError(f"by_class must be True or False, not {by_class!r}.")
    if fit.step1 is not None:
        raise UnsupportedError(
            "modification_indices is not available for a stepwise fit, which does not maximize the "
            "likelihood. Call it on fit(), or on this fit's measurement."
        )
    if variables is None:
        terms = _model_terms(sample)
    else:
        given = variables if isinstance(variables, list | tuple | pd.Index) else [variables]
        if not all(isinstance(name, str | int) for name in given):
            raise TypeError("variables must list the names of columns or terms, not their values.")
        terms = {name: _columns(sample, name) for name in given}
    membership = [sample.exog - sample.exog.mean(axis=0)]
    outside = [name for name, columns in terms.items() if _beyond(columns, membership).size]
    if outside and variables is not None and fit.n_classes > 1:
        warn(
            f"{listed(outside)} is not a covariate of membership. If it predicts the class, its "
            "direct effects will all look large: add it to the formula first."
        )
    fixed, by_class = constraints.fixed if constraints else {}, by_class and fit.n_classes > 1
    items = [name for name, own in sample.categories.items() if len(own) > 1 and name not in fixed]
    every = [name for name in sample.indicators if name in items or name not in sample.categories]
    rounds = [_direct_round(sample, every, *term, by_class) for term in terms.items()]
    found: dict[Any, Any] = {}
    with workers(None):
        for structure, labels in [*rounds, *_association_rounds(sample, items, by_class)]:
            checkpoint()
            found |= _tested(fit, structure, labels) if labels else {}
    index = pd.MultiIndex.from_arrays(
        [[key[i] for key in found] for i in (0, 1)], names=["indicator", "with"]
    )
    table = pd.DataFrame(list(found.values()), index, list(Test._fields))
    table["kind"] = [kind for _, _, kind in found]
    return table.sort_values("statistic", ascending=False, kind="stable")
