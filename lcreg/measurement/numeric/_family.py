"""Indicators that are numbers, each with one linear predictor of its mean."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ...common._arrays import Array, row_blocks
from .._family import Directions, Name
from ..tied._family import Tied
from ..tied._ties import Layout, Limits, Parameter

Self = TypeVar("Self", bound="Numeric")

_FEW = 1e-2  # rows' worth of information; a direction with less has no error
_OUTLYING = 6.0  # SDs from the mean
_SLOPE_NOISE = 0.15  # of a start, against that of an intercept


class Batch(NamedTuple):
    """B indicators with the same terms."""

    items: Array  # (B,)
    columns: Array  # (B, K), of pi
    covariates: list[int]  # (K,), of z


@dataclass(frozen=True, kw_only=True)
class Numeric(Tied):
    """`y` is on the user's scale, with NaN for a missing answer. Indicator j is block j.

    An indicator has F features, and a batch's stand together. `smoothing` adds so many answers to
    each indicator, spread as those of all rows are.
    """

    intercept: ClassVar[str]  # what `params` calls a class's constant

    # The layout

    @cached_property
    def _batches(self) -> dict[int, Batch]:
        """Those of the layout's batches that predict means."""
        layout = self.layout
        return {
            t: Batch(np.array(own), layout.batch_columns(t), layout.blocks[own[0]].covariates)
            for t, own in enumerate(layout.batches)
            if own[0] < len(self.indicators)
        }

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """The indicator and the covariate of each of pi's first columns, which are the means'."""
        blocks = self.layout.blocks[: len(self.indicators)]
        item_of = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        return item_of, np.concatenate([block.covariates for block in blocks])

    @cached_property
    def _intercepts(self) -> Array:
        return np.flatnonzero(self._entries[1] == 0)

    @cached_property
    def _reach(self) -> Array:
        """How much of a start's noise each of those columns takes."""
        return np.where(self._entries[1] == 0, 1, _SLOPE_NOISE)

    def predictors(self, pi: Array, rows: Any) -> Array:
        """Return the linear predictors (R, J, rows). Without covariates the last axis is 1."""
        if not self.varying_items.any():
            return pi[:, self._intercepts, None]
        coefs = np.zeros((len(pi), len(self.indicators), len(self.z)))
        coefs[:, self._entries[0], self._entries[1]] = pi[:, : len(self._reach)]
        return coefs @ self.z[:, rows]

    # The features

    @abstractmethod
    def _n_features(self, t: int) -> int:
        """Count those of each indicator of batch t."""

    @abstractmethod
    def _batch_features(self, t: int, rows: Any) -> Array:
        """Return them, (B, F, rows)."""

    @abstractmethod
    def _batch_natural(self, t: int, pi: Array) -> Array:
        """Return what multiplies them, (..., B, F)."""

    def _n_answered(self, t: int) -> int:
        """Count the first features, which sum to one where the answer is given."""
        return 1

    @property
    def _dense(self) -> list[int]:
        """The batches whose features are not sparse."""
        return list(self._batches)

    @cached_property
    def _places(self) -> dict[int, slice]:
        order = [*self._dense, *(t for t in self._batches if t not in self._dense)]
        edges = np.cumsum([0, *(self._n_features(t) * len(self._batches[t].items) for t in order)])
        return {t: slice(edges[i], edges[i + 1]) for i, t in enumerate(order)}

    def features(self, rows: Any, kept: Any = slice(None)) -> Array:
        count = len(self.weights[rows])
        parts = [self._batch_features(t, rows) for t in self._dense]
        parts = [x.reshape(x.shape[0] * x.shape[1], count) for x in parts]
        return (parts[0] if len(parts) == 1 else np.vstack([np.zeros((0, count)), *parts]))[kept]

    def natural(self, pi: Array) -> Array:
        parts = [self._batch_natural(t, pi).reshape(*pi.shape[:-1], -1) for t in self._places]
        return np.concatenate(parts, axis=-1)

    def implied(self) -> tuple[Array, Array]:
        """Drop the mark that an answer is given, where it always is."""
        kept, complete = (
            np.ones(len(self.totals), dtype=bool),
            np.array(self.answered().all(axis=1)),
        )
        for t in (t for t in self._dense if self._n_answered(t) == 1):
            kept[self._places[t]][:: self._n_features(t)] = ~complete[self._batches[t].items]
        expand = np.eye(len(kept) + 1)[:-1, np.r_[kept, True]]
        expand[~kept, -1] = 1
        return kept, expand

    @cached_property
    def _all_totals(self) -> Array:
        wide = self.sparse_features
        return self.totals if wide is None else np.r_[self.totals, wide.T @ self.weights]

    def magnitude(self, pi: Array) -> float:
        return float((np.abs(self.natural(pi)) @ np.abs(self._all_totals)).max())

    def _pseudo_sums(self, n_classes: int) -> Array:
        out = self._all_totals * self.smoothing / n_classes
        for t, place in self._places.items():
            totals = self._all_totals[place].reshape(-1, self._n_features(t))
            answers = totals[:, : self._n_answered(t)].sum(axis=1)
            out[place] /= np.maximum(answers, 1e-100).repeat(totals.shape[1])
        return out

    def _sums(self, statistics: Array) -> Iterator[tuple[int, Batch, Array]]:
        """Walk over the batches, with their statistics and the prior's (..., R, B, F)."""
        if self.smoothing:
            statistics = statistics + self._pseudo_sums(statistics.shape[-2])
        for t, batch in self._batches.items():
            own = statistics[..., self._places[t]]
            yield t, batch, own.reshape(*own.shape[:-1], len(batch.items), -1)

    def log_prior(self, pi: Array) -> Array:
        """Return the log-likelihood of the added answers."""
        return self.natural(pi).sum(axis=-2) @ self._pseudo_sums(pi.shape[-2])

    # The derivatives

    def gradient(self, pi: Array, statistics: Array) -> tuple[Array, Array, Array]:
        """Keep the allowed part. Tied entries have one scale, which keeps it so in their units."""
        gradient, informations = self._quadratic(pi[None], statistics[None])
        scale = np.empty(pi.shape)
        for t, own in enumerate(informations):
            columns = self.layout.batch_columns(t)
            scale[:, columns] = np.einsum("nkk->nk", own).reshape(len(pi), *columns.shape)
        scale = np.maximum(scale, self._full_information(pi))
        # What no answer tells of is held still, unless it is tied to something else.
        item_of = np.r_[self._entries[0], : len(self.indicators)][: self.width]
        answers = self._total * ~self.unanswered(pi, statistics).T[:, item_of]
        for tie in (tie for tie in self.layout.ties(len(pi)) if not tie.is_free):
            answers[:, tie.columns] = self._total
            scale[:, tie.columns] = scale[:, tie.columns].mean(axis=(0, 2), keepdims=True)
        return self._projected(gradient[0], False), scale, answers

    def _full_information(self, pi: Array) -> Array:
        """Return about what each entry's would be if all rows were in its class."""
        return np.full(pi.shape, self._total)

    def information(self, pi: Array, statistics: Array, index: Any) -> Array:
        return self._placed(self._quadratic(pi[None], statistics[None])[1], len(pi), index)

    def prior_information(self, pi: Array, index: Any) -> Array:
        nothing = np.zeros((1, len(pi), len(self._all_totals)))
        return self._placed(self._quadratic(pi[None], nothing)[1], len(pi), index)

    def _by_covariates(self, of_predictors: Array, columns: Array, rows: Any) -> Array:
        """Turn scores (k, rows) of the predictors into those of these columns, in place."""
        (slopes,) = np.nonzero(np.isin(columns, np.flatnonzero(self._entries[1])))
        of_predictors[slopes] *= self.z[:, rows][self._entries[1][columns[slopes]]]
        return of_predictors

    @cached_property
    def _few(self) -> float:
        return _FEW * float(self.weights.min(initial=1))

    def _answers(self, statistics: Array) -> Array:
        """Count each class's answers to each indicator, (R, J)."""
        out = np.empty((len(statistics), len(self.indicators)))
        for t, batch, sums in self._sums(statistics):
            out[:, batch.items] = sums[..., : self._n_answered(t)].sum(axis=-1)
        return out

    def unanswered(self, pi: Array, statistics: Array) -> Array:
        return self._few > self._answers(statistics).T

    def _evidence(self, pi: Array, statistics: Array) -> list[Array]:
        """Return each batch's information, on a scale of one for each row that tells of it."""
        return self._quadratic(pi[None], statistics[None])[1]

    def vanished(self, pi: Array, statistics: Array) -> Iterator[Directions]:
        """Find the directions of which next to no answer tells."""
        informations = self._evidence(pi, statistics)
        for tie in self.layout.ties(len(pi)):
            values, vectors = np.linalg.eigh(self._within(tie, informations)[0])
            for b in np.flatnonzero((values < self._few).any(axis=1)):
                gone = vectors[b][:, values[b] < self._few]
                yield tie.columns[b], np.moveaxis(tie.basis @ gone, 2, 0)

    def generic(self, noise: Array) -> Array:
        return self.normalize(
            noise * np.pad(self._reach, (0, self.width - len(self._reach)), "edge") / 2
        )

    # What users see

    @property
    def columns(self) -> list[tuple[int, Any]]:
        return [(j, label) for label in ("mean", "variance") for j in range(len(self.indicators))]

    @abstractmethod
    def _means(self, predictors: Array) -> tuple[Array, Array]:
        """Return the means (R, J, rows) on the user's scale, and their derivatives."""

    @abstractmethod
    def _variances(self, pi: Array, means: Array) -> Array:
        """Return the variances about them, in the same shape."""

    @abstractmethod
    def _variance_jacobian(self, pi: Array, of_means: Any) -> Any:
        """Differentiate their raveled averages (R J,), given that of the means'."""

    @abstractmethod
    def nearest(self, means: Array, variances: Array, rows: Any) -> Array:
        """Return the pi that comes nearest to these (R, J, rows), before any restriction."""

    def _through(self, predictors: Array, rows: Any) -> Array:
        """Fit the means' columns to linear predictors (R, J, rows) by least squares."""
        out, z = np.zeros((len(predictors), self.width)), self.z[:, rows]
        predictors = np.broadcast_to(predictors, (*predictors.shape[:2], z.shape[1]))
        for batch in self._batches.values():
            out[:, batch.columns] = predictors[:, batch.items] @ np.linalg.pinv(z[batch.covariates])
        return out

    def reported_by_row(self, pi: Array, rows: Any) -> Array:
        means = self._means(self.predictors(pi, rows))[0]
        return np.concatenate([means, self._variances(pi, means)], axis=1)

    def _shares(self, n_classes: int, weights: Array | None) -> Iterator[tuple[slice, Array]]:
        """Walk over the rows, with their shares of each class (R, rows, 1)."""
        if not self.varying_items.any():
            yield slice(1), np.ones((n_classes, 1, 1))
            return
        weights = np.tile(self.weights, (n_classes, 1)) if weights is None else weights + 1e-300
        shares = weights / weights.sum(axis=1, keepdims=True)
        for rows in row_blocks(len(self.weights), n_classes * self.width):
            yield rows, shares[:, rows, None]

    def reported(self, pi: Array, weights: Array | None = None) -> Array:
        parts = [self.reported_by_row(pi, rows) @ x for rows, x in self._shares(len(pi), weights)]
        return np.sum(parts, axis=0)[..., 0]

    def jacobian(self, pi: Array, weights: Array | None = None) -> Any:
        (item_of, covariate_of), n_items = self._entries, len(self.indicators)
        values = np.zeros((len(pi), len(item_of)))
        for rows, shares in self._shares(len(pi), weights):
            slopes = self._means(self.predictors(pi, rows))[1][:, item_of]
            slopes = slopes * self.z[:, rows][covariate_of] if covariate_of.any() else slopes
            values += (slopes @ shares)[..., 0]
        classes = np.arange(len(pi))[:, None]
        places = classes * n_items + item_of, classes * self.width + np.arange(len(item_of))
        of_means = sparse.csr_matrix(
            (values.ravel(), tuple(x.ravel() for x in places)), (len(pi) * n_items, pi.size)
        )
        both = sparse.vstack([of_means, self._variance_jacobian(pi, of_means)], "csr")
        return both[np.arange(both.shape[0]).reshape(2, len(pi), -1).swapaxes(0, 1).ravel()]

    # The flat vector, which is on the user's scale

    def _unit(self, parameter: Parameter) -> tuple[float, float]:
        """Return what a parameter is multiplied by on that scale, and what is then added."""
        return 1.0, 0.0

    def flat_units(self, n_classes: int) -> Array:
        return np.array([self._unit(x) for x in self.layout.parameters(n_classes)]).T

    def names(self, n_classes: int) -> list[Name]:
        """Name them like ``class2.item[mean]`` and ``item:covariate``."""
        out = []
        for term, owner, _ in self.layout.parameters(n_classes):
            item = self.indicators[term.items[0] % len(self.indicators)]
            label = "log_variance" if term.kind == "variance" else self.intercept
            text = f"{item}:{self.covariates[term.column]}" if term.column else f"{item}[{label}]"
            out.append(Name(term.prefix(owner) + text, term.kind, owner, item))
        return out

    def pack(self, pi: Array) -> Array:
        factors, shifts = self.flat_units(len(pi))
        return super().pack(pi) * factors + shifts

    def pack_jacobian(self, pi: Array) -> Any:
        return sparse.diags(self.flat_units(len(pi))[0]) @ super().pack_jacobian(pi)

    def unpack(self, flat: Array, n_classes: int) -> Array:
        factors, shifts = self.flat_units(n_classes)
        return self._projected(super().unpack((flat - shifts) / factors, n_classes), True)

    def unpack_jacobian(self, n_classes: int) -> Any:
        return super().unpack_jacobian(n_classes) @ sparse.diags(1 / self.flat_units(n_classes)[0])

    def constrained(
        self: Self, order: Array, equations: Sequence[tuple[Mapping[str, float], float]]
    ) -> Self:
        """Return it under those of the user's equations that name its parameters."""
        layout, own = self.layout, []
        names = [name.text for name in self.names(len(order))]
        known = dict(zip(names, layout.parameters(len(order)), strict=True))
        for factors, value in (x for x in equations if x[0].keys() <= known.keys()):
            units = {name: self._unit(known[name]) for name in factors}
            shift = sum(x * units[name][1] for name, x in factors.items())
            own.append(({known[k]: x * units[k][0] for k, x in factors.items()}, value - shift))
        terms = [term for block in layout.blocks for term in block.terms]
        limits = Limits(order, own) if own else None
        return replace(self, layout=Layout(layout.sizes, terms, layout.mixing, limits))

    # The rows

    @cached_property
    def varying_items(self) -> Array:
        return np.bincount(self._entries[0]) > 1

    @property
    def covariate_keys(self) -> list[Array]:
        return [self.z[q] for q in np.unique(self._entries[1])[1:]]

    @property
    def outlying(self) -> Array:
        far = (np.abs(y - np.nanmean(y)) > _OUTLYING * np.nanstd(y) for y in self.y)
        return reduce(np.logical_or, far)

    def spliced(self, pi: Array, other: Array, rows: Array) -> Array:
        """Fit the linear predictors by least squares."""
        out = pi.copy()
        for batch in self._batches.values():
            z = self.z[batch.covariates]
            of_all, of_rows = ((z * (self.weights * x)) @ z.T for x in (1, rows))
            share = np.linalg.lstsq(of_all, of_rows, 1e-12)[0]
            out[:, batch.columns] += (other - pi)[:, batch.columns] @ share.T
        return out

    def take(self: Self, rows: Array, weights: Array, drawn: Array | None = None) -> Self:
        return replace(self, y=self._taken(rows, drawn), z=self.z.take(rows, 1), weights=weights)

    def on(self: Self, rows: Array, y: Array) -> Self:
        return replace(self, y=y, z=self.z.take(rows, 1), weights=np.ones(len(rows)))

    def _of_members(self, pi: Array, classes: Array, rows: Array) -> Iterator[tuple[slice, Array]]:
        """Walk over members of these classes, with their means and variances (2 J, m)."""
        for some in row_blocks(len(classes), len(pi) * self.width):
            table = self.reported_by_row(pi, rows[some])
            place = np.arange(some.stop - some.start) if table.shape[2] > 1 else 0
            yield some, table[classes[some], :, place].T
