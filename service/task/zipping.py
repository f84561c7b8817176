"""A result as one ZIP with a file for each channel, which is how the page hands tracks to an editor."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

from pnlcore.errors import InputError
from service.audio.encoding import numbered
from service.task import Outcome


def parts_of(output: Path) -> list[Path]:
    """The files that a task wrote with `split`."""
    return list(takewhile(Path.exists, (numbered(output, channel) for channel in count())))


def zip_channels(output: Path, stems: Sequence[str], outcome: Outcome) -> Outcome:
    """Move those into `output`, under these names."""
    if len(parts := parts_of(output)) > len(stems):
        raise InputError("conflicting_params", f"There are {len(parts)} channels, and names for {len(stems)}.")
    with zipfile.ZipFile(output, "w") as archive:
        for part, stem in zip(parts, stems, strict=False):
            archive.write(part, f"{stem}.{outcome.extension}")
            part.unlink()
    return replace(outcome, media_type="application/zip", extension="zip")
