"""Score tests of parameters that are held at zero, and the adjustment of a test for a design."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

from ..common._arrays import Array, row_blocks
from ..data._weights import Clusters, Weights
from ..estimation._derivatives import blocks, gradient_at, information, score_blocks
from ..estimation._mixture import Mixture, draw_classes
from ..estimation._params import Coordinates, Params
from ..estimation._subspace import Subspace, forbidden, placed
from ._covariance import generalized_inverse
from ._information import held_coordinates
from ._survey import Survey, score_variance

_FLAT = 1e-7  # a standardized eigenvalue that counts as zero
_CLEAR = 1e-4  # a p-value below which the level is safe, and only the ranking is at stake
_LEAST_DRAWS, _DRAWS_A_PARAMETER = 20_000, 50  # which put the expected information within a few %


def adjusted_pvalue(statistic: float, effects: Array, df: float) -> float:
    """Return Rao and Scott's p-value, from the design `effects` of the tested parameters.

    The statistic is taken for a multiple of F with their sum for its mean, and Satterthwaite's
    degrees of freedom. Few clusters scatter the effects by chance, which is taken out of those.
    """
    total, squares = effects.sum(), effects @ effects
    if not (total > 0 and df > 1):
        return np.nan
    if df == np.inf:
        return float(stats.chi2.sf(statistic * total / squares, total**2 / squares))
    squares = (squares - total**2 / df) * df**2 / ((df - 1) * (df + 2))
    count = total**2 / max(squares, total**2 / len(effects))
    return float(stats.f.sf(statistic / total, count, count * df))


def design_effects(
    small: Mixture, large: Mixture, params: tuple[Params, Params], design: Survey
) -> Array:
    """Return those of the parameters that the larger model adds, at a point that both have."""
    n = params[0].n_classes
    at = [x.coordinates(n, own) for x, own in zip((small, large), params, strict=True)]
    spaces = [Subspace.allowed(x, n, own) for x, own in zip((small, large), at, strict=True)]
    slices = row_blocks(small.n_rows, 4 * sum(map(len, at)))

    def scores() -> Iterator[tuple[Any, Array]]:
        walks = (blocks(*own, slices) for own in zip((small, large), params, at, strict=True))
        for pair in zip(*walks, strict=True):
            yield (
                pair[0].rows,
                np.vstack([x.reduce(b.scores()) for x, b in zip(spaces, pair, strict=True)]),
            )

    plain = score_variance(scores(), Weights("freq", small.weights), None)
    actual = score_variance(scores(), design.weights, design.clusters)
    units, k = np.sqrt(np.maximum(np.diag(plain), 1e-200)), small.n_params(n)
    plain, actual = (x / units / units[:, None] for x in (plain, actual))
    beyond = np.vstack(
        [-generalized_inverse(plain[:k, :k], 1e-10)[0] @ plain[:k, k:], np.eye(len(plain) - k)]
    )
    values, vectors = linalg.eigh(beyond.T @ plain @ beyond)
    kept = (values > 1e-8) & (np.arange(len(values)) >= k)
    whitened = beyond @ vectors[:, kept] / np.sqrt(values[kept])
    return np.linalg.eigvalsh(whitened.T @ actual @ whitened)


class Test(NamedTuple):
    statistic: float = np.nan
    df: float = np.nan
    pvalue: float = np.nan


class _Information:
    """One estimate of the standardized information, inverted in the `others` than the tested."""

    def __init__(self, matrix: Array, others: Subspace) -> None:
        self._matrix = matrix
        self._inverse = others.expand_both(
            generalized_inverse(others.reduce_both(matrix), _FLAT)[0]
        )

    def efficient(self, directions: Array) -> tuple[Array, bool]:
        """Return what the others cannot do of some directions, whitened, and if all curve down."""
        beyond = directions - self._inverse @ (self._matrix @ directions)
        values, vectors = np.linalg.eigh(beyond.T @ self._matrix @ beyond)
        kept = values > _FLAT
        return beyond @ vectors[:, kept] / np.sqrt(values[kept]), bool(values.min() > -_FLAT)


def _without(mixture: Mixture, params: Params, at: Coordinates, tested: list[Array]) -> Subspace:
    """Return the allowed directions that leave the tested entries at zero."""
    n, normals = params.n_classes, []
    of_flat = sparse.csr_matrix(mixture.measurement.pack_jacobian(params.pi))
    for own in tested:
        vectors = of_flat[own].toarray().reshape(len(own), n, -1)
        columns = np.flatnonzero(vectors.any(axis=(0, 1)))
        normals.append((columns, vectors[..., columns]))
    return Subspace(len(at), [*forbidden(mixture, n, at), *placed(at, normals)])


def _expected_information(mixture: Mixture, params: Params, at: Coordinates) -> Array:
    """Average the scores' outer product over answers drawn from the model, with the rows' gaps."""
    rng, count = np.random.default_rng(0), _DRAWS_A_PARAMETER * len(at) + _LEAST_DRAWS
    rows = rng.choice(mixture.n_rows, count, p=mixture.weights / mixture.total)
    classes = draw_classes(np.exp(mixture.membership.log_probs(params.beta, rows)).T, rng)
    y = mixture.measurement.draw(params.pi, classes, rng, rows)
    drawn = mixture.take(rows, np.full(count, mixture.total / count), y)
    if drawn.known is not None:
        drawn.known = np.where(drawn.known < 0, -1, classes)
    return score_variance(score_blocks(drawn, params, at), Weights("freq", drawn.weights), None)


def score_tests(
    mixture: Mixture, params: Params, tested: list[Array], design: Survey | None
) -> Iterator[Test]:
    """Test each set of pi's entries of the flat vector on its own, with the others held at zero.

    The observed information keeps the level, but far from the truth it can be tiny or negative. The
    scores' outer product is steady there, but too small in a sparse table. So the larger p-value is
    used. The expected information, which is simulated, stands in for a negative one, and has its
    say where the misfit is clear. With groups, the last two are of the rows of a typical group.
    """
    family, gradient = mixture.measurement, gradient_at(mixture, params)
    at, held = held_coordinates(mixture, params, gradient)
    at, typical = at[~held], Params(mixture.membership.typical(params.beta), params.pi)
    scale = np.sqrt(np.outer(*[at.of(gradient.scale)] * 2))
    others = _without(mixture, params, at, tested)

    def variance(weights: Weights, clusters: Clusters | None) -> Array:
        return score_variance(score_blocks(mixture, typical, at), weights, clusters) / scale

    observed = _Information(information(mixture, params, at, gradient) / scale, others)
    outer = _Information(variance(Weights("freq", mixture.weights), None), others)
    expected = cache(
        lambda: _Information(_expected_information(mixture, typical, at) / scale, others)
    )
    actual = variance(design.weights, design.clusters) if design else None

    def test(whitened: Array) -> Test:
        statistic = float(((gradient.standardized(at) @ whitened) ** 2).sum())
        if design is None:
            pvalue = float(stats.chi2.sf(statistic, whitened.shape[1]))
        else:
            effects = np.linalg.eigvalsh(whitened.T @ actual @ whitened)
            pvalue = adjusted_pvalue(statistic, effects, design.df)
        return Test(statistic, whitened.shape[1], pvalue)

    by_flat = sparse.csr_matrix(family.unpack_jacobian(params.n_classes))
    by_flat = by_flat[at.pi[0] * family.width + at.pi[1]]
    for own in tested:
        directions = np.linalg.qr(np.pad(by_flat[:, own].toarray(), ((at.n_coefs, 0), (0, 0))))[0]
        first, is_maximum = observed.efficient(directions)
        first = first if is_maximum else expected().efficient(directions)[0]
        second = outer.efficient(directions)[0]
        if not (first.size and second.size):  # the other parameters can do all that these can
            yield Test()
            continue
        tests = [test(x) for x in (first, second) if x.shape >= first.shape]
        if (
            all(x.pvalue < _CLEAR for x in tests)
            and (third := expected().efficient(directions)[0]).shape >= first.shape
        ):
            tests.append(test(third))
        yield max(tests, key=lambda x: (x.pvalue, -x.statistic))
