"""Analyse a recording under a calibration, in place of a fit."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pnlcore.calibration import Calibration, SavedResult, read_calibration
from pnlcore.chain.chain import Chain
from pnlcore.chain.saved import invalid
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.damage.diagnosis import Diagnosis, Examination, undone_throughout
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Progress
from pnlcore.params import INPUT_PARAMS, OUTPUT_PARAMS
from pnlcore.pipeline.analysis import Analysis
from pnlcore.pipeline.track_placement import refusals_in_place, renumbered
from pnlcore.pipeline.track_selection import select_as_calibrated
from pnlcore.recording.checks import with_rails
from pnlcore.recording.recording import Recording
from pnlcore.recording.units import other_units
from pnlcore.result import Identification, Notice
from pnlcore.sources.mixing import Mixing


def calibrated(
    task: str, whole: Recording, saved: SavedResult, params: Mapping[str, Any], is_sound: bool, progress: Progress
) -> tuple[Analysis, Mixing, list[Notice]]:
    """With the mixing of the selected channels, and what speaks against applying the calibration."""
    from pnlcore.pipeline.calibration_check import disagreements  # it loads the search for sources

    rig = read_calibration(saved)
    rig.check_channels(whole.info.channels)
    selection = select_as_calibrated(whole, _left_out(saved, rig), is_sound)
    rig, applied = rig.of_channels(selection.tracks.kept), INPUT_PARAMS | OUTPUT_PARAMS | {"stimulus"}
    if task == "separate" and rig.mixing.uses_reference(bool(params.get("sum_to_reference"))):
        applied |= {"reference_channel"}
    with refusals_in_place(selection.tracks):
        notices = [*rig.check_params({name: value for name, value in params.items() if name not in applied})]
        if task == "separate" and len(rig.sensors) == 1:
            raise InputError("mono_audio", "The recording has one channel, and separation compares channels.")
        if is_sound:
            diagnosis, beaten = diagnosed_under(selection.recording, rig.sensors, progress)
        else:
            sensor_output = sensor_output_under(selection.recording, rig.sensors)
            diagnosis, beaten = undone_throughout(selection.recording, sensor_output, rig.sensors), False
    notices += rig.check_range(diagnosis.sensor_output)
    notices += other_units(diagnosis.sensor_output, [sensor.domain for sensor in rig.sensors])
    notices += disagreements(diagnosis.sensor_output, rig, beaten, separating=task == "separate")
    return Analysis(selection, diagnosis), rig.mixing, [*selection.warnings, *renumbered(notices, selection.tracks)]


def diagnosed_under(recording: Recording, chains: Sequence[Chain], progress: Progress) -> tuple[Diagnosis, bool]:
    """The diagnosis, and whether it applies a chain that another repair, or none, would have beaten.

    The chains are undone as they are, however slight. Only clipping that they do not describe takes their place.
    """
    examination = Examination(recording, sensor_output_under(recording, chains), chains)
    return examination.diagnosis(examination.unclipped, progress), bool(
        {*examination.unclipped} & {*examination.beaten}
    )


def sensor_output_under(recording: Recording, chains: Sequence[Chain]) -> Recording:
    """A rail that is touched too rarely to show in this recording is still known from the calibration.

    It holds if the recording ends within it: on a level, or in a band, which may be twice as wide as it was seen.
    """
    found = unfiltered(recording, chains)
    extremes, known = np.stack([found.low, found.high], axis=1), np.array([each.rails for each in chains])
    beyond, width = (extremes - known) * [-1, 1], ([each.domain for each in chains] - known) * [-1, 1]
    holds = np.isfinite(known) & np.isinf(found.rails) & (beyond >= 0) & (beyond <= 2 * np.maximum(width, 0))
    return with_rails(found, np.where(holds, known, found.rails))


def _left_out(saved: SavedResult, rig: Calibration) -> Collection[int]:
    channels = saved.left_out_channels if isinstance(saved, Identification) else saved.get("left_out_channels")
    if channels is None:
        return ()
    every = range(len(rig.sensors))
    kept = [c for c in every if c not in channels] if isinstance(channels, list | tuple) else []
    if not kept or len(kept) + len(channels) != len(every):
        raise invalid("left_out_channels is not a list of some of its channels")
    if rig.mixing.matrix is not None and not rig.mixing.matrix[kept].any(axis=0).all():
        raise invalid("a column of mixing_matrix is zero but for the channels that are left out")
    return [c for c in every if c not in kept]
