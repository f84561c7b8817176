"""Say when a recording does not fit the model, or leaves part of it open."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.params import SPECS, Params
from pnlcore.result import Notice
from pnlcore.sources.directions import Directions
from pnlcore.sources.room.finding import Room
from pnlcore.sources.talkers import Talkers

# Gains and angles are those of channels scaled to unit power.
_ABSENT = 0.02  # a gain under this share of the source's largest cannot be told from crosstalk
_PARALLEL = np.cos(np.radians(4.0))
_ALIKE = np.cos(np.radians(1.5))  # for columns with their signs dropped
_CURVE_PARAMS = ("curve_knots", "curve_degree")
_SURE = 0.75  # under it, a separation in a room seldom gains more than 3 dB
_UNSPANNED = 0.02
_STIRRING = 1e-4  # a source that was missed lies mostly within the span of the others, so it leaves little


def shared_channels(directions: Directions) -> Bools:
    """The channels that have a source in common with another. Refuses a recording with none."""
    present = _present(directions.columns)
    shared = present[:, present.sum(axis=0) > 1].sum(axis=1) > 0
    if not shared.any():
        raise InputError(
            "no_shared_source",
            "Each source is heard in one channel alone, so there is nothing to separate. "
            "Send channels that hear the same sources.",
        )
    return shared


def doubts(directions: Directions, shared: Bools, echoes: bool, params: Params) -> Iterator[Notice]:
    """`echoes` says that a room was called for."""
    columns = directions.columns
    if echoes:
        yield Notice(
            "delay_or_echo",
            "There is a delay, an echo or a filter between the channels, as with microphones in a room. They were "
            "treated as a mix from a desk, so do not trust the sources. "
            + ("No room fits them either." if params.mixture == "auto" else "Leave mixture out to allow a room."),
        )
    if not shared.all():
        yield Notice(
            "unshared_channel",
            f"No other channel hears the sources of channel {_listed(~shared)}, so it does not help to separate "
            "them. Send it as a recording of its own.",
        )
    missing = ~_present(columns)[params.reference_channel]
    if missing.any():
        yield Notice(
            "source_missing_from_reference",
            f"Reference channel {params.reference_channel} hardly hears source {_listed(missing)}, so its curves φ are "
            "nearly vertical. The repair and the separation do not suffer. Choose another reference_channel.",
        )
    for k, m in combinations(range(columns.shape[1]), 2):
        if abs(columns[:, k] @ columns[:, m]) > _PARALLEL or np.abs(columns[:, k]) @ np.abs(columns[:, m]) > _ALIKE:
            yield Notice(
                "near_degenerate",
                f"Sources {k} and {m} reach the channels with nearly the same gains, signs aside. So the repair or "
                "the separation may be poor. Pan or place them further apart.",
            )
            break
    yield from _count_doubts(directions, params)


def room_doubts(room: Room, params: Params) -> Iterator[Notice]:
    if names := [name for name in _CURVE_PARAMS if getattr(params, name) != SPECS[name].refined_default]:
        yield Notice("ignored_params", f"These params had no effect: {', '.join(names)}; a room has no curves φ.")
    if room.sureness < _SURE:
        yield Notice(
            "poor_separation",
            "The sources are hard to tell apart, so the outputs will still hold much of each other. They may be in "
            "nearly the same direction, far from the microphones in a room that echoes, or too many for the channels.",
        )
    if params.n_sources is not None and room.count.shown < params.n_sources:
        yield Notice(
            "uncertain_count",
            f"n_sources is {params.n_sources}, but the recording shows fewer: one output may hold echoes, or a part of "
            "another. Leave it out to have the sources counted.",
        )
    elif room.count.doubtful:
        yield Notice(
            "uncertain_count",
            f"The count of {room.count.shown} is uncertain: one source more or fewer fits this room nearly as well. "
            "Give n_sources if you know the number.",
        )


def talker_doubts(talkers: Talkers, params: Params) -> Iterator[Notice]:
    if params.n_sources is not None:
        yield Notice("ignored_params", "n_sources had no effect: remove_bleed finds the talker of each microphone.")
    for channel in np.setdiff1d(np.arange(len(talkers.scales)), talkers.microphones):
        yield Notice(
            "unused_microphone",
            f"No talker of its own was found on channel {channel}, so little but its background is left. If someone "
            "does speak into it, the microphones are too close together for remove_bleed: separate without it.",
        )


def _count_doubts(directions: Directions, params: Params) -> Iterator[Notice]:
    counted = directions.counted
    if counted == 1:
        yield Notice(
            "single_source",
            "Only one source is heard, so there is nothing to separate. Any overload is still repaired.",
        )
    unexplained = directions.unspanned > _UNSPANNED or directions.stirring > _STIRRING + directions.unspanned / 10
    if params.n_sources is not None:
        if params.n_sources != counted and not (directions.doubtful or (unexplained and params.n_sources > counted)):
            yield Notice(
                "uncertain_count",
                f"n_sources is {params.n_sources}, but the recording shows {counted}. Leave it out to use that count.",
            )
    elif directions.doubtful or unexplained:
        cause = (
            "the evidence for one is close to chance"
            if directions.doubtful
            else f"{100 * directions.unspanned:.2g}% of the power is left, from a source that never stands alone, from "
            "noise, or from distortion that could not be undone"
        )
        yield Notice(
            "uncertain_count", f"The count of {counted} is uncertain: {cause}. Give n_sources if you know the number."
        )


def _present(columns: Floats) -> Bools:
    return np.abs(columns) > _ABSENT * np.abs(columns).max(axis=0)


def _listed(flags: Bools) -> str:
    return " and ".join(map(str, np.flatnonzero(flags)))
