"""Decide how an upload can be written again, before the repair starts, and write it afterwards."""

import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats, Progress, no_progress
from pnlcore.result import AudioInfo, Notice
from service.audio.decoding import Audio
from service.audio.encoding import write_samples
from service.audio.flac_metadata import stream_bits
from service.audio.levels import CEILING_DB, Fit, Held, Level, lowering
from service.audio.peaks import Spans, true_peak, within
from service.audio.source import in_place
from service.audio.source.kinds import extension_of, media_type_of
from service.audio.source.recording import Recording
from service.audio.store import MEMORY_SAMPLES, keep
from service.audio.track import Track
from service.audio.window import Window

if TYPE_CHECKING:
    from service.audio.source.containers import Container
    from service.audio.source.new_sound import NewSound

_CODING_MARGIN_DB = 0.6  # lossy coding raises the peaks, mostly by less than this
_COARSE_MARGIN_DB = 0.3  # a step of 8 bits
_MOST_MARGIN_DB = 6.0
_TRIES = 4
_NAMED = 8
_EVERYWHERE = ((-(1 << 40), 1 << 40),)
_EDGE_FRAMES = 2048  # by which an encoder's lead-in may shift a span


class SourceWriter:
    """Takes one recording, or several from the streams of one upload. Raises `InputError` if they cannot be written."""

    def __init__(self, *audios: Audio, progress: Progress = no_progress) -> None:
        self._recordings, self._progress = [Recording(audio) for audio in audios], progress
        self._upload, tracks = self._recordings[0].upload, [t for each in self._recordings for t in each.tracks]
        file = self._upload.file
        self._container: Container | None = None
        name, codec, has_picture = _described(file, tracks[-1])
        self.extension = extension_of(file, name, codec, has_picture)
        self._is_plain = all(
            track.plain and in_place.is_as_stated(file, track, each.of_track(t, each.upload.samples))
            for each in self._recordings
            for t, track in enumerate(each.tracks)
        )
        is_flac = self.extension == "flac" and stream_bits(file) <= 24
        if tracks[0].coded and not self._is_plain and not is_flac:
            from service.audio.source.containers import container_for  # slow to import

            self._container = container_for(self._upload.whole, file, self.extension, tracks)
        if not (self._is_plain or is_flac or self._container):
            picture = ", and put it beside the picture in your editor" * has_picture
            from service.audio.streams import spelt  # slow to import

            kind = spelt(codec) or tracks[-1].lossy_codec or "compressed"
            kind += f" in {self.extension.upper()}" * (not kind.startswith(self.extension.upper()))
            raise InputError(
                "unwritable_format",
                f"This file's sound ({kind}) can be read, but not written again. Ask for WAV or FLAC{picture}.",
            )
        self.media_type = media_type_of(self.extension, has_picture)
        self.warnings: list[Notice] = []

    def write(self, output: Path, repairs: Sequence[Iterable[Floats]], fit: Fit, scratch: Path | None = None) -> Level:
        """`repairs` are the blocks of each recording. The level is that of the one that was turned down most."""
        with ExitStack() as stack:
            helds = []
            for each, blocks in zip(self._recordings, repairs, strict=True):
                audio, own = each.audio, replace(fit, original=each.audio.samples)
                info = AudioInfo(audio.sample_rate, audio.samples.shape[1], audio.samples.shape[0])
                own = replace(own, spans=_at_rate(fit.spans, audio.sample_rate / self._recordings[0].audio.sample_rate))
                helds.append(Held(info, blocks, own, audio.labels.mask, scratch, stack))
            changed = [pair for pair in zip(self._recordings, helds, strict=True) if pair[1].meter.changed.any()]
            if not changed or self._is_plain:
                shutil.copyfile(self._upload.path, output)
            if not changed:
                return Level(max(held.meter.peak for held in helds), copied=True)
            if self._container:
                levels = self._write_encoded(self._container, output, changed, scratch, stack)
            else:
                levels = [self._write_lossless(output, *pair) for pair in changed]
        return max(levels, key=lambda level: (level.limited_db, level.peak))

    def _write_lossless(self, output: Path, recording: Recording, held: Held) -> Level:
        plain, file = recording.tracks[0].plain, self._upload.file
        floats = bool(self._is_plain and plain and in_place.holds_floats(plain))
        coarse = _COARSE_MARGIN_DB * bool(plain and in_place.is_coarse(plain))
        how = held.fit.how or (
            None if floats and held.meter.original_peak > 1 else "ride"
        )  # it never kept to full scale
        samples, level = held.fitted(how, lowering(held.meter.peak, 16), holds_overs=floats, margin_db=coarse)
        merged = recording.merged(samples, level().gain)
        if not self._is_plain:
            info = AudioInfo(recording.audio.sample_rate, merged.shape[1], merged.shape[0])
            labels, bits = recording.tracks[0].labels.unmeasured(), 16 if stream_bits(file) <= 16 else 24
            write_samples(output, info, merged, labels, "flac", bits)
            return level()
        changed = recording.changed(held, level().gain)
        with output.open("r+b") as copy:
            for done, t in enumerate(changed):
                before, after = recording.of_track(t, recording.upload.samples), recording.of_track(t, merged)
                for share in in_place.overwrite(copy, file, recording.tracks[t], before, after):
                    self._progress("writing", (done + share) / len(changed))
            in_place.renew_chunks(copy, file)
            if in_place.mend_sizes(copy, file, recording.tracks[0]):
                told = "The file's header did not state its true length, as after a crash. In the output it does."
                self.warnings.append(Notice("mended_header", told))
        return level()

    def _write_encoded(
        self,
        container: "Container",
        output: Path,
        changed: Sequence[tuple[Recording, Held]],
        scratch: Path | None,
        stack: ExitStack,
    ) -> list[Level]:
        sounds, levels = [], []
        for recording, held in changed:
            for t in recording.changed(held, _lowering(container, held) if held.fit.how == "lower" else 1.0):
                alone = stack.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
                sound, level = self._encoded(container, recording, t, held, alone, scratch)
                sounds.append(sound)
                levels.append(level)
        from service.audio.source.probing import differences

        with output.open("w+b") as file:
            for share in container.write(sounds, file):
                self._progress("writing", 0.8 + 0.2 * share)
            made, replaced = Window(file, 0, file.seek(0, 2)), [sound.coded.index for sound in sounds]
            lost = differences(self._upload.whole, made, replaced, counts_packets=container.way == "remux")
        if any(sound.encoder.least_bit_rate for sound in sounds) and changed[0][1].fit.spans is not None:
            self.warnings.append(
                Notice(
                    "lossy_audio",
                    "All of the sound had to be encoded again, so it also changes slightly outside the spans. "
                    "Ask for WAV or FLAC to avoid that.",
                )
            )
        if lost:
            named = ", ".join(lost[:_NAMED]) + f" and {len(lost) - _NAMED} more" * (len(lost) > _NAMED)
            self.warnings.append(Notice("not_copied", f"This did not stay as it was: {named}. Keep the original."))
        return levels

    def _encoded(
        self, container: "Container", recording: Recording, t: int, held: Held, file: IO[bytes], scratch: Path | None
    ) -> tuple["NewSound", Level]:
        """Encode a track, and again while its bit rate is under the upload's or coding raises a peak too far."""
        from service.audio.source.new_sound import NewSound, between_edits

        track, fit = recording.tracks[t], held.fit
        assert track.coded is not None
        encoder, track_id = container.encoders[track.coded.index], container.track_ids[track.coded.index]
        lossy, ceiling = bool(encoder.least_bit_rate), 10 ** (CEILING_DB / 20)
        is_held = lossy and (fit.how != "lower" or fit.loudness is not None)
        # The limiter can do nothing about a peak outside the spans, or before the picture.
        shift = sum(map(len, track.lead)) - track.coded.late
        first = 0 if track.lead else -math.inf
        spans = [(int(max(start, first)) + shift, stop + shift) for start, stop in fit.spans or _EVERYWHERE]
        margin, lower = _CODING_MARGIN_DB * lossy, _lowering(container, held)
        for _ in range(_TRIES):
            samples, level = held.fitted(fit.how or "ride", lower, holds_overs=encoder.bits is None, margin_db=margin)
            played = recording.played(t, recording.merged(samples, level().gain), level().gain)
            with ExitStack() as stack:
                starts: list[int] = []
                if container.way == "splice" and len(track.coded.edits) > 1:
                    whole = keep(played, track.channels, MEMORY_SAMPLES, scratch, stack)
                    played, starts = between_edits(whole, track.coded, encoder)
                bit_rate = encoder.encode(self._reported(played, samples.shape[0]), file, track.coded.links)
            file.flush()
            sound = NewSound(Window(file, 0, file.seek(0, 2)), encoder, track.coded, track_id, starts)
            over = true_peak(_decoded(sound.file, recording.picked(t), spans), ceiling) / ceiling if is_held else 0.0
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
                    f"{CEILING_DB:.0f} dB that it is held under. Ask for WAV or FLAC, or set fit_peaks to 'lower'.",
                )
            )
        return sound, level()

    def _reported(self, blocks: Iterable[Floats], frames: int) -> Iterator[Floats]:
        done = 0
        for block in blocks:
            yield block
            self._progress("writing", 0.8 * (done := done + len(block)) / frames)


def _lowering(container: "Container", held: Held) -> float:
    lossy, peak = any(encoder.least_bit_rate for encoder in container.encoders.values()), held.meter.peak
    return 10 ** (CEILING_DB / 20) / peak if lossy and peak > 1 else lowering(peak, 16)


def _at_rate(spans: Spans | None, ratio: float) -> Spans | None:
    return spans and [(round(start * ratio), round(stop * ratio)) for start, stop in spans]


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
