"""Many small Hermitian matrices at once. The first two axes are the matrix, and the rest the batch.

A matrix is packed into real numbers as the sum of its real and imaginary parts, of which one is symmetric and the other
antisymmetric. Packing keeps sums, and tr(A B) is the dot product of the packed A and B.
"""

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats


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
