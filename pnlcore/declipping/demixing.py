"""The weighted sums of the channels whose spectra are sparsest. For panned sources, they are the sources."""

import numpy as np

from pnlcore.numerics.arrays import Complexes, Floats

_PATCH = 3  # neighbouring bins that share a variance
_PATCHES = 4_000  # the loudest, which are learnt from
_FLOOR = 1e-4  # share of a patch's power that no sum is expected to cancel


def sparser(matrix: Floats, spectra: Complexes, rounds: int) -> Floats:
    """Improve `matrix`, (sums, channels) with unit rows, by iterative projection."""
    channels = len(spectra)
    patches = spectra[..., : spectra.shape[2] // _PATCH * _PATCH].reshape(channels, -1, _PATCH).view(np.float32)
    power = np.einsum("cpn,cpn->p", patches, patches)
    loud = np.argpartition(-power, min(_PATCHES, len(power) - 1))[:_PATCHES]
    patches = patches[:, loud] / np.sqrt(power[loud, None].astype(float) + 1e-30)
    products = np.einsum("ipn,jpn->ijp", patches, patches).reshape(channels**2, -1)
    matrix, identity = matrix.copy(), np.eye(channels)
    for _ in range(rounds):
        for k, row in enumerate(matrix):
            weights = 1 / (np.outer(row, row).ravel() @ products + _FLOOR)
            covariance = (products @ weights).reshape(channels, channels) + _FLOOR * weights.sum() * identity
            row[:] = np.linalg.solve(matrix @ covariance, identity[k])
            row /= np.linalg.norm(row)
    return matrix


def mixed(matrix: Floats, spectra: Complexes) -> Complexes:
    """`matrix` times the first axis of `spectra`."""
    flat = np.ascontiguousarray(spectra).reshape(len(spectra), -1).view(np.float32)
    return (matrix.astype(np.float32) @ flat).view(np.complex64).reshape(spectra.shape)
