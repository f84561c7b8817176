"""One recording from one file, or from one file for each channel."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from pnlcore.arrays import Progress, Samples, no_progress
from pnlcore.errors import InputError
from pnlcore.result import Notice


@dataclass(frozen=True)
class Audio:
    samples: Samples
    sample_rate: int
    warnings: tuple[Notice, ...]


@contextmanager
def open_audio(
    paths: Sequence[Path], max_samples: int, scratch: Path | None = None, progress: Progress = no_progress
) -> Iterator[Audio]:
    try:
        if sum(info.frames * info.channels for info in map(soundfile.info, paths)) > max_samples:
            raise InputError("audio_too_long", f"The recording has more than {max_samples} samples.")
        parts = [soundfile.read(path, dtype="float32", always_2d=True) for path in paths]
    except soundfile.LibsndfileError as error:
        raise InputError("not_audio", "The file is not audio in a known format.") from error
    yield Audio(np.hstack([samples for samples, _ in parts]), parts[0][1], ())
