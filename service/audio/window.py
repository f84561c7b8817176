"""Part of a file as a file of its own."""

import io
from typing import IO, Any


class Window(io.RawIOBase):
    """The bytes from `start` to `stop`. It has no name, so no decoder can guess a format from one."""

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self.file, self.start, self.size = file, start, max(stop - start, 0)
        self._position = 0

    def at(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes, without moving the position."""
        if not 0 <= offset < self.size:
            return b""
        self.file.seek(self.start + offset)
        return self.file.read(min(count, self.size - offset))

    def part(self, start: int = 0, stop: int | None = None) -> "Window":
        return Window(self.file, self.start + start, self.start + (self.size if stop is None else min(stop, self.size)))

    def readinto(self, buffer: Any) -> int:
        if self._position >= self.size:
            return 0
        self.file.seek(self.start + self._position)
        count: int = self.file.readinto(memoryview(buffer)[: self.size - self._position])  # type: ignore[attr-defined]
        self._position += count
        return count

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = min(max(offset + (0, self._position, self.size)[whence], 0), 1 << 62)
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
