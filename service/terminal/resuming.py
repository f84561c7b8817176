"""What lets a run over many files go on where an earlier one stopped."""

import hashlib
import json
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pnlcore.errors import InputError
from service.terminal.findings import Finding
from service.terminal.paths import STANDARD, is_stream, publish, work_folder
from service.terminal.stopping import writing

_MADE_WITH = "user.pnlsca"  # the extended attribute of an output that holds a hash of its settings


class Journal:
    """A report in JSON Lines. A row is written when it is done, and at the end all are put in the order of the files.

    Each row says what was inspected: the file's `sha256`, and the `params` if there were any.
    """

    def __init__(self, output: Path, params: Mapping[str, Any], resume: bool, stack: ExitStack) -> None:
        self._output, self._params, self._stack = output, json.loads(json.dumps(params)), stack
        self._places: dict[str, int] = {}  # of each file's last row, by its absolute path
        if resume and is_stream(output):
            raise InputError(
                "invalid_output", "--resume goes on with a report in a file. Name it, as in -o report.jsonl."
            )
        mode = "wb" if is_stream(output) else "r+b" if resume and output.exists() else "w+b"
        self._file: BinaryIO = sys.stdout.buffer if output == STANDARD else stack.enter_context(output.open(mode))  # type: ignore[assignment]
        if mode == "r+b":
            self._read()

    def earlier(self, file: Path) -> Finding | None:
        """Its row, if that is of the file as it is now. One that could not be read is tried again."""
        if (place := self._places.get(os.path.abspath(file))) is None:
            return None
        row = json.loads(self._line_at(place))
        is_current = row["verdict"] != "error" and row.get("params", {}) == self._params
        return row if is_current and row.get("sha256") == content_hash(file) else None

    def add(self, finding: Finding, sha256: str | None) -> None:
        row = {
            **finding,
            **({"params": self._params} if self._params else {}),
            **({"sha256": sha256} if sha256 else {}),
        }
        with writing(str(self._output)):
            if not is_stream(self._output):
                self._places[os.path.abspath(finding["file"])] = self._file.seek(0, os.SEEK_END)
            self._file.write(json.dumps(row).encode() + b"\n")
            self._file.flush()

    def finish(self, files: Sequence[Path]) -> None:
        """Leave one row for each file. Those of files that this run was not given stay, at the end."""
        if is_stream(self._output):
            return
        places = [self._places.pop(os.path.abspath(file)) for file in files]
        ordered = work_folder(self._output, self._stack) / "rows"
        with writing(str(self._output), ordered.parent), ordered.open("wb") as sink:
            sink.writelines(map(self._line_at, [*places, *self._places.values()]))
        self._file.close()
        publish(ordered, self._output)

    def _line_at(self, place: int) -> bytes:
        self._file.seek(place)
        return self._file.readline()

    def _read(self) -> None:
        """A kill can leave a part of a row at the end, which is cut off."""
        place = 0
        for number, line in enumerate(self._file, 1):
            if not line.endswith(b"\n") and line.startswith(b'{"file": '[: len(line)]):
                break
            try:
                row = json.loads(line) if line.strip(b"\0 \r\n") else None
                self._places |= {os.path.abspath(row["file"]): place} if row is not None and row["verdict"] else {}
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    "invalid_output", f"Line {number} of {self._output} is no row of a report, so it is left as it is."
                ) from None
            place += len(line)
        self._file.truncate(place)


def content_hash(file: Path) -> str | None:
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as opened:
                return hashlib.file_digest(opened, "sha256").hexdigest()
    return None


def is_done(file: Path, outputs: Sequence[Path], settings: bytes) -> bool:
    """Whether the outputs were made after the file last changed, and with these settings as far as that is known."""
    try:
        facts = file.stat()
        changed = max(facts.st_mtime_ns, facts.st_ctime_ns)
        if any(each.stat().st_mtime_ns < changed or not each.stat().st_size for each in outputs):
            return False
    except OSError:
        return False
    with suppress(OSError, AttributeError):  # not every system has extended attributes
        return os.getxattr(outputs[0], _MADE_WITH) == settings
    return True


def note_settings(output: Path, settings: bytes) -> None:
    with suppress(OSError, AttributeError):
        os.setxattr(output, _MADE_WITH, settings)
