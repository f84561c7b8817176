"""`--each`: many recordings in one run, each with an output of its own."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from service.terminal.batch import treat_all
from service.terminal.display import count, say
from service.terminal.listing import Archive, mirrored_names, output_names
from service.terminal.paths import identities, sweep
from service.terminal.recording import Report, Staged, Treatment, names_of, staged
from service.terminal.resuming import is_done
from service.terminal.stopping import Failure

_STATES = ("repaired", "damaged but not repaired", "unsure", "clean")
_NAMED = 20  # of the files that failed, in the last line


@dataclass(frozen=True)
class Batch:
    archive: Archive
    recursive: bool = False
    resume: bool = False


@dataclass(frozen=True, slots=True)
class _Row:
    file: Path
    output: Path
    plot: Path | None


def treat_each(treatment: Treatment, batch: Batch, folder: Path, plots: Path | None) -> bool:
    """Tell of each recording as it ends, and of all at the end. False if any failed."""
    outputs = {os.path.realpath(each) for each in (folder, plots) if each}
    places = batch.archive.recordings(deep=batch.recursive, skip=lambda path: os.path.realpath(path) in outputs)
    treatment = replace(treatment, inputs={*treatment.inputs, *identities(places)}, is_batch=True)
    files, mirrors = list(places), batch.recursive or batch.archive.listed_in
    names, pictures = (
        mirrored_names(list(places.values()), extension) if mirrors else list(map(Path, output_names(files, extension)))
        for extension in (None if treatment.kind == "source" else treatment.kind, "png")
    )
    rows = [
        _Row(file, folder / name, plots and plots / picture)
        for file, name, picture in zip(files, names, pictures, strict=True)
        if batch.archive.takes(places[file])
    ]
    for parent in {each.parent for row in rows for each in (row.output, row.plot) if each}:
        sweep(parent.resolve())
    settings = treatment.settings
    waiting = [row for row in rows if not (batch.resume and _is_done(row, treatment, settings))]
    return _treat(treatment, waiting, len(rows) - len(waiting))


def _is_done(row: _Row, treatment: Treatment, settings: bytes) -> bool:
    outputs = [names_of(row.output, treatment.split)[0], *filter(None, [row.plot])]
    return identities(outputs).isdisjoint(treatment.inputs) and is_done(row.file, outputs, settings)


def _treat(treatment: Treatment, rows: Sequence[_Row], done_before: int) -> bool:
    failed, states, warned = [], Counter[str | None](), 0

    def tell(index: int, report: Report | Failure) -> None:
        nonlocal warned
        if isinstance(report, Failure):
            failed.append(index)
            say(f"{rows[index].file}: error: {report}")
            return
        first, *rest = report.summary
        say(f"{rows[index].file}: {first}", *rest, *(f"  {line}" for line in report.closing_lines()))
        if report.figure_error:
            failed.append(index)
        else:
            states[report.state] += 1
            warned += bool(report.warnings)

    treat_all([partial(_in_its_folder, treatment, row) for row in rows], tell)
    tally = [f"{states[state]} {state}" for state in _STATES if states[state]]
    tally += [f"{warned} with warnings"] if warned else []
    tally += [f"{done_before:,} done before"] if done_before else []
    done = f"{states.total() + done_before:,} of {count(len(rows) + done_before, 'file')} done"
    named = ", ".join(str(rows[index].file) for index in sorted(failed)[:_NAMED]) + " and more" * (len(failed) > _NAMED)
    say(f"{done}{': ' * bool(tally)}{', '.join(tally)}.{f' {len(failed):,} failed: {named}' * bool(failed)}")
    return not failed


@contextmanager
def _in_its_folder(treatment: Treatment, row: _Row) -> Iterator[Staged]:
    for each in filter(None, (row.output, row.plot)):
        each.parent.mkdir(parents=True, exist_ok=True)
    with staged(treatment, [row.file], row.output, row.plot) as work:
        yield work
