"""Many small Hermitian matrices at once. The first two axes are the matrix, and the rest the batch.

A matrix is packed into real numbers as the sum of its real and imaginary parts, of which one is symmetric and the other
antisymmetric. Packing keeps sums, and tr(A B) is the dot product of the packed A and B.
"""

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.compiled import kernel


def pack(matrices: Complexes) -> Floats:
    return np.add(matrices.real, matrices.imag, dtype=np.float32, order="C")


def unpack(packed: Floats) -> Complexes:
    turned = packed.swapaxes(0, 1).astype(float)
    return (packed + turned) / 2 + 0.5j * (packed - turned)


def packed_outer(vectors: Complexes) -> Floats:
    """x xᴴ of each vector along the first axis."""
    packed = np.empty((len(vectors), *vectors.shape), dtype=np.float32)
    for i, first in enumerate(vectors):
        for j in range(i + 1):
            product = first * vectors[j].conj()
            packed[i, j], packed[j, i] = product.real + product.imag, product.real - product.imag
    return packed


def weighted_sums(packed: Floats, weights: Floats) -> Floats:
    """(size, size, sums, bins), over the steps of (size, size, steps, bins), for weights (sums, steps, bins)."""
    assert weights.shape[1:] == packed.shape[2:]  # a kernel checks no index
    sums = np.zeros((len(packed) ** 2, len(weights), weights.shape[2]), dtype=np.float32)
    _add_weighted(_by_entry(packed), np.ascontiguousarray(weights, dtype=np.float32), sums)
    return sums.reshape(*packed.shape[:2], *sums.shape[1:])


def product_traces(few: Floats, packed: Floats) -> Floats:
    """(count, steps, bins): tr(A B) for the packed A, (size, size, count, bins), and B, (size, size, steps, bins)."""
    assert (len(few), few.shape[3]) == (len(packed), packed.shape[3])
    traces = np.zeros((few.shape[2], *packed.shape[2:]), dtype=np.float32)
    _add_products(_by_entry(few), _by_entry(packed), traces)
    return traces


def trace(matrices: Complexes | Floats) -> Floats:
    return np.einsum("ii...->...", matrices).real


def with_ridge(matrices: Complexes, ridge: float | Floats) -> Complexes:
    raised = matrices.copy()
    for i in range(len(raised)):
        raised[i, i] += ridge
    return raised


def inverse(matrices: Complexes) -> tuple[Complexes, Floats]:
    """The inverses and the determinants of positive definite matrices, by Gauss-Jordan elimination."""
    rows, determinant = matrices.copy(), np.ones(matrices.shape[2:])
    for i, row in enumerate(rows):
        pivot = row[i].real.copy()
        determinant *= pivot
        row[i] = 1
        row *= 1 / pivot
        for other in (*rows[:i], *rows[i + 1 :]):
            factor = other[i].copy()
            other[i] = 0
            other -= factor * row
    return rows, determinant


def squared(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2


def _by_entry(packed: Floats) -> Floats:
    return np.ascontiguousarray(packed, dtype=np.float32).reshape(-1, *packed.shape[2:])


@kernel
def _add_weighted(entries: Floats, weights: Floats, sums: Floats) -> None:
    for t in range(entries.shape[1]):
        for e in range(len(entries)):
            for k in range(len(weights)):
                for f in range(entries.shape[2]):
                    sums[e, k, f] += entries[e, t, f] * weights[k, t, f]


@kernel
def _add_products(few: Floats, entries: Floats, traces: Floats) -> None:
    for t in range(entries.shape[1]):
        for k in range(len(traces)):
            for e in range(len(entries)):
                for f in range(entries.shape[2]):
                    traces[k, t, f] += few[e, k, f] * entries[e, t, f]
