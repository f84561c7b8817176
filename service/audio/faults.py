"""What the caller should know of the files that were decoded."""

from collections.abc import Iterator, Sequence

from pnlcore.errors import InputError
from pnlcore.result import Notice
from service.audio.track import Track

_LEAD_IN_FRAMES = 2112  # the most that an encoder puts before the sound
_PADDING_SECONDS = 0.1  # a recorder's buffer, or a codec's padding
_LEAST_LENGTH_SHARE = 0.8  # files that differ by more are hardly of one take


def file_faults(track: Track, name: str, frames: int, to_rewrite: bool) -> Iterator[Notice]:
    """A file that is written again keeps its late start and its order of speakers, so those go unsaid."""
    if not frames:
        raise InputError("empty_audio", f"{name} holds no samples that can be read. Check that it was saved whole.")
    if track.cut:
        yield Notice(
            "truncated_audio",
            f"{name} is cut short. The {frames / track.sample_rate:.2f} s that it holds were used. "
            "Check that it was saved and sent whole.",
        )
    if track.damaged:
        fate = "They were left out, so what follows them comes early"
        if inner := [start for start, _ in track.gaps if start] or [start for start, _ in track.gaps]:
            fate = f"Silence takes their place, first at {inner[0] / track.sample_rate:.2f} s"
        yield Notice("damaged_audio", f"{name} has damaged parts that cannot be read. {fate}. Copy or export it again.")
    elif any(start or (length > _LEAD_IN_FRAMES and not to_rewrite) for start, length in track.gaps):
        seconds = sum(length for _, length in track.gaps) / track.sample_rate
        first = next((start for start, _ in track.gaps if start), 0)
        where = f"has a gap at {first / track.sample_rate:.2f} s" if first else "starts late"
        yield Notice(
            "audio_gap",
            f"{name} has sound that {where}. In all, {seconds:.3f} s of silence were put in to keep it in sync.",
        )
    if track.early > _LEAD_IN_FRAMES and (track.lead or not to_rewrite):
        if to_rewrite:
            fate = "That part is kept, but was not checked or repaired"
        elif track.lead:
            fate = "That part was left out, so that the rest starts with the picture. The format 'source' keeps it"
        else:
            fate = "Place WAV or FLAC output that much before the picture, or ask for the format 'source'"
        seconds = track.early / track.sample_rate
        yield Notice("early_audio", f"{name} has sound that starts {seconds:.3f} s before the picture. {fate}.")
    if track.other_rate:
        yield Notice(
            "changing_format",
            f"{name} changes from {track.sample_rate} Hz to {track.other_rate[1]} Hz at "
            f"{track.other_rate[0] / track.sample_rate:.1f} s, as where files were joined. All of it was brought to "
            f"{track.sample_rate} Hz. For the best repair, send each part on its own.",
        )
    if track.open_order and not to_rewrite:
        yield Notice(
            "channel_order",
            f"{name} may have been read with its channels swapped. {track.open_order} has its own order of speakers, "
            "which some programs, such as sox, do not follow. Listen to the channels; the param 'channels' sets "
            "their order.",
        )
    if track.unread_bytes:
        yield Notice(
            "unread_data",
            f"{name} says that it lasts {frames / track.sample_rate:.2f} s, but {track.unread_bytes:,} more bytes "
            "follow, which were not used. If the recorder was interrupted, they are sound: repair the file's header.",
        )
    if track.unused_streams:
        yield Notice(
            "extra_audio_streams",
            f"{name} has several audio streams. {track.unused_streams}. The param 'audio_stream' chooses one.",
        )


def common_length(lengths: Sequence[int], sample_rate: int) -> int:
    """Of channel files that start together. Padding is cut off, and sound is not."""
    return min(lengths) if max(lengths) - min(lengths) <= _PADDING_SECONDS * sample_rate else max(lengths)


def length_faults(lengths: Sequence[int], sample_rate: int) -> Iterator[Notice]:
    seconds = ", ".join(f"{length / sample_rate:.3f}" for length in lengths)
    listed = f"The files differ in length: {seconds} s ({', '.join(map(str, lengths))} frames)."
    padded = common_length(lengths, sample_rate) > min(lengths)
    if padded and min(lengths) <= _LEAST_LENGTH_SHARE * max(lengths):
        raise InputError(
            "unequal_lengths",
            f"{listed} Send the tracks of one take, which start at the same instant, "
            "or for separate devices set align.",
        )
    if max(lengths) > min(lengths):
        fate = "the shorter ones end in silence" if padded else "cut to the shortest"
        yield Notice("unequal_lengths", f"{listed} They were taken as starting together, and {fate}.")


def lossy_coding(tracks: Sequence[Track]) -> Iterator[Notice]:
    codecs = sorted({track.lossy_codec for track in tracks if track.lossy_codec})
    if codecs:
        yield Notice(
            "lossy_audio",
            f"The sound was saved in a lossy format ({', '.join(codecs)}), which makes an overload harder to find and "
            "to repair, and can hide it from a measurement. Use the original WAV or FLAC if you have it.",
        )
