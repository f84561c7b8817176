"""Split the points of a recording between a given number of sources, with nothing known of them."""

import numpy as np
import scipy.linalg

from pnlcore.numerics.arrays import Floats
from pnlcore.sources.room.alignment import align, align_roughly
from pnlcore.sources.room.clustering import by_bin, by_neighbours, cluster
from pnlcore.sources.room.places import cluster_by_place
from pnlcore.sources.room.spectra import Points

_LOWEST = 100.0  # Hz; below it the microphones hear rumble, and all sources alike
_OVERLAPPING = 3  # steps closer than this share samples, and are alike for that reason
_WIDE, _NARROW = 2000.0, 250.0  # Hz: over the first the direct sound keeps its shape, over the second early echoes do
_MOST_STEPS = 400  # that are compared with each other


def split(points: Points, sources: int) -> Floats:
    """The shares, aligned across the bins."""
    if sources == 1:
        return np.ones((1, *points.power.shape), dtype=np.float32)
    turns = _turns(points, sources)
    shares = cluster(points, np.broadcast_to(turns, (sources, *points.power.shape)), lambda _: turns, 2)
    shares = align(points, align_roughly(cluster(points, shares, by_bin, 10)), 3)
    shares = settle(points, cluster_by_place(points, settle(points, shares, 3), _WIDE, points.onsets, 3), 2)
    return settle(points, cluster_by_place(points, shares, _NARROW, 1.0, 2), 7)


def settle(points: Points, shares: Floats, rounds: int) -> Floats:
    """Cluster aligned bins, each with the help of its neighbours."""
    return cluster(points, shares, by_neighbours(points.grid), rounds)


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
