"""How well the channels agree in the bins around each. A safety track is the case where they agree fully."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.hermitian import squared

_FAINT = 1e-9  # share of the frame's mean power that counts as nothing
_MOST_SHARED = 0.96


@dataclass(frozen=True, eq=False)
class Coherence:
    """Arrays end in (channels, frames, bins)."""

    matrices: Complexes
    """One more axis of channels comes first. The diagonal is 1."""
    power: Floats
    unshared: Floats
    """The share of the power that the likest other channel does not explain."""


def coherence_of(around: Complexes, own: Ints, level: Floats) -> Coherence:
    channels, each = len(around), np.arange(len(around))
    matrices = np.empty((channels, channels, len(own), around.shape[2]), dtype=np.complex64)
    for i in range(channels):
        for j in range(i + 1):
            matrices[i, j] = _nearby(around[i] * around[j].conj(), own, channels)
            matrices[j, i] = matrices[i, j].conj()
    power = matrices[each, each].real + _FAINT * level
    scale = power**-0.5
    matrices *= scale[:, None] * scale
    matrices[each, each] = 0
    unshared = 1 - _MOST_SHARED * squared(matrices).max(axis=1)
    matrices[each, each] = 1
    return Coherence(matrices, power, unshared)


def _nearby(products: Complexes, own: Ints, reach: int) -> Complexes:
    """A weighted mean over three frames, and over `reach` bins on either side."""
    lasting = np.pad(products[own] + 0.5 * (products[own - 1] + products[own + 1]), ((0, 0), (reach, reach)))
    for _ in range(2):  # two boxes make a triangle
        count = lasting.shape[1] - reach
        lasting = reduce(np.add, (lasting[:, k : k + count] for k in range(reach + 1)))
    return lasting / np.float32(2 * (reach + 1) ** 2)
