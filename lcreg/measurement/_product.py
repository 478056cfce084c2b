"""Several families side by side, independent within a class."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..common._arrays import Array
from ._family import Directions, Family, Name, as_codes

_KINDS = "item", "variance", "ordinal", "direct", "association"  # in the flat vector's order


def _slices(sizes: Any) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *sizes]).tolist())]


@dataclass(frozen=True, kw_only=True)
class Product(Family):
    """Each member has some of the indicators, and a stretch of pi and of the features."""

    members: list[Family]
    _known: dict[Any, Any] = field(default_factory=dict)  # what holds for any rows

    @cached_property
    def _items(self) -> list[list[int]]:
        place = {name: j for j, name in enumerate(self.indicators)}
        return [[place[name] for name in member.indicators] for member in self.members]

    @cached_property
    def _columns(self) -> list[slice]:
        return _slices(member.width for member in self.members)

    @cached_property
    def _features(self) -> list[slice]:
        return _slices(len(member.totals) for member in self.members)

    @cached_property
    def _statistics(self) -> list[Any]:
        """Where each member's statistics stand. Those of all sparse features come last."""
        out, first = list[Any](), self._features[-1].stop
        for member, own in zip(self.members, self._features, strict=True):
            last = first + (
                0 if member.sparse_features is None else member.sparse_features.shape[1]
            )
            if last == first or first == own.stop:
                out.append(slice(own.start, own.stop + last - first))
            else:
                out.append(np.r_[own, first:last])
            first = last
        return out

    def parts(self, *arrays: Array) -> Iterator[Any]:
        """Yield each member with its columns of some arrays that are shaped like pi."""
        for member, own in zip(self.members, self._columns, strict=True):
            yield member, *(x[..., own] for x in arrays)

    def _with_statistics(self, pi: Array, statistics: Array | None) -> Iterator[Any]:
        for (member, own), features in zip(self.parts(pi), self._statistics, strict=True):
            yield member, own, None if statistics is None else statistics[..., features]

    def _joined(self, method: str, arrays: tuple[Array, ...], *others: Any) -> Array:
        """Set the members' results side by side."""
        parts = [getattr(member, method)(*own, *others) for member, *own in self.parts(*arrays)]
        return np.concatenate(parts, axis=-1)

    def _by_item(self, parts: list[Array]) -> Array:
        """Join the members' arrays (indicators, ...), in the order of all indicators."""
        return np.concatenate(parts)[np.argsort(np.concatenate(self._items))]

    def _indexed(self, index: Any) -> Iterator[tuple[Array, Any]]:
        """Yield the positions of each member's entries in an index, and its own index of them."""
        for own in self._columns:
            (mine,) = np.nonzero((own.start <= index[1]) & (index[1] < own.stop))
            yield mine, (index[0][mine], index[1][mine] - own.start)

    # The density

    def features(self, rows: Any, kept: Any = slice(None)) -> Array:
        pairs = zip(self.members, self._features, strict=True)
        return np.vstack(
            [x.features(rows, kept if isinstance(kept, slice) else kept[own]) for x, own in pairs]
        )

    @cached_property
    def sparse_features(self) -> Any:
        parts = [x.sparse_features for x in self.members if x.sparse_features is not None]
        return sparse.hstack(parts, "csr") if parts else None

    def natural(self, pi: Array) -> Array:
        parts = [member.natural(own) for member, own in self.parts(pi)]
        out = np.empty((*pi.shape[:-1], sum(x.shape[-1] for x in parts)))
        for place, own in zip(self._statistics, parts, strict=True):
            out[..., place] = own
        return out

    def log_density(self, pi: Array, rows: Any) -> Array:
        return np.sum([member.log_density(own, rows) for member, own in self.parts(pi)], axis=0)

    def log_prior(self, pi: Array) -> Array:
        return np.sum([member.log_prior(own) for member, own in self.parts(pi)], axis=0)

    def m_step(self, statistics: Array, floor: float = 0, pi: Array | None = None) -> Array:
        assert pi is not None
        parts = self._with_statistics(pi, statistics)
        return np.concatenate([x.m_step(sums, floor, own) for x, own, sums in parts], axis=-1)

    def draw(self, pi: Array, classes: Array, rng: np.random.Generator, rows: Any = None) -> Array:
        return self._by_item([x.draw(own, classes, rng, rows) for x, own in self.parts(pi)])

    def draw_counts(
        self, pi: Array, classes: Array, counts: Array, rng: np.random.Generator, rows: Array
    ) -> tuple[Array, Array, Array]:
        source, y = np.arange(len(counts)), np.zeros((len(self.y), len(counts)), self.y.dtype)
        for (member, own), items in zip(self.parts(pi), self._items, strict=True):
            part, drawn, counts = member.draw_counts(
                own, classes[source], counts, rng, rows[source]
            )
            source, y = source[part], y[:, part]
            y[items] = drawn
        return source, y, counts

    # The derivatives

    def free(self, n_classes: int, near: Array | None = None) -> Array:
        if near is None:
            return np.hstack([member.free(n_classes) for member in self.members])
        return np.hstack([member.free(n_classes, own) for member, own in self.parts(near)])

    def gradient(self, pi: Array, statistics: Array) -> tuple[Array, Array, Array]:
        parts = [x.gradient(own, sums) for x, own, sums in self._with_statistics(pi, statistics)]
        gradient, scale, answers = map(np.hstack, zip(*parts, strict=True))
        return gradient, scale, answers

    def scores(self, pi: Array, index: Any, rows: Any, dtype: type) -> Array:
        if len(self.members) == 1:  # which saves a copy
            return self.members[0].scores(pi, index, rows, dtype)
        out: Array = np.empty((len(index[0]), len(self.weights[rows])), dtype)
        for (member, own), (mine, at) in zip(self.parts(pi), self._indexed(index), strict=True):
            out[mine] = member.scores(own, at, rows, dtype)
        return out

    def information(self, pi: Array, statistics: Array, index: Any) -> Array:
        out, parts = np.zeros((len(index[0]),) * 2), self._with_statistics(pi, statistics)
        for (member, own, sums), (mine, at) in zip(parts, self._indexed(index), strict=True):
            out[np.ix_(mine, mine)] = member.information(own, sums, at)
        return out

    def prior_information(self, pi: Array, index: Any) -> Array:
        out = np.zeros((len(index[0]),) * 2)
        for (member, own), (mine, at) in zip(self.parts(pi), self._indexed(index), strict=True):
            out[np.ix_(mine, mine)] = member.prior_information(own, at)
        return out

    # What users see, in the order of the indicators

    @cached_property
    def _reported(self) -> tuple[list[tuple[int, Any]], Array]:
        pairs = zip(self.members, self._items, strict=True)
        columns = [(items[j], label) for member, items in pairs for j, label in member.columns]
        order = np.argsort([j for j, _ in columns], kind="stable")
        return [columns[c] for c in order], order

    @property
    def columns(self) -> list[tuple[int, Any]]:
        return self._reported[0]

    @property
    def width(self) -> int:
        return self._columns[-1].stop

    def reported(self, pi: Array, weights: Array | None = None) -> Array:
        return self._joined("reported", (pi,), weights)[:, self._reported[1]]

    def reported_by_row(self, pi: Array, rows: Any) -> Array:
        parts = [member.reported_by_row(own, rows) for member, own in self.parts(pi)]
        count = max(x.shape[2] for x in parts)
        parts = [np.broadcast_to(x, (*x.shape[:2], count)) for x in parts]
        return np.concatenate(parts, axis=1)[:, self._reported[1]]

    def profile(self, pi: Array) -> Array:
        return self._joined("profile", (pi,))

    def _raveled(self, n_classes: int, widths: Any) -> Array:
        """Return the order that takes the members' raveled tables to the raveled whole."""
        places = np.arange(n_classes * sum(widths)).reshape(n_classes, -1)
        return np.argsort(np.concatenate([places[:, x] for x in _slices(widths)], axis=None))

    def _by_pi(self, matrices: Any, n_classes: int) -> Any:
        order = self._raveled(n_classes, [member.width for member in self.members])
        return sparse.block_diag(list(matrices), "csc")[:, order].tocsr()

    def jacobian(self, pi: Array, weights: Array | None = None) -> Any:
        matrix = self._by_pi((x.jacobian(own, weights) for x, own in self.parts(pi)), len(pi))
        order = self._raveled(len(pi), [len(member.columns) for member in self.members])
        return sparse.csr_array(matrix[order.reshape(len(pi), -1)[:, self._reported[1]].ravel()])

    def at_limit(self, boundary: Array) -> Array:
        parts = [
            np.zeros((len(own), len(x.columns)), bool) if x.restricted.any() else x.at_limit(own)
            for x, own in self.parts(boundary)
        ]
        return np.hstack(parts)[:, self._reported[1]]

    # The flat vector

    def _flat_order(self, n_classes: int) -> tuple[list[Name], Array, list[slice]]:
        """Return the members' names, the order that they take, and each member's stretch."""
        if n_classes in self._known:
            return self._known[n_classes]
        of_members = [member.names(n_classes) for member in self.members]
        names = [name for own in of_members for name in own]
        place = {name: j for j, name in enumerate(self.indicators)}
        keys = [(_KINDS.index(x.kind), x.owner * (x.kind == "item"), place[x.item]) for x in names]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
        return self._known.setdefault(n_classes, (names, order, _slices(map(len, of_members))))

    def names(self, n_classes: int) -> list[Name]:
        names, order, _ = self._flat_order(n_classes)
        return [names[i] for i in order]

    def flat_units(self, n_classes: int) -> Array:
        return self._joined("flat_units", (), n_classes)[:, self._flat_order(n_classes)[1]]

    def pack(self, pi: Array) -> Array:
        return self._joined("pack", (pi,))[self._flat_order(len(pi))[1]]

    def unpack(self, flat: Array, n_classes: int) -> Array:
        _, order, stretches = self._flat_order(n_classes)
        flat, pairs = flat[np.argsort(order)], zip(self.members, stretches, strict=True)
        return np.hstack([member.unpack(flat[own], n_classes) for member, own in pairs])

    def pack_jacobian(self, pi: Array) -> Any:
        matrix = self._by_pi((x.pack_jacobian(own) for x, own in self.parts(pi)), len(pi))
        return matrix[self._flat_order(len(pi))[1]]

    def unpack_jacobian(self, n_classes: int) -> Any:
        matrix = self._by_pi((x.unpack_jacobian(n_classes).T for x in self.members), n_classes)
        return matrix[self._flat_order(n_classes)[1]].T

    # Restrictions

    @property
    def restricted(self) -> Array:
        return np.concatenate([member.restricted for member in self.members])

    @property
    def names_classes(self) -> bool:
        return any(member.names_classes for member in self.members)

    def n_params(self, n_classes: int) -> int:
        return sum(member.n_params(n_classes) for member in self.members)

    def forbidden(self, n_classes: int) -> Iterator[Directions]:
        for member, own in zip(self.members, self._columns, strict=True):
            yield from ((own.start + at, x) for at, x in member.forbidden(n_classes))

    def vanished(self, pi: Array, statistics: Array) -> Iterator[Directions]:
        for part, own in zip(self._with_statistics(pi, statistics), self._columns, strict=True):
            yield from ((own.start + at, x) for at, x in part[0].vanished(*part[1:]))

    def joint_tables(
        self, pi: Array, statistics: Array
    ) -> Iterator[tuple[list[Any], Array, Array]]:
        for member, own, sums in self._with_statistics(pi, statistics):
            yield from member.joint_tables(own, sums)

    def is_stuck(self, pi: Array, statistics: Array) -> bool:
        return any(x.is_stuck(own, sums) for x, own, sums in self._with_statistics(pi, statistics))

    def climb(
        self, pi: Array, statistics: Array, sizes: Array, floor: float, curvature: Array | None
    ) -> tuple[Array, Array]:
        parts = zip(self._with_statistics(pi, statistics), self._curved(pi.shape[1]), strict=True)
        found = [
            member.climb(own, sums, sizes, floor, None if curvature is None else curvature[:, at])
            for (member, own, sums), at in parts
        ]
        gradient, curvature = (np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
        return gradient, curvature

    def _curved(self, n_classes: int) -> list[slice]:
        """Return each member's stretch of the curvature."""
        if (key := ("curvature", n_classes)) not in self._known:
            self._known[key] = _slices(x.curvature_width(n_classes) for x in self.members)
        return self._known[key]

    def precondition(self, gradient: Array, curvature: Array, step: Array) -> None:
        parts = zip(self.parts(gradient, step), self._curved(gradient.shape[1]), strict=True)
        for (member, own, own_step), at in parts:
            member.precondition(own, curvature[:, at], own_step)

    # Densities without a bound

    @property
    def can_collapse(self) -> bool:
        return any(member.can_collapse for member in self.members)

    def collapsed(self, pi: Array, floor: float, statistics: Array | None = None) -> Array:
        parts = self._with_statistics(pi, statistics)
        return self._by_item([x.collapsed(own, floor, sums) for x, own, sums in parts])

    def narrow(self, pi: Array, statistics: Array | None = None) -> Array:
        parts = self._with_statistics(pi, statistics)
        return self._by_item([x.narrow(own, sums) for x, own, sums in parts])

    def unanswered(self, pi: Array, statistics: Array) -> Array:
        parts = self._with_statistics(pi, statistics)
        return self._by_item([x.unanswered(own, sums) for x, own, sums in parts])

    @property
    def outlying(self) -> Array:
        return np.any([member.outlying for member in self.members], axis=0)

    @property
    def suits_float32(self) -> bool:
        return all(member.suits_float32 for member in self.members)

    def magnitude(self, pi: Array) -> float:
        return sum(member.magnitude(own) for member, own in self.parts(pi))

    # Covariates

    @property
    def covariate_keys(self) -> list[Array]:
        return [key for member in self.members for key in member.covariate_keys]

    @property
    def varying_items(self) -> Array:
        return self._by_item([member.varying_items for member in self.members])

    @property
    def varying_columns(self) -> Array:
        return np.concatenate([member.varying_columns for member in self.members])

    @property
    def levels(self) -> Array | None:
        return next((x.levels for x in self.members if x.levels is not None), None)

    def spliced(self, pi: Array, other: Array, rows: Array) -> Array:
        return self._joined("spliced", (pi, other), rows)

    def coarse(self) -> Family:
        members = [member.coarse() for member in self.members]
        same = all(a is b for a, b in zip(members, self.members, strict=True))
        return self if same else replace(self, members=members)

    # Moves

    @property
    def bend(self) -> Array:
        return np.concatenate([member.bend for member in self.members])

    def normalize(self, pi: Array, floor: float = 0) -> Array:
        return self._joined("normalize", (pi,), floor)

    def slack(self, pi: Array) -> Array:
        return self._joined("slack", (pi,))

    def encode(self, pi: Array) -> Array:
        return self._joined("encode", (pi,))

    def decode(self, code: Array, floor: float) -> Array:
        return self._joined("decode", (code,), floor)

    def stepped(self, pi: Array, change: Array) -> Array:
        return self._joined("stepped", (pi, change))

    def jittered(self, pi: Array, noise: Array) -> Array:
        return self._joined("jittered", (pi, noise))

    def random_start(self, noise: Array) -> Array:
        return self._joined("random_start", (noise,))

    def generic(self, noise: Array) -> Array:
        return self._joined("generic", (noise,))

    def softened(self, pi: Array, amount: float) -> Array:
        return self._joined("softened", (pi,), amount)

    def around(self, row: int, pull: float) -> Array:
        return self._joined("around", (), row, pull)

    # The rows

    @cached_property
    def totals(self) -> Array:
        return np.concatenate([member.totals for member in self.members])

    @cached_property
    def pooled(self) -> Array:
        return np.concatenate([member.pooled for member in self.members])

    @property
    def n_patterns(self) -> float:
        return math.prod(member.n_patterns for member in self.members)

    def implied(self) -> tuple[Array, Array] | None:
        parts = [
            x.implied() or (np.ones(n := len(x.totals), bool), np.eye(n, n + 1))
            for x in self.members
        ]
        constant = np.concatenate([expand[:, -1] for _, expand in parts])
        others = linalg.block_diag(*(expand[:, :-1] for _, expand in parts))
        return np.concatenate([kept for kept, _ in parts]), np.column_stack([others, constant])

    def take(self, rows: Array, weights: Array, drawn: Array | None = None) -> Family:
        members = [
            member.take(rows, weights, None if drawn is None else drawn[items])
            for member, items in zip(self.members, self._items, strict=True)
        ]
        y = members[0].y if len(members) == 1 else self._taken(rows, drawn)
        return replace(self, y=y, weights=weights, members=members)

    def on(self, rows: Array, y: Array) -> Family:
        members = [
            x.on(rows, y[items] if x.y.dtype.kind == "f" else as_codes(y[items]))
            for x, items in zip(self.members, self._items, strict=True)
        ]
        return replace(self, y=y, weights=np.ones(len(rows)), members=members)

    def smoothed(self, smoothing: float) -> Family:
        members = [member.smoothed(smoothing) for member in self.members]
        return replace(self, smoothing=smoothing, members=members)
