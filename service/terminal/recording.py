"""Makes room for the work on one of the user's recordings, and puts its files in place.

The work folders belong to the command's own process, so they go even when a worker is killed.
"""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnlcore.params import MAX_SOURCES
from service.task import TaskName
from service.terminal.listing import file_names
from service.terminal.paths import STANDARD, Identity, as_file, check_targets, place_of, publish, work_folder
from service.terminal.resuming import note_settings
from service.terminal.stopping import Failure, writing

Message = dict[str, Any]


@dataclass(frozen=True)
class Treatment:
    """What is done to each recording of a run."""

    task: TaskName
    params: dict[str, Any]
    kind: str
    """The output's format."""
    inputs: Collection[Identity]
    """All that the run reads."""
    calibration: Path | None = None
    split: bool = False
    is_batch: bool = False

    @property
    def settings(self) -> bytes:
        """A hash of all that shapes an output but its input."""
        calibration = self.calibration.read_bytes() if self.calibration else b""
        told = json.dumps([self.task, {**self.params, "output_format": self.kind}, self.split], sort_keys=True)
        return hashlib.sha256(told.encode() + calibration).hexdigest().encode()


@dataclass(frozen=True)
class Report:
    summary: list[str]
    state: str | None
    """The verdict, or what became of a damaged take."""
    warnings: list[str]
    written: list[Path]
    figure_error: Failure | None
    inspection: dict[str, Any]
    """The JSON of inspect."""

    def closing_lines(self) -> list[str]:
        lines = [f"warning: {each}" for each in self.warnings]
        lines += [f"Wrote {', '.join(map(str, self.written))}"] if self.written else []
        return lines + ([f"error: The figure was not written. {self.figure_error}"] if self.figure_error else [])


@dataclass(frozen=True)
class Staged:
    request: Message
    """For `work.produce`."""
    deliver: Callable[[Message], Report]
    """Takes its reply."""


@contextmanager
def staged(treatment: Treatment, files: Sequence[Path], output: Path | None, plot: Path | None) -> Iterator[Staged]:
    """With no `output`, the task's JSON goes into the report."""
    targets = [] if output is None else names_of(output, treatment.split)
    check_targets([*targets, *filter(None, [plot])], treatment.inputs)
    with ExitStack() as stack:
        beside = targets[0] if targets else STANDARD
        work = work_folder(beside, stack)
        made, picture = work / "output", plot and work_folder(plot, stack) / "figure.png"

        def deliver(reply: Message) -> Report:
            count = reply["channels"] if treatment.split else len(targets)
            written = targets[:count]
            # The first comes last, as a resumed run takes it for the sign that all are there.
            for source, target in reversed(list(zip(names_of(made, treatment.split), written, strict=False))):
                if treatment.is_batch:
                    note_settings(source, treatment.settings)
                publish(source, target)
            figure_error = Failure(**reply["figure_error"]) if "figure_error" in reply else None
            if picture and plot and not figure_error:
                try:
                    publish(picture, plot)
                    written.append(plot)
                except OSError as error:
                    figure_error = Failure.of(error)
            warnings = [f"{each['message']} [{each['code']}]" for each in reply["warnings"]]
            if stale := [str(target) for target in targets[count:] if target.exists()]:
                warnings.append(f"{', '.join(stale)} did not come from this run.")
            named = [each for each in written if each != STANDARD]
            inspection = {} if targets else json.loads(made.read_bytes())
            return Report(reply["summary"], reply["state"], warnings, named, figure_error, inspection)

        with writing(place_of(work, beside), work):
            readable = [str(as_file(file, work, targets)) for file in files]
        request = {
            "task": treatment.task,
            "params": treatment.params,
            "kind": treatment.kind,
            "calibration": treatment.calibration and str(treatment.calibration),
            "split": treatment.split,
            "is_batch": treatment.is_batch,
            "files": readable,
            "names": file_names(files),
            "output": [str(made), place_of(work, beside)],
            "picture": plot and picture and [str(picture), place_of(picture.parent, plot)],
        }
        yield Staged(request, deliver)


def names_of(path: Path, split: bool) -> list[Path]:
    if not split:
        return [path]
    from service.audio.encoding import numbered

    return [numbered(path, source) for source in range(MAX_SOURCES)]
