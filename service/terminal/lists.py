"""A list of files, as people and pipelines save one: a path a line, CSV, or JSON Lines."""

import csv
import io
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pnlcore.errors import InputError
from service.terminal.paths import STANDARD

_COLUMNS = "file", "path", "audio_filepath"
_WANTED = "a column named file, path or audio_filepath"


def read_list(source: Path) -> list[Path]:
    """The paths count from the list's folder."""
    raw = sys.stdin.buffer.read() if source == STANDARD else source.read_bytes()
    is_wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = raw.decode("utf-16", "replace") if is_wide else raw.decode("utf-8-sig", "surrogateescape")
    if "\0" in text:
        raise InputError("invalid_list", f"{source} is no list of files. It must be text, with a path on each line.")
    files = [_existing(source.parent, name) for name in _names(text, source) if name.strip()]
    if not files:
        raise InputError("invalid_list", f"{source} lists no files.")
    return files


def _names(text: str, source: Path) -> Iterator[str]:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    first = next((line.strip() for line in lines if line.strip()), "")
    if first.startswith('{"') or source.suffix.lower() in (".jsonl", ".ndjson", ".json"):
        yield from _from_json(text, lines, source)
        return
    for delimiter in ",;\t|":
        quoting: Any = csv.QUOTE_NONE if delimiter == "\t" and not first.startswith('"') else csv.QUOTE_MINIMAL
        rows = (row for row in csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, quoting=quoting) if row)
        header = next(rows, [])
        header = next(rows, []) if first.lower() == f"sep={delimiter}" else header
        header = [name.strip().lower() for name in header]
        if column := next((name for name in _COLUMNS if name in header), None):
            yield from ("".join(row[header.index(column) :][:1]) for row in rows)
            return
    if source.suffix.lower() in (".csv", ".tsv") and not _existing(source.parent, first).exists():
        raise InputError("invalid_list", f"{source} needs {_WANTED}. Its first line is {first!r:.80}.")
    yield from lines


def _from_json(text: str, lines: list[str], source: Path) -> Iterator[str]:
    is_array = text.lstrip().startswith("[")
    for number, line in enumerate([text] if is_array else lines, 1):
        try:
            rows = json.loads(line) if is_array else [json.loads(line)] if line.strip() else []
        except ValueError as error:
            raise InputError("invalid_list", f"Line {number} of {source} is not JSON: {error}.") from None
        for row in rows:
            name = next((row[each] for each in _COLUMNS if each in row), None) if isinstance(row, dict) else row
            if not isinstance(name, str):
                raise InputError("invalid_list", f"Line {number} of {source} needs {_WANTED}.")
            yield name


def _existing(folder: Path, name: str) -> Path:
    """The name as it stands if there is such a file. Else without spaces or quotes, or as Windows may have saved it."""
    bare = name.strip().removeprefix('"').removesuffix('"')
    western = bare.encode(errors="surrogateescape").decode("cp1252", "replace")
    found = next(
        (each for each in (name, bare, western, western.replace("\\", "/")) if os.path.exists(folder / each)), bare
    )
    return folder / found
