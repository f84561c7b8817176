"""Whether the channels of a recording that should share a clock seem to start apart, or to drift."""

from collections.abc import Iterator, Sequence

import numpy as np

from pnlcore.alignment import spectra as sp
from pnlcore.alignment.hearing import Heard, hear
from pnlcore.alignment.matching import find_matches
from pnlcore.alignment.timeline import link
from pnlcore.alignment.tracking import Segment
from pnlcore.numerics.hermitian import squared
from pnlcore.recording.recording import Recording
from pnlcore.result import Notice

_SECONDS = 45.0  # of the loudest passage
_FAR = 0.04  # seconds: sound takes longer than this only between microphones 14 m apart
_SLIP = 30e-6  # seconds
_CLEARER = 1.1  # how much better the channels must add up once the slip is taken out
_STRAY = 0.05  # of their likeness once it is taken out: what a fast drift leaves by chance
_UNSMEARED = 1.15  # times what the slip should leave of their likeness


def alignment_warnings(recording: Recording, channels: Sequence[int]) -> Iterator[Notice]:
    """Each channel is held against the first. `channels` are the caller's numbers for them."""
    rate, size = recording.info.sample_rate, recording.slice_frames
    count = min(round(_SECONDS * rate / size), len(recording.loudness))
    start = int(np.convolve(recording.loudness, np.ones(count), "valid").argmax()) * size
    passage = recording.read(start, start + count * size)
    first, *others = (hear([channel[:, None]], rate, seed) for seed, channel in enumerate(passage.T))
    for channel, other in zip(channels[1:], others, strict=True):
        if fault := _fault(first, other):
            yield Notice(
                "not_aligned",
                f"Channel {channel} seems to {fault} channel {channels[0]}, as tracks from separate devices do. Little "
                "can then be taken out. Send each device's file as it is, and set align.",
            )
            return


def _fault(first: Heard, other: Heard) -> str | None:
    segments = link(first, other, find_matches(first, other)).segments
    if not segments:
        return None
    lags = np.concatenate([each.lags for each in segments])
    if np.abs(lags).max() > _FAR:
        return f"lie {np.abs(lags).max():.2f} s apart from"
    return "drift against" if np.ptp(lags) > _SLIP and _all_slips(first, other, segments) else None


def _all_slips(first: Heard, other: Heard, segments: Sequence[Segment]) -> bool:
    """A clock moves all sound. A talker who walks moves only their own, so less is smeared than the slip would."""
    blocks = int(other.seconds / sp.HOP_SECONDS) // 2
    cross, middles = sp.cross_spectra(first, other, 0, 0, 0, blocks, 2), (2 * np.arange(blocks) + 1) * sp.HOP_SECONDS
    lags = np.interp(middles, *np.concatenate([[each.seconds, each.lags] for each in segments], axis=1))
    chance = squared(cross).sum(axis=0)
    as_is, held = (squared(each.sum(axis=0)) - chance for each in (cross, sp.without(cross, lags)))
    weights = np.abs(cross)
    smear = squared(sp.without(weights, lags).sum(axis=0)) / (weights.sum(axis=0) ** 2 + 1e-30)
    return bool(_CLEARER * as_is.sum() < held.sum() and as_is.sum() < _UNSMEARED * (held @ smear) + _STRAY * held.sum())
