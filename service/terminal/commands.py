"""Runs a task on the user's files. An output appears whole or not at all, and never takes an input's place."""

import json
import os
import shutil
import signal
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from pnlcore.params import MAX_SOURCES
from pnlcore.result import AudioInfo
from service import figure
from service.example.mixture import example_wav
from service.task import Limits, TaskName, run_task
from service.task.jsontext import parse_json_object
from service.terminal.display import describe_audio, describe_result, progress_bar, say

_STANDARD = Path("-")
_NO_LIMITS = Limits(max_samples=sys.maxsize)  # the files and the time are the user's own
_MAX_PARAMS_BYTES = 1 << 20
_BLOCK_FRAMES = 1 << 16


def run(
    task: TaskName,
    files: Sequence[Path],
    output: Path | None,
    *,
    params: str | None = None,
    calibration: Path | None = None,
    plot: Path | None = None,
    split: bool = False,
) -> None:
    with _one_line_errors(), _quiet_stop(), ExitStack() as stack:
        output = output or _STANDARD
        if task != "identify":
            _check_wav_name(output, split)
        params_file = Path(params[1:]).expanduser() if params and params.startswith("@") else None
        targets = [_numbered(output, source) for source in range(MAX_SOURCES)] if split else [output]
        _check_targets([*targets, *filter(None, [plot])], [*files, *filter(None, [calibration, params_file])])
        if plot and plot.suffix.lower() not in ("", ".png"):
            raise InputError("invalid_output", f"The figure is a PNG, so {plot} should end in .png.")
        work = _work_folder(targets[0], stack)
        picture = plot and _work_folder(plot, stack) / "figure.png"
        values = _parse_params(params, params_file and _as_file(params_file, work))
        with progress_bar() as progress:
            outcome = run_task(
                task,
                [_as_file(file, work) for file in files],
                values,
                work / "output",
                calibration=calibration and _as_file(calibration, work),
                figure=plot and work / "figure",
                limits=_NO_LIMITS,
                scratch=work,
                progress=progress,
            )
            if picture:
                progress("drawing", 1.0)
                figure.draw(work / "figure", picture)
        if task == "identify":
            with (work / "output").open("ab") as file:
                file.write(b"\n")
            summary = describe_result(json.loads((work / "output").read_bytes()))
        else:
            summary = describe_audio(task, _info(work / "output"), outcome.restored_share)
        made = list(zip(_split(work / "output") if split else [work / "output"], targets, strict=False))
        made += [(picture, plot)] if picture and plot else []
        for source, target in made:
            _publish(source, target)
        say(*summary, *(f"warning: {each['message']} [{each['code']}]" for each in outcome.warnings))
        if names := ", ".join(str(target) for _, target in made if target != _STANDARD):
            say(f"Wrote {names}")
        if split and (stale := [str(target) for target in targets[len(made) - bool(plot) :] if target.exists()]):
            say(f"warning: {', '.join(stale)} did not come from this run.")


def write_example(output: Path) -> None:
    with _one_line_errors(), _quiet_stop(), ExitStack() as stack:
        _check_wav_name(output, split=False)
        _check_targets([output], [])
        made = _work_folder(output, stack) / "output"
        made.write_bytes(example_wav())
        _publish(made, output)
        if output != _STANDARD:
            say(f"Wrote {output}: a singer, a reed and a plucked string, in two saturated channels.")


@contextmanager
def _quiet_stop() -> Iterator[None]:
    """Ctrl-C and SIGTERM unwind, so that work files go. Compiled code turns the exception into others on the way."""
    statuses = []

    def stop(number: int, _: object) -> None:
        statuses.append(128 + number)
        sys.exit(statuses[0])

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if statuses:
            sys.exit(statuses[0])


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        say(f"error: {error.detail} [{error.code}]")
        sys.exit(1)
    except BrokenPipeError:
        raise  # the reader has seen enough, and typer ends quietly
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error.strerror or error}.")
        sys.exit(1)


