"""Eq. 20: the zones that pass both thresholds, found in one pass over the recording."""

from dataclasses import dataclass

import numpy as np

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Bools, Floats, Ints, Progress
from pnlcore.paper.confidence import confidence
from pnlcore.paper.features import describe
from pnlcore.paper.zoning import Zoning
from pnlcore.params import Params


@dataclass(frozen=True, eq=False)
class Selection:
    confidences: Floats
    """Of every zone. The other arrays have a row for each accepted zone."""
    zones: Ints
    features: Floats
    """(zones, channels - 1, features)."""
    reach: Floats
    """The largest magnitude of the zone's points in the reference channel."""


def select(zoning: Zoning, params: Params, progress: Progress) -> Selection:
    """Raises `no_usable_zones` where none passes."""
    confidences = np.empty(zoning.count)
    parts = []
    done = described = 0
    for points in zoning.batches(np.arange(zoning.count)):
        values = confidences[done : done + len(points)] = confidence(points, params.measure, params.neighbors)
        confident = np.flatnonzero(values > params.min_confidence)
        if len(confident):
            chosen = points[confident]
            features = describe(chosen, params)
            reference = chosen[:, 0]
            usable = features.usable & _moves_freely(reference, zoning.rails[0])
            kept = usable & (np.abs(features.offsets) < params.max_offset).all(axis=1)
            reach = np.abs(reference).max(axis=1)
            parts.append((done + confident[kept], features.values[kept].astype(np.float32), reach[kept]))
            described += int(usable.sum())
        done += len(points)
        progress("zones", done / zoning.count)
    if not any(len(zones) for zones, _, _ in parts):
        raise InputError("no_usable_zones", _why_none(confidences, described, params))
    return Selection(confidences, *(np.concatenate(column) for column in zip(*parts, strict=True)))


def _moves_freely(reference: Floats, rails: Floats) -> Bools:
    """A curve needs two different points that are not clipped."""
    free = (reference > rails[0]) & (reference < rails[1]) if np.isfinite(rails).any() else True
    return reference.max(axis=1, where=free, initial=-np.inf) > reference.min(axis=1, where=free, initial=np.inf)


def _why_none(confidences: Floats, described: int, params: Params) -> str:
    confident = int((confidences > params.min_confidence).sum())
    seen = (
        f"No usable moment was found in which one source sounds alone: the best confidence was {confidences.max():.4f}"
    )
    if described:
        return (
            f"{seen}. In all {described} confident moments the channels are offset by more than max_offset "
            f"({params.max_offset:g} of the peak), as when another source is constant but not zero. Raise max_offset."
        )
    if confident and params.clustering == "bspline":
        return (
            f"{seen}. All {confident} confident moments cover too few of the spline's knots (the Schoenberg-Whitney "
            "check). Use fewer zone_knots or a smaller zone_knot_span, or set zone_spline_fit to 'penalize'."
        )
    if confident:
        return (
            f"{seen}. In all {confident} confident moments the reference channel is constant or clipped near zero. "
            "Raise min_confidence or neighbors, or choose another reference_channel."
        )
    advice = "Lower min_confidence, or use" if confidences.max() > 0 else "Use"
    advice += " a recording with pauses."
    advice += " Method 'refined' does not need them." if params.mixture == "post_nonlinear" else ""
    return (
        f"{seen}, and min_confidence is {params.min_confidence:g}. This method needs such moments, with the source "
        f"in every channel. {advice}"
    )
