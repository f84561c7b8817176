"""Say what a damage map holds, in the words of someone who edits sound."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pnlcore.damage.damage_map import DamageMap, Stretch, decibels
from pnlcore.numerics.arrays import Floats
from pnlcore.result import Kind, Notice

_NAMES: dict[Kind, str] = {"clipping": "clipped", "saturation": "saturated", "wrap_around": "wrapped around"}
_BADLY = -14.0  # decibels of distortion
_SLIGHTLY = -27.0
_HEAVY = 0.3  # share of a channel beyond which restoration leaves errors that are easy to hear
_LISTED = 3  # places


def summary(damage: DamageMap) -> str:
    if damage.verdict == "clean":
        return "No clipping or other overload was found."
    if damage.verdict == "unsure":
        return f"This may be clipped {_places(damage, damage.stretches)}, but the signs are too weak to be sure."
    sure, audio = damage.sure, damage.audio
    kinds = _listed(name for kind, name in _NAMES.items() if any(stretch.kind == kind for stretch in sure))
    frames, channels = _covered(sure), sorted({stretch.channel for stretch in sure})
    lasting = f"for {_length(frames / audio.sample_rate)} of {_length(audio.frames / audio.sample_rate)}"
    level = decibels(sum(stretch.distortion for stretch in sure), sum(stretch.energy for stretch in sure))
    how = "badly" if level > _BADLY else "noticeably" if level > _SLIGHTLY else "slightly"
    where = "" if len(channels) == audio.channels else f" in {_channels(channels, audio.channels)}"
    lasting = "throughout" if frames > 0.95 * audio.frames else lasting
    if len(damage.repairable) == len(sure):
        outlook = "It can be repaired."
    elif damage.repairable:
        outlook = f"It can be repaired, except {_places(damage, _beyond_repair(damage))}."
    else:
        outlook = "It cannot be repaired: nothing that was tried made it better."
    return f"{kinds.capitalize()}{where} {lasting}, {how}. {outlook}"


def verdict_warnings(damage: DamageMap) -> Iterator[Notice]:
    if damage.verdict == "clean":
        yield Notice("no_distortion", "No clipping or other overload was found, so there is nothing to repair.")
    yield from doubt_warnings(damage)
    if left := _beyond_repair(damage):
        yield Notice(
            "not_repairable",
            f"The sound is overloaded {_places(damage, left)}, but no repair made it better, so it is left as it is.",
        )
    if any(stretch.kind == "wrap_around" for stretch in damage.stretches):
        yield Notice("wrap_around", "The loudest samples overflowed: they jumped to the wrong sign, or folded back.")


def doubt_warnings(damage: DamageMap) -> Iterator[Notice]:
    if doubts := [stretch for stretch in damage.stretches if not stretch.sure]:
        yield Notice(
            "distortion_remains",
            f"The sound may be clipped {_places(damage, doubts)}, but the signs are weak, so a repair leaves it as it "
            "is there. If you hear distortion, set repair_unsure.",
        )


def curve_warnings(channels: Sequence[int], count: int) -> Iterator[Notice]:
    """For those of the `count` channels whose measured curve was not the best account of their sound."""
    if channels:
        which = "The curve" if count == 1 else f"The curve of {_channels(channels, count)}"
        yield Notice(
            "uncertain_curve",
            f"{which} may not be the device's. The take may be clipped, filtered, edited or synthetic, so the band is "
            "wide. Measure a take at one gain, straight from the recorder.",
        )


def clipping_warnings(shares: Floats) -> Iterator[Notice]:
    """`shares` are of each channel's samples."""
    if shares.any():
        yield Notice("clipped_samples", f"Some samples are clipped ({_named(shares, 0)}).")


def offset_warnings(offsets: Floats) -> Iterator[Notice]:
    if offsets.any():
        levels = ", ".join(f"{offsets[c]:.3g} in channel {c}" for c in np.flatnonzero(offsets))
        yield Notice("dc_offset", f"There is a DC offset ({levels}). The repair takes it out.")


def restoration_warnings(lost: Floats, deep: Floats) -> Iterator[Notice]:
    if deep.any():
        yield Notice(
            "deep_saturation",
            f"The loudest peaks ({_named(deep, 0)}) are so flattened that their shape is lost. "
            "They are estimated from the sound around them.",
        )
    if heavy := _named(lost, _HEAVY):
        yield Notice(
            "heavy_clipping",
            f"So much is clipped ({heavy}) that the repair may sound rough. "
            "If the recorder made a quieter safety track, send it as another channel.",
        )


def _beyond_repair(damage: DamageMap) -> list[Stretch]:
    return [stretch for stretch in damage.sure if not stretch.repairable]


def _named(shares: Floats, least: float) -> str:
    return ", ".join(f"{100 * shares[c]:.2g}% of channel {c}" for c in np.flatnonzero(shares > least))


def _covered(stretches: Sequence[Stretch]) -> int:
    """The frames that are damaged in any channel."""
    frames = reached = 0
    for stretch in sorted(stretches, key=lambda each: each.start):
        frames, reached = frames + max(stretch.stop - max(stretch.start, reached), 0), max(reached, stretch.stop)
    return frames


def _places(damage: DamageMap, stretches: Sequence[Stretch]) -> str:
    seconds = sorted({stretch.start // damage.audio.sample_rate for stretch in stretches})
    more = [f"{len(seconds) - _LISTED} more places"] if len(seconds) > _LISTED + 1 else []
    return "at " + _listed([*map(_clock, seconds[: _LISTED if more else None]), *more])


def _channels(channels: Sequence[int], count: int) -> str:
    if count == 2:
        return f"the {('left', 'right')[channels[0]]} channel"
    return f"channel{'s' * (len(channels) > 1)} {_listed(map(str, channels))}"


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def _clock(seconds: int) -> str:
    minutes = f"{seconds // 3600}:{seconds // 60 % 60:02}" if seconds >= 3600 else seconds // 60
    return f"{minutes}:{seconds % 60:02}"


def _length(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 0.1):.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 600 else f"{seconds / 60:.0f} min"
