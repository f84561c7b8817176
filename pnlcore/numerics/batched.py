"""Linear algebra on many small matrices at once. The batch is the last axis, so that the loops over it use SIMD."""

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel

_TILE = 256  # matrices that are taken through all steps at once, so that they stay in the processor's cache


def invert_in_place(matrices: Floats) -> Floats:
    """Invert positive definite (blocks, size, size, batch) matrices, and return their determinants.

    They are real, or Hermitian and packed as in `hermitian`.
    """
    determinants = np.ones((len(matrices), matrices.shape[3]))
    _sweep(matrices, determinants)
    return determinants


@kernel
def _sweep(matrices: Floats, determinants: Floats) -> None:
    """Goodnight's sweep operator, which keeps the symmetry. It leaves minus the inverse, so the last sweep negates."""
    blocks, size, _, batch = matrices.shape
    tiles = (batch + _TILE - 1) // _TILE
    for turn in range(blocks * tiles):
        m, at = matrices[turn // tiles], turn % tiles * _TILE
        determinant = determinants[turn // tiles, at : at + _TILE]
        for k in range(size):
            pivot, sign = m[k, k, at:], -1.0 if k == size - 1 else 1.0
            for q in range(len(determinant)):
                determinant[q] *= pivot[q]
                pivot[q] = -sign / pivot[q]
            for i in range(size):
                for j in range(size):
                    if i != k and j != k:
                        entry, a, b, c, d = m[i, j, at:], m[i, k, at:], m[k, i, at:], m[j, k, at:], m[k, j, at:]
                        for q in range(len(determinant)):
                            entry[q] = sign * entry[q] + pivot[q] * (a[q] * (c[q] + d[q]) - b[q] * (c[q] - d[q])) / 2
            for i in range(size):
                if i != k:
                    a, b = m[i, k, at:], m[k, i, at:]
                    for q in range(len(determinant)):
                        a[q] *= -pivot[q]
                        b[q] *= -pivot[q]
