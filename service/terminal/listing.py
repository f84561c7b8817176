"""Finds the recordings of a run over many files, and names their outputs."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pnlcore.errors import InputError
from service.terminal.display import say
from service.terminal.paths import STANDARD

_SYSTEM_FILES = ("thumbs.db", "desktop.ini")


def list_recordings(paths: Sequence[Path], *, deep: bool, skip: Callable[[Path], bool] = lambda _: False) -> list[Path]:
    """The files that are named, and those in the folders that are named, but for hidden ones. Each comes once.

    `deep` searches the folders in folders too. One that cannot be read is listed, so that its fault is told in turn.
    """
    if STANDARD in paths:
        raise InputError("invalid_param", "Standard input cannot be one of many recordings. Name files and folders.")
    files: dict[str, Path] = {}
    seen: set[str] = set()  # a link can lead back to a folder above it

    def inside(folder: Path) -> Iterator[Path]:
        if (real := os.path.realpath(folder)) in seen:
            return
        seen.add(real)
        try:
            entries = [each for each in sorted(folder.iterdir()) if not _is_hidden(each)]
        except OSError:
            yield folder
            return
        if not deep and (folders := [each.name for each in entries if os.path.isdir(each)]):
            say(f"warning: The folders in {folder} are not searched: {', '.join(folders):.200}.")
        for entry in entries:
            if os.path.isdir(entry):
                yield from inside(entry) if deep else ()
            elif (os.path.isfile(entry) or not os.path.exists(entry)) and not skip(entry):  # a pipe would never end
                yield entry

    for path in paths:
        for file in inside(path) if os.path.isdir(path) else [path]:
            files.setdefault(os.path.abspath(file), file)
    if not files:
        raise InputError("empty_audio", f"There is no file in {', '.join(map(str, paths))}.")
    return list(files.values())


def file_names(files: Sequence[Path]) -> list[str]:
    """For messages: each file's own name, or its path where names recur."""
    names = [file.name for file in files] if len({file.name for file in files}) == len(files) else map(str, files)
    return [os.fsencode(name).decode(errors="replace") for name in names]


def output_names(files: Sequence[Path], extension: str | None) -> list[str]:
    """Each file's stem, or as much more of its path as tells it from the others, on a disk that ignores case too.

    With no `extension`, each keeps its own.
    """
    suffixes = [file.suffix if extension is None else f".{extension}" for file in files]
    names = [file.stem + suffix for file, suffix in zip(files, suffixes, strict=True)]
    namesakes = Counter(file.name.casefold() for file in files)
    for longer in (
        lambda index, file: (
            f"{file.absolute().parent.name}-{file.stem}" if namesakes[file.name.casefold()] > 1 else file.name
        ),
        lambda index, file: f"{file.name}-{index}",
    ):
        uses = Counter(name.casefold() for name in names)
        names = [
            longer(i, files[i]) + suffixes[i] if uses[name.casefold()] > 1 else name for i, name in enumerate(names)
        ]
    return names


def _is_hidden(path: Path) -> bool:
    return path.name.startswith(".") or path.name.lower() in _SYSTEM_FILES