def _check_wav_name(output: Path, split: bool) -> None:
    if output.suffix.lower() in (".flac", ".mp3", ".m4a", ".ogg", ".opus", ".aif", ".aiff", ".caf", ".w64", ".json"):
        raise InputError("invalid_output", f"The output is a WAV file, so {output} should end in .wav.")
    if split and (output == _STANDARD or output.is_dir()):
        raise InputError("invalid_output", "--split needs a file name to number, such as -o out.wav.")
    if output == _STANDARD and sys.stdout.isatty():
        raise InputError("invalid_output", "Audio is not written to a terminal. Give -o a file name.")


def _check_targets(targets: Sequence[Path], inputs: Sequence[Path]) -> None:
    for index, target in enumerate(targets):
        if any(os.path.realpath(target) == os.path.realpath(other) for other in targets[:index]):
            raise InputError("invalid_output", f"Two outputs would go to {target}. Give each its own name.")
        if target == _STANDARD:
            continue
        if target.is_dir():
            raise InputError("invalid_output", f"{target} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise InputError("invalid_output", f"There is no folder {target.parent} to write {target.name} in.")
        if target.is_file() and any(each.exists() and target.samefile(each) for each in inputs):
            raise InputError("invalid_output", f"{target} is an input, and would be lost. Write to another name.")
        if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
            raise InputError("invalid_output", f"{target} is write-protected. Write to another name.")


def _numbered(path: Path, source: int) -> Path:
    return path.with_name(f"{path.stem}-{source}{path.suffix}")


def _is_stream(path: Path) -> bool:
    """Standard input or output, a pipe or a device: these are read or written once, and never replaced."""
    return (
        path == _STANDARD
        or path.parts[1:3] in (("dev", "stdout"), ("dev", "fd"))
        or (path.exists() and not path.is_file())
    )


def _work_folder(target: Path, stack: ExitStack) -> Path:
    """Beside the target, so that a rename completes it, and because the system's temporary folder may be memory."""
    beside = None if _is_stream(target) else target.resolve().parent
    try:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".pnlsca-", dir=beside)))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error


def _as_file(path: Path, work: Path) -> Path:
    """The decoders seek, so what comes through a pipe is kept first."""
    if path != _STANDARD and stat.S_ISREG(path.stat().st_mode):
        return path
    with ExitStack() as stack:
        source = sys.stdin.buffer if path == _STANDARD else stack.enter_context(path.open("rb"))
        copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=work, delete=False))
        shutil.copyfileobj(source, copy)
    return Path(copy.name)


def _parse_params(text: str | None, file: Path | None) -> dict[str, Any]:
    if file is not None:
        with file.open("rb") as opened:
            return parse_json_object(opened.read(_MAX_PARAMS_BYTES), "params")
    if text and text.lower().endswith(".json"):
        raise InputError("malformed_params", f"To read the params from a file, write --params @{text}.")
    return {} if text is None else parse_json_object(text, "params")


def _info(wav: Path) -> AudioInfo:
    import soundfile

    with wav.open("rb") as file, soundfile.SoundFile(file) as sound:
        return AudioInfo(sound.samplerate, sound.channels, sound.frames)


def _split(wav: Path) -> list[Path]:
    import soundfile

    from service.audio import write_wav

    info = _info(wav)
    parts = [_numbered(wav, channel) for channel in range(info.channels)]
    for channel, part in enumerate(parts):
        with part.open("wb") as file:
            blocks = soundfile.blocks(os.fsencode(wav), _BLOCK_FRAMES, dtype="float32", always_2d=True)
            write_wav(file, replace(info, channels=1), (block[:, channel] for block in blocks))
    return parts


def _publish(source: Path, target: Path) -> None:
    if not _is_stream(target):
        source.replace(target.resolve())
        return
    with source.open("rb") as file, ExitStack() as stack:
        sink = sys.stdout.buffer if target == _STANDARD else stack.enter_context(target.open("wb"))
        shutil.copyfileobj(file, sink)
        sink.flush()
