"""Small operations on arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = 1e-300  # stands for zero under a logarithm
_BLOCK_ROWS = 8192  # longer products are no faster
_BLOCK_NUMBERS = 1 << 21  # 16 MB, so that memory does not grow with the table


def log_softmax(values: Array, axis: int) -> Array:
    shifted = values - values.max(axis=axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=axis, keepdims=True))


def softmax(values: Array, axis: int) -> Array:
    out = np.exp(values - values.max(axis=axis, keepdims=True))
    out /= out.sum(axis=axis, keepdims=True)
    return out


def safe_log(probs: Array) -> Array:
    """Log that stays finite at zero, so that a matrix product may multiply it by zero."""
    return np.log(np.maximum(probs, TINY))


def normalize_logs(logs: Array) -> tuple[Array, Array]:
    """Return the log of the sum of exp(logs) over the first axis and, in place, their softmax."""
    top = logs.max(axis=0)
    logs -= top
    total = np.exp(logs, out=logs).sum(axis=0)
    logs /= total
    return top + np.log(total), logs


def numeric_jacobian(function: Callable[[Array], Array], at: Array) -> Array:
    """Differentiate a small, smooth function to about nine digits: (*its shape, *that of `at`)."""
    steps = np.diag(1e-6 * (1 + np.abs(at.ravel()))).reshape(-1, *at.shape)
    slopes = [(function(at + h) - function(at - h)) / ((at + h) - (at - h)).max() for h in steps]
    return np.stack(slopes, axis=-1).reshape(*np.shape(slopes[0]), *at.shape)


def solutions(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Return the shortest solution of some equations, and an orthonormal basis of the rest."""
    if not matrix.size:
        return np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1
    left, singular, right = np.linalg.svd(matrix / lengths[:, None])
    rank = int((singular > 1e-9).sum())
    return (values / lengths) @ left[:, :rank] / singular[:rank] @ right[:rank], right[rank:].T


def equal_slices(length: int, count: int) -> list[slice]:
    """Cut a range into at most `count` slices of about equal length."""
    size = max(1, math.ceil(length / max(count, 1)))
    return [slice(i, min(i + size, length)) for i in range(0, length, size)]


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Cut rows into equal blocks that stay small at `width` numbers a row."""
    longest = max(16, min(_BLOCK_ROWS, _BLOCK_NUMBERS // max(width, 1)))
    return equal_slices(n_rows, math.ceil(n_rows / longest))


def stretches(values: Array) -> list[slice]:
    """Cut a sequence wherever its value changes."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [slice(a, b) for a, b in pairwise(edges) if b > a]


def _bits(column: Array) -> Array:
    """Return values that are equal where the numbers are, or where both are NaN."""
    if column.dtype != float:
        return column
    bits = column + 0.0
    bits[np.isnan(bits)] = np.nan
    return bits.view(np.uint64)


def distinct(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Group equal rows. Return one row number for each group, and each row's group.

    The order of the groups depends on their values alone, so shuffled rows, and
    frequency weights in place of repeated rows, give the same table.
    """
    columns = list(columns)
    key = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        key ^= _bits(column).astype(np.uint64, copy=False)
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    order = np.argsort(key)
    key = key[order]
    new = np.ones(len(key), dtype=bool)
    new[1:] = key[1:] != key[:-1]
    ties = np.flatnonzero(~new)
    this, previous = order[ties], order[ties - 1]
    for column in columns:  # equal hashes are not yet equal rows
        new[ties[_bits(column[this]) != _bits(column[previous])]] = True
    group = np.empty(len(key), dtype=np.intp)
    group[order] = np.cumsum(new) - 1
    return order[new], group
