"""What both methods do to turn their arrays into a result of bounded size."""

from dataclasses import fields

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.result import Notice, Zone, ZoneConfidences


def list_zones(
    starts: Ints, stops: Ints, confidences: Floats, clusters: Ints, features: Floats | None, most: int
) -> tuple[tuple[Zone, ...], list[Notice]]:
    """The zones in time order, thinned evenly to `most`. Small clusters are thinned last."""
    notices = []
    kept: Ints = np.arange(len(starts))
    if len(starts) > most:
        kept = thin(clusters, most)
        notices.append(
            Notice("zones_omitted", f"Only {len(kept)} of {len(starts)} zones are listed. Raise max_zones to see more.")
        )
    columns = [column[kept].tolist() for column in (starts, stops, confidences, clusters)]
    columns.append([None] * len(kept) if features is None else [tuple(row) for row in features[kept].tolist()])
    zones = tuple(map(object.__new__, [Zone] * len(kept)))
    for field, column in zip(fields(Zone), columns, strict=True):  # a frozen class's own way takes half as long again
        list(map(getattr(Zone, field.name).__set__, zones, column))
    return zones, notices


def thin(labels: Ints, most: int) -> Ints:
    """Sorted indices of at most `most` items, spread evenly within each label and shared fairly between labels."""
    groups = sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=len)
    kept = [np.empty(0, dtype=np.int64)]
    for done, group in enumerate(groups):
        share = min(len(group), most // (len(groups) - done))
        kept.append(group[np.linspace(0, len(group) - 1, share).astype(np.int64)])
        most -= share
    return np.sort(np.concatenate(kept))


def pool_confidences(values: Floats, length: int, hop: int, most: int) -> ZoneConfidences:
    """Every zone's confidence, or the highest of each run of zones where there are more than `most`."""
    run = -(-len(values) // max(most, 1))
    pooled = np.maximum.reduceat(values, np.arange(0, len(values), run))
    return ZoneConfidences(length + (run - 1) * hop, run * hop, pooled.astype(float))
