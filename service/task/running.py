"""Run a task: files in, a file out.

The decoder and the methods are imported inside the functions, so that an API process does without them.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from pydantic_core import to_json

import pnlcore
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import no_progress
from pnlcore.params import resolve
from pnlcore.result import Identification, Zone
from service.task.jsontext import parse_json_object
from service.task.progress import Tracker

TaskName = Literal["identify", "linearize", "separate"]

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
    """Share of the samples that sat at a rail and were restored. None for identify."""
    stage_seconds: dict[str, float]
    peak: float | None = None
    """The largest magnitude in the audio before `gain`, where full scale is 1. None for identify."""
    gain: float | None = None
    """What all channels were multiplied by to fit the format. None for identify."""
    also: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The fields of the outcome of each further task that ran on the same upload."""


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
) -> Outcome:
    """Write the finished JSON or WAV to `output`, and to `figure` the data that `service.figure.draw` takes.

    `progress` gets the stage and the share of the whole task. Raises `InputError`, and leaves no partial output.
    """
    from pnlcore.calibration import read_calibration
    from service.audio import open_audio, write_wav
    from service.figure.collecting import collect

    resolved, _ = resolve(params)  # also keeps names such as `sample_rate` from reaching the core as arguments
    saved = None if calibration is None else _load_calibration(task, calibration)
    rig = None if saved is None else read_calibration(saved)
    if figure is not None and saved is None:
        params = {**params, "zone_details": True}  # the figure shows every zone's confidence
    tracker = Tracker(progress, renders=task != "identify")
    tracker("decoding", 0.0)
    found: Identification | None
    with open_audio(audio, limits.max_samples, scratch, tracker) as sound, _removed_on_failure(output, figure):
        tracker("decoding", 1.0)
        tracker("checking", 0.0)
        if task == "identify":
            found = pnlcore.identify(sound.samples, sound.sample_rate, progress=tracker, **params)
            warnings, restored = (*sound.warnings, *found.warnings), None
            tracker("writing", 0.0)
            asked = found if resolved.zone_details or figure is None else _without_details(found)
            output.write_bytes(_json(replace(asked, warnings=warnings)))
        else:
            made = pnlcore.stream(task, sound.samples, sound.sample_rate, calibration=saved, progress=tracker, **params)
            with output.open("wb") as file:
                write_wav(file, made.audio, made.blocks)
            found, warnings, restored = made.identification, (*sound.warnings, *made.warnings), made.restored_share
            tracker("writing", 0.0)
        if figure is not None and (shown := found or rig):
            collect(sound.samples, sound.sample_rate, shown).save(figure)
        tracker("writing", 1.0)
    media_type = "application/json" if task == "identify" else "audio/wav"
    return Outcome(media_type, [asdict(notice) for notice in warnings], restored, dict(tracker.seconds))


def warm_up() -> None:
    """Compile or load every kernel, and import what a task imports, so that no later task has to."""
    from service.task.warming import exercise

    exercise()


def _load_calibration(task: TaskName, path: Path) -> dict[str, Any]:
    if task == "identify":
        raise InputError(
            "conflicting_params", "identify makes a calibration and takes none. Send it to linearize or separate."
        )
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
