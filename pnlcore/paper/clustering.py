"""K-medians on the zones' features, started from the peaks of their density.

One talker often has a hundred times the zones of another. From random starts, or judged by its own cost, K-medians
would then cut the large cluster in two and miss the small one.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pnlcore.numerics.arrays import Bools, Floats, Ints

# Distances are mean absolute differences between features that have been mapped to angles, in radians.
_CELL = 0.02  # zones this alike are one weighted point in the search for peaks
_RADIUS = 0.05  # about the scatter of one talker's slopes
_SEPARATION = 0.1  # a peak has nothing denser this near
_CORE = 0.15  # a zone farther than this from its centre does not move it
_CELLS_A_ROUND, _CELL_ROUNDS = 256, 4  # their product bounds the table of distances between cells
_EXCESS = 3.5  # standard deviations by which a clear peak stands above the zones around it
_MIN_ZONES = 2  # two talkers pass for one in a lone zone now and then, but seldom twice with one slope
_CHANCE_SHARE = 2e-3  # of the accepted zones of speech: up to this many are two talkers passing for one
_RESTARTS = 4
_MAX_ROUNDS = 50


class Peaks(NamedTuple):
    centres: Floats
    """(peaks, features), the clear ones first, then the most prominent."""
    clear: int
    """How many of them cannot be put down to chance."""
    hints: Floats
    """The centres of the others, less those that chance would explain in a recording of this length."""


class Partition(NamedTuple):
    centres: Floats
    labels: Ints
    core: Bools
    """The zones that lie near their centre."""
    cost: float
    rounds: int
    converged: bool


def find_peaks(features: Floats) -> Peaks:
    """The points of (zones, features) that are denser than all near them."""
    cells, counts = _cells(features)
    apart = _distances(cells, cells)
    density = np.maximum(1 - apart / (2 * _RADIUS), 0) @ counts
    order = np.argsort(-density, kind="stable")
    cells, counts, density, apart = cells[order], counts[order], density[order], apart[order][:, order]
    to_denser = np.where(np.tri(len(cells), k=-1, dtype=bool), apart, np.pi).min(axis=1)
    peaks = np.flatnonzero(to_denser > _SEPARATION)
    # A peak is clear if it is sharp, as a brief source in a long recording is, or apart from all else, as a few zones
    # in a short one are. A close neighbour's cluster does not count against that.
    apart, own = apart[peaks], counts * (apart[peaks] <= apart[peaks].min(axis=0))
    top, flank = _within(apart, counts, _RADIUS)
    inside, around = _within(apart, own, _CORE)
    sharp = top - flank >= _EXCESS * np.sqrt(top + flank)
    beyond_chance = inside >= _CHANCE_SHARE * len(features)
    clear = sharp | beyond_chance & (inside >= _MIN_ZONES) & (inside - around >= _EXCESS * np.sqrt(around))
    clear[0] = True
    ranked = np.lexsort((-to_denser[peaks] * np.sqrt(density[peaks]), ~clear))
    hints = ~clear & beyond_chance & (inside > around)
    return Peaks(cells[peaks[ranked]], int(clear.sum()), cells[peaks[hints]])


def _within(apart: Floats, counts: Floats, radius: float) -> tuple[Floats, Floats]:
    """For each row of distances, the zones within the radius, and those from there to twice as far."""
    inner = (counts * (apart <= radius)).sum(axis=1)
    return inner, (counts * (apart <= 2 * radius)).sum(axis=1) - inner


def _cells(features: Floats) -> tuple[Floats, Floats]:
    """A bounded number of zones that stand for those around them, and for how many."""
    size = features.shape[1]
    grid = np.round(features / (_CELL * np.sqrt(size)))
    keys = grid @ np.sqrt(np.arange(size) + np.pi)  # irrational weights give each cell its own number
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    fullest = np.argsort(-counts, kind="stable")
    cells, weights = features[first[fullest]], counts[fullest].astype(float)
    # In many dimensions one large cluster can fill every place. So the fullest cells absorb their surroundings, and
    # the next round is left to what lies elsewhere.
    for kept in range(_CELLS_A_ROUND, _CELLS_A_ROUND * (_CELL_ROUNDS + 1), _CELLS_A_ROUND):
        if len(cells) <= kept:
            break
        nearest, distance = _nearest(cells[kept:], cells[kept - _CELLS_A_ROUND : kept])
        absorbed = distance <= _SEPARATION
        np.add.at(weights, kept - _CELLS_A_ROUND + nearest[absorbed], weights[kept:][absorbed])
        left = np.concatenate([np.ones(kept, dtype=bool), ~absorbed])
        cells, weights = cells[left], weights[left]
    return cells[:kept], weights[:kept]


def any_far(points: Floats, centres: Floats) -> bool:
    """Whether any of the points is beyond what the scatter of a cluster explains."""
    return bool((_nearest(points, centres)[1] > 2 * _CORE).any())


def k_medians(features: Floats, centres: Floats, count: int = 0, seed: int = 0) -> Partition:
    """Cluster from `centres`, with seeded starts added up to `count`. Clusters that end up empty are left out."""
    if count <= len(centres):
        return _iterate(features, centres)
    rng = np.random.default_rng(seed)
    runs = (_iterate(features, _add_starts(features, centres, count, rng)) for _ in range(_RESTARTS))
    return min(runs, key=lambda run: run.cost)


def _add_starts(features: Floats, centres: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw zones with odds in proportion to their distance from the centres so far."""
    while len(centres) < count and (odds := _nearest(features, centres)[1]).any():
        centres = np.vstack([centres, features[rng.choice(len(odds), p=odds / odds.sum())]])
    return centres


def _iterate(features: Floats, centres: Floats) -> Partition:
    labels, distance = _nearest(features, centres)
    rounds, converged = 0, False
    while rounds < _MAX_ROUNDS and not converged:
        before, core = labels, distance <= _CORE
        members = [features[core & (labels == k)] for k in range(len(centres))]
        centres = np.array([_median(each) for each in members if len(each)] or centres)
        labels, distance = _nearest(features, centres)
        rounds, converged = rounds + 1, np.array_equal(labels, before)
    used = np.bincount(labels, minlength=len(centres)) > 0
    labels = (np.cumsum(used) - 1)[labels]
    return Partition(centres[used], labels, distance <= _CORE, float(distance.sum()), rounds, converged)


def _median(rows: Floats) -> Floats:
    return np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]


def _nearest(features: Floats, centres: Floats) -> tuple[Ints, Floats]:
    labels, least = np.zeros(len(features), dtype=np.int64), np.full(len(features), np.inf)
    for k in range(len(centres)):  # one at a time, as a long recording has a million zones
        distance = _distances(centres[k : k + 1], features)[0]
        labels[distance < least] = k
        np.minimum(least, distance, out=least)
    return labels, least


def _distances(some: Floats, others: Floats) -> Floats:
    return cdist(some, others, "cityblock") / some.shape[1]
