"""Split the points of a recording between a given number of sources, with nothing known of them."""

import numpy as np
import scipy.fft
import scipy.linalg

from pnlcore.numerics.arrays import Floats
from pnlcore.sources.room.alignment import align, align_roughly
from pnlcore.sources.room.clustering import by_band, by_bin, by_neighbours, cluster, likelihood
from pnlcore.sources.room.places import cluster_by_place
from pnlcore.sources.room.spectra import Points

_LOWEST = 100.0  # Hz; below it the microphones hear rumble, and all sources alike
_OVERLAPPING = 3  # steps closer than this share samples, and are alike for that reason
_WIDE, _NARROW = 2000.0, 250.0  # Hz: over the first the direct sound keeps its shape, over the second early echoes do
_MOST_STEPS = 400  # that are compared with each other
_SAME = 0.8  # starts that agree this well end alike, so only one is taken further
_FINER = 4  # steps of the search for a delay, in one sample of the band
_SURE = 3.0  # log-odds for a source whose delay gives a point's very phase


def split(points: Points, sources: int) -> Floats:
    """The shares, aligned across the bins. Of two starts that fail in different ways, the likelier is kept."""
    if sources == 1:
        return np.ones((1, *points.power.shape), dtype=np.float32)
    starts = [settle(points, start(points, sources), 3) for start in (_by_activity, _by_delay)]
    if _agreement(points, *starts) > _SAME:
        del starts[1]
    mended = [placed(points, each) for each in starts]
    shares = max(mended, key=lambda each: likelihood(points, each)) if len(mended) > 1 else mended[0]
    return settle(points, cluster_by_place(points, shares, _NARROW, 1.0, 2), 7)


def placed(points: Points, shares: Floats) -> Floats:
    """Gather each source's points round the delays of its direct sound."""
    return settle(points, cluster_by_place(points, shares, _WIDE, points.onsets, 3), 2)


def settle(points: Points, shares: Floats, rounds: int) -> Floats:
    """Cluster aligned bins, each with the help of its neighbours."""
    return cluster(points, shares, by_neighbours(points.grid), rounds)


def _agreement(points: Points, first: Floats, second: Floats) -> float:
    """The correlation between a source's shares in one split and in the other, for the source that differs most."""
    rows = (
        ((each - each.mean(axis=1, keepdims=True)) * points.audible).reshape(len(each), -1) for each in (first, second)
    )
    first, second = (each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-20) for each in rows)
    return float((first @ second.T).max(axis=1).min())


def _by_activity(points: Points, sources: int) -> Floats:
    """Cluster each bin alone, and match the bins. This needs sources that pause at different times."""
    turns = _turns(points, sources)
    shares = cluster(points, np.broadcast_to(turns, (sources, *points.power.shape)), lambda _: turns, 2)
    return align(points, align_roughly(cluster(points, shares, by_bin, 10)), 3)


def _by_delay(points: Points, sources: int) -> Floats:
    """Give each source the strongest delay among the points that those before it leave unexplained."""
    size, weights, fits = _FINER * 2 * (points.grid.bins - 1), points.onsets, []
    for _ in range(sources):
        correlations = scipy.fft.irfft((points.unit_phases * weights).sum(axis=1), size)
        lags = np.abs(correlations).argmax(axis=1, keepdims=True)
        turns = np.exp(2j * np.pi * lags * np.arange(points.grid.bins) / size)
        turns *= np.sign(np.take_along_axis(correlations, lags, 1))  # a channel may be inverted
        fits.append((points.unit_phases * turns.astype(np.complex64)[:, None]).real.mean(axis=0))
        weights = weights * np.clip(1 - fits[-1], 0, 1)
    odds = np.exp(_SURE * np.array(fits))
    return cluster(points, odds / odds.sum(axis=0), by_band(points.grid), 2)


def _turns(points: Points, sources: int) -> Floats:
    """(sources, steps, 1): a first guess at who sounds when.

    Steps with the same source have the same directions in every bin. So the steps fill a simplex, with a source at each
    corner (Laufer-Goldshtein, Talmon and Gannot, 2018).
    """
    directions = points.directions[..., min(points.grid.span(_LOWEST), points.grid.bins // 4) :]
    steps = directions.shape[2]
    rows = (directions - directions.mean(axis=2, keepdims=True)).transpose(2, 0, 1, 3).reshape(steps, -1)
    marks = np.arange(0, steps, 1 + steps // _MOST_STEPS)
    likeness = rows @ rows[marks].T
    likeness[np.abs(np.arange(steps)[:, None] - marks) < _OVERLAPPING] = 0
    axes = scipy.linalg.eigh(likeness[marks], subset_by_index=(len(marks) - sources + 1, len(marks) - 1))[1]
    places = (likeness @ axes).astype(float)
    places = np.c_[places / (np.linalg.norm(places, axis=0) + 1e-30), np.full(steps, 0.3 / np.sqrt(steps))]
    corners = scipy.linalg.qr(places.T, mode="r", pivoting=True)[1][:sources]
    odds = np.maximum(places @ np.linalg.pinv(places[corners]), 0.02).T ** 2
    return (odds / odds.sum(axis=0)).astype(np.float32)[:, :, None]
