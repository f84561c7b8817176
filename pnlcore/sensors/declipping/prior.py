"""A Gaussian for each bin of the frames, from the present estimate of the sound."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.sensors.declipping.demixing import mixed
from pnlcore.sensors.declipping.features import Description

_INCOHERENT = 0.04  # share of each channel that is taken as its own, however well they agree
_FAINT = 1e-9  # share of the frame's mean power that counts as nothing


@dataclass(frozen=True, eq=False)
class Prior:
    level: Floats
    """(channels, frames): the power of the samples."""
    diagonal: Floats
    """(channels, frames, bins): the precision of each channel, given the others."""
    pull: Complexes
    """The precision times the distance of the present spectra from the mean."""
    precision: Complexes | None = None
    """(channels, channels, frames, bins), where there are several channels."""

    def weigh(self, spectra: Complexes) -> Complexes:
        """Multiply by the precision. This may overwrite `spectra`."""
        if self.precision is None:
            spectra *= self.diagonal
            return spectra
        return (self.precision * spectra).sum(axis=1)


def apart(spectra: Complexes, described: Description, outputs: Floats) -> Prior:
    """Each channel on its own. The network's `outputs` set each bin's precision, and its mean from two parts."""
    weights = np.exp(outputs[0]) / described.variance
    return Prior(described.level, weights, weights * (spectra * (1 - outputs[1]) - outputs[2] * described.added))


def together(around: Complexes, own: Ints, described: Description, alone: Prior, outputs: Floats) -> Prior:
    """Join the channels by their coherence in the bins around each. A safety track is the case where that is 1."""
    channels, spectra = len(around), around[:, own]
    covariance = np.empty((channels, *spectra.shape), dtype=np.complex64)
    for i in range(channels):
        for j in range(i + 1):
            covariance[i, j] = _nearby(around[i] * around[j].conj(), own, channels)
            covariance[j, i] = covariance[i, j].conj()
    each = np.arange(channels)
    power = covariance[each, each].real + _FAINT * described.level[..., None]
    scale = power**-0.5
    coherence = covariance * (scale[:, None] * scale)
    coherence *= np.float32(1 - _INCOHERENT)
    coherence[each, each] = 1
    precision = _inverted(coherence)
    # Where channels agree, their weights must keep the ratio of their powers, or the agreement would be lost.
    unexplained, surplus = 1 / precision[each, each].real, np.log(alone.diagonal * power)
    scale *= np.exp((unexplained * surplus + (1 - unexplained) * surplus.mean(axis=0)) / 2)
    precision *= scale[:, None] * scale
    pull = (precision * spectra).sum(axis=1) * (1 - outputs[1]) - alone.diagonal * outputs[2] * described.added
    return Prior(described.level, np.ascontiguousarray(precision[each, each].real), pull, precision)


def _nearby(products: Complexes, own: Ints, reach: int) -> Complexes:
    """A weighted mean over three frames, and over `reach` bins on either side."""
    lasting = np.pad(products[own] + 0.5 * (products[own - 1] + products[own + 1]), ((0, 0), (reach, reach)))
    for _ in range(2):  # two boxes make a triangle
        count = lasting.shape[1] - reach
        lasting = reduce(np.add, (lasting[:, k : k + count] for k in range(reach + 1)))
    return lasting / np.float32(2 * (reach + 1) ** 2)


def _inverted(matrices: Complexes) -> Complexes:
    """Gauss-Jordan elimination, in place, of positive definite (size, size, ...) matrices."""
    for i, row in enumerate(matrices):
        factor = 1 / row[i].real
        row[i] = 1
        row *= factor
        for k, other in enumerate(matrices):
            if k != i:
                share = other[i].copy()
                other[i] = 0
                other -= share * row
    return matrices


def of_channels(sums: Prior, matrix: Floats) -> Prior:
    """The same Gaussians, from those of the sums that `matrix` makes of the channels."""
    assert sums.precision is not None
    size, shape = len(matrix), sums.precision.shape
    precision = mixed(np.kron(matrix, matrix).T, sums.precision.reshape(size**2, *shape[2:])).reshape(shape)
    level = (np.linalg.inv(matrix) ** 2 @ sums.level).astype(np.float32)
    return Prior(level, np.einsum("ii...->i...", precision).real, mixed(matrix.T, sums.pull), precision)
