"""The coded sample: the rows that a model uses, and an account of the others."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common._arrays import Array
from ..common._checks import UnavailableError, UnsupportedError, listed
from ..estimation._mixture import Mixture
from ..estimation._options import Options
from ..estimation.two_level._mixture import TwoLevel
from ..measurement._family import Family, as_codes, is_given
from ..measurement._nominal import Items
from ..membership._logit import Logit
from ..membership.groups._logit import GroupedLogit
from ._class_names import class_index
from ._constraints import Constraints
from ._design import Design
from ._frames import Rows, column_of, find_header
from ._groups import Groups
from ._known import Known
from ._labels import Coded, code
from ._missing_codes import MissingValues
from ._numeric import check_values, read_numbers
from ._structure import Structure
from ._weights import Clusters, Weights, read_clusters

DEFAULT_NAME = "latent class"


def stacked(answers: list[Array], n_rows: int, dtype: Any) -> Array:
    """Join codes and numbers as (J, n). Beside numbers, a missing code is NaN too."""
    out = np.empty((len(answers), n_rows), dtype)
    for row, own in zip(out, answers, strict=True):
        row[:] = own
        if out.dtype.kind != own.dtype.kind:
            row[own < 0] = np.nan
    return out


@dataclass(frozen=True)
class Sample:
    """Coded answers (J, n), design (n, P) and weights, with all their labels.

    The `codes` are integers or, if any indicator is numeric, floats. Only the others have
    `categories`.
    """

    name: str
    formula: str | None
    missing: str
    indicators: list[Any]
    categories: dict[Any, list[Any]]
    design: Design
    dropped: dict[str, float]
    nobs: float
    has_constant: bool  # the design spans a constant
    weights: Weights
    rows: Rows
    sampled: Rows | None  # these rows and those with a sampling weight of zero, if any
    codes: Array
    covariates: pd.DataFrame
    exog: Array
    missing_values: MissingValues = field(default_factory=MissingValues)
    known: Known | None = None
    groups: Groups | None = None
    structure: Structure = field(default_factory=Structure)
    class_names: list[str] | None = None  # like constraints, they are a fit's, and not its model's

    def classes(self, n_classes: int) -> pd.Index:
        """Return the labels of the classes."""
        return class_index(n_classes, self.class_names)

    def named(self, names: list[str] | None) -> Sample:
        """Return the sample with other names for its classes, or none."""
        return self if names == self.class_names else replace(self, class_names=names)

    @cached_property
    def z(self) -> Array:
        """A constant and the whitened covariates of the direct effects, (Q, n)."""
        return self.structure.whitened([x.exog for x in self.structure.effects], len(self.exog))

    def answers(self, codes: Array, z: Array, weights: Array | None = None) -> Family:
        """Return the model of any rows' answers."""
        weights = np.ones(codes.shape[1]) if weights is None else weights
        return self.structure.family(self.indicators, self.categories, codes, z, weights)

    def answers_at(self, z: Array) -> Family:
        """Return it for rows with these covariates, whose answers do not matter."""
        return self.answers(np.zeros((len(self.indicators), z.shape[1]), self.codes.dtype), z)

    @property
    def answered(self) -> Array:
        """Mark the answers (J, n) that are not missing."""
        return is_given(self.codes)

    @cached_property
    def is_numeric(self) -> Array:
        """Mark the indicators that are."""
        return np.array([name not in self.categories for name in self.indicators], dtype=bool)

    @cached_property
    def items(self) -> Items:
        """The indicators' cells: one for each category, and one for a number."""
        return Items([len(self.categories.get(name, [0])) for name in self.indicators])

    @cached_property
    def kinds(self) -> Array:
        """Say of each column of the family's reported table: "prob", "mean" or "variance"."""
        columns = self.layout.measurement.columns
        return np.array(
            [label if self.is_numeric[j] else "prob" for j, label in columns], dtype=str
        )

    def _constrained(self, logit: Logit) -> Logit:
        constraints = self.structure.constraints
        return replace(logit, limits=constraints.of_coefs) if constraints else logit

    @property
    def known_classes(self) -> Array | None:
        return None if self.known is None else self.known.classes

    @cached_property
    def by_row(self) -> Mixture:
        """The model, with a row for each row used."""
        self.require_data()
        logit = self._constrained(Logit.whitened(self.exog, self.weights.scaled))
        answers = self.answers(self.codes, self.z, self.weights.scaled)
        return self._with_groups(Mixture(logit, answers, self.known_classes))

    def _with_groups(self, plain: Mixture) -> Mixture:
        if self.groups is None:
            return plain
        unit = self.groups.codes[: plain.n_rows]
        membership = GroupedLogit.of(plain.membership, unit, self.groups.effects)
        return TwoLevel(membership, plain.measurement, plain.known)

    @cached_property
    def mixture(self) -> Mixture:
        """The model, with equal rows collapsed."""
        return self.by_row.collapsed()

    def is_designed(self, options: Options) -> bool:
        """Say whether sampling weights or clusters inflate the likelihood's noise."""
        clustered = options.cov_type == "cluster" and self.groups is None
        return self.weights.kind == "sample" or clustered

    def penalized(self, options: Options) -> Mixture:
        """Return the latter with the priors of a fit's options."""
        return self.mixture.with_priors(options.smoothing, options.coef_prior)

    @cached_property
    def layout(self) -> Mixture:
        """The model without rows, which still counts, packs and labels its parameters."""
        logit = self._constrained(Logit.as_given(self.exog[:0]))
        return self._with_groups(Mixture(logit, self.answers(self.codes[:, :0], self.z[:, :0])))

    @property
    def grouped_logit(self) -> GroupedLogit:
        """A multilevel model's membership, for estimates on the user's scale."""
        assert isinstance(self.layout, TwoLevel)
        return self.layout.membership

    def param_names(self, n_classes: int) -> list[str]:
        at, family = self.layout.coordinates(n_classes), self.layout.measurement
        columns, p = self.design.names, len(self.design.names)
        return [
            f"class{r + 1}.{columns[j]}" if j < p else self.grouped_logit.effects.name(r, j - p)
            for r, j in zip(*at.beta, strict=True)
        ] + [name.text for name in family.names(n_classes)]

    @property
    def has_data(self) -> bool:
        """False after `remove_data`."""
        return bool(len(self.exog))

    @property
    def has_covariates(self) -> bool:
        """Whether the design is more than a constant."""
        return len(self.design.names) > 1 or not self.has_constant

    def require_data(self) -> None:
        """Refuse work that needs the rows once they are gone."""
        if not self.has_data:
            raise UnavailableError(
                "This needs the respondents' rows, which remove_data has removed. Use a fit "
                "that was saved with its data, or refit."
            )

    def require_indicators(self, what: str) -> None:
        if not self.indicators:
            raise ValueError(f"{what} is about the indicators, and this model has none.")

    def require_categorical(self, what: str, why: str) -> None:
        """Refuse a method that needs all indicators to have categories."""
        if numeric := self.structure.numeric:
            raise UnsupportedError(
                f"{what} is not available with numeric indicators ({listed(numeric)}){why}"
            )

    def require_single_level(self, what: str, remedy: str) -> None:
        """Refuse a method that takes the rows for independent."""
        if self.groups is not None:
            raise UnsupportedError(f"{what} is not available for a multilevel model. {remedy}")

    def require_plain(self, what: str, remedy: str) -> None:
        """Refuse a method that allows for neither groups nor known classes."""
        self.require_single_level(what, "Use LCRegression, with the groups as its clusters.")
        if self.known is not None:
            raise UnsupportedError(f"{what} is not available with known_class. {remedy}")

    def for_classes(self, n_classes: int) -> Sample:
        """Return the sample for a model with so many classes, if it can have them."""
        if self.known is not None:
            self.known.require_within(n_classes)
            lacking = np.setdiff1d(np.arange(n_classes), self.known.classes) + 1
            if self.has_data and len(lacking) and (self.known.classes >= 0).all():
                raise ValueError(
                    f"Every row has a known_class, but none is in class {listed(lacking)}. Number "
                    "the classes from 1 without gaps, and set n_classes to their count."
                )
        if self.groups is None or self.groups.n_classes == n_classes:
            return self
        return replace(self, groups=self.groups.for_classes(n_classes))

    def as_coded(self) -> Sample:
        """Return the sample with its known classes as their column numbers them."""
        if self.known is None or self.known.numbers is None:
            return self
        classes = np.nan_to_num(self.known.column).astype(int) - 1
        return replace(self, known=replace(self.known, classes=classes, numbers=None))

    def reordered(self, order: Array) -> Sample:
        """Return the sample after the classes are put in another order."""
        sample = self if self.known is None else replace(self, known=self.known.reordered(order))
        sample = sample.named(self.class_names and [self.class_names[r] for r in order])
        constraints = self.structure.constraints
        return sample.under(constraints.reordered(order)) if constraints else sample

    def under(self, constraints: Constraints | None) -> Sample:
        """Return the sample with other constraints, or none."""
        if constraints is self.structure.constraints:
            return self
        return replace(self, structure=replace(self.structure, constraints=constraints))

    def without_rows(self) -> Sample:
        """Return the sample with nothing left of any single row."""
        return replace(
            self,
            design=self.design.without_rows(len(self.exog)) if self.has_data else self.design,
            weights=replace(self.weights, raw=np.zeros(0)),
            rows=Rows(pd.RangeIndex(0), np.zeros(0, dtype=int), 0, None),
            sampled=None,
            codes=self.codes[:, :0].copy(),
            covariates=pd.DataFrame(),
            structure=self.structure.without_rows(),
            exog=np.zeros((0, self.exog.shape[1])),
            known=self.known and replace(self.known, classes=np.zeros(0, dtype=int)),
            groups=self.groups and replace(self.groups, codes=np.zeros(0, dtype=int)),
        )

    def without_covariates(self) -> Sample:
        """Return the same rows with an intercept alone."""
        constraints = self.structure.constraints
        return replace(
            self.under(constraints and constraints.without_coefs()),
            formula=None,
            design=Design.intercept_only(),
            covariates=self.covariates[[]],
            has_constant=True,
            exog=np.ones((len(self.exog), 1)),
        )

    def clusters(self, cov_kwds: Any) -> Clusters:
        """Read the clusters. One with only zero sampling weights stays in the design."""
        if self.sampled is not None:
            with suppress(ValueError):  # they may be given for the rows used alone
                found = read_clusters(self.sampled, cov_kwds)
                used = np.isin(self.sampled.positions, self.rows.positions)
                return replace(found, cluster=found.cluster[used])
        return read_clusters(self.rows, cov_kwds)

    def read_known(self, frames: list[pd.DataFrame], n_classes: int) -> Array | None:
        """Read new rows' known classes from the first frame that has their column."""
        if self.known is None:
            return None
        found = (self.known.of_new_rows(x, n_classes, self.missing_values) for x in frames)
        return next((x for x in found if x is not None), None)

    def read_direct(self, frames: list[pd.DataFrame]) -> tuple[Array, Array]:
        """Return new rows' `z`, which is 0 where a covariate is missing, and mark the others."""
        exogs, complete = [], np.ones(len(frames[0]), dtype=bool)
        for effect in self.structure.effects:
            columns = {
                name: column_of(
                    next((x for x in frames if find_header(x, name) is not None), frames[0]),
                    name,
                    "The direct effect's covariate",
                ).array
                for name in effect.design.variables
            }
            covariates, own = effect.design.read(pd.DataFrame(columns), self.missing_values)
            exogs.append(np.tile(effect.mixing[0], (len(own), 1)))
            exogs[-1][own], complete = effect.design.matrix(covariates), complete & own
        return self.structure.whitened(exogs, len(complete)), complete

    def read_answers(self, frame: pd.DataFrame) -> Array:
        """Code new rows' answers, (J, n)."""
        coded = []
        for name in self.indicators:
            what = f"Indicator {name!r}"
            column = self.missing_values.blank(column_of(frame, name, "Indicator"), name, what)
            if name in self.categories:
                coded.append(code(column, what).against(self.categories[name], what))
            else:
                coded.append(read_numbers(name, column, self.structure.families[name]))
                check_values(name, coded[-1], self.structure.families[name])
        return stacked(coded, len(frame), self.codes.dtype)

    def coded_as(self, codes: Array, other: Sample) -> Array:
        """Code answers (J, n) as another sample does, which has these indicators in any order."""
        own, coded = dict(zip(self.indicators, codes, strict=True)), []
        for name in other.indicators:
            if name in self.categories:
                mine = Coded(as_codes(own[name]), self.categories[name], False)
                coded.append(mine.against(other.categories[name], f"Indicator {name!r}"))
            else:
                coded.append(own[name])
        return stacked(coded, codes.shape[1], other.codes.dtype)
