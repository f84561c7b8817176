"""Run a task: files in, a file out.

The decoder and the methods are imported inside the functions, so that an API process does without them.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic_core import to_json

import pnlcore
from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.hosting import Progress, no_progress
from pnlcore.params import FILE_PARAMS, INPUT_PARAMS, MAX_CHANNELS, MAX_SOURCES, MAX_TRACKS, Params, resolve
from pnlcore.result import Identification, Inspection, Notice, Stream, Zone
from service.figure import keep, keep_sensors
from service.task.jsontext import parse_json_object
from service.task.progress import Tracker

if TYPE_CHECKING:
    from pnlcore.hosting import Calibration
    from service.audio import Audio
    from service.audio.source import SourceWriter
    from service.data.writing import DataWriter

TaskName = Literal["identify", "inspect", "linearize", "separate", "calibrate", "align"]

REPORTS = ("identify", "inspect", "calibrate", "align")
"""The tasks that give JSON. The others give audio."""

_MAX_CALIBRATION_BYTES = 128 << 20  # above any result, and keeps a recording sent by mistake out of memory


@dataclass(frozen=True)
class Limits:
    max_samples: int = 400_000_000
    """Decoded frames times channels. An hour of 48 kHz stereo has 345,600,000."""


@dataclass(frozen=True)
class Outcome:
    media_type: str
    warnings: list[dict[str, str]]
    """Each has a `code` and a `message`."""
    restored_share: float | None
    """Share of the samples that were clipped and are restored. None for identify."""
    stage_seconds: dict[str, float]
    peak: float | None = None
    """The largest magnitude in the audio before `gain`, where full scale is 1. None for identify."""
    gain: float | None = None
    """What all channels were multiplied by to fit the format. None for identify."""
    also: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The fields of the outcome of each further task that ran on the same upload."""
    verdict: str | None = None
    """Whether the input was overloaded. None for identify, as is `summary`."""
    summary: str | None = None
    seconds: float | None = None
    """How long the input lasts."""
    extension: str = ""
    """Of the output's format, such as "mp4"."""
    limited_db: float = 0.0
    """The most that the limiter turned a peak down."""
    copied: bool = False
    """Whether the output is the upload itself, as there was nothing to change."""
    removed_db: float | None = None
    """After separate: by how much the bleed fell, or how far the sound that the sources share is down."""

    def __post_init__(self) -> None:
        if not self.extension:  # WAV, FLAC and JSON, also as earlier releases stored them
            object.__setattr__(self, "extension", self.media_type.partition("/")[2])


