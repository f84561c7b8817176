"""A file may hold several recordings, as the tracks of a screen recording are. One verdict speaks for all of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pnlcore
from pnlcore.errors import InputError
from pnlcore.hosting import Progress
from pnlcore.result import Inspection, Notice, Region
from service.audio import Audio

Opener = Callable[[int], Audio]
"""Opens an audio stream of the file."""

_VERDICTS = "clean", "unsure", "damaged"


def open_others(first: Audio, opener: Opener) -> tuple[list[Audio], list[int]]:
    """The recordings in the streams that `first` is not, and the streams that cannot be read."""
    others, unread = [], []
    for stream, is_usable in first.unread.items():
        try:
            others += [opener(stream)] if is_usable else []
        except InputError as error:
            if error.code == "audio_too_long":
                raise
            is_usable = False
        unread += [] if is_usable else [stream]
    return others, unread


def inspected(sounds: Sequence[Audio], progress: Progress, **params: Any) -> list[Inspection]:
    return [
        pnlcore.inspect(sound.samples, sound.sample_rate, progress=share_of(progress, k, len(sounds)), **params)
        for k, sound in enumerate(sounds)
    ]


def share_of(progress: Progress, index: int, count: int) -> Progress:
    """The stages come once, so several recordings report as one search for damage, and one making of audio."""

    def report(stage: str, done: float) -> None:
        progress("audio" if stage == "audio" else "damage", (index + done * (stage in ("audio", "damage"))) / count)

    return progress if count == 1 else report


def joined(sounds: Sequence[Audio], reports: Sequence[Inspection]) -> Inspection:
    """It describes the first recording, and counts all frames at its rate. The warnings are the first's."""
    first = reports[0]
    regions = [
        _in_stream(region, sound, first.audio.sample_rate)
        for sound, report in zip(sounds, reports, strict=True)
        for region in report.regions
    ]
    told = [
        f"{name_of(sound)}: {report.summary}"
        for sound, report in sorted(zip(sounds, reports, strict=True), key=lambda pair: pair[0].streams)
        if report.verdict != "clean"
    ]
    return replace(
        first,
        verdict=max((report.verdict for report in reports), key=_VERDICTS.index),
        summary=" ".join(told) if told and len(reports) > 1 else first.summary,
        regions=tuple(sorted(regions, key=lambda region: (region.start, region.stream, region.channel))),
        distortion_db=max((each.distortion_db for each in reports if each.distortion_db is not None), default=None),
    )


def not_vouching(report: Inspection, overloaded: Sequence[Audio], unread: Sequence[int]) -> Inspection:
    """A file is not called clean while another of its streams is overloaded, or cannot be read."""
    if report.verdict != "clean" or not (overloaded or unread):
        return report
    if overloaded:
        streams = " and ".join(str(sound.streams[0]) for sound in overloaded)
        cause = f"there are signs of one in audio stream {streams}. To work on every stream, set audio_stream to all"
    else:
        cause = f"audio stream {' and '.join(map(str, unread))} cannot be read, and was not checked"
    return replace(report, verdict="unsure", summary=f"No overload was found in the sound that was read, but {cause}.")


def notices_of(sounds: Sequence[Audio], notices: Sequence[Sequence[Notice]], verdict: str | None) -> Iterator[Notice]:
    """Those of each recording, under its stream's name unless all have it."""
    for k, (sound, own) in enumerate(zip(sounds, notices, strict=True)):
        for notice in own:
            if notice.code == "no_distortion" and verdict not in (None, "clean"):
                continue
            if not all(notice in each for each in notices):
                yield Notice(notice.code, f"{name_of(sound)}: {notice.message}")
            elif not k:
                yield notice


def name_of(sound: Audio) -> str:
    return f"Audio stream {' and '.join(map(str, sound.streams))}"


def _in_stream(region: Region, sound: Audio, rate: int) -> Region:
    start, stop = (frame * rate // sound.sample_rate for frame in (region.start, region.stop))
    return replace(region, start=start, stop=stop, stream=sound.streams[region.channel % len(sound.streams)])
