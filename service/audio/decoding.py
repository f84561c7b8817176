"""One recording from one file, or from one file for each channel. The content decides the format, never the name."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress, Samples, no_progress
from pnlcore.recording.door import MAX_CHANNELS
from pnlcore.result import Notice
from service.audio import sndfile
from service.audio.headers import find_data, skip_id3
from service.audio.store import keep, side_by_side
from service.audio.track import Track
from service.audio.window import Window

MEMORY_SAMPLES = 1 << 23  # 32 MiB, or 87 s of 48 kHz stereo; longer audio is read from disk as it is needed

_LENGTH_SLACK_SECONDS = 0.1  # tracks of one take differ by a recorder's buffer or a codec's padding at most
_KNOWN = {
    b"RIFF": "WAV", b"RIFX": "WAV", b"RF64": "RF64", b"riff": "W64", b"FORM": "AIFF", b"caff": "CAF", b"fLaC": "FLAC",
    b"OggS": "Ogg", b"ftyp": "MP4", b"\x1aE\xdf\xa3": "WebM or Matroska",
}  # fmt: skip


@dataclass(frozen=True)
class Audio:
    samples: Samples
    """float32, (frames, channels). Integer PCM is scaled to [-1, 1]; floats are unchanged."""
    sample_rate: int
    warnings: tuple[Notice, ...]


@contextmanager
def open_audio(
    paths: Sequence[Path], max_samples: int, scratch: Path | None = None, progress: Progress = no_progress
) -> Iterator[Audio]:
    """The recording, readable until the context ends. What can be refused from the headers is refused undecoded."""
    if not paths:
        raise InputError("empty_audio", "No audio file was given. Send one file, or one for each channel.")
    _check_channels(len(paths))
    names = ["The file"] if len(paths) == 1 else [f"The file for channel {c}" for c in range(len(paths))]
    with ExitStack() as stack:
        tracks = [_open_track(path, name, max_samples, stack) for path, name in zip(paths, names, strict=True)]
        _check_layout(tracks, names)
        budget = _Budget(tracks, max_samples, progress)
        parts = [
            track.direct or keep(budget.charge(track), track.channels, MEMORY_SAMPLES // len(tracks), scratch, stack)
            for track in tracks
        ]
        rate, lengths = tracks[0].sample_rate, [part.shape[0] for part in parts]
        notices = [notice for each in zip(tracks, names, lengths, strict=True) for notice in _check_track(*each)]
        notices += [*_check_lengths(lengths, rate), *_lossy(tracks)]
        samples = side_by_side(parts, min(lengths))
        if samples.shape[0] * samples.shape[1] <= MEMORY_SAMPLES:
            samples = samples[:]
            stack.close()
        yield Audio(samples, rate, tuple(notices))


def _open_track(path: Path, name: str, max_samples: int, stack: ExitStack) -> Track:
    raw = stack.enter_context(path.open("rb", buffering=0))
    file = skip_id3(Window(raw, 0, os.fstat(raw.fileno()).st_size))
    if not file.size:
        raise InputError("empty_audio", f"{name} is empty. Check that it was saved or sent whole.")
    data = find_data(file)
    track = sndfile.open_track(file, data, stack)
    if track is None:
        from service.audio import ffmpeg  # slow to import, and most files do without it

        track = ffmpeg.open_track(
            file.part(0, data.stop) if data and data.state == "open" else file, max_samples, stack
        )
    if track is None:
        raise InputError("not_audio", f"{name} {_why_unreadable(file.at(0, 512))}")
    if data is not None:
        track.cut |= data.state == "cut"
        track.unread_bytes = file.size - data.stop if data.state == "followed" else 0
    return track


def _why_unreadable(head: bytes) -> str:
    kind = _KNOWN.get(head[:4]) or _KNOWN.get(head[4:8])
    if kind and head[8:12] not in (b"WEBP", b"heic", b"avif"):
        return (
            f"starts as {kind} does, but is cut short or damaged, has no audio track, or uses an unknown codec. "
            "Copy or export it again, as WAV or FLAC."
        )
    seen = "holds text, not audio" if head.isascii() and b"\0" not in head else "is not audio in a known format"
    return f"{seen}. Send WAV, FLAC, AIFF, CAF, W64, M4A, MP3, Ogg or WebM; raw samples need a header."


def _check_channels(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(
            "too_many_channels", f"The recording has {channels} channels. Send at most {MAX_CHANNELS} of them."
        )


def _check_layout(tracks: Sequence[Track], names: Sequence[str]) -> None:
    first = tracks[0]
    if len(tracks) == 1:
        _check_channels(first.channels)
        return
    for track, name in zip(tracks, names, strict=True):
        if track.channels != 1:
            raise InputError(
                "channel_file_not_mono",
                f"{name} has {track.channels} channels. Several files are taken as the channels of one recording, "
                "so each must be mono. Send a multichannel file alone.",
            )
        if track.sample_rate != first.sample_rate:
            raise InputError(
                "unequal_sample_rates",
                f"{name} is at {track.sample_rate} Hz, and that for channel 0 at {first.sample_rate} Hz. "
                "Nothing is resampled: send channels that were recorded together, on one clock.",
            )


class _Budget:
    """Holds the decoded samples under the limit: by their expected number first, then by the real one."""

    def __init__(self, tracks: Sequence[Track], max_samples: int, progress: Progress) -> None:
        self._max_samples, self._progress = max_samples, progress
        self._per_second = sum(track.sample_rate * track.channels for track in tracks)
        self._expected = sum(track.frames * track.channels for track in tracks)
        self._used = sum(track.frames * track.channels for track in tracks if track.direct)
        self._check(self._expected)

    def charge(self, track: Track) -> Iterator[Floats]:
        for block in track.blocks:
            self._used += block.size
            self._check(self._used)
            self._progress("decoding", self._used / max(self._expected, self._used))
            yield block

    def _check(self, samples: int) -> None:
        if samples > self._max_samples:
            raise InputError(
                "audio_too_long",
                f"The recording decodes to more than the limit of {self._max_samples:,} samples, which is "
                f"{self._max_samples / self._per_second:,.1f} s at its rate and channel count. Send it in parts: "
                "identify one, and apply the result to the others as their calibration.",
            )


def _check_track(track: Track, name: str, frames: int) -> Iterator[Notice]:
    if not frames:
        raise InputError("empty_audio", f"{name} holds no samples that can be read. Check that it was saved whole.")
    if track.cut:
        yield Notice(
            "truncated_audio",
            f"{name} is cut short. The {frames / track.sample_rate:.2f} s that it holds were used. "
            "Check that it was saved and sent whole.",
        )
    if track.damaged:
        yield Notice(
            "damaged_audio",
            f"{name} has parts that do not decode. They were left out, so what follows them comes early. "
            "Copy or export it again.",
        )
    if track.unread_bytes:
        yield Notice(
            "unread_data",
            f"{name} has {track.unread_bytes:,} bytes beyond the {frames / track.sample_rate:.2f} s that its header "
            "states. They were not used. If the recorder was interrupted they are audio: repair the header.",
        )
    if track.audio_streams > 1:
        yield Notice(
            "extra_audio_streams",
            f"{name} has {track.audio_streams} audio streams, and only the first was used. "
            "To use another, export it to a file of its own.",
        )


def _check_lengths(lengths: Sequence[int], sample_rate: int) -> Iterator[Notice]:
    listed = f"The channel files have {', '.join(map(str, lengths))} frames."
    if max(lengths) - min(lengths) > _LENGTH_SLACK_SECONDS * sample_rate:
        raise InputError(
            "unequal_lengths", f"{listed} Send files of one take, trimmed to start and end at the same instants."
        )
    if max(lengths) > min(lengths):
        yield Notice(
            "unequal_lengths", f"{listed} All were cut to the shortest. Check that they start at the same instant."
        )


def _lossy(tracks: Sequence[Track]) -> Iterator[Notice]:
    codecs = sorted({track.lossy_codec for track in tracks if track.lossy_codec})
    if codecs:
        yield Notice(
            "lossy_audio",
            f"The audio has been through lossy coding ({', '.join(codecs)}), which changes the waveform and harms "
            "the estimate. Send the original WAV or FLAC if you have it.",
        )
