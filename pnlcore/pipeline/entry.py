"""The library's entry points."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pnlcore.calibration import Calibration, read_calibration
from pnlcore.chain.saved import invalid
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Progress, Samples, no_progress
from pnlcore.params import FILE_PARAMS, INPUT_PARAMS, OUTPUT_PARAMS, Params, resolve
from pnlcore.pipeline import stages
from pnlcore.pipeline.finishing import finish, report_on
from pnlcore.pipeline.track_placement import place_channels, place_result, refusals_in_place, renumbered, share_tones
from pnlcore.pipeline.track_selection import Programme, calibrated_programme, find_programme
from pnlcore.recording.checks import open_recording
from pnlcore.recording.recording import Recording
from pnlcore.recording.units import other_units
from pnlcore.recording.views import pick
from pnlcore.result import Identification, Inspection, Notice, Rendering, Stream

SavedResult = Identification | Mapping[str, Any]


def identify(x: Samples, sample_rate: float, *, progress: Progress = no_progress, **params: Any) -> Identification:
    """Find the single-source zones, the sources and their curves φ, the sensors' inverses and the mixing matrix.

    `x` is (frames, channels). Raises `InputError` for audio or params that cannot be used.
    """
    resolved, notices = _resolve("identify", params)
    whole = open_recording(pick(x, resolved.channels), sample_rate)
    return _estimate("identify", whole, resolved, notices, progress)[1].found


def inspect(x: Samples, sample_rate: float, *, progress: Progress = no_progress, **params: Any) -> Inspection:
    """Say whether the recording is overloaded, and where. It takes any audio, silence and unrelated channels too."""
    resolved, notices = _resolve("inspect", params)
    whole = open_recording(pick(x, resolved.channels), sample_rate, to_identify=False)
    if whole.info.frames < 0.1 * sample_rate or (whole.low == whole.high).all():
        return report_on(whole, None)
    return replace(
        report_on(whole, _estimate("linearize", whole, resolved, notices, progress)[1].found), warnings=tuple(notices)
    )


def linearize(
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Rendering:
    """Undo the sensors. `calibration` is an earlier result of `identify`, or its JSON, to apply as it is."""
    return _collect(stream("linearize", x, sample_rate, calibration=calibration, progress=progress, **params))


def separate(
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Rendering:
    """Undo the sensors and the mixing: one channel for each source, in cluster order."""
    return _collect(stream("separate", x, sample_rate, calibration=calibration, progress=progress, **params))


def stream(
    task: Literal["linearize", "separate"],
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Stream:
    """`linearize` or `separate` in bounded memory. `x` must stay readable until the last block is taken."""
    if task not in ("linearize", "separate"):
        raise InputError("invalid_param", f"The task must be 'linearize' or 'separate', not {task!r:.80}.")
    resolved, notices = _resolve(task, params)
    if resolved.mixture == "general":
        raise InputError(
            "not_invertible",
            f"Cannot {task} a general mixture: its curves do not tell how the sources combine when they overlap. "
            "Use identify for the curves, or leave mixture out.",
        )
    whole = open_recording(pick(x, resolved.channels), sample_rate, to_identify=calibration is None)
    if calibration is None:
        programme, estimate = _estimate(task, whole, resolved, notices, progress)
        found, rig = estimate.found, estimate.rig
        assert rig is not None
        sensed = estimate.sensed
        notices = [notice for notice in found.warnings if notice.code != "zones_omitted"]
    else:
        programme, rig, sensed, notices = _apply(task, whole, calibration, params)
        found = None
    made = _render(task, programme, sensed, rig, resolved, progress)
    made = replace(made, inspection=report_on(whole, found))
    if task == "linearize":
        made = finish(made, whole, resolved)
    return replace(made, warnings=(*notices, *renumbered(made.warnings, programme.tracks)), identification=found)


def _resolve(task: str, params: Mapping[str, Any]) -> tuple[Params, list[Notice]]:
    resolved, notices = resolve(params)
    return resolved, [*notices, *_ignored(task, params)]


def _ignored(task: str, params: Mapping[str, Any]) -> Iterator[Notice]:
    given = {name for name, value in params.items() if value is not None}
    if names := given & (OUTPUT_PARAMS if task == "identify" else set()):
        yield Notice("ignored_params", f"{', '.join(sorted(names))} had no effect: identify returns no audio.")
    if names := given & FILE_PARAMS - names:
        yield Notice("ignored_params", f"{', '.join(sorted(names))} had no effect: the library has no files.")
    if task == "linearize" and params.get("sum_to_reference"):
        yield Notice("ignored_params", "sum_to_reference had no effect: linearize returns no sources.")


def _beside_calibration(params: Mapping[str, Any], uses_reference: bool) -> dict[str, Any]:
    """The params that a calibration overrules or makes needless."""
    applied = INPUT_PARAMS | OUTPUT_PARAMS | ({"reference_channel"} if uses_reference else set())
    return {name: value for name, value in params.items() if name not in applied}


def _uses_reference(task: str, rig: Calibration, summed: bool) -> bool:
    """Whether the sources are to come as the reference channel hears them. In a room they always do."""
    return task == "separate" and (summed or rig.mixing.matrix is None)


def _estimate(
    task: str, whole: Recording, params: Params, notices: list[Notice], progress: Progress
) -> tuple[Programme, stages.Estimate]:
    """The result tells of all channels. The rig is that of the programme's."""
    needs_pair = task == "separate" or not params.fits_sensors_first
    programme = find_programme(whole, params.reference_channel, needs_pair=needs_pair)
    recording, reference = programme.recording, programme.reference(params.reference_channel)
    with refusals_in_place(programme.tracks):
        estimate = stages.estimate(task, recording, replace(params, reference_channel=reference), progress)
    found = replace(estimate.found, warnings=(*estimate.sensed.warnings, *estimate.found.warnings))
    found = place_result(found, programme)
    warnings = (*notices, *programme.warnings, *_moved_reference(programme, params), *found.warnings)
    return programme, replace(estimate, found=replace(found, warnings=warnings))


