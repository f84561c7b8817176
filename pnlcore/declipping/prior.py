"""A Gaussian for each bin of the frames, from the present estimate of the sound."""

from dataclasses import dataclass

import numpy as np

from pnlcore.declipping.demixing import mixed
from pnlcore.declipping.features import Description
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import inverse

WEIGHT, MEAN, TRUST = 0, [1, 2, 3, 5], 4
"""The network's outputs: the log of a bin's precision, the parts of its mean, and the log-odds of its coherence."""
_TRUSTED = 2.0  # added to those odds


@dataclass(frozen=True, eq=False)
class Prior:
    precision: np.ndarray
    """(channels, channels, frames, bins). Real for one channel, and else complex."""
    distance: Complexes
    """Of the present spectra from the mean."""

    def weigh(self, spectra: Complexes) -> Complexes:
        """Multiply by the precision."""
        weighed = self.precision[:, 0] * spectra[0]
        for channel in range(1, len(spectra)):
            weighed += self.precision[:, channel] * spectra[channel]
        return weighed


def prior_of(described: Description, outputs: Floats) -> Prior:
    distance = described.parts[0].copy()
    for row, part in zip(MEAN, described.parts, strict=False):
        distance -= outputs[row] * part
    weights = weights_of(described, outputs)
    if described.coherence is None:
        return Prior(weights[None], distance)
    matrices, each = described.coherence.matrices * trust_of(outputs), np.arange(len(weights))
    matrices[each, each] = 1
    scale = np.sqrt(weights)
    return Prior(inverse(matrices)[0] * (scale[:, None] * scale), distance)


def weights_of(described: Description, outputs: Floats) -> Floats:
    """One over each bin's variance. Channels that agree keep the ratio of their powers, or would agree no more."""
    if (coherence := described.coherence) is None:
        return np.exp(outputs[WEIGHT]) / described.variance
    surplus = outputs[WEIGHT] + np.log(coherence.power / described.variance)
    return np.exp(coherence.unshared * surplus + (1 - coherence.unshared) * surplus.mean(axis=0)) / coherence.power


def trust_of(outputs: Floats) -> Floats:
    """(frames, bins): the share of the coherence that is the sound's. The errors of the estimate are coherent too."""
    return 1 / (1 + np.exp(-_TRUSTED - outputs[TRUST].mean(axis=0)))


def of_channels(sums: Prior, matrix: Floats) -> Prior:
    """The same Gaussians, from those of the sums that `matrix` makes of the channels."""
    if len(matrix) == 1:
        return sums
    shape = sums.precision.shape
    precision = mixed(np.kron(matrix, matrix).T, sums.precision.reshape(-1, *shape[2:])).reshape(shape)
    return Prior(precision, mixed(np.linalg.inv(matrix), sums.distance))
