"""`pnlcore`'s tasks on what pipelines hold: a path, a file's bytes, an open file, or the audio of a dataset's row.

It reads whatever the command does, and returns what `pnlcore` returns, with the file's own warnings added.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import pnlcore
from pnlcore import Identification, InputError, Inspection, Rendering
from pnlcore.hosting import no_progress
from pnlcore.params import MAX_TRACKS, resolve
from service.audio import Audio, open_audio
from service.task import streams
from service.task.recordings import with_stimulus
from service.task.rendering import made_of

__all__ = ["InputError", "identify", "inspect", "linearize", "separate"]

Source = str | os.PathLike[str] | bytes | bytearray | memoryview | BinaryIO | Mapping[str, Any]
"""A mapping has `bytes` or else a `path`, as from Hugging Face's `Audio(decode=False)`."""

_OF_THE_FILE = "audio_stream", "sample_rate", "channels"


def inspect(source: Source, **params: Any) -> Inspection:
    """Say whether the file is overloaded, and where. It reads every audio stream, unless the params choose one."""
    with ExitStack() as stack:
        path = _as_path(source, stack)
        first, own = _opened(path, params, stack)
        more = partial(open_audio, [path], sys.maxsize, most_channels=MAX_TRACKS)
        others, unread = list[Audio](), list[int]()
        if params.get("channels") is None:
            others, unread = streams.open_others(first, lambda stream: stack.enter_context(more(audio_stream=stream)))
        reports = streams.inspected([first, *others], own.pop("progress", no_progress), **own)
    report = streams.joined([first, *others], reports) if others else reports[0]
    notices = [each for each in first.warnings if each.code != "extra_audio_streams" or not others]
    return replace(streams.not_vouching(report, (), unread), warnings=(*notices, *report.warnings))


def identify(source: Source, **params: Any) -> Identification:
    """Measure the file's distortion, and find its sources."""
    with ExitStack() as stack:
        sound, own = _opened(_as_path(source, stack), params, stack)
        found = pnlcore.identify(sound.samples, sound.sample_rate, **own)
    return replace(found, warnings=(*sound.warnings, *found.warnings))


def linearize(source: Source, **params: Any) -> Rendering:
    """Repair the file's sound. A clip that is silent, or too short to judge, comes back as it is."""
    with ExitStack() as stack:
        sound, own = _opened(_as_path(source, stack), params, stack)
        sound = replace(sound, samples=sound.samples[:])  # the sources may be sought after the file is closed
    made = made_of("linearize", sound, True, own)
    samples, found = np.concatenate(list(made.blocks)), vars(made)["identification"]  # as yet unread
    warnings = *sound.warnings, *made.warnings
    return Rendering(samples, sound.sample_rate, made.restored_share, warnings, found, made.inspection)


def separate(source: Source, **params: Any) -> Rendering:
    """Repair the file's sound, and separate its sources."""
    with ExitStack() as stack:
        sound, own = _opened(_as_path(source, stack), params, stack)
        made = pnlcore.separate(sound.samples, sound.sample_rate, **own)
        return replace(made, warnings=(*sound.warnings, *made.warnings))


def _opened(path: Path, params: Mapping[str, Any], stack: ExitStack) -> tuple[Audio, dict[str, Any]]:
    """The recording, and the params that are left for the core."""
    checked = resolve({name: params.get(name) for name in _OF_THE_FILE})[0]
    how = {name: getattr(checked, name) for name in _OF_THE_FILE}
    sound = stack.enter_context(open_audio([path], sys.maxsize, most_channels=MAX_TRACKS, **how))
    return sound, dict(with_stimulus({name: value for name, value in params.items() if name not in how}, sound))


def _as_path(source: Any, stack: ExitStack) -> Path:
    if isinstance(source, Mapping):
        source = source.get("bytes") or source.get("path")
    if isinstance(source, str | os.PathLike):
        return Path(source)
    if not (isinstance(source, bytes | bytearray | memoryview) or hasattr(source, "read")):
        raise InputError(
            "invalid_audio",
            f"Give a path, a file's bytes or an open file, not {type(source).__name__}. Samples go to pnlcore, and a "
            "dataset's audio must be cast to Audio(decode=False).",
        )
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pnlsca-"))) / "audio"
    with path.open("wb") as copy:
        shutil.copyfileobj(source, copy) if hasattr(source, "read") else copy.write(source)
    return path
