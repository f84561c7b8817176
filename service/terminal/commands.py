"""What `identify`, `linearize`, `separate` and `example` do with their arguments."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from pnlcore.params import resolve
from service.operations.memory import keep_freed_memory
from service.task import TaskName
from service.task.calibrations import load_calibration
from service.terminal.batch import treat_one
from service.terminal.display import say
from service.terminal.each import Batch, treat_each
from service.terminal.options import check_plot, format_of, read_params, rereadable
from service.terminal.paths import STANDARD, check_targets, identities, names_a_folder, output_folder, write_whole
from service.terminal.recording import Treatment, staged
from service.terminal.stopping import Failure, one_line_errors, quiet_stop

_FILE_SUFFIXES = (".wav", ".flac", ".json", ".csv", ".png", ".mp4", ".mov", ".mkv", ".webm", ".m4a", ".mp3", ".opus")


def run(
    task: TaskName,
    batch: Batch,
    output: str | None,
    flags: Mapping[str, Any],
    *,
    params: str | None = None,
    calibration: Path | None = None,
    plot: Path | None = None,
    split: bool = False,
    each: bool = False,
) -> None:
    """`output` is as it was typed, since a slash at its end makes it a folder. `flags` are params."""
    keep_freed_memory()
    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        values, file = read_params(params, flags, stack)
        files, archive = batch.archive.paths, batch.archive
        if not each and (batch.resume or batch.recursive or archive.listed_in or archive.shard):
            raise InputError(
                "conflicting_params", "--from, --shard, --recursive and --resume go with --each. Add that."
            )
        kind = "json" if task == "identify" else values.get("output_format") or "wav"
        inputs = identities(filter(None, [*files, calibration, file, archive.listed_in]))
        treatment = Treatment(task, values, kind, inputs, calibration and rereadable(calibration, stack), split)
        if each and values.get("align"):
            raise InputError("conflicting_params", "--each treats the files apart, and --align together. Give one.")
        if each:
            _run_each(treatment, batch, output, plot, stack)
        else:
            _run_one(treatment, files, output or str(STANDARD), plot, stack)


def write_example(output: Path, room: bool, clipped: bool) -> None:
    with one_line_errors(), quiet_stop():
        if room and clipped:
            raise InputError("conflicting_params", "--room and --clipped are two examples. Ask for one at a time.")
        format_of(output, {"output_format": "wav"})
        _check_audio_target(output, split=False)
        check_targets([output], ())
        if clipped:
            from service.example.take import take_wav as wav

            what = "a small band at one microphone, clipped where it plays up"
        elif room:
            from service.example.room import room_wav as wav

            what = "two voices in a room, in two saturated channels"
        else:
            from service.example.mixture import example_wav as wav

            what = "a singer, a reed and a plucked string, in two saturated channels"
        write_whole(wav(), output)
        if output != STANDARD:
            say(f"Wrote {output}: {what}.")


def _run_one(treatment: Treatment, files: Sequence[Path], output: str, plot: Path | None, stack: ExitStack) -> None:
    if folders := [file for file in files if file.is_dir()]:
        raise InputError("not_audio", f"{folders[0]}: Is a directory. To treat each file in it, add --each.")
    check_plot(plot)
    target, kind = Path(output), treatment.kind
    if names_a_folder(output):
        if kind == "source" and files[0] == STANDARD:
            raise InputError(
                "invalid_output", "Standard input has no name for the output to take. Give -o a file name."
            )
        stack.enter_context(output_folder(target))
        target /= files[0].name if kind == "source" else f"{'audio' if files[0] == STANDARD else files[0].stem}.{kind}"
    if treatment.task == "identify":
        treatment = replace(treatment, kind="csv" if target.suffix.lower() == ".csv" else "json")
    else:
        _check_audio_target(target, treatment.split)
        kind = format_of(target, treatment.params, treatment.task, files)
        treatment = replace(treatment, kind=kind, params=treatment.params | {"output_format": kind})
        target = target.with_suffix(f".{kind}") if treatment.split and not target.suffix else target
    resolve(treatment.params)
    report = treat_one(partial(staged, treatment, files, target, plot))
    if isinstance(report, Failure):
        raise InputError(report.code, report.detail)
    say(*report.summary, *report.closing_lines())
    if report.figure_error:
        sys.exit(1)


def _run_each(treatment: Treatment, batch: Batch, output: str | None, plot: Path | None, stack: ExitStack) -> None:
    names = [Path(name) for name in (output, plot) if name]
    if not output or any(name.suffix.lower() in _FILE_SUFFIXES and not name.is_dir() for name in names):
        raise InputError("invalid_output", "With --each, -o and --plot name folders, such as -o repaired.")
    if treatment.calibration:
        load_calibration(treatment.task, treatment.calibration)  # a bad one is told once, not for each file
    for folder in names:
        stack.enter_context(output_folder(folder))
    if not treat_each(treatment, batch, Path(output), plot):
        sys.exit(1)


def _check_audio_target(output: Path, split: bool) -> None:
    if split and output == STANDARD:
        raise InputError("invalid_output", "--split needs a folder or a file name to number, such as -o out.wav.")
    if output == STANDARD and sys.stdout.isatty():
        raise InputError("invalid_output", "Audio is not written to a terminal. Give -o a file name.")
