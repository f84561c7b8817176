"""Decide how an upload can be written again, before the repair starts, and write it afterwards."""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats, Progress, Samples, no_progress
from pnlcore.result import AudioInfo, Notice
from service.audio.decoding import Audio
from service.audio.encoding import write_samples
from service.audio.flac_metadata import stream_bits
from service.audio.levels import CEILING_DB, Fit, Held, Level, lowering, scaled
from service.audio.peaks import Spans, true_peak, within
from service.audio.source import in_place
from service.audio.source.kinds import extension_of, media_type_of
from service.audio.store import Lazy, blocks_of
from service.audio.track import Track
from service.audio.window import Window

if TYPE_CHECKING:
    from service.audio.source.containers import Container
    from service.audio.source.new_sound import NewSound

_CODING_MARGIN_DB = 0.6  # lossy coding raises the peaks, mostly by less than this
_COARSE_MARGIN_DB = 0.3  # a step of 8 bits
_MOST_MARGIN_DB = 6.0
_TRIES = 4
_EVERYWHERE = ((-(1 << 40), 1 << 40),)
_EDGE_FRAMES = 2048  # by which an encoder's lead-in may shift a span


class SourceWriter:
    """Raises `InputError` where the upload's format cannot be written."""

    def __init__(self, audio: Audio, progress: Progress = no_progress) -> None:
        assert audio.upload is not None
        self._audio, self._upload, self._progress = audio, audio.upload, progress
        file, tracks = self._upload.file, self._upload.tracks
        starts = accumulate((track.channels for track in tracks), initial=0)
        self._columns = [range(start, start + track.channels) for start, track in zip(starts, tracks, strict=False)]
        self._container: Container | None = None
        name, codec, has_picture = _described(file, tracks[0])
        self.extension = extension_of(file, name, codec, has_picture)
        self._is_plain = all(
            track.plain and in_place.is_as_stated(file, track, _some(self._upload.samples, columns))
            for track, columns in zip(tracks, self._columns, strict=True)
        )
        is_flac = self.extension == "flac" and stream_bits(file) <= 24
        if tracks[0].coded and not self._is_plain and not is_flac:
            from service.audio.source.containers import container_for  # slow to import

            self._container = container_for(self._upload.whole, file, self.extension, tracks)
        if not (self._is_plain or is_flac or self._container):
            picture = ", and put it beside the picture in your editor" * has_picture
            from service.audio.streams import spelt  # slow to import

            kind = spelt(codec) or tracks[0].lossy_codec or "compressed"
            kind += f" in {self.extension.upper()}" * (not kind.startswith(self.extension.upper()))
            raise InputError(
                "unwritable_format",
                f"This file's sound ({kind}) can be read, but not written again. Ask for WAV or FLAC{picture}.",
            )
        self.media_type = media_type_of(self.extension, has_picture)
        self.warnings: list[Notice] = []

    def write(self, output: Path, blocks: Iterable[Floats], fit: Fit, scratch: Path | None = None) -> Level:
        """`blocks` are the repaired channels of the `Audio`."""
        frames, channels = self._audio.samples.shape
        info = AudioInfo(self._audio.sample_rate, channels, frames)
        with ExitStack() as stack:
            held = Held(info, blocks, replace(fit, original=self._audio.samples), scratch, stack)
            if not held.meter.changed.any():
                shutil.copyfile(self._upload.path, output)
                return Level(held.meter.peak, copied=True)
            if self._container:
                return self._write_encoded(self._container, output, held, fit, scratch, stack)
            plain = self._upload.tracks[0].plain
            floats = bool(self._is_plain and plain and in_place.holds_floats(plain))
            coarse = _COARSE_MARGIN_DB * bool(plain and in_place.is_coarse(plain))
            if floats and fit.how is None and held.meter.original_peak > 1:  # it never kept to full scale
                samples, level = held.samples, lambda: Level(held.meter.peak)
            else:
                samples, level = _fitted(held, fit, lowering(held.meter.peak, 16), holds_overs=floats, margin_db=coarse)
            merged = self._merged(samples, level().gain)
            if self._is_plain:
                self._write_plain(output, merged, self._changed(held, level().gain))
            else:
                whole, bits = (
                    replace(info, channels=merged.shape[1]),
                    16 if stream_bits(self._upload.file) <= 16 else 24,
                )
                write_samples(output, whole, merged, self._upload.tracks[0].labels.unmeasured(), "flac", bits)
            return level()

    def _write_plain(self, output: Path, merged: Samples, changed: Sequence[int]) -> None:
        shutil.copyfile(self._upload.path, output)
        file = self._upload.file
        with output.open("r+b") as copy:
            for done, t in enumerate(changed):
                before, after = _some(self._upload.samples, self._columns[t]), _some(merged, self._columns[t])
                for share in in_place.overwrite(copy, file, self._upload.tracks[t], before, after):
                    self._progress("writing", (done + share) / len(changed))
            in_place.renew_chunks(copy, file)

    def _write_encoded(
        self, container: "Container", output: Path, held: Held, fit: Fit, scratch: Path | None, stack: ExitStack
    ) -> Level:
        lossy = any(encoder.least_bit_rate for encoder in container.encoders)
        peak = held.meter.peak
        gain = 10 ** (CEILING_DB / 20) / peak if lossy and peak > 1 else lowering(peak, 16)
        sounds, levels = [], []
        for t in self._changed(held, gain if fit.how == "lower" else 1.0):
            alone = stack.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
            sound, level = self._encoded(container, t, held, fit, gain, alone)
            sounds.append(sound)
            levels.append(level)
        with output.open("wb") as file:
            for share in container.write(sounds, file):
                self._progress("writing", 0.8 + 0.2 * share)
        if lossy and fit.spans is not None:
            self.warnings.append(
                Notice(
                    "lossy_audio",
                    "All of the sound had to be encoded again, so it also changes slightly outside the spans. "
                    "Ask for WAV or FLAC to avoid that.",
                )
            )
        if container.left_out:
            lost = ", ".join(container.left_out)
            self.warnings.append(
                Notice("not_copied", f"This could not be copied into the output: {lost}. Keep the original.")
            )
        return max(levels, key=lambda level: level.limited_db)

    def _encoded(
        self, container: "Container", t: int, held: Held, fit: Fit, gain: float, file: IO[bytes]
    ) -> tuple["NewSound", Level]:
        """Encode a track, and again while its bit rate is under the upload's or coding raises a peak too far."""
        from service.audio.source.new_sound import NewSound

        track, encoder = self._upload.tracks[t], container.encoders[t]
        assert track.coded is not None
        lossy, ceiling = bool(encoder.least_bit_rate), 10 ** (CEILING_DB / 20)
        is_held = lossy and fit.how != "lower"
        # The limiter can do nothing about a peak outside the spans, or before the picture.
        shift = sum(map(len, track.lead)) - track.coded.late
        first = 0 if track.lead else -math.inf
        spans = [(int(max(start, first)) + shift, stop + shift) for start, stop in fit.spans or _EVERYWHERE]
        picked = [c - self._columns[t].start for c in self._upload.picks if c in self._columns[t]]
        margin = _CODING_MARGIN_DB * lossy
        for _ in range(_TRIES):
            samples, level = _fitted(held, fit, gain, holds_overs=encoder.bits is None, margin_db=margin)
            bit_rate = encoder.encode(self._stream(t, self._merged(samples, level().gain), level().gain), file)
            file.flush()
            sound = NewSound(Window(file, 0, file.seek(0, 2)), encoder, track.coded, container.track_ids[t])  # type: ignore[arg-type]
            over = true_peak(_decoded(sound.file, picked, spans), ceiling) / ceiling if is_held else 0.0
            raised, may_lower = encoder.raised(bit_rate), over > 1 and margin < _MOST_MARGIN_DB
            if not (raised or may_lower):
                break
            encoder = raised or encoder
            margin = min(margin + (20 * np.log10(over) + 0.3 if may_lower else 0), _MOST_MARGIN_DB)
        if over > 1:
            self.warnings.append(
                Notice(
                    "peaks_not_held",
                    f"Encoding raised the true peak to {20 * np.log10(over) + CEILING_DB:+.1f} dB, above the "
                    f"{CEILING_DB:.0f} dB that the limiter holds. Ask for WAV or FLAC, or set fit_peaks to 'lower'.",
                )
            )
        return sound, level()

    def _stream(self, t: int, merged: Samples, gain: float) -> Iterator[Floats]:
        """All that a track's stream plays: with what came before the picture, and without the silence put before it."""
        track, length = self._upload.tracks[t], self._upload.lengths[t]
        late = track.coded.late if track.coded else 0
        for block in track.lead:
            yield block[late:] * gain
            late = max(late - len(block), 0)
        done = 0
        for block in blocks_of(_some(merged, self._columns[t])):
            yield block[max(late - done, 0) : max(length - done, 0)]
            done += len(block)
            self._progress("writing", 0.8 * done / merged.shape[0])

    def _changed(self, held: Held, gain: float) -> list[int]:
        """The tracks to write."""
        changed = {c for c, differs in zip(self._upload.picks, held.meter.changed, strict=True) if differs}
        return [t for t, columns in enumerate(self._columns) if gain != 1 or changed.intersection(columns)]

    def _merged(self, samples: Samples, gain: float) -> Samples:
        """All of the upload's channels, with these in the places that they were picked from."""
        others, picks = self._upload.samples, list(self._upload.picks)

        def read(start: int, stop: int) -> Floats:
            block = np.multiply(others[start:stop], gain, dtype=float)
            block[:, picks] = samples[start:stop]
            return block

        return samples if picks == list(range(others.shape[1])) else Lazy(others.shape[0], others.shape[1], read)