def run_task(
    task: TaskName,
    audio: Sequence[Path],
    params: Mapping[str, Any],
    output: Path,
    *,
    calibration: Path | None = None,
    figure: Path | None = None,
    limits: Limits = Limits(),
    scratch: Path | None = None,
    progress: Callable[[str, float], None] = no_progress,
    split: bool = False,
    sensors_suffice: bool = False,
    on_stream: Callable[[Stream], None] = lambda _: None,
    names: Sequence[str] = (),
) -> Outcome:
    """Write the finished JSON or audio to `output`, and to `figure` the data that `service.figure.draw` takes.

    `progress` gets the stage and the share of the whole task. Raises `InputError`, and leaves no partial output.
    `split` writes a numbered file for each channel instead. `on_stream` is told of the audio before it is written.
    With `sensors_suffice`, identify gives the sensors alone where it finds no sources. `names` are those of the files.
    """
    from service.audio import open_input
    from service.audio.encoding import numbered

    resolved, _ = resolve(params)  # also keeps names such as `progress` from reaching the core as arguments
    to_rewrite = task not in REPORTS and resolved.output_format == "source"
    if to_rewrite:
        _check_source(resolved, len(audio), split)
    saved, rig = (None, None) if calibration is None else load_calibration(task, calibration)
    if task == "calibrate":
        return _calibrate(audio, names, params, output, figure, limits, scratch, progress)
    if task == "align":
        return _align(audio, names, params, output, limits, scratch, progress)
    chosen = {name: value for name in sorted(INPUT_PARAMS) if (value := getattr(resolved, name)) is not None}
    applied_here = INPUT_PARAMS if task in REPORTS else INPUT_PARAMS | FILE_PARAMS
    params = {name: value for name, value in params.items() if name not in applied_here}
    if figure is not None and saved is None and task != "inspect":
        params |= {"zone_details": True}  # the figure shows every zone's confidence
    tracker = Tracker(progress, task, to_rewrite, bool(resolved.align))
    tracker("decoding", 0.0)
    how = {"most_channels": MAX_TRACKS if task == "inspect" else MAX_CHANNELS, "to_rewrite": to_rewrite, **chosen}
    found: Identification | None = None
    report: Inspection | None = None
    with (
        open_input(audio, limits.max_samples, scratch, tracker, names=names, **how) as sound,
        _removed_on_failure(output, figure, *(numbered(output, c) for c in range(MAX_SOURCES * split))),
    ):
        tracker("aligning" if resolved.align else "decoding", 1.0)
        tracker("checking", 0.0)
        params = with_stimulus(params, sound)
        if task == "identify":
            identify = hosting.identify_sensors_at_least if sensors_suffice else pnlcore.identify
            found = identify(sound.samples, sound.sample_rate, progress=tracker, **params)
            warnings = (*sound.warnings, *found.warnings)
            tracker("writing", 0.0)
            asked = found if resolved.zone_details or figure is None else _without_details(found)
            output.write_bytes(_json(replace(asked, params={**asked.params, **chosen}, warnings=warnings)))
            outcome = Outcome("application/json", [], None, {})
        elif task == "inspect":
            report = pnlcore.inspect(sound.samples, sound.sample_rate, progress=tracker, **params)
            warnings = (*_of_the_file(sound, report), *report.warnings)
            tracker("writing", 0.0)
            output.write_bytes(to_json(replace(report, warnings=warnings).to_dict()))
            outcome = Outcome("application/json", [], None, {})
        else:
            source = _source_writer(task, resolved, sound, tracker) if to_rewrite else None
            made = hosting.lazy_stream(
                task, sound.samples, sound.sample_rate, calibration=saved, progress=tracker, **params
            )
            on_stream(made)
            outcome = _write(task, made, sound, source, resolved, output, split, scratch)
            found, report = made.identification if figure else None, made.inspection
            warnings = (*_of_the_file(sound, report if task == "linearize" else None), *made.warnings)
            removal = made.removal()
            warnings += (*removal.warnings, *(source.warnings if source else ()))
            outcome = replace(outcome, removed_db=removal.decibels)
            tracker("writing", 0.0)
        if figure is not None:
            keep(figure, sound.samples, sound.sample_rate, found or rig, report)
        tracker("writing", 1.0)
        outcome = replace(outcome, seconds=sound.samples.shape[0] / sound.sample_rate)
    if report is not None:
        outcome = replace(outcome, verdict=report.verdict, summary=report.summary)
    return replace(outcome, warnings=[asdict(notice) for notice in warnings], stage_seconds=dict(tracker.seconds))


def warm_up() -> None:
    """Compile or load every kernel, and import what a task imports, so that no later task has to."""
    from service.task.warming import exercise

    exercise()


def with_stimulus(params: Mapping[str, Any], sound: "Audio") -> Mapping[str, Any]:
    return {**params, "stimulus": "data"} if sound.is_data and params.get("stimulus") is None else params


def _calibrate(
    takes: Sequence[Path],
    names: Sequence[str],
    params: Mapping[str, Any],
    output: Path,
    figure: Path | None,
    limits: Limits,
    scratch: Path | None,
    progress: Progress,
) -> Outcome:
    from service.task.measuring import calibrate_files

    found = calibrate_files(takes, names, params, limits.max_samples, scratch, progress)
    with _removed_on_failure(output, figure):
        output.write_bytes(_json(found))
        if figure is not None:
            keep_sensors(figure, found)
    warnings = [asdict(notice) for notice in found.warnings]
    return Outcome("application/json", warnings, None, {}, seconds=found.audio.frames / found.audio.sample_rate)


def _align(
    files: Sequence[Path],
    names: Sequence[str],
    params: Mapping[str, Any],
    output: Path,
    limits: Limits,
    scratch: Path | None,
    progress: Progress,
) -> Outcome:
    from service.audio import open_devices

    tracker = Tracker(progress, "align", aligns=True)
    with open_devices(files, names, limits.max_samples, scratch, tracker, params.get("audio_stream")) as sound:
        assert isinstance(sound.samples, hosting.Event)
        found = sound.samples.alignment
    notices = [each for each in sound.warnings if each.code != "lossy_audio"]  # that matters only to a repair
    if idle := sorted({name for name, value in params.items() if value is not None} - {"audio_stream", "align"}):
        notices.append(Notice("ignored_params", f"{', '.join(idle)} had no effect: align only places the files."))
    found = replace(found, warnings=(*notices, *found.warnings))
    with _removed_on_failure(output):
        output.write_bytes(to_json(found.to_dict()))
    tracker("writing", 1.0)
    warnings, seconds = [asdict(notice) for notice in found.warnings], found.frames / found.sample_rate
    return Outcome("application/json", warnings, None, dict(tracker.seconds), seconds=seconds)


