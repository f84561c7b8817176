"""The one task that the routes, the jobs, the scale-out worker and the CLI run: files in, a file out.

The decoder and the methods are imported inside the functions, so that an API process does without them.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Literal

from pydantic_core import to_json

import pnlcore
from pnlcore.arrays import no_progress
from pnlcore.errors import InputError
from pnlcore.params import resolve
from pnlcore.result import Identification
from service.jsontext import parse_json_object
from service.progress import Tracker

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


def run_task(
    task: TaskName,
    audio: Sequence[Path],
    params: Mapping[str, Any],
    output: Path,
    *,
    calibration: Path | None = None,
    figure: Path | None = None,
    limits: Limits = Limits(),  # noqa: B008  (frozen)
    scratch: Path | None = None,
    progress: Callable[[str, float], None] = no_progress,
) -> Outcome:
    """Write the finished JSON or WAV to `output`, and to `figure` the data that `service.figure.draw` takes.

    `progress` gets the stage and the share of the whole task. Raises `InputError`, and leaves no partial output.
    """
    from service.audio import open_audio, write_wav

    resolve(params)  # also keeps names such as `sample_rate` from reaching the core as arguments
    saved = _read_calibration(task, calibration)
    tracker = Tracker(progress, renders=task != "identify")
    tracker("decoding", 0.0)
    with open_audio(audio, limits.max_samples, scratch, tracker) as sound, _created(output) as file:
        tracker("decoding", 1.0)
        if task == "identify":
            found = pnlcore.identify(sound.samples, sound.sample_rate, progress=tracker, **params)
            warnings, restored = (*sound.warnings, *found.warnings), None
            tracker("writing", 0.0)
            file.write(_json(replace(found, warnings=warnings)))
        else:
            made = pnlcore.stream(task, sound.samples, sound.sample_rate, calibration=saved, progress=tracker, **params)
            write_wav(file, made.audio, made.blocks)
            warnings, restored = (*sound.warnings, *made.warnings), float(made.restored_share)
            tracker("writing", 0.0)
    tracker("writing", 1.0)
    media_type = "application/json" if task == "identify" else "audio/wav"
    return Outcome(media_type, [asdict(notice) for notice in warnings], restored, dict(tracker.seconds))


def warm_up() -> None:
    """Compile or load every kernel, so that no later task has to."""
    import service.audio  # noqa: F401


def _read_calibration(task: TaskName, path: Path | None) -> dict[str, Any] | None:
    from pnlcore.calibration import read_calibration

    if path is None:
        return None
    if task == "identify":
        raise InputError(
            "conflicting_params", "identify makes a calibration and takes none. Send it to linearize or separate."
        )
    if path.stat().st_size > _MAX_CALIBRATION_BYTES:
        raise InputError(
            "invalid_calibration", "The calibration is too large to be a result. Send the JSON of identify unchanged."
        )
    saved = parse_json_object(path.read_bytes(), "calibration")
    read_calibration(saved)  # refuses before the audio is decoded
    return saved


@contextmanager
def _created(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("wb") as file:
            yield file
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _json(found: Identification) -> bytes:
    result = found.to_dict()
    text = to_json(result)
    if b"NaN" in text or b"Infinity" in text:
        json.dumps(result, allow_nan=False)  # raises, unless those were words of a message
    return text