def _fitted(
    held: Held, fit: Fit, gain: float, *, holds_overs: bool, margin_db: float = 0.0
) -> tuple[Samples, Callable[[], Level]]:
    """The samples, and their level, which is final once they have been read."""
    peak = held.meter.peak
    if fit.how == "lower":
        return scaled(held.samples, gain), lambda: Level(peak, gain)
    limited = held.limited(holds_overs, margin_db)
    return limited, lambda: Level(peak, 1.0, limited.deepest_db)


def _some(samples: Samples, columns: range) -> Samples:
    def read(start: int, stop: int) -> Floats:
        block: Floats = samples[start:stop][:, columns.start : columns.stop]
        return block

    return Lazy(samples.shape[0], len(columns), read)


def _described(file: Window, track: Track) -> tuple[str, str, bool]:
    """FFmpeg's names for the container and the codec, and whether there is a moving picture."""
    if track.coded is None:
        return "", "", False
    from service.audio import ffmpeg, streams  # slow to import

    with ffmpeg.open_container(file) as container:
        codec = container.streams[track.coded.index].codec_context.codec.canonical_name
        return container.format.name, codec, bool(streams.pictures(container))


def _decoded(file: Window, channels: Sequence[int], spans: Spans) -> Iterator[Floats]:
    """Faded to silence outside the spans."""
    from service.audio import ffmpeg

    start = 0
    for track in ffmpeg.open_tracks(file, None, ffmpeg.NO_LIMIT):
        for block in track.blocks:
            yield block[:, channels] * within(spans, start, start + len(block), _EDGE_FRAMES)[:, None]
            start += len(block)
