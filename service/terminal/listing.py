"""Finds the recordings of a run over many files, and names their outputs."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pnlcore.errors import InputError
from service.terminal.display import count, say
from service.terminal.lists import read_list
from service.terminal.paths import STANDARD

_SYSTEM_FILES = ("thumbs.db", "desktop.ini")
_MEDIA = re.compile(
    r"\.(wave?|bwf|rf64|w64|aif[fc]?|caf|au|snd|sph|flac|wv|tta|ape|mp[234ag]|m4[abv]|aac|e?ac3|dts|amr|gsm|og[agv]|opus"
    r"|wm[av]|asf|mov|3gp|mk[av]|webm|avi|mxf|m?2?ts|mpeg|vob)",
    re.IGNORECASE,
)
_DATA = (".csv", ".tsv", ".txt", ".dat", ".npy", ".mat")
_OTHER_KINDS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF", b"PK\3\4", b"\x1f\x8b", b"SQLite", b"PAR1", b"\x93NUMPY")
_MARKED_TEXT = (b"\xff\xfe", b"\xfe\xff")


@dataclass(frozen=True)
class Archive:
    """Which files a run is given, and which part of them it takes."""

    paths: Sequence[Path]
    listed_in: Path | None = None
    shard: str | None = None
    """As it was typed: K/N."""

    def recordings(self, *, deep: bool, skip: Callable[[Path], bool] = lambda _: False) -> dict[Path, Path]:
        """Each file, and its place in the tree that they are in. They are those of all shards."""
        files = list_recordings(self.paths, deep=deep, skip=skip) if self.paths else []
        roots = [path if path.is_dir() else path.parent for path in self.paths]
        if self.listed_in:
            listed, folder = read_list(self.listed_in), Path(os.path.abspath(self.listed_in.parent))
            files = list({os.path.abspath(file): file for file in [*files, *listed]}.values())
            inside = all(Path(os.path.abspath(file)).is_relative_to(folder) for file in listed)
            roots += [folder] if inside else {file.parent for file in listed}
        root = os.path.commonpath([os.path.abspath(each) for each in roots])
        return {file: Path(os.path.relpath(os.path.abspath(file), root)) for file in files}

    def takes(self, place: Path) -> bool:
        """A file's shard follows from its place alone, so it stays the same while other files come and go."""
        if self.shard is None:
            return True
        found = re.fullmatch(r"\s*([0-9]{1,6})\s*/\s*([0-9]{1,6})\s*", self.shard)
        if not found or int(found[1]) >= int(found[2]):
            raise InputError(
                "invalid_param", f"--shard takes K/N with K from 0 to N-1, such as 0/8, not {self.shard!r:.40}."
            )
        return int.from_bytes(hashlib.sha256(os.fsencode(place.as_posix())).digest()[:8]) % int(found[2]) == int(
            found[1]
        )


def list_recordings(paths: Sequence[Path], *, deep: bool, skip: Callable[[Path], bool] = lambda _: False) -> list[Path]:
    """The files that are named, and the recordings in the folders that are named. Each comes once.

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
            entries = [each for each in sorted(folder.iterdir()) if not _is_hidden(each) and not skip(each)]
        except OSError:
            yield folder
            return
        if not deep and (folders := [each.name for each in entries if os.path.isdir(each)]):
            say(f"warning: The folders in {folder} are not searched: {', '.join(folders):.200}.")
        for entry in entries:
            if os.path.isdir(entry):
                yield from inside(entry) if deep else ()
            elif os.path.isfile(entry) or not os.path.exists(entry):  # a pipe would never end
                yield entry

    for path in paths:
        for file in _recordings_among(list(inside(path)), path) if os.path.isdir(path) else [path]:
            files.setdefault(os.path.abspath(file), file)
    if not files:
        raise InputError("empty_audio", f"There is no recording in {', '.join(map(str, paths))}.")
    return list(files.values())


def _recordings_among(files: Sequence[Path], folder: Path) -> list[Path]:
    """Without what is plainly not audio. Tables count as recordings only where there is no audio beside them."""
    has_audio = any(_MEDIA.fullmatch(file.suffix) for file in files)
    others = [file for file in files if _is_no_audio(file) and (has_audio or file.suffix.lower() not in _DATA)]
    if others:
        say(f"Passed over {count(len(others), 'file')} in {folder} with no audio, such as {others[0].name}.")
    passed = set(others)
    return [file for file in files if file not in passed]


def _is_no_audio(file: Path) -> bool:
    """Both its name and its content must say so."""
    if _MEDIA.fullmatch(file.suffix):
        return False
    try:
        with file.open("rb") as opened:
            head = opened.read(2048)
    except OSError:
        return False
    is_text = not re.search(rb"[\0-\x08\x0e-\x1a]", head) and not head.startswith(b"NIST_")
    return is_text or head.startswith((*_OTHER_KINDS, *_MARKED_TEXT))


def mirrored_names(places: Sequence[Path], extension: str | None) -> list[Path]:
    """As `output_names`, with each in the folder that it has in the tree."""
    by_folder = defaultdict[Path, list[Path]](list)
    for place in places:
        by_folder[place.parent].append(place)
    names = {
        place: name for own in by_folder.values() for place, name in zip(own, output_names(own, extension), strict=True)
    }
    return [place.parent / names[place] for place in places]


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
