"""Beyond the paper, for general mixtures: count the sources and assign the zones by whole curves.

Curves may share their slope at zero, as a tanh and its inverse do, and part only at higher amplitudes.
"""

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats, Ints
from pnlcore.paper.grouping import Grouping, Source, distinct, fit_source, fit_sources, lies_on
from pnlcore.paper.selection import Selection
from pnlcore.paper.zoning import Zoning
from pnlcore.params import MAX_SOURCES, Params

_SEEDS = 3  # badly fitting zones that are each tried as the start of a second curve
_ROUNDS = 4  # of moving zones to the nearer curve; two usually settle it
_MIN_ZONES = 3  # a second curve inside a cluster needs more proof than a second peak of the slopes
_STRAY = 5.0  # a zone this many times a cluster's scatter from the nearest curve belongs to no source
_NEVER_STRAY = 0.1  # unless it is within this relative distance: another talker 20 dB down


def regroup(zoning: Zoning, selection: Selection, start: Grouping, params: Params) -> Grouping:
    """Split the clusters that hold two curves, then give every zone to the curve that it lies on, if any."""
    waiting = list(start.sources)
    sources: list[Source] = []
    while waiting:
        source = waiting.pop()
        room = len(sources) + len(waiting) + 1 < (params.n_sources or MAX_SOURCES)
        if room and (halves := _split(source, zoning, params)):
            waiting += halves
        else:
            sources.append(source)
    sources = [sources[k] for k in distinct(sources, np.array([len(source.points) for source in sources]))]

    labels, rounds, converged = start.labels, 0, False
    while rounds < _ROUNDS and not converged:
        before, labels = labels, _assign(zoning, selection, sources)
        if labels.max() < 0:
            return start
        sources = fit_sources(zoning, selection, labels, labels >= 0, params)
        rounds, converged = rounds + 1, bool(np.mean(labels != before) < 0.01)
    return Grouping(sources, labels, start.rounds + rounds, converged, start.strays)


def _split(source: Source, zoning: Zoning, params: Params) -> list[Source]:
    """Two sources with distinct curves, or none."""
    points = source.points
    if len(points) < 2 * _MIN_ZONES:
        return []
    for seed in np.argsort(-source.fit.distances.across, kind="stable")[:_SEEDS]:
        pair = [source, _fitted(points[seed : seed + 1], zoning, params)]
        second: Bools = np.zeros(len(points), dtype=bool)
        for _ in range(_ROUNDS):
            before, second = second, _relative(points, pair).argmin(axis=0) == 1
            if np.array_equal(second, before) or second.all() or not second.any():
                break
            pair = [_fitted(points[~second], zoning, params), _fitted(points[second], zoning, params)]
        enough = pair[0] is not source and all(half.fit.kept.sum() >= _MIN_ZONES for half in pair)
        if enough and not lies_on(pair[0], pair[1]) and not lies_on(pair[1], pair[0]):
            return pair
    return []


def _fitted(points: Floats, zoning: Zoning, params: Params) -> Source:
    return fit_source(points, np.ones(len(points), dtype=bool), zoning, params)


def _relative(points: Floats, sources: list[Source]) -> Floats:
    return np.array([source.fit.table.distances(points).relative for source in sources])


def _assign(zoning: Zoning, selection: Selection, sources: list[Source]) -> Ints:
    """Labels from 0 with none unused, and -1 for strays."""
    limits = np.array([max(_STRAY * source.fit.scatter, _NEVER_STRAY) for source in sources])
    parts = []
    for points in zoning.batches(selection.zones):
        distances = _relative(points, sources)
        nearest = distances.argmin(axis=0)
        parts.append(np.where(distances.min(axis=0) <= limits[nearest], nearest, -1))
    labels = np.concatenate(parts)
    used = np.bincount(labels[labels >= 0], minlength=len(sources)) > 0
    return np.where(labels >= 0, (np.cumsum(used) - 1)[labels], -1)
