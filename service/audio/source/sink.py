"""A file for a library in C to write to."""

import io
from typing import IO, Any


class Sink(io.RawIOBase):
    """It starts at the file's position. An error cannot pass through the library, so it is raised on leaving."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._start = file, file.tell()
        self._error: OSError | None = None

    def __exit__(self, *_: object) -> None:
        self.check()

    def check(self) -> None:
        if self._error:
            raise self._error

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return self._file.seek(offset + self._start * (whence == io.SEEK_SET), whence) - self._start
        except OSError as error:  # it writes what was buffered
            self._error = self._error or error
            return offset

    def write(self, data: Any) -> int:
        try:
            self._file.write(data)
        except OSError as error:
            self._error = self._error or error
        return len(data)

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