def _moved_reference(programme: Programme, params: Params) -> Iterator[Notice]:
    asked, kept = params.reference_channel, programme.tracks.kept
    if asked not in kept and len(kept) > 1:
        code = "dead_channel" if asked in programme.tracks.silent else "derived_channel"
        used = kept[programme.reference(asked)]
        yield Notice(code, f"Channel {asked} is left out of the fit, so channel {used} is the reference channel.")


def _apply(
    task: str, whole: Recording, saved: SavedResult, params: Mapping[str, Any]
) -> tuple[Programme, Calibration, Recording, list[Notice]]:
    """The programme, the calibration of its channels, those before its filters, and what speaks against applying it."""
    rig = read_calibration(saved)
    fits = len(rig.sensors) == whole.info.channels
    programme = calibrated_programme(whole, _left_out(saved, rig) if fits else ())
    recording, tracks = programme.recording, programme.tracks
    if tracks.left_out:
        matrix = None if rig.mixing.matrix is None or len(tracks.kept) == 1 else rig.mixing.matrix[tracks.kept]
        matrix = None if matrix is None else matrix / np.linalg.norm(matrix, axis=0)
        rig = replace(
            rig, sensors=tuple(rig.sensors[c] for c in tracks.kept), mixing=replace(rig.mixing, matrix=matrix)
        )
    overruled = _beside_calibration(params, _uses_reference(task, rig, bool(params.get("sum_to_reference"))))
    recording = stages.sensed_under(recording, rig)
    with refusals_in_place(tracks):
        notices = [*recording.warnings, *rig.check(recording, overruled)]
        if task == "separate" and recording.info.channels == 1:
            raise InputError("mono_audio", "The recording has one channel, and separation compares channels.")
        notices += [*other_units(recording, [sensor.domain for sensor in rig.sensors])]
        notices += stages.check(task, recording, rig)
    return programme, rig, recording, [*_ignored(task, params), *programme.warnings, *renumbered(notices, tracks)]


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


def _render(
    task: str, programme: Programme, sensed: Recording, rig: Calibration, params: Params, progress: Progress
) -> Stream:
    # A tone with overtones came through the sensors, and is undone with the rest.
    bent = task == "linearize" and not all(tone.pure for tone in programme.tones)
    recording = programme.with_tones() if bent else sensed
    summed = _uses_reference(task, rig, params.sum_to_reference)
    reference = programme.reference(params.reference_channel) if summed else 0
    with refusals_in_place(programme.tracks):
        made = stages.render(task, recording, rig, replace(params, reference_channel=reference), progress)
    if task == "linearize":
        return place_channels(made, programme, keep_tones=not bent)
    return share_tones(made, programme, programme.tracks.kept[reference]) if summed else made


def _collect(made: Stream) -> Rendering:
    samples = np.empty((made.audio.frames, made.audio.channels), dtype=np.float32)
    start = 0
    for block in made.blocks:
        samples[start : start + len(block)] = block
        start += len(block)
    return Rendering(
        samples, made.audio.sample_rate, made.restored_share, made.warnings, made.identification, made.inspection
    )
