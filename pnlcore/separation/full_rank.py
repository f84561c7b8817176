"""One pass of the full-rank spatial model (Duong, Vincent and Gribonval, 2010): x ~ N(0, Σ), Σ = Σ_k v_k R_k."""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.hermitian import pack


@dataclass(frozen=True, eq=False)
class Pass:
    solved: Complexes
    """(size, steps, bins): w = Σ⁻¹ x. Source k's Wiener estimate is v_k R_k w."""
    surplus: Floats
    """(sources, steps, bins): wᴴ R_k w over tr(Σ⁻¹ R_k). Above 1 where the variance is too small."""
    sums: Floats
    """(2, size, size, sources, bins), packed: v_k w wᴴ and v_k Σ⁻¹ over the steps. Equal where R_k fits."""


def run_pass(white: Complexes, covariances: Complexes, variances: Floats) -> Pass:
    packed = pack(covariances)
    solved, sums = np.empty_like(white), np.zeros((2, *packed.shape), dtype=np.float32)
    seen, expected = np.zeros_like(variances), np.zeros_like(variances)
    scratch = np.empty((len(white) + 1, len(white), white.shape[2]), dtype=np.complex64)
    _pass(white, covariances.astype(np.complex64), packed, variances, scratch, solved, seen, expected, sums)
    return Pass(solved, np.abs(seen / (expected + np.float32(1e-30))), sums)


@kernel
def _pass(
    x: Complexes,
    covariances: Complexes,
    packed: Floats,
    v: Floats,
    scratch: Complexes,
    w: Complexes,
    seen: Floats,
    expected: Floats,
    sums: Floats,
) -> None:
    size, steps, bins = x.shape
    sources, factor = len(v), scratch[size, 0]
    parts = np.empty((2, bins), dtype=np.float32)
    outer, inverse = parts[0], parts[1]
    for t in range(steps):
        for i in range(size):
            for j in range(size):
                entry = scratch[i, j]
                for n in range(bins):
                    entry[n] = 0
                for k in range(sources):
                    r, own = covariances[i, j, k], v[k, t]
                    for n in range(bins):
                        entry[n] += r[n] * own[n]
        for i in range(size):  # Gauss-Jordan elimination
            pivot = scratch[i, i]
            for n in range(bins):
                inverse[n], pivot[n] = np.float32(1) / pivot[n].real, 1
            for j in range(size):
                entry = scratch[i, j]
                for n in range(bins):
                    entry[n] *= inverse[n]
            for m in range(size):
                if m == i:
                    continue
                below = scratch[m, i]
                for n in range(bins):
                    factor[n], below[n] = below[n], 0
                for j in range(size):
                    entry, above = scratch[m, j], scratch[i, j]
                    for n in range(bins):
                        entry[n] -= factor[n] * above[n]
        for i in range(size):
            target = w[i, t]
            for n in range(bins):
                target[n] = 0
            for j in range(size):
                entry, heard = scratch[i, j], x[j, t]
                for n in range(bins):
                    target[n] += entry[n] * heard[n]
        for i in range(size):
            for j in range(size):
                first, second, entry = w[i, t], w[j, t], scratch[i, j]
                for n in range(bins):
                    product = first[n] * second[n].conjugate()
                    outer[n], inverse[n] = product.real + product.imag, entry[n].real + entry[n].imag
                for k in range(sources):
                    shape, up, down = packed[i, j, k], seen[k, t], expected[k, t]
                    for n in range(bins):
                        up[n] += shape[n] * outer[n]
                        down[n] += shape[n] * inverse[n]
                    own, up, down = v[k, t], sums[0, i, j, k], sums[1, i, j, k]
                    for n in range(bins):
                        up[n] += own[n] * outer[n]
                        down[n] += own[n] * inverse[n]
