"""Makes room for the work on one of the user's recordings, and puts its files in place.

The work folders belong to the command's own process, so they go even when a worker is killed.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnlcore.params import MAX_SOURCES
from service.task import TaskName
from service.terminal.paths import STANDARD, Identity, as_file, check_targets, publish, work_folder
from service.terminal.stopping import cause_of, writing

Message = dict[str, Any]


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
    figure_error: str | None


@dataclass(frozen=True)
class Staged:
    request: Message
    """For `work.produce`."""
    deliver: Callable[[Message], Report]
    """Takes its reply."""


@contextmanager
def staged(treatment: Treatment, files: Sequence[Path], output: Path, plot: Path | None) -> Iterator[Staged]:
    from service.audio.encoding import numbered

    targets = [numbered(output, source) for source in range(MAX_SOURCES)] if treatment.split else [output]
    check_targets([*targets, *filter(None, [plot])], treatment.inputs)
    with ExitStack() as stack:
        work = work_folder(targets[0], stack)
        picture = plot and work_folder(plot, stack) / "figure.png"

        def deliver(reply: Message) -> Report:
            count = reply["channels"] if treatment.split else 1
            sources = [numbered(work / "output", c) for c in range(count)] if treatment.split else [work / "output"]
            for source, target in zip(sources, targets, strict=False):
                publish(source, target)
            written, figure_error = targets[:count], reply.get("figure_error")
            if picture and plot and not figure_error:
                try:
                    publish(picture, plot)
                    written.append(plot)
                except OSError as error:
                    figure_error = cause_of(error)
            warnings = [f"{each['message']} [{each['code']}]" for each in reply["warnings"]]
            if stale := [str(target) for target in targets[count:] if target.exists()]:
                warnings.append(f"{', '.join(stale)} did not come from this run.")
            return Report(reply["summary"], warnings, [each for each in written if each != STANDARD], figure_error)

        with writing(output, work):
            readable = [str(as_file(file, work, targets)) for file in files]
        request = {
            "task": treatment.task,
            "params": treatment.params,
            "calibration": treatment.calibration and str(treatment.calibration),
            "split": treatment.split,
            "files": readable,
            "work": str(work),
            "target": str(output),
            "picture": picture and str(picture),
            "plot": str(plot),
        }
        yield Staged(request, deliver)
