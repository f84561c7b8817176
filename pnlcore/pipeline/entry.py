"""The library's entry points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pnlcore.calibration import Calibration, SavedResult
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress, Samples, no_progress
from pnlcore.params import Params
from pnlcore.pipeline import devices, tasks
from pnlcore.pipeline.calibrating import diagnosed_under
from pnlcore.pipeline.event import Event
from pnlcore.pipeline.rendering import render
from pnlcore.pipeline.tasks import Task
from pnlcore.recording.checks import open_recording
from pnlcore.result import Identification, Inspection, Rendering, Stream


def identify(x: Samples, sample_rate: float, *, progress: Progress = no_progress, **params: Any) -> Identification:
    """Find the single-source zones, the sources and their curves φ, the sensors' inverses and the mixing matrix.

    `x` is (frames, channels). With `align=True` it is a list of those, one for each device, and `sample_rate` may be a
    list too. Raises `InputError` for audio or params that cannot be used.
    """
    return _tasks(x, params).identify(x, sample_rate, progress, params, needs_sources=True)


def identify_sensors_at_least(
    x: Samples, sample_rate: float, *, progress: Progress = no_progress, **params: Any
) -> Identification:
    """As `identify`, but where the sources cannot be told apart, that is a warning."""
    return _tasks(x, params).identify(x, sample_rate, progress, params, needs_sources=False)


def inspect(x: Samples, sample_rate: float, *, progress: Progress = no_progress, **params: Any) -> Inspection:
    """Say whether the recording is overloaded, and where. It takes any audio, silence and unrelated channels too."""
    return _tasks(x, params).inspect(x, sample_rate, progress, params)


def linearize(
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Rendering:
    """Repair the overloads. `calibration` is an earlier result of `identify`, or its JSON, to apply as it is."""
    return _collect(_stream("linearize", x, sample_rate, calibration, progress, params, own_copy=True))


def separate(
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Rendering:
    """Undo the sensors and the mixing: one channel for each source, in cluster order."""
    return _collect(_stream("separate", x, sample_rate, calibration, progress, params))


def stream(
    task: Task,
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Stream:
    """`linearize` or `separate` in bounded memory. `x` must stay readable until the last block is taken."""
    made = _stream(task, x, sample_rate, calibration, progress, params)
    return replace(made, identification=made.identification)


def lazy_stream(
    task: Task,
    x: Samples,
    sample_rate: float,
    *,
    calibration: SavedResult | None = None,
    progress: Progress = no_progress,
    **params: Any,
) -> Stream:
    """As `stream`, but linearize seeks the sources only if `identification` is read. `x` must be readable then."""
    return _stream(task, x, sample_rate, calibration, progress, params)


def preview(x: Floats, sample_rate: float, rig: Calibration) -> Floats:
    """A short excerpt, repaired under a calibration that was made for all its channels."""
    diagnosis = diagnosed_under(open_recording(x, sample_rate, to_identify=False), rig.sensors, no_progress)[0]
    return _collect(render(diagnosis, None, Params(), no_progress)).samples


def _tasks(x: Any, params: Mapping[str, Any]) -> Any:
    """The module that has the tasks for `x`: one recording, or with `align` those of several devices."""
    return devices if isinstance(x, Event) or params.get("align") is True else tasks


def _stream(
    task: Task,
    x: Any,
    sample_rate: Any,
    calibration: SavedResult | None,
    progress: Progress,
    params: Mapping[str, Any],
    own_copy: bool = False,
) -> Stream:
    if task not in ("linearize", "separate"):
        raise InputError("invalid_param", f"The task must be 'linearize' or 'separate', not {task!r:.80}.")
    return _tasks(x, params).stream(task, x, sample_rate, calibration, progress, params, own_copy)


def _collect(made: Stream) -> Rendering:
    samples = np.empty((made.audio.frames, made.audio.channels), dtype=np.float32)
    start = 0
    for block in made.blocks:
        samples[start : start + len(block)] = block
        start += len(block)
    found = vars(made)["identification"]  # as yet unread
    decibels, late = made.removal()
    warnings = *made.warnings, *late
    return Rendering(samples, made.audio.sample_rate, made.restored_share, warnings, found, made.inspection, decibels)
