"""The tasks on one recording, whose channels share a clock."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from pnlcore.alignment.checking import alignment_warnings
from pnlcore.calibration import Calibration, SavedResult
from pnlcore.damage.damage_map import DamageMap, Stretch
from pnlcore.damage.diagnosis import undone_throughout
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Progress, Samples, no_progress
from pnlcore.params import FILE_PARAMS, LINEARIZE_PARAMS, MAX_CHANNELS, OUTPUT_PARAMS, SEPARATE_PARAMS, Params, resolve
from pnlcore.pipeline.analysis import Analysis, analysed, inspection_of
from pnlcore.pipeline.calibrating import calibrated, sensor_output_under
from pnlcore.pipeline.finishing import finished, within_reach
from pnlcore.pipeline.identifying import identified, identified_by_zones
from pnlcore.pipeline.measuring import REPAIRED, with_tone_noticed
from pnlcore.pipeline.rendering import render
from pnlcore.pipeline.timebase import Timebase
from pnlcore.pipeline.track_placement import place_channels, place_result, refusals_in_place, renumbered, share_tones
from pnlcore.pipeline.track_selection import Selection, select_tracks
from pnlcore.recording.checks import channel_groups, open_recording
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Repaired, pick
from pnlcore.result import Deferred, Identification, Inspection, Notice, Stream
from pnlcore.separation.removal import RemovalMeter
from pnlcore.sources.mixing import Mixing

Task = Literal["linearize", "separate"]

_WITHOUT_EFFECT = {
    "identify": (OUTPUT_PARAMS, "identify returns no audio"),
    "inspect": (OUTPUT_PARAMS - {"repair_unsure"}, "inspect returns no audio"),
    "linearize": (SEPARATE_PARAMS, "linearize returns no sources"),
    "separate": (LINEARIZE_PARAMS, "separate works on the whole recording"),
}
_UNJUDGED_TONE = Notice(
    "test_tone",
    "The recording is a steady tone, whose harmonics may be meant, so they are not taken for an overload. "
    "If it is a test tone, identify measures them.",
)


def inspect(x: Samples, sample_rate: float, progress: Progress, params: Mapping[str, Any]) -> Inspection:
    timebase, notices = _resolve("inspect", x, sample_rate, params)
    resolved = replace(timebase.params, reference_channel=0)
    groups, channels, energy = channel_groups(pick(x, resolved.channels)), 0, 0.0
    stretches: list[Stretch] = []
    for k, group in enumerate(groups):
        whole = open_recording(group, timebase.analysed, to_identify=False)
        if (whole.low < whole.high).any():
            own = replace(resolved, linear_channels=None) if k else resolved
            selection = select_tracks(whole, own, needs_pair=False)
            analysis = analysed(selection, own, partial(_of_group, progress, k, len(groups)))
            notices += [_UNJUDGED_TONE] if with_tone_noticed(whole, own)[1] and _UNJUDGED_TONE not in notices else []
            found = analysis.believed(resolved.repair_unsure).damage.stretches
            stretches += [replace(stretch, channel=channels + stretch.channel) for stretch in found]
        channels, energy = channels + whole.info.channels, energy + whole.energy
    damage = DamageMap(timebase.audio(replace(whole.info, channels=channels)), tuple(stretches))
    return inspection_of(damage, energy, notices)


def _of_group(progress: Progress, group: int, groups: int, stage: str, done: float) -> None:
    """The stages come once, so several groups of channels report as one search for damage."""
    if groups == 1:
        progress(stage, done)
    else:
        progress("damage", (group + done * (stage == "damage")) / groups)


def identify(
    x: Samples, sample_rate: float, progress: Progress, params: Mapping[str, Any], needs_sources: bool
) -> Identification:
    timebase, notices = _resolve("identify", x, sample_rate, params)
    whole = open_recording(pick(x, timebase.params.channels), timebase.analysed)
    resolved, of_tone = with_tone_noticed(whole, timebase.params)
    selection, own, notices = _select("identify", whole, resolved, [*notices, *of_tone])
    if not resolved.fits_sensors_first:
        return timebase.identification(_by_zones(selection, own, notices, progress))
    needs_sources &= own.stimulus != "sine" and not own.linear_channels  # these ask for the sensors
    analysis = analysed(selection, own, progress, measure=True)
    return _as_result(_identified(analysis, own, notices, progress, needs_sources)[0], timebase)


def _as_result(found: Identification, timebase: Timebase) -> Identification:
    """A bend that was measured is distortion, even where it is no overload."""
    if any(curve.distortion for curve in found.inverse_nonlinearities or ()):
        found = replace(found, warnings=tuple(each for each in found.warnings if each.code != "no_distortion"))
    return timebase.identification(found)


def stream(
    task: Task,
    x: Samples,
    sample_rate: float,
    calibration: SavedResult | None,
    progress: Progress,
    params: Mapping[str, Any],
    own_copy: bool = False,
) -> Stream:
    """With `own_copy`, the sources can still be sought once the caller has changed `x`."""
    timebase, notices = _resolve(task, x, sample_rate, params)
    resolved = timebase.params
    if resolved.mixture == "general":
        raise InputError(
            "not_invertible",
            f"Cannot {task} a general mixture: its curves do not tell how the sources combine when they overlap. "
            "Use identify for the curves, or leave mixture out.",
        )
    whole = open_recording(pick(x, resolved.channels), timebase.analysed, to_identify=calibration is None)
    found: Identification | Deferred[Identification] | None = None
    if calibration is not None:
        analysis, mixing, notices = calibrated(task, whole, calibration, params, resolved.is_sound, progress)
        analysis = analysis.believed(resolved.repair_unsure)
        notices = [*_ignored(task, params), *notices, *analysis.warnings(centred=task == "separate")]
    else:
        if own_copy:
            whole = replace(whole, samples=whole.read(0, whole.info.frames).copy())
        analysis, mixing, found, notices = _estimated(task, whole, timebase, notices, progress)
    damage = replace(analysis.damage, audio=timebase.audio(analysis.damage.audio))
    report = inspection_of(damage, whole.energy) if calibration is not None or resolved.fits_sensors_first else None
    if task == "linearize":
        resolved, left = within_reach(resolved, whole.info, report)
        notices += left
    made = _render(task, analysis, mixing, resolved, progress)
    warnings = *notices, *renumbered(made.warnings, analysis.selection.tracks)
    made = Stream(made.blocks, timebase.audio(made.audio), made.restored_share, warnings, found, report)
    if task == "linearize":
        return made
    meter = RemovalMeter(whole, analysis.selection.tracks.kept if resolved.remove_bleed else None)
    return replace(made, blocks=meter.watching(made.blocks), removal=meter.result)


def _estimated(
    task: Task, whole: Recording, timebase: Timebase, notices: list[Notice], progress: Progress
) -> tuple[Analysis, Mixing, Identification | Deferred[Identification], list[Notice]]:
    params = timebase.params
    selection, own, notices = _select(task, whole, params, notices)
    if params.fits_sensors_first:
        analysis = analysed(selection, own, progress, measure=task == "separate").believed(params.repair_unsure)
        if task == "linearize":
            later = Deferred(lambda: _as_result(_identified(analysis, own, notices, no_progress, False)[0], timebase))
            return analysis, Mixing(), later, [*notices, *analysis.warnings(centred=False)]
        found, mixing = _identified(analysis, own, notices, progress, not params.remove_bleed)
    else:
        found = _by_zones(selection, own, notices, progress)
        rig = Calibration.of(found).of_channels(selection.tracks.kept)
        sensor_output = sensor_output_under(selection.recording, rig.sensors)
        analysis = Analysis(
            selection, undone_throughout(selection.recording, sensor_output, rig.sensors, even_straight=True)
        )
        mixing = rig.mixing
    notices = [notice for notice in found.warnings if notice.code != "zones_omitted"]
    return analysis, mixing, _as_result(found, timebase), notices


def _resolve(task: str, x: Samples, sample_rate: float, params: Mapping[str, Any]) -> tuple[Timebase, list[Notice]]:
    resolved, notices = resolve(params)
    resolved = replace(resolved, stimulus=REPAIRED) if isinstance(x, Repaired) else resolved
    return Timebase.of(x, sample_rate, resolved), [*notices, *_ignored(task, params)]


def _ignored(task: str, params: Mapping[str, Any]) -> Iterator[Notice]:
    idle, reason = _WITHOUT_EFFECT[task]
    given = {name for name, value in params.items() if value is not None and (value or task == "identify")}
    for names, cause in ((given & idle, reason), (given & FILE_PARAMS - idle, "the library has no files")):
        if names:
            yield Notice("ignored_params", f"{', '.join(sorted(names))} had no effect: {cause}.")


def _select(
    task: str, whole: Recording, params: Params, notices: list[Notice]
) -> tuple[Selection, Params, list[Notice]]:
    """The selection, the params as they hold for its channels, and all notices so far."""
    compares = task == "separate" or not params.fits_sensors_first
    asked = params.reference_channel
    selection = select_tracks(whole, params, needs_pair=compares)
    tracks, reference = selection.tracks, selection.reference(asked)
    with refusals_in_place(tracks):
        if compares and len(tracks.kept) == 1:
            what = "separation" if task == "separate" else "the method that these params ask for"
            raise InputError(
                "mono_audio",
                f"The recording has one channel, and {what} compares channels. Send 2 to {MAX_CHANNELS} channels, in "
                "one file or in one file for each. With no params, linearize repairs a single channel.",
            )
    if params.n_sources == 0 and len(tracks.kept) > 1:
        raise InputError("invalid_param", "'n_sources' can be 0 only for one channel. Leave it out, or give 1 or more.")
    notices = [*notices, *selection.warnings]
    if asked not in tracks.kept and len(tracks.kept) > 1 and task != "linearize":
        code = "dead_channel" if asked in tracks.silent else "derived_channel"
        used = tracks.kept[reference]
        notices.append(Notice(code, f"Channel {asked} holds nothing of its own, so channel {used} is the reference."))
    return selection, replace(params, reference_channel=reference), notices


def _identified(
    analysis: Analysis, params: Params, notices: list[Notice], progress: Progress, needs_sources: bool
) -> tuple[Identification, Mixing]:
    """The result tells of all channels. The mixing is that of the selected ones, as they are repaired."""
    fit, sensor_output, doubts = analysis.measurement(params)
    slips = partial(_slips, analysis.selection, params)
    try:
        with refusals_in_place(analysis.selection.tracks):
            found, mixing = identified(fit, sensor_output, params, progress, needs_sources=needs_sources)
    except InputError as error:
        raise InputError(error.code, " ".join([error.detail, *(each.message for each in slips())])) from None
    doubts += slips() if mixing.matrix is None or found.warnings else ()
    if mixing.matrix is not None:
        mixing = replace(mixing, matrix=analysis.gains_over(fit.sensors)[:, None] * mixing.matrix)
    found = place_result(found, analysis.selection, fit.measurements)
    warnings = *notices, *analysis.warnings(centred=True), *doubts, *found.warnings
    return replace(found, warnings=warnings), mixing


def _slips(selection: Selection, params: Params) -> list[Notice]:
    """Sought only where no matrix explains the channels well, as one does only if they share a clock."""
    if not params.is_sound or len(selection.tracks.kept) < 2:
        return []
    return list(alignment_warnings(selection.recording, selection.tracks.kept))


def _by_zones(selection: Selection, params: Params, notices: list[Notice], progress: Progress) -> Identification:
    with refusals_in_place(selection.tracks):
        found = place_result(identified_by_zones(selection.recording, params, progress), selection)
    return replace(found, warnings=(*notices, *found.warnings))


def _render(task: Task, analysis: Analysis, mixing: Mixing, params: Params, progress: Progress) -> Stream:
    selection, diagnosis = analysis.selection, analysis.diagnosis
    # A tone with overtones came through the sensors, and is undone with the rest.
    bent_tones = task == "linearize" and not all(tone.pure for tone in selection.tones)
    if bent_tones:
        diagnosis = diagnosis.on(selection.with_tones())
    summed = task == "separate" and mixing.uses_reference(params.sum_to_reference)
    reference = selection.reference(params.reference_channel) if summed else 0
    with refusals_in_place(selection.tracks):
        own = replace(params, reference_channel=reference)
        made = render(diagnosis, mixing if task == "separate" else None, own, progress)
    if task == "separate" and not params.remove_bleed:
        return share_tones(made, selection, selection.tracks.kept[reference]) if summed else made
    offsets = [task == "linearize" and not chain.bent for chain in diagnosis.chains]
    made = place_channels(made, selection, offsets, keep_tones=not bent_tones)
    if task == "separate":
        return made
    return replace(made, blocks=finished(made.blocks, selection.stored, analysis.damage, params))
