"""`--each`: many recordings in one run."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from pnlcore.errors import InputError
from service.terminal.batch import treat_all
from service.terminal.display import count, say
from service.terminal.paths import STANDARD
from service.terminal.recording import Report, Treatment, staged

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
    recordings = [
        partial(staged, treatment, [file], folder / f"{name}.{suffix}", plots and plots / f"{name}.png")
        for file, name in zip(files, _output_names(files), strict=True)
    ]
    failed, warned = [], 0

    def tell(index: int, report: Report | str) -> None:
        nonlocal warned
        if isinstance(report, str):
            failed.append(index)
            say(f"{files[index]}: error: {report}")
            return
        warned += bool(report.warnings)
        say(f"{files[index]}: {report.summary[0]}", *report.summary[1:])
        say(*(f"  warning: {each}" for each in report.warnings), f"  Wrote {', '.join(map(str, report.written))}")
        if report.figure_error:
            failed.append(index)
            say(f"  error: The figure was not written. {report.figure_error}")

    treat_all(recordings, tell)
    names = f": {', '.join(str(files[index]) for index in sorted(failed))}" if failed else "."
    done = f"{len(files) - len(failed)} of {count(len(files), 'file')} done, {warned} with warnings."
    say(f"{done} {len(failed)} failed{names}")
    return not failed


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
