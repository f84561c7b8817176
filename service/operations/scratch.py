"""A process's temporary files, kept so that another process can clear them away when it has been killed."""

import asyncio
import fcntl
import itertools
import os
import secrets
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

_SMALL_BYTES = 4 << 20


class Scratch:
    """The folder `root/name`, which is in use for as long as a lock is held on `root/name.lock`."""

    def __init__(self, root: Path) -> None:
        self.name = secrets.token_hex(8)
        self._root = root
        self._numbers = itertools.count()
        root.mkdir(parents=True, exist_ok=True)
        # Locked before it gets its name, or a sweep could take it for abandoned.
        unnamed = root / f"{self.name}.new"
        self._lock = unnamed.open("wb")
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        unnamed.rename(root / f"{self.name}.lock")

    @asynccontextmanager
    async def folder(self) -> AsyncIterator[Path]:
        """A new, empty folder, removed afterwards."""
        folder = self._root / self.name / str(next(self._numbers))
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            if not _remove_if_small(folder):
                await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)

    def sweep(self) -> set[str]:
        """Remove what dead processes left, and return their names."""
        dead = set()
        for path in self._root.glob("*.lock"):
            if path.stem != self.name:
                with suppress(OSError), path.open("r+b") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    dead.add(path.stem)
                    self._remove(path.stem)
        return dead

    def close(self) -> None:
        self._remove(self.name)
        self._lock.close()

    def _remove(self, name: str) -> None:
        shutil.rmtree(self._root / name, ignore_errors=True)
        (self._root / f"{name}.lock").unlink(missing_ok=True)


def _remove_if_small(folder: Path) -> bool:
    """Small files go sooner than a thread could be asked. Freeing an hour of audio would hold up other requests."""
    with suppress(OSError):
        entries = list(os.scandir(folder))
        if sum(entry.stat(follow_symlinks=False).st_size for entry in entries) <= _SMALL_BYTES:
            for entry in entries:
                os.unlink(entry)
            folder.rmdir()
            return True
    return False
