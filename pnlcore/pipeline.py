"""The library's entry points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pnlcore import stages
from pnlcore.calibration import read_calibration
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Progress, Samples, no_progress
from pnlcore.params import INPUT_PARAMS, OUTPUT_PARAMS, Params, resolve
from pnlcore.recording.door import open_recording
from pnlcore.recording.facts import Recording
from pnlcore.result import Identification, Notice, Rendering, Stream

SavedResult = Identification | Mapping[str, Any]


def identify(x: Samples, sample_rate: float, *, progress: Progress = no_progress, **params: Any) -> Identification:
    """Find the single-source zones, the sources and their curves φ, the sensors' inverses and the mixing matrix.

    `x` is (frames, channels). Raises `InputError` for audio or params that cannot be used.
    """
    resolved, notices = resolve(params)
    if params.get("restore_clipping") is not None:
        notices.append(Notice("ignored_params", "restore_clipping had no effect: identify returns no audio."))
    return _estimate("identify", open_recording(x, sample_rate), resolved, notices, progress).found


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
    resolved, notices = resolve(params)
    if resolved.mixture == "general":
        raise InputError(
            "not_invertible",
            f"Cannot {task} a general mixture: its curves do not tell how the sources combine when they overlap. "
            "Use identify for the curves, or leave mixture out.",
        )
    recording = open_recording(x, sample_rate, to_identify=calibration is None)
    if calibration is None:
        estimate = _estimate(task, recording, resolved, notices, progress)
        found, rig = estimate.found, estimate.rig
        assert rig is not None
        notices = [notice for notice in found.warnings if notice.code != "zones_omitted"]
    else:
        found, rig = None, read_calibration(calibration)
        notices = [
            *recording.warnings,
            *rig.check(recording, _beside_calibration(params)),
            *stages.check(task, recording, rig),
        ]
    made = stages.render(task, recording, rig, resolved, progress)
    return replace(made, warnings=(*notices, *made.warnings), identification=found)


def _beside_calibration(params: Mapping[str, Any]) -> dict[str, Any]:
    """The params that a calibration overrules or makes needless."""
    applied = INPUT_PARAMS | OUTPUT_PARAMS | ({"reference_channel"} if params.get("sum_to_reference") else set())
    return {name: value for name, value in params.items() if name not in applied}


def _estimate(
    task: str, recording: Recording, params: Params, notices: list[Notice], progress: Progress
) -> stages.Estimate:
    if params.reference_channel >= recording.info.channels:
        raise InputError(
            "invalid_param",
            f"'reference_channel' is {params.reference_channel}, but the recording has "
            f"{recording.info.channels} channels, counted from 0.",
        )
    estimate = stages.estimate(task, recording, params, progress)
    warnings = (*notices, *recording.warnings, *estimate.found.warnings)
    return replace(estimate, found=replace(estimate.found, warnings=warnings))


def _collect(made: Stream) -> Rendering:
    samples = np.empty((made.audio.frames, made.audio.channels), dtype=np.float32)
    start = 0
    for block in made.blocks:
        samples[start : start + len(block)] = block
        start += len(block)
    return Rendering(samples, made.audio.sample_rate, made.restored_share, made.warnings, made.identification)
