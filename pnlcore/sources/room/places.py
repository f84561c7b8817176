"""Where a source is: its delays, and the cluster that they foretell in each bin."""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.hermitian import trace
from pnlcore.sources.room.clustering import by_band, distances_to, normalised, shapes_of, weigh
from pnlcore.sources.room.spectra import Points

_FINER = 16  # steps of the search for a delay, in one sample of the band


def find_delays(points: Points, shares: Floats, reference: int) -> Floats:
    """(sources, channels): the seconds at which each cross-correlation peaks. A channel may be inverted."""
    size, weights = _FINER * 2 * (points.grid.bins - 1), shares * points.onsets
    delays = np.zeros((len(shares), len(points.heard)))
    for channel in np.delete(np.arange(len(points.heard)), reference):
        cross = points.heard[channel] * points.heard[reference].conj()
        cross /= np.abs(cross) + np.float32(1e-20)
        mean = (weights * cross).sum(axis=1) / (weights.sum(axis=1) + 1e-20)
        lags = np.abs(scipy.fft.irfft(mean, size)).argmax(axis=1)
        delays[:, channel] = ((lags + size // 2) % size - size // 2) / size / points.grid.spacing
    return delays


def cluster_by_place(points: Points, shares: Floats, band: float, trust: Floats | float, rounds: int) -> Floats:
    """Cluster with one shape for each source over `band` Hz, but for the turn of phase that its delays give.

    That mends bins that are out of order, or that split one source in two. `trust` weights the points.
    """
    hertz = np.arange(points.grid.bins) * points.grid.spacing
    turns = np.exp(-2j * np.pi * find_delays(points, shares, 0).T[:, :, None] * hertz)
    turns, weights = turns[:, None] * turns.conj(), shares
    for _ in range(rounds):
        heard = _through(points.whitening.back, shapes_of(points, weights * trust))
        heard *= turns.conj() * (shares.mean(axis=1) / trace(heard))
        pooled = uniform_filter1d(heard, points.grid.span(band)) * turns
        distances = distances_to(points, normalised(_through(points.whitening.forward, pooled)))
        shares = weigh(distances, by_band(points.grid)(shares), len(points.white))
        weights = shares / distances
    return shares


def _through(transform: Complexes, shapes: Complexes) -> Complexes:
    return np.einsum("ilkf,jlf->ijkf", np.einsum("ijf,jlkf->ilkf", transform, shapes), transform.conj())