def _of_the_file(sound: "Audio", report: Inspection | None) -> Iterator[Notice]:
    """Lossy coding matters only to a repair, and a clean file needs none."""
    is_clean = report is not None and report.verdict == "clean"
    return (notice for notice in sound.warnings if not (is_clean and notice.code == "lossy_audio"))


def _check_source(params: Params, files: int, split: bool) -> None:
    """Refuse what does not fit into the upload's own file."""
    conflicts = {
        "There are several files": files > 1,
        "A file for each channel was asked for": split,
        "changes_only gives the repair without the recording": params.changes_only,
        "output_bits asks for other bits than the file's own": params.output_bits is not None,
    }
    for conflict in (text for text, holds in conflicts.items() if holds):
        raise _not_for_source(conflict)


def _not_for_source(conflict: str) -> InputError:
    return InputError(
        "conflicting_params",
        f"The format 'source' puts the repaired sound back into its own file. {conflict}, so ask for WAV or FLAC.",
    )


def _source_writer(task: TaskName, params: Params, sound: "Audio", progress: Progress) -> "SourceWriter | DataWriter":
    from service.audio.source import SourceWriter
    from service.data.writing import DataWriter

    assert sound.upload
    same_channels = task != "separate" or params.remove_bleed
    if table := sound.upload.tracks[0].table:
        return DataWriter(sound.upload.path, table, sound.upload.picks, same_channels)
    if not same_channels:
        raise _not_for_source("Separated sources are other channels than the file has")
    return SourceWriter(sound, progress)


def _write(
    task: TaskName,
    made: Stream,
    sound: "Audio",
    source: "SourceWriter | DataWriter | None",
    params: Params,
    output: Path,
    split: bool,
    scratch: Path | None,
) -> Outcome:
    from service.audio import write_audio
    from service.audio.levels import Fit
    from service.audio.peaks import in_frames

    fit = Fit(params.fit_peaks)
    if task == "linearize" and not params.changes_only:
        fit = Fit(params.fit_peaks, in_frames(params.spans, made.audio), sound.samples)
    if source:
        level = source.write(output, made.blocks, fit, scratch)
        return Outcome(source.media_type, [], made.restored_share, {}, extension=source.extension, **asdict(level))
    are_sources = task == "separate" and not params.remove_bleed
    labels = sound.labels.of_others(made.audio.channels) if are_sources else sound.labels
    kind, bits = params.output_format, params.output_bits
    level = write_audio(
        output, made.audio, made.blocks, labels, output_format=kind, bits=bits, fit=fit, split=split, scratch=scratch
    )
    return Outcome(f"audio/{kind}", [], made.restored_share, {}, **asdict(level))


def load_calibration(task: TaskName, path: Path) -> tuple[dict[str, Any], "Calibration"]:
    """The file's JSON, and what is applied of it."""
    if task in REPORTS:
        raise InputError("conflicting_params", f"{task} takes no calibration. Send it to linearize or separate.")
    saved = load_result(path)
    return saved, hosting.read_calibration(saved)


def load_result(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_CALIBRATION_BYTES:
        raise InputError(
            "invalid_calibration", "The calibration is too large to be a result. Send the JSON of identify unchanged."
        )
    return parse_json_object(path.read_bytes(), "calibration")


@contextmanager
def _removed_on_failure(*paths: Path | None) -> Iterator[None]:
    try:
        yield
    except BaseException:
        for path in filter(None, paths):
            path.unlink(missing_ok=True)
        raise


def _without_details(found: Identification) -> Identification:
    zones = tuple(Zone(zone.start, zone.stop, zone.confidence, zone.cluster) for zone in found.zones)
    return replace(found, params={**found.params, "zone_details": False}, zones=zones, zone_confidences=None)


def _json(found: Identification) -> bytes:
    result = found.to_dict()
    text = to_json(result)
    if b"NaN" in text or b"Infinity" in text:
        json.dumps(result, allow_nan=False)  # raises, unless those were words of a message
    return text
