"""Where jobs keep their audio and results: `ROOT/JOB_ID/NAME`. A file appears whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol

from service.operations.problems import explain, store_unavailable

_SWEEPS = 10  # a folder outlasts one sweep for each result that a worker stores in it meanwhile


class Files(Protocol):
    """Every method blocks. A missing file raises `FileNotFoundError`, and any other failure `ServiceError`."""

    def check(self) -> None: ...

    def keep(self, job_id: str, paths: Iterable[Path]) -> None:
        """Store these files durably, under their names. They may be moved."""

    def fetch(self, job_id: str, names: Iterable[str], folder: Path) -> None:
        """Make these files readable in `folder`."""

    def open(self, job_id: str, name: str) -> tuple[BinaryIO, int]:
        """The file and its size."""

    def remove(self, job_id: str, names: Iterable[str]) -> None: ...

    def remove_all(self, job_id: str) -> None: ...

    def job_ids(self) -> list[str]: ...


class Folder:
    """A local or shared folder. On the file system of the scratch folder, no file is ever copied."""

    def __init__(self, root: Path) -> None:
        self._root = root
        root.mkdir(parents=True, exist_ok=True)

    def check(self) -> None:
        if not os.access(self._root, os.W_OK | os.X_OK):
            raise store_unavailable("The folder of the jobs' files")

    def keep(self, job_id: str, paths: Iterable[Path]) -> None:
        folder = self._root / job_id
        self.check()
        with _explained():
            folder.mkdir(exist_ok=True)
            for path in paths:
                _move(path, folder / path.name)
            _sync(folder)
            _sync(self._root)

    def fetch(self, job_id: str, names: Iterable[str], folder: Path) -> None:
        self.check()  # a folder that is not mounted is not the loss of its files
        with _explained():
            for name in names:
                (folder / name).symlink_to((self._root / job_id / name).resolve(strict=True))

    def open(self, job_id: str, name: str) -> tuple[BinaryIO, int]:
        self.check()
        with _explained():
            file = (self._root / job_id / name).open("rb")
            return file, os.fstat(file.fileno()).st_size

    def remove(self, job_id: str, names: Iterable[str]) -> None:
        with _explained():
            for name in names:
                (self._root / job_id / name).unlink(missing_ok=True)

    def remove_all(self, job_id: str) -> None:
        for _ in range(_SWEEPS):
            shutil.rmtree(self._root / job_id, ignore_errors=True)
            if not (self._root / job_id).exists():
                return
        raise store_unavailable("The folder of the jobs' files")

    def job_ids(self) -> list[str]:
        self.check()
        return os.listdir(self._root)


def _move(source: Path, target: Path) -> None:
    try:
        _sync(source)
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        partial = target.with_name(f".{secrets.token_hex(8)}")
        try:
            shutil.copyfile(source, partial)
            _sync(partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise
    except OSError as error:
        raise failure_of(error, "The folder of the jobs' files") from error


def failure_of(error: Exception, place: str) -> Exception:
    """A full disk is told as that, and any other failure as an outage of `place`."""
    problem = explain(error)
    return problem if problem.code == "storage_full" else store_unavailable(place)
