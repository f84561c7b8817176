"""Keep what was found in a recording, so that a later task on the same sound does not look again."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from pnlcore.damage.saving import load, save
from pnlcore.recording.recording import Recording

Finding = TypeVar("Finding")

_open: ContextVar["Notebook | None"] = ContextVar("notebook", default=None)


class Notebook:
    """A finding is filed under the sound itself, so a notebook from other sound or other channels does no harm."""

    def __init__(self, saved: bytes = b"") -> None:
        """What cannot be read, such as the notebook of another release, is found again."""
        self.findings: dict[str, Any] = {}
        with suppress(ValueError):
            self.findings = dict(load(saved))

    def saved(self) -> bytes:
        return save(tuple(self.findings.items()))

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Within this, the entry points read it and write to it."""
        token = _open.set(self)
        try:
            yield
        finally:
            _open.reset(token)


def noted(name: str, recording: Recording, find: Callable[[], Finding]) -> Finding:
    """From the open notebook if it is there, and else what `find` gives."""
    if (notebook := _open.get()) is None:
        return find()
    facts = repr(recording.info).encode() + recording.slice_power.tobytes() + recording.slice_ends.tobytes()
    if (key := f"{name} {hashlib.sha256(facts).hexdigest()}") not in notebook.findings:
        notebook.findings[key] = find()
    return notebook.findings[key]
