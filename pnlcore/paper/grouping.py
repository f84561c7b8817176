"""From accepted zones to sources: cluster them, fit each cluster's curves, and keep the curves that differ."""

from dataclasses import dataclass, replace

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats, Ints, Progress
from pnlcore.paper.clustering import any_far, find_peaks, k_medians
from pnlcore.paper.curve_fit import Fit, fit_curves, median
from pnlcore.paper.features import as_angles
from pnlcore.paper.selection import Selection
from pnlcore.paper.zoning import Zoning
from pnlcore.params import MAX_SOURCES, Params

_FIT_ZONES = 128  # a curve gains little from more, and its cost stays the same for any length of recording
_SAME_CURVE = 3.0  # a curve that comes within this many times a cluster's own scatter is that cluster's curve
_ALWAYS_SAME = 0.01  # and so is one within this relative distance, however clean the recording
_MAX_PASSES = 4


@dataclass(frozen=True, eq=False)
class Source:
    fit: Fit
    points: Floats
    """The zones that it was fitted to."""


@dataclass(frozen=True, eq=False)
class Grouping:
    sources: list[Source]
    labels: Ints
    """The source of each accepted zone; -1 for one that belongs to none."""
    rounds: int
    converged: bool
    strays: bool
    """Whether some zones hint at a further source, too weakly to count as one."""

    @property
    def scatter(self) -> float:
        """That of the loosest cluster."""
        return max(source.fit.scatter for source in self.sources)


def group_by_features(zoning: Zoning, selection: Selection, params: Params, progress: Progress) -> Grouping:
    """Section IV. With `n_sources` there are at most that many sources, and fewer where their curves coincide."""
    progress("clustering", 0.0)
    features = as_angles(selection.features, zoning.levels, params)
    peaks = find_peaks(features)
    count = params.n_sources or min(peaks.clear, MAX_SOURCES)
    spare = peaks.centres[count:] if params.n_sources else peaks.centres[:0]
    partition = k_medians(features, peaks.centres[:count], count, params.seed)
    progress("clustering", 1.0)
    for done in range(1, _MAX_PASSES + 1):
        sources = fit_sources(zoning, selection, partition.labels, partition.core, params)
        progress("curves", done / _MAX_PASSES / 2)
        kept = distinct(sources, np.bincount(partition.labels))
        if len(kept) == len(sources) or done == _MAX_PASSES:
            break
        freed = len(sources) - len(kept) if done < _MAX_PASSES - 1 else 0
        partition = k_medians(features, np.vstack([partition.centres[kept], spare[:freed]]))
        spare = spare[freed:]
    strays = peaks.clear > count or any_far(peaks.hints, partition.centres)
    return Grouping(sources, partition.labels, partition.rounds, partition.converged, strays)


def fit_sources(zoning: Zoning, selection: Selection, labels: Ints, core: Bools, params: Params) -> list[Source]:
    """Fit the curves of each label to a bounded sample of its zones."""
    chosen = sample_zones(labels, core, selection.reach)
    points, labels, core = zoning.points(selection.zones[chosen]), labels[chosen], core[chosen]
    return [fit_source(points[labels == k], core[labels == k], zoning, params) for k in range(labels.max() + 1)]


def fit_source(points: Floats, core: Bools, zoning: Zoning, params: Params) -> Source:
    return Source(fit_curves(points, core, zoning.rails[0], params.curve_knots, params.curve_degree), points)


def sample_zones(labels: Ints, core: Bools, reach: Floats) -> Ints:
    """Sorted indices: of each label, the zones that reach farthest and an even spread of its core."""
    chosen = []
    for label in range(labels.max() + 1):
        members = np.flatnonzero(labels == label)
        if len(members) > _FIT_ZONES:
            typical = members[core[members]] if core[members].any() else members
            spread = typical[:: -(-len(typical) // (_FIT_ZONES // 2))]
            # Fewer far zones than typical ones, so that strays, which are often loud, stay a minority.
            far = members[np.argsort(-reach[members], kind="stable")[: max(len(spread) - 1, 1)]]
            members = np.union1d(spread, far)
        chosen.append(members)
    return np.sort(np.concatenate(chosen))


def lies_on(source: Source, other: Source) -> bool:
    """Whether the zones of `source` fit the curves of `other` about as well as their own.

    True curves all pass through the origin. Two that differ only by an offset are one source under another's hum.
    """
    points, table = source.points[source.fit.kept], other.fit.table
    shifted = replace(table, y=table.y + source.fit.table.at_zero() - table.at_zero())
    limit = max(_SAME_CURVE * source.fit.scatter, _ALWAYS_SAME)
    return any(median(each.distances(points).relative) <= limit for each in (table, shifted))


def distinct(sources: list[Source], sizes: Ints) -> list[int]:
    """The sources that do not lie on the curves of a larger one."""
    kept: list[int] = []
    for k in np.argsort(-sizes, kind="stable").tolist():
        if not any(lies_on(sources[k], sources[j]) for j in kept):
            kept.append(k)
    return kept
