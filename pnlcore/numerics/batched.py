"""Linear algebra on many small matrices at once. The batch is the last axis, so that the loops over it use SIMD."""

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.compiled import kernel


@kernel
def invert_in_place(matrices: Floats) -> Floats:
    """Gauss-Jordan elimination of positive definite (size, size, batch) matrices. Returns their determinants."""
    size, _, batch = matrices.shape
    determinant, factor = np.ones(batch), np.empty(batch)
    for i in range(size):
        pivot = matrices[i, i]
        for q in range(batch):
            determinant[q] *= pivot[q]
            factor[q] = 1 / pivot[q]
            pivot[q] = 1
        for j in range(size):
            row = matrices[i, j]
            for q in range(batch):
                row[q] *= factor[q]
        for k in range(size):
            if k == i:
                continue
            below = matrices[k, i]
            for q in range(batch):
                factor[q] = below[q]
                below[q] = 0
            for j in range(size):
                row, target = matrices[i, j], matrices[k, j]
                for q in range(batch):
                    target[q] -= factor[q] * row[q]
    return determinant
