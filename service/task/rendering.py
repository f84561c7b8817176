"""The tasks that give audio: from the opened recordings to the finished file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pnlcore
from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.hosting import Progress
from pnlcore.params import Params
from pnlcore.result import Notice, Stream
from service.audio import Audio, write_audio
from service.audio.levels import LOUDNESS_TOLERANCE, Fit, Level
from service.audio.peaks import in_frames
from service.audio.store import blocks_of
from service.task.outcome import Outcome

if TYPE_CHECKING:
    from service.audio.source import SourceWriter
    from service.data.writing import DataWriter

    Writer = SourceWriter | DataWriter

Task = Literal["linearize", "separate"]


def made_of(task: Task, sound: Audio, lenient: bool, params: Mapping[str, Any], **more: Any) -> Stream:
    """With `lenient`, a clip that is silent or too short to judge comes back from a repair as it is."""
    try:
        return hosting.lazy_stream(task, sound.samples, sound.sample_rate, **more, **params)
    except InputError as error:
        if not (lenient and task == "linearize" and error.code in ("silent_audio", "too_short")):
            raise
        report = pnlcore.inspect(sound.samples, sound.sample_rate)
        blocks = (block * (not params.get("changes_only")) for block in blocks_of(sound.samples))
        cause = "silent" if error.code == "silent_audio" else "too short to repair"
        left = Notice(error.code, f"The recording is {cause}, so it is left as it is.")
        regions = tuple(replace(region, repairable=False) for region in report.regions)
        return Stream(blocks, report.audio, 0.0, (left,), None, replace(report, regions=regions))


def check_source(params: Params, files: int, split: bool) -> None:
    """Refuse what does not fit into the upload's own file."""
    conflicts = {
        "There are several files": files > 1,
        "A file for each channel was asked for": split,
        "changes_only gives the repair without the recording": params.changes_only,
        "output_bits asks for other bits than the file's own": params.output_bits is not None,
    }
    for conflict in (text for text, holds in conflicts.items() if holds):
        raise _not_for_source(conflict)


def source_writer(
    task: Task, params: Params, sounds: Sequence[Audio], progress: Progress
) -> tuple["Writer", list[Audio]]:
    """The writer, and the recordings that it takes: the first, and the others whose codec can be written."""
    from service.audio.source import SourceWriter  # most tasks do without them
    from service.data.writing import DataWriter

    first, *others = sounds
    assert first.upload
    same_channels = task != "separate" or params.remove_bleed
    if table := first.upload.tracks[0].table:
        return DataWriter(first.upload.path, table, first.upload.picks, same_channels), [first]
    if not same_channels:
        raise _not_for_source("Separated sources are other channels than the file has")
    writer, taken = SourceWriter(first, progress=progress), [first]
    for other in others:
        try:
            writer = SourceWriter(*taken, other, progress=progress)
        except InputError:
            continue
        taken.append(other)
    return writer, taken


def write(
    task: Task,
    mades: Sequence[Stream],
    sound: Audio,
    source: "Writer | None",
    params: Params,
    output: Path,
    split: bool,
    scratch: Path | None,
) -> tuple[Outcome, list[Notice]]:
    """`sound` is the recording of the first of `mades`. Only a `source` takes more than one."""
    made, fit = mades[0], Fit(params.fit_peaks, loudness=params.loudness_lufs)
    if task == "linearize" and not params.changes_only:
        fit = replace(fit, spans=in_frames(params.spans, made.audio), original=sound.samples)
    if source:
        level = source.write(output, [each.blocks for each in mades], fit, scratch)
        media_type, extension, notices = source.media_type, source.extension, source.warnings
    else:
        are_sources = task == "separate" and not params.remove_bleed
        labels = sound.labels.of_others(made.audio.channels) if are_sources else sound.labels
        how: dict[str, Any] = {"output_format": params.output_format, "bits": params.output_bits, "split": split}
        level = write_audio(output, made.audio, made.blocks, labels, fit=fit, scratch=scratch, **how)
        media_type, extension, notices = f"audio/{params.output_format}", params.output_format, []
    removal, share = made.removal(), sum(each.restored_share for each in mades) / len(mades)
    outcome = Outcome(media_type, [], share, {}, level.peak, level.gain, extension=extension)
    outcome = replace(outcome, limited_db=level.limited_db, copied=level.copied, removed_db=removal.decibels)
    return outcome, [*removal.warnings, *notices, *_of_the_level(level, fit)]


def _of_the_level(level: Level, fit: Fit) -> Iterator[Notice]:
    if fit.spans is not None and level.gain != 1:
        yield Notice(
            "changed_outside_spans",
            f"All of the sound was turned down by {-20 * math.log10(level.gain):.1f} dB, also outside the spans, as "
            "fit_peaks is 'lower'. With 'ride' or 'limit' the rest stays as it was.",
        )
    if fit.loudness is None:
        return
    if level.loudness is None or math.isinf(level.loudness):
        yield Notice("loudness_not_reached", "The output has no loudness to measure, so its level was left as it is.")
    elif abs(level.loudness - fit.loudness) > LOUDNESS_TOLERANCE:
        advice = "a lower one" if fit.how in (None, "limit") else "a lower one, or set fit_peaks to 'limit'"
        yield Notice(
            "loudness_not_reached",
            f"With its peaks under -1 dB, the loudness reached only {level.loudness:.1f} LUFS. Ask for {advice}.",
        )


def _not_for_source(conflict: str) -> InputError:
    return InputError(
        "conflicting_params",
        f"The format 'source' puts the repaired sound back into its own file. {conflict}, so ask for WAV or FLAC.",
    )
