"""`--each`: many recordings in one run."""

import gc
import importlib
import os
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from pnlcore.errors import InputError
from pnlcore.hosting import Progress, using_threads
from service.operations.cpus import usable_cpus
from service.terminal.compiling import COMPILING, compile_notice, telling_of_compiles
from service.terminal.crew import run_all
from service.terminal.display import count, progress_bar, say
from service.terminal.paths import STANDARD
from service.terminal.recording import Report, Treatment, treat
from service.terminal.stopping import cause_of, quiet_stop

_SYSTEM_FILES = ("thumbs.db", "desktop.ini")


def list_recordings(paths: Sequence[Path]) -> list[Path]:
    """The files that are named, and those in the folders that are named, but for hidden ones. Each comes once."""
    if STANDARD in paths:
        raise InputError("invalid_param", "--each takes files and folders, not standard input.")
    files: dict[str, Path] = {}
    for path in paths:
        inside = [each for each in sorted(path.iterdir()) if not _is_hidden(each)] if path.is_dir() else [path]
        if folders := [each.name for each in inside if each.is_dir()]:
            say(f"warning: The folders in {path} are not searched: {', '.join(folders):.200}.")
        for file in inside:
            if not file.is_dir():
                files.setdefault(os.path.abspath(file), file)
    if not files:
        raise InputError("empty_audio", f"There is no file in {', '.join(map(str, paths))}.")
    return list(files.values())


def treat_each(treatment: Treatment, files: Sequence[Path], folder: Path, plots: Path | None) -> bool:
    """Tell of each recording as it ends, and of all at the end. False if any failed."""
    suffix = "json" if treatment.task == "identify" else treatment.params.get("output_format") or "wav"
    cpus = usable_cpus()
    size = min(cpus, len(files))
    pieces = [
        partial(_treat_one, treatment, file, folder / f"{name}.{suffix}", plots and plots / f"{name}.png", cpus // size)
        for file, name in zip(files, _output_names(files), strict=True)
    ]
    importlib.import_module("pnlcore.pipeline")  # once, for all the processes that are forked from this one
    shares, failed, warned, notice = [0.0] * len(files), [], 0, compile_notice()
    with progress_bar() as bar:
        ended = 0

        def show(index: int, stage: str, share: float) -> None:
            if stage == COMPILING:
                notice()
                return
            shares[index] = share
            bar(f"{ended} of {count(len(files), 'file')}", sum(shares) / len(files))

        for index, report in run_all(pieces, size, show):
            ended += 1
            show(index, "", 1.0)
            if isinstance(report, Report):
                warned += bool(report.warnings)
                say(f"{files[index]}: {report.summary[0]}", *report.summary[1:])
                say(
                    *(f"  warning: {each}" for each in report.warnings),
                    f"  Wrote {', '.join(map(str, report.written))}",
                )
            else:
                failed.append(index)
                say(f"{files[index]}: error: {report or 'Its process died, perhaps for lack of memory.'}")
    names = f": {', '.join(str(files[index]) for index in sorted(failed))}" if failed else "."
    done = f"{len(files) - len(failed)} of {count(len(files), 'file')} done, {warned} with warnings."
    say(f"{done} {len(failed)} failed{names}")
    return not failed


def _treat_one(
    treatment: Treatment, file: Path, output: Path, plot: Path | None, threads: int, progress: Progress
) -> Report | str:
    """The report, or why there is none."""
    try:
        with quiet_stop(), using_threads(threads), telling_of_compiles(lambda: progress(COMPILING, 0.0)):
            return treat(treatment, [file], output, plot, progress)
    except Exception as error:  # whatever one file does, the others are still to be done
        return cause_of(error)
    finally:
        gc.collect(0)  # the command collects rarely, and a cycle may hold this file's samples


def _is_hidden(path: Path) -> bool:
    return path.name.startswith(".") or path.name.lower() in _SYSTEM_FILES


def _output_names(files: Sequence[Path]) -> list[str]:
    """Each file's stem, or as much more of its path as tells it from the others, on a disk that ignores case too."""
    names = [file.stem for file in files]
    namesakes = Counter(file.name.casefold() for file in files)
    for longer in (
        lambda index, file: (
            f"{file.absolute().parent.name}-{file.stem}" if namesakes[file.name.casefold()] > 1 else file.name
        ),
        lambda index, file: f"{file.name}-{index}",
    ):
        uses = Counter(name.casefold() for name in names)
        names = [longer(i, files[i]) if uses[name.casefold()] > 1 else name for i, name in enumerate(names)]
    return names
