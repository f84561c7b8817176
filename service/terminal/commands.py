"""What the offline commands do with their arguments."""

import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from pnlcore.params import resolve
from service.operations.cpus import usable_cpus
from service.operations.memory import keep_freed_memory
from service.task import TaskName
from service.task.running import load_calibration
from service.terminal.display import progress_bar, say
from service.terminal.options import format_of, gather_params, params_file
from service.terminal.paths import (
    STANDARD,
    as_file,
    check_targets,
    identities,
    names_a_folder,
    output_folder,
    publish,
    work_folder,
)
from service.terminal.recording import Treatment, staged
from service.terminal.stopping import one_line_errors, quiet_stop


def run(
    task: TaskName,
    files: Sequence[Path],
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
        file = params_file(params)
        piped = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pnlsca-")))
        values = gather_params(params, file and as_file(file, piped), flags)
        inputs = identities(filter(None, [*files, calibration, file]))
        treatment = Treatment(task, values, calibration and as_file(calibration, piped), split, inputs)
        if each:
            _run_each(treatment, files, output, plot, stack)
        else:
            _run_one(treatment, files, output or str(STANDARD), plot, stack)


def write_example(output: Path, room: bool) -> None:
    from service.example.mixture import example_wav
    from service.example.room import room_wav

    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        format_of(output, {"output_format": "wav"})
        _check_audio_target(output, split=False)
        check_targets([output], ())
        made = work_folder(output, stack) / "output"
        made.write_bytes(room_wav() if room else example_wav())
        publish(made, output)
        if output != STANDARD:
            sources = "two voices in a room" if room else "a singer, a reed and a plucked string"
            say(f"Wrote {output}: {sources}, in two saturated channels.")


def _run_one(treatment: Treatment, files: Sequence[Path], output: str, plot: Path | None, stack: ExitStack) -> None:
    from service.terminal.work import produce

    if folders := [file for file in files if file.is_dir()]:
        raise InputError("not_audio", f"{folders[0]}: Is a directory. To treat each file in it, add --each.")
    if plot and plot.suffix.lower() not in ("", ".png"):
        raise InputError("invalid_output", f"The figure is a PNG, so {plot} should end in .png.")
    target, in_folder = Path(output), names_a_folder(output)
    kind = "json" if treatment.task == "identify" else format_of(Path() if in_folder else target, treatment.params)
    if in_folder:
        stack.enter_context(output_folder(target))
        target /= f"{'audio' if files[0] == STANDARD else files[0].stem}.{kind}"
    if treatment.task != "identify":
        _check_audio_target(target, treatment.split)
        treatment = replace(treatment, params=treatment.params | {"output_format": kind})
        target = target.with_suffix(f".{kind}") if treatment.split and not target.suffix else target
    resolve(treatment.params)
    with progress_bar() as progress, staged(treatment, files, target, plot) as work:
        report = work.deliver(produce(work.request | {"threads": usable_cpus()}, progress))
    say(*report.summary, *(f"warning: {each}" for each in report.warnings))
    if report.written:
        say(f"Wrote {', '.join(map(str, report.written))}")
    if report.figure_error:
        say(f"error: The figure was not written. {report.figure_error}")
        sys.exit(1)


def _run_each(
    treatment: Treatment, paths: Sequence[Path], output: str | None, plot: Path | None, stack: ExitStack
) -> None:
    from service.terminal.each import list_recordings, treat_each

    names = [Path(name) for name in (output, plot) if name]
    if not output or any(
        name.suffix.lower() in (".wav", ".flac", ".json", ".png") and not name.is_dir() for name in names
    ):
        raise InputError("invalid_output", "With --each, -o and --plot name folders, such as -o restored.")
    files = list_recordings(paths)
    if treatment.calibration:
        load_calibration(treatment.task, treatment.calibration)  # a bad one is told once, not for each file
    for folder in names:
        stack.enter_context(output_folder(folder))
    if not treat_each(replace(treatment, inputs={*treatment.inputs, *identities(files)}), files, Path(output), plot):
        sys.exit(1)


def _check_audio_target(output: Path, split: bool) -> None:
    if split and output == STANDARD:
        raise InputError("invalid_output", "--split needs a folder or a file name to number, such as -o out.wav.")
    if output == STANDARD and sys.stdout.isatty():
        raise InputError("invalid_output", "Audio is not written to a terminal. Give -o a file name.")
