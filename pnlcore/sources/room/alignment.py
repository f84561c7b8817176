"""Give each source the same number in every bin.

Bins are clustered apart, so their clusters come in any order. One source's clusters sound at the same moments (Sawada,
Araki and Makino, 2011), and their phases follow the same few delays.
"""

from functools import cache
from itertools import permutations

import numpy as np
import scipy.fft
from scipy.optimize import linear_sum_assignment

from pnlcore.numerics.arrays import Complexes, Floats, Ints
from pnlcore.numerics.hermitian import squared
from pnlcore.sources.room.clustering import across_bins
from pnlcore.sources.room.spectra import Points

_STARTS, _ROUNDS = 5, 6  # of the search for one pattern in time for each source
_BANDS = (65.0, 250.0, 1000.0)  # Hz; a bin is compared with the others in each
_OWN_BINS = 5  # these share the bin's own errors, and so have no say
_OVERTONES = 0.5  # weight of the bins at twice and three times the frequency, against one band
_DELAYS = 0.3  # weight of the phases, against the activity
_MOST_TRIED = 4  # sources whose every order is tried


def align_roughly(shares: Floats) -> Floats:
    """From any order: K-means on the bins' activity, in which a bin gives one cluster to each source."""
    sources, steps, bins = shares.shape
    activity = unit_courses(shares)
    rows = activity.transpose(0, 2, 1).reshape(-1, steps)
    seeds = np.linspace(bins // 16, bins // 2, _STARTS - 1).astype(int)
    tried = []
    for centres in (activity.mean(axis=2), *activity[:, :, seeds].transpose(2, 0, 1)):
        for _ in range(_ROUNDS):
            order = best_orders((rows @ centres.T).reshape(sources, bins, sources).transpose(0, 2, 1))
            centres = rows[order * bins + np.arange(bins)].mean(axis=1)
            agreement = np.linalg.norm(centres, axis=1, keepdims=True)
            centres /= agreement + 1e-9
        tried.append((agreement.sum(), order))
    return reorder(shares, max(tried, key=lambda each: each[0])[1])


def align(points: Points, shares: Floats, rounds: int) -> Floats:
    """From an order that is mostly right: each bin follows its neighbours, its overtones and the sources' delays."""
    activity, phases = unit_courses(shares), cluster_phases(points, shares)
    bins = shares.shape[2]
    for _ in range(rounds):
        own = _OWN_BINS * across_bins(activity, _OWN_BINS)
        widths = (max(points.grid.span(hertz), 2 * _OWN_BINS + 1) for hertz in _BANDS)
        expected = np.add.reduce([unit_courses(width * across_bins(activity, width) - own) for width in widths])
        partials = _OVERTONES * unit_courses(own)
        for multiple in (2, 3):
            expected[:, :, : bins // multiple] += partials[:, :, ::multiple][:, :, : bins // multiple]
        order = best_orders(
            np.einsum("ktf,jtf->kjf", activity, unit_courses(expected)) + _DELAYS * _delay_scores(phases)
        )
        shares, activity, phases = (reorder(each, order) for each in (shares, activity, phases))
    return shares


def cluster_phases(points: Points, weights: Floats) -> Complexes:
    """(sources, pairs of channels, bins), each of magnitude 1."""
    parts = (np.einsum("ktf,ptf->kpf", weights, part) for part in (points.phases.real, points.phases.imag))
    sums = next(parts) + 1j * next(parts)
    return sums / (np.abs(sums) + np.float32(1e-20))


def best_orders(scores: Floats) -> Ints:
    """(sources, bins): the cluster that each source gets. `scores` is (clusters, sources, bins)."""
    sources = len(scores)
    if sources > _MOST_TRIED:
        return np.array([linear_sum_assignment(table, maximize=True)[1] for table in scores.T]).T
    orders = _orders(sources)
    return orders[scores[orders, np.arange(sources)].sum(axis=1).argmax(axis=0)].T


def reorder(values: np.ndarray, order: Ints) -> np.ndarray:
    moved = np.flatnonzero((order != np.arange(len(order))[:, None]).any(axis=0))
    ordered = values.copy()
    ordered[:, :, moved] = np.take_along_axis(values[:, :, moved], order[:, None, moved], axis=0)
    return ordered


@cache
def _orders(sources: int) -> Ints:
    return np.array(list(permutations(range(sources))))


def _delay_scores(phases: Complexes) -> Floats:
    """How well each cluster's phases match those that a source's strongest delays in the other bins foretell."""
    bins = phases.shape[2]
    lags = scipy.fft.fft(phases, scipy.fft.next_fast_len(2 * bins))
    strength = squared(lags)
    strength /= strength.sum(axis=2, keepdims=True) + 1e-20
    foretold = scipy.fft.ifft(lags * strength)[:, :, :bins] - phases / lags.shape[2]
    foretold /= np.sqrt(squared(foretold).mean(axis=2, keepdims=True)) + 1e-20
    return np.einsum("kpf,jpf->kjf", phases, foretold.conj()).real / phases.shape[1]


def unit_courses(values: Floats) -> Floats:
    """Each bin's course in time, centred and of length 1."""
    centred = values - values.mean(axis=1, keepdims=True)
    centred /= np.sqrt(np.einsum("ktf,ktf->kf", centred, centred))[:, None] + np.float32(1e-9)
    return centred
