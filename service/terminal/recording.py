"""Runs a task on one of the user's recordings, and puts its files in place."""

import json
import sys
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnlcore.hosting import Progress
from pnlcore.params import MAX_SOURCES
from pnlcore.result import Stream
from service import figure
from service.audio.encoding import numbered
from service.task import Limits, TaskName, run_task
from service.terminal.display import describe_audio, describe_result
from service.terminal.paths import STANDARD, Identity, as_file, check_targets, publish, work_folder

_NO_LIMITS = Limits(max_samples=sys.maxsize)  # the files and the time are the user's own


@dataclass(frozen=True)
class Treatment:
    """What is done to each recording of a run."""

    task: TaskName
    params: dict[str, Any]
    calibration: Path | None
    split: bool
    inputs: Collection[Identity]
    """All that the run reads."""


@dataclass(frozen=True)
class Report:
    summary: list[str]
    warnings: list[str]
    written: list[Path]


def treat(treatment: Treatment, files: Sequence[Path], output: Path, plot: Path | None, progress: Progress) -> Report:
    task = treatment.task
    targets = [numbered(output, source) for source in range(MAX_SOURCES)] if treatment.split else [output]
    check_targets([*targets, *filter(None, [plot])], treatment.inputs)
    with ExitStack() as stack:
        work = work_folder(targets[0], stack)
        picture = plot and work_folder(plot, stack) / "figure.png"
        streams: list[Stream] = []
        outcome = run_task(
            task,
            [as_file(file, work, targets) for file in files],
            treatment.params,
            work / "output",
            calibration=treatment.calibration,
            figure=plot and work / "figure",
            limits=_NO_LIMITS,
            scratch=work,
            progress=progress,
            split=treatment.split,
            on_stream=streams.append,
        )
        if picture:
            progress("drawing", 1.0)
            figure.draw(work / "figure", picture)
        if task == "identify":
            with (work / "output").open("ab") as file:
                file.write(b"\n")
            summary = describe_result(json.loads((work / "output").read_bytes()))
        else:
            summary = describe_audio(task, streams[0], outcome)
        count = streams[0].audio.channels if treatment.split else 1
        sources = [numbered(work / "output", c) for c in range(count)] if treatment.split else [work / "output"]
        made = [*zip(sources, targets, strict=False), *([(picture, plot)] if picture and plot else [])]
        for source, target in made:
            publish(source, target)
    warnings = [f"{each['message']} [{each['code']}]" for each in outcome.warnings]
    if stale := [str(target) for target in targets[count:] if target.exists()]:
        warnings.append(f"{', '.join(stale)} did not come from this run.")
    return Report(summary, warnings, [target for _, target in made if target != STANDARD])
