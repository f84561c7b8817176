"""`--each`: many recordings in one run, each with an output of its own."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from service.terminal.batch import treat_all
from service.terminal.display import count, say
from service.terminal.listing import output_names
from service.terminal.recording import Report, Treatment, staged
from service.terminal.stopping import Failure

_STATES = ("repaired", "damaged but not repaired", "unsure", "clean")


def treat_each(treatment: Treatment, files: Sequence[Path], folder: Path, plots: Path | None) -> bool:
    """Tell of each recording as it ends, and of all at the end. False if any failed."""
    names = output_names(files, None if treatment.kind == "source" else treatment.kind)
    recordings = [
        partial(staged, treatment, [file], folder / name, plots and plots / picture)
        for file, name, picture in zip(files, names, output_names(files, "png"), strict=True)
    ]
    failed, states, warned = [], Counter[str | None](), 0

    def tell(index: int, report: Report | Failure) -> None:
        nonlocal warned
        if isinstance(report, Failure):
            failed.append(index)
            say(f"{files[index]}: error: {report}")
            return
        first, *rest = report.summary
        say(f"{files[index]}: {first}", *rest, *(f"  {line}" for line in report.closing_lines()))
        if report.figure_error:
            failed.append(index)
        else:
            states[report.state] += 1
            warned += bool(report.warnings)

    treat_all(recordings, tell)
    tally = [f"{states[state]} {state}" for state in _STATES if states[state]]
    tally += [f"{warned} with warnings"] if warned else []
    done = f"{states.total()} of {count(len(files), 'file')} done{': ' * bool(tally)}{', '.join(tally)}."
    say(f"{done} {len(failed)} failed: {', '.join(str(files[index]) for index in sorted(failed))}" if failed else done)
    return not failed
