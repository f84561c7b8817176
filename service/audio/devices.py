"""One recording from the files of several devices, each with its own rate, channels and clock."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.hosting import Floats, Progress, Samples, no_progress
from pnlcore.params import MAX_DEVICES, MAX_TRACKS
from pnlcore.result import Notice
from service.audio.decoding import Audio, open_audio
from service.audio.labels import Labels
from service.audio.store import MEMORY_SAMPLES, keep


def open_input(
    paths: Sequence[Path],
    max_samples: int,
    scratch: Path | None = None,
    progress: Progress = no_progress,
    *,
    align: bool | None = None,
    names: Sequence[str] = (),
    **how: Any,
) -> AbstractContextManager[Audio]:
    """As `open_audio`. With `align`, each file is a device, and all must find a place on the first one's clock."""
    if not align:
        return open_audio(paths, max_samples, scratch, progress, **how)
    opening = open_devices(paths, names, max_samples, scratch, progress, how.get("audio_stream"))
    return _all_placed(opening, how.get("channels"), max_samples)


@contextmanager
def open_devices(
    paths: Sequence[Path],
    names: Sequence[str],
    max_samples: int,
    scratch: Path | None,
    progress: Progress,
    audio_stream: int | str | None = None,
    only_to_place: bool = False,
) -> Iterator[Audio]:
    """Its samples are an `Event`, in which a file may have no place. `audio_stream` is that of the first file.

    An event that is `only_to_place` may be silent, as its files are not stored.
    """
    if not 2 <= len(paths) <= MAX_DEVICES:
        detail = f"To line up devices, give 2 to {MAX_DEVICES} files, one for each, and not {len(paths)}."
        raise InputError("invalid_file_count", detail)
    names = names or [f"File {k}" for k in range(len(paths))]
    heard: dict[int, hosting.Heard] = {}

    def overhear(k: int, blocks: Iterator[Floats], sample_rate: int) -> int:
        heard[k] = hosting.hear(blocks, sample_rate, k)
        return heard[k].frames

    with ExitStack() as stack:
        sounds: list[Audio] = []
        for k, (path, name) in enumerate(zip(paths, names, strict=True)):
            left = max_samples - sum(each.samples.shape[0] * each.samples.shape[1] for each in sounds)
            report, stream = partial(_of_file, progress, k, len(paths)), None if k else audio_stream
            listen = partial(overhear, k) if only_to_place else None
            try:
                opening = open_audio(
                    [path], left, scratch, report, audio_stream=stream, most_channels=MAX_TRACKS, listen=listen
                )
                sounds.append(stack.enter_context(opening))
            except InputError as error:
                raise InputError(error.code, f"{name}: {error.detail}") from error

        def store(blocks: Iterable[Floats], channels: int) -> Samples:
            return keep(blocks, channels, MEMORY_SAMPLES, scratch, stack)

        recordings, rates = [each.samples for each in sounds], [each.sample_rate for each in sounds]
        event = hosting.Event.of(recordings, rates, progress, names, store, heard)
        notices = [
            Notice(each.code, f"{name}: {each.message}")
            for sound, name in zip(sounds, names, strict=True)
            for each in sound.warnings
        ]
        yield Audio(event, rates[0], tuple(notices), Labels(), has_picture=sounds[0].has_picture)


@contextmanager
def _all_placed(
    opening: AbstractContextManager[Audio], channels: Sequence[int] | None, max_samples: int
) -> Iterator[Audio]:
    with opening as sound:
        assert isinstance(sound.samples, hosting.Event)
        event = sound.samples.whole(channels)
        if event.info.frames * event.info.channels > max_samples:
            raise InputError(
                "audio_too_long",
                f"Lined up, the files are longer than the limit of {max_samples:,} samples. Send shorter parts, "
                "or use the pnlsca command, which has no limit.",
            )
        yield replace(sound, samples=event)


def _of_file(progress: Progress, index: int, files: int, stage: str, done: float) -> None:
    progress(stage, (index + done) / files)
