"""One recording from one file, or from one file for each channel. The content decides the format, never the name."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats, Progress, Samples, check_picks, no_progress, pick
from pnlcore.params import MAX_CHANNELS, MAX_TRACKS
from pnlcore.result import Notice
from service.audio import sndfile
from service.audio.faults import common_length, file_faults, length_faults, lossy_coding
from service.audio.flac_metadata import from_flac
from service.audio.headers import chunks, find_data, skip_id3
from service.audio.labels import Labels, from_wav
from service.audio.store import MEMORY_SAMPLES, Lazy, keep, side_by_side
from service.audio.track import Track
from service.audio.window import Window
from service.data import read_table

_WAV_FAMILY = (b"RIFF", b"RF64", b"BW64", b"riff")
_KNOWN = {
    b"RIFF": "WAV", b"RIFX": "WAV", b"RF64": "RF64", b"riff": "W64", b"FORM": "AIFF", b"caff": "CAF", b"fLaC": "FLAC",
    b"OggS": "Ogg", b"ftyp": "MP4", b"\x1aE\xdf\xa3": "WebM or Matroska", b"\6\x0e+4": "MXF",
}  # fmt: skip

Listen = Callable[[Iterator[Floats], int], int]
"""Takes blocks and their sample rate, and returns how many frames they held."""


@dataclass(frozen=True)
class Upload:
    """The one file that a recording came from, and all channels of the streams that were read."""

    path: Path
    whole: Window
    file: Window
    """`whole` after any ID3 tags."""
    tracks: Sequence[Track]
    lengths: Sequence[int]
    samples: Samples
    picks: Sequence[int]


@dataclass(frozen=True)
class Audio:
    samples: Samples
    """float32, (frames, channels). Integer PCM is scaled to [-1, 1]; floats are unchanged."""
    sample_rate: int
    warnings: tuple[Notice, ...]
    labels: Labels
    upload: Upload | None = None
    """Where it was opened to be written again."""
    is_data: bool = False
    has_picture: bool = False
    streams: tuple[int, ...] = (0,)
    """The audio stream that it is, or that of each channel."""
    unread: Mapping[int, bool] = field(default_factory=dict)
    """The other audio streams of its one file, unless one was asked for, and whether each can be decoded."""


@contextmanager
def open_audio(
    paths: Sequence[Path],
    max_samples: int,
    scratch: Path | None = None,
    progress: Progress = no_progress,
    *,
    channels: Sequence[int] | None = None,
    audio_stream: int | str | None = None,
    sample_rate: float | None = None,
    most_channels: int = MAX_CHANNELS,
    to_rewrite: bool = False,
    listen: Listen | None = None,
) -> Iterator[Audio]:
    """The recording, readable until the context ends. What can be refused from the headers is refused undecoded.

    A caller that needs the sound only once may `listen`. One stream that has to be decoded then goes there and is not
    stored, and the recording is a silence of its length.
    """
    if not paths:
        raise InputError("empty_audio", "No audio file was given. Send one file, or one for each channel.")
    several = len(paths) > 1
    audio_stream = audio_stream if isinstance(audio_stream, int) else None  # `all` starts with the default one
    if several:
        _check_channels(len(paths), channels, most_channels)
    names = [f"The file for channel {c}" if several else "The file" for c in range(len(paths))]
    with ExitStack() as stack:
        wholes = [_window(path, stack) for path in paths]
        files = [
            _open_data(path, name, audio_stream, sample_rate, max_samples)
            or _open_file(path, whole, name, audio_stream, max_samples, to_rewrite, stack)
            for path, whole, name in zip(paths, wholes, names, strict=True)
        ]
        if several:
            _check_channel_files(files, names)
        tracks = [track for file in files for track in file]
        names = names if several else names * len(tracks)
        _check_channels(sum(track.channels for track in tracks), channels, most_channels)
        picks, channels = channels, None if to_rewrite else channels
        if channels and len(tracks) > 1:  # the others need not be decoded
            tracks, names, channels = [tracks[c] for c in channels], [names[c] for c in channels], None
        labels = _labels(tracks, channels)
        parts = _read(
            tracks,
            channels,
            _Budget(tracks, channels, max_samples, progress),
            listen if len(tracks) == 1 else None,
            scratch,
            stack,
        )
        rate, lengths = tracks[0].sample_rate, [part.shape[0] for part in parts]
        notices = [
            notice for each in zip(tracks, names, lengths, strict=True) for notice in file_faults(*each, to_rewrite)
        ]
        notices += [*(length_faults(lengths, rate) if several else ()), *lossy_coding(tracks)]
        notices += [notice for track in tracks for notice in track.notices]
        is_data = any(track.table for track in tracks)
        if sample_rate not in (None, rate) and not is_data:
            notices.append(Notice("ignored_params", f"sample_rate had no effect: the file states {rate} Hz."))
        samples = side_by_side(parts, common_length(lengths, rate) if several else max(lengths))
        if samples.shape[0] * samples.shape[1] <= MEMORY_SAMPLES:
            samples = samples[:]
            if not to_rewrite:
                stack.close()
        upload = None
        if to_rewrite:
            every = range(samples.shape[1])
            upload = Upload(paths[0], wholes[0], skip_id3(wholes[0]), tracks, lengths, samples, picks or every)
            samples = pick(samples, picks)
        told, first = tuple(dict.fromkeys(notices)), tracks[0]
        streams, unread = ((0,), {}) if several else (tuple(track.stream for track in tracks), first.unread)
        yield Audio(samples, rate, told, labels, upload, is_data, first.has_picture, streams, unread)


def _window(path: Path, stack: ExitStack) -> Window:
    raw = stack.enter_context(path.open("rb", buffering=0))
    return Window(raw, 0, os.fstat(raw.fileno()).st_size)


def _open_data(path: Path, name: str, variable: int | None, given_rate: float | None, max_samples: int) -> list[Track]:
    """Empty where the file is no table of numbers."""
    if (table := read_table(path, name, variable, max_samples)) is None:
        return []
    if variable and table.extension != "mat":
        raise InputError("invalid_param", f"'audio_stream' is {variable}, but the file has only stream 0.")
    (frames, channels), (rate, notices) = table.values.shape, table.rate(given_rate, name)
    with np.errstate(over="ignore"):  # what overflows is refused as not finite
        values = table.values.astype(np.float32)
    samples = Lazy(frames, channels, lambda start, stop: values[start:stop])
    return [Track(rate, channels, frames, direct=samples, table=table, notices=notices)]


def _open_file(
    path: Path, whole: Window, name: str, audio_stream: int | None, max_samples: int, to_rewrite: bool, stack: ExitStack
) -> list[Track]:
    file = skip_id3(whole)
    if not file.size:
        raise InputError("empty_audio", f"{name} is empty. Check that it was saved or sent whole.")
    data, is_wav = find_data(file), file.at(0, 4) in _WAV_FAMILY
    track = sndfile.open_track(path, file, data, stack)
    if track is None:
        tracks = _ffmpeg().open_tracks(
            file.part(0, data.stop) if data and data.state == "open" else file, audio_stream, max_samples, to_rewrite
        )
    elif audio_stream:
        raise InputError("invalid_param", f"'audio_stream' is {audio_stream}, but the file has only stream 0.")
    else:
        tracks = [track]
    if not tracks and _ffmpeg().has_no_sound(file):
        raise InputError("not_audio", f"{name} is a video with no sound. Check that sound was recorded and exported.")
    if not tracks:
        raise InputError("not_audio", f"{name} {_why_unreadable(file.at(0, 512))}")
    first = tracks[0]
    has_id3 = file.start or (is_wav and any(chunk.lower() == b"id3 " for chunk, _, _ in chunks(file)))
    if has_id3 or (track and not is_wav):
        _ffmpeg().add_labels(whole, first)
    if is_wav:
        first.labels = from_wav(file, first.labels)
    elif file.at(0, 4) == b"fLaC":
        first.labels = from_flac(file, first.labels)
    if data is not None:
        first.cut |= data.state == "cut"
        first.unread_bytes = file.size - data.stop if data.state == "followed" else 0
    return tracks


def _ffmpeg() -> ModuleType:
    from service.audio import ffmpeg  # slow to import, and most files do without it

    return ffmpeg


def _labels(tracks: Sequence[Track], channels: Sequence[int] | None) -> Labels:
    """The first track speaks for the take. Its layout is that of one channel, and says nothing of several."""
    labels = tracks[0].labels
    if len(tracks) > 1:
        return labels.of_others(len(tracks))
    if tracks[0].channels == 1:
        return replace(labels, mask=0)
    return labels.of_channels(channels) if channels else labels


def _read(
    tracks: Sequence[Track],
    channels: Sequence[int] | None,
    budget: "_Budget",
    listen: Listen | None,
    scratch: Path | None,
    stack: ExitStack,
) -> list[Samples]:
    parts = []
    for track in tracks:
        if track.direct:
            parts.append(pick(track.direct, channels))
            continue
        with closing(track.blocks):
            blocks: Iterator[Floats] = (
                block.take(channels, axis=1) if channels else block for block in budget.charge(track)
            )
            count = len(channels) if channels else track.channels
            if listen:
                parts.append(np.broadcast_to(np.float32(0), (listen(blocks, track.sample_rate), count)))
            else:
                parts.append(keep(blocks, count, MEMORY_SAMPLES // len(tracks), scratch, stack))
    return parts


def _why_unreadable(head: bytes) -> str:
    kind = _KNOWN.get(head[:4]) or _KNOWN.get(head[4:8])
    if kind and head[8:12] not in (b"WEBP", b"heic", b"avif"):
        return (
            f"starts as {kind} does, but is cut short or damaged, has no audio track, or uses an unknown codec. "
            "Copy or export it again, as WAV or FLAC."
        )
    seen = (
        "holds text, not audio or a table of numbers"
        if head.isascii() and b"\0" not in head
        else "is not audio in a known format"
    )
    return (
        f"{seen}. Send WAV, FLAC, AIFF, CAF, W64, M4A, MP3, Ogg, WebM or a video, or data as CSV, .npy or .mat. "
        "Raw samples need a header."
    )


def _check_channels(count: int, picked: Sequence[int] | None, most: int) -> None:
    if count > (MAX_TRACKS if picked else most):
        advice = f"Pick at most {MAX_CHANNELS} of them with the param 'channels', such as [0, 1]."
        advice = advice if count <= MAX_TRACKS else f"At most {MAX_TRACKS} can be read: split the file."
        raise InputError("too_many_channels", f"The recording has {count} channels. {advice}")
    if picked:
        check_picks(picked, count)


def _check_channel_files(files: Sequence[Sequence[Track]], names: Sequence[str]) -> None:
    first = files[0][0]
    for (track, *more), name in zip(files, names, strict=True):
        if track.channels + len(more) != 1:
            raise InputError(
                "channel_file_not_mono",
                f"{name} has {track.channels + len(more)} channels. Several files are taken as the channels of one "
                "recording, so each must be mono. Send a multichannel file alone, or for separate devices set align.",
            )
        if track.sample_rate != first.sample_rate:
            raise InputError(
                "unequal_sample_rates",
                f"{name} is at {track.sample_rate} Hz, and that for channel 0 at {first.sample_rate} Hz. "
                "Send channels that were recorded on one clock, or for separate devices set align.",
            )


class _Budget:
    """Holds the decoded samples under the limit: by their expected number first, then by the real one."""

    def __init__(
        self, tracks: Sequence[Track], channels: Sequence[int] | None, max_samples: int, progress: Progress
    ) -> None:
        self._max_samples, self._progress = max_samples, progress
        # To pick from a compressed stream, all of it is decoded.
        widths = [(track, len(channels) if channels and track.direct else track.channels) for track in tracks]
        self._per_second = sum(track.sample_rate * width for track, width in widths)
        self._expected = sum(track.frames * width for track, width in widths)
        self._used = sum(track.frames * width for track, width in widths if track.direct)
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
                f"The recording is longer than the limit of {self._max_samples:,} samples, which is "
                f"{self._max_samples / self._per_second:,.1f} s at its rate and channel count. Send it in parts, "
                "or use the pnlsca command, which has no limit.",
            )
