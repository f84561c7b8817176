"""The user's files. An output appears whole or not at all, and never takes an input's place."""

import filecmp
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from pnlcore.errors import InputError
from service.terminal.stopping import remove_at_end, writing

STANDARD = Path("-")
_WORK = ".pnlsca-"
_ROOMY_FOLDER = "/var/tmp"

Identity = tuple[int, int]
"""The device and the number of a file, which all its names share."""


def identities(paths: Iterable[Path], standard: str = "stdin") -> set[Identity]:
    """Of those that are ordinary files. A standard stream is one where the shell redirected it."""
    found = set()
    for path in paths:
        with suppress(OSError, ValueError):
            facts = os.fstat(getattr(sys, standard).fileno()) if path == STANDARD else path.stat()
            if stat.S_ISREG(facts.st_mode) and facts.st_ino:
                found.add((facts.st_dev, facts.st_ino))
    return found


def check_targets(targets: Sequence[Path], inputs: Collection[Identity]) -> None:
    for index, target in enumerate(targets):
        if any(os.path.realpath(target) == os.path.realpath(other) for other in targets[:index]):
            raise InputError("invalid_output", f"Two outputs would go to {target}. Give each its own name.")
        if not identities([target], "stdout").isdisjoint(inputs):
            raise _is_an_input(target)
        if target == STANDARD:
            continue
        if target.is_dir():
            raise InputError("invalid_output", f"{target} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise InputError("invalid_output", f"There is no folder {target.parent} to write {target.name} in.")
        if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
            raise InputError("invalid_output", f"{target} is write-protected. Write to another name.")


def names_a_folder(output: str) -> bool:
    return output != str(STANDARD) and (output.endswith(("/", os.sep)) or Path(output).is_dir())


@contextmanager
def output_folder(path: Path) -> Iterator[None]:
    """Make the folder if it is not there, and take it away again if nothing was written to it."""
    if path == STANDARD or (path.exists() and not path.is_dir()):
        raise InputError("invalid_output", f"{path} is no folder. Give the name of one, which need not exist yet.")
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        for folder in new:
            with suppress(OSError):
                folder.rmdir()


def work_folder(target: Path, stack: ExitStack) -> Path:
    """Beside the target, so that a rename completes it. A stream avoids /tmp, which may be memory.

    Under Windows it is not private, as the output would keep those rights.
    """
    roomy = "TMPDIR" not in os.environ and os.name == "posix" and os.access(_ROOMY_FOLDER, os.W_OK)
    beside = Path(_ROOMY_FOLDER if roomy else tempfile.gettempdir()) if is_stream(target) else target.resolve().parent
    sweep(beside)
    try:
        while True:
            folder = beside / f"{_WORK}{secrets.token_hex(6)}"
            remove_at_end(folder, stack)
            folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
            with suppress(FileNotFoundError, BlockingIOError):  # another run's sweep came between
                _hold(folder, stack)
                if folder.exists():
                    return folder
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error


@lru_cache(maxsize=1024)
def sweep(parent: Path) -> None:
    """Remove the work folders of runs that were killed. Those of running ones are held."""
    with suppress(OSError):
        for folder in parent.glob(f"{_WORK}{'[0-9a-f]' * 12}"):
            with suppress(OSError), ExitStack() as stack:
                if not folder.is_symlink() and _hold(folder, stack):
                    shutil.rmtree(folder)


def _hold(folder: Path, stack: ExitStack) -> bool:
    """Lock it until `stack` ends. False where there are no locks. Raises `BlockingIOError` if another run has it."""
    try:
        import fcntl
    except ImportError:
        return False
    lock = stack.enter_context((folder / "lock").open("ab"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def as_file(path: Path, work: Path, targets: Iterable[Path] = ()) -> Path:
    """The decoders seek, so what comes through a pipe is kept first. Only its bytes tell that it came from a target."""
    if path != STANDARD and stat.S_ISREG(path.stat().st_mode):
        return path
    with ExitStack() as stack:
        source = sys.stdin.buffer if path == STANDARD else stack.enter_context(path.open("rb"))
        copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=work, delete=False))
        shutil.copyfileobj(source, copy)
    for target in targets:
        if target.is_file() and target.stat().st_size and filecmp.cmp(copy.name, target, shallow=False):
            raise _is_an_input(target)
    return Path(copy.name)


def publish(source: Path, target: Path) -> None:
    try:
        if not is_stream(target):
            source.replace(target.resolve())
            return
        with source.open("rb") as file, ExitStack() as stack:
            sink = sys.stdout.buffer if target == STANDARD else stack.enter_context(target.open("wb"))
            shutil.copyfileobj(file, sink)
            sink.flush()
    except OSError as error:
        raise OSError(error.errno, error.strerror, "Standard output" if target == STANDARD else str(target)) from error


def write_whole(content: bytes, target: Path) -> None:
    with ExitStack() as stack:
        made = work_folder(target, stack) / "output"
        with writing(place_of(made.parent, target), made.parent):
            made.write_bytes(content)
        publish(made, target)


def place_of(work: Path, target: Path) -> str:
    """What to name when the work folder's disk is full."""
    return f"The temporary folder {work.parent}, which TMPDIR can change" if is_stream(target) else str(target)


def _is_an_input(target: Path) -> InputError:
    name = "Standard output" if target == STANDARD else target
    return InputError("invalid_output", f"{name} is an input, and would be lost. Write to another name.")


def is_stream(path: Path) -> bool:
    """Standard input or output, a pipe or a device: these are read or written once, and never replaced."""
    return (
        path == STANDARD
        or path.parts[1:3] in (("dev", "stdout"), ("dev", "fd"))
        or (path.exists() and not path.is_file())
    )
