"""Whether one chain explains a whole channel. If it does not, the channel is searched stretch by stretch."""

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.damage.crests import PASSAGES, Crests
from pnlcore.damage.damage_map import is_whole
from pnlcore.damage.signs import PLAIN, QUIET
from pnlcore.estimation.decision import Decision, decide
from pnlcore.estimation.distortion import incoherence
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.moving_curve import beats_one_curve, find_moving_curves, generic_evidence
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording

_FRAMES_PER_SECOND, _FEWEST, _MOST = 2, 24, 400  # that are tried
_PART_SLICES, _QUIETER = 40, 0.03
_HARD, _DEEP = -3.0, 0.3  # log-odds of a soft overload that mean clipping, and the evidence that outweighs that much
_MEANT, _CLEARER, _MORE_COHERENT = -4.0, 0.05, 0.1  # log-odds of an overload in a synthesizer, and what overrules them
_BY_CHANCE, _WORTH_A_SEARCH = 0.01, 0.006  # evidence of a frame, and its mean excess
_PASSAGE_SECONDS = 8.0


def explained(sensed: Recording, chains: tuple[Chain, ...], framing: Framing) -> list[bool]:
    """For each channel. A curve can be fitted to clipped or synthetic sound too, and to a recording that was edited.

    The curves are fitted together, so an overload that is plain in one channel's loudest passage speaks for the others.
    """
    crests = {c: Crests.around(sensed, c, _loudest(sensed, c)) for c, chain in enumerate(chains) if is_whole(chain)}
    plainest = max((each.odds[0] for each in crests.values()), default=0.0)
    return [c in crests and _explains(sensed, chains, c, framing, crests[c], plainest) for c in range(len(chains))]


def _explains(
    sensed: Recording, chains: tuple[Chain, ...], channel: int, framing: Framing, crests: Crests, plainest: float
) -> bool:
    chain = chains[channel]
    starts, frames = _frames(sensed, chain, channel, framing)
    if not len(starts):
        return True
    gains, (damage, soft), railed = (
        framing.evidence(frames, chain.table),
        crests.odds,
        sensed.clipped_share[channel] > 0,
    )
    loud = np.argsort(-np.abs(frames).max(axis=1))[: max(len(frames) // 4, 1)]
    if soft < _HARD and damage > 0 and (not railed or crests.clipped_elsewhere()):
        return bool(decide("clipping", "one curve", gains[loud].mean(), _DEEP * soft / _HARD))
    if len(chains) == 1 and not railed and (damage < _MEANT / 2 or framing.is_one_tone(frames)):
        return False
    doubt = np.clip((PLAIN - plainest) / (PLAIN - _MEANT), 0, 1)
    if doubt and not railed and not _clearer(sensed, chains, channel, frames[loud], framing, doubt):
        return False
    return not _moves(sensed, chain, channel, framing, starts, frames, gains)


def suits(sensed: Recording, chain: Chain, channel: int, framing: Framing) -> bool:
    """For a chain that was measured on another take."""
    starts, frames = _frames(sensed, chain, channel, framing)
    return not (
        len(starts) and _moves(sensed, chain, channel, framing, starts, frames, framing.evidence(frames, chain.table))
    )


def _frames(sensed: Recording, chain: Chain, channel: int, framing: Framing) -> tuple[Ints, Floats]:
    """The starts and the samples of frames from all over the channel, each the loudest of its part."""
    info, length = sensed.info, 2 * framing.hop
    ends = sensed.slice_ends[: max((info.frames - length) // sensed.slice_frames + 1, 0), channel]
    peaks = np.abs(ends - chain.rest).max(axis=1)
    unclipped = (ends[:, 0] > sensed.rails[channel, 0]) & (ends[:, 1] < sensed.rails[channel, 1])
    heard = np.flatnonzero(
        (peaks > QUIET * peaks.max(initial=0)) & (ends[:, 0] < ends[:, 1]) & unclipped & np.roll(unclipped, -1)
    )
    count = int(np.clip(_FRAMES_PER_SECOND * info.frames / info.sample_rate, _FEWEST, _MOST))
    parts = np.array_split(heard, min(count, len(heard))) if len(heard) else []
    starts = np.array([part[peaks[part].argmax()] for part in parts], dtype=int) * sensed.slice_frames
    frames = [sensed.read(start, start + length)[:: framing.stride, channel] for start in starts.tolist()]
    return starts, np.array(frames, dtype=np.float32) - np.float32(chain.rest)


def _loudest(sensed: Recording, channel: int) -> list[int]:
    """The loudest slice of each of a few parts, the loudest first, but for parts that are far quieter.

    Only rails need checking in more than one place.
    """
    power = sensed.slice_power[:, channel]
    parts = np.array_split(np.arange(len(power)), max(min(PASSAGES, len(power) // _PART_SLICES), 1))
    loudest = sorted((int(part[power[part].argmax()]) for part in parts), key=lambda k: -power[k])
    return [k for k in loudest if power[k] >= _QUIETER * power.max()][: None if sensed.clipped_share[channel] else 1]


def _clearer(
    sensed: Recording, chains: tuple[Chain, ...], channel: int, frames: Floats, framing: Framing, doubt: float
) -> Decision:
    """Any curve that evens out a tone's waveform makes it likelier. Only a true one takes overtones away.

    The more the marker doubts an overload, from 0 to 1, the more is asked.
    """
    fall = np.median(framing.fullness(frames) - framing.fullness(chains[channel].table(frames)))
    decision = decide("a synthesizer", "one curve", fall, _CLEARER * doubt)
    if decision or len(chains) == 1:
        return decision
    return decide("a synthesizer", "one curve", coherence_gain(sensed, chains), _MORE_COHERENT)


def coherence_gain(sensed: Recording, chains: tuple[Chain, ...]) -> float:
    runs = draw_runs(sensed, 48, 2048)[0]
    channels = runs.transpose(2, 0, 1)
    return incoherence(channels) - incoherence(
        Linearizer(chains)(runs.reshape(-1, len(chains))).reshape(channels.shape)
    )


def _moves(
    sensed: Recording, chain: Chain, channel: int, framing: Framing, starts: Ints, frames: Floats, gains: Floats
) -> bool:
    """Whether a curve that moves, or none at all, does better in the passage where this one does worst."""
    excess = (generic_evidence(frames, framing).clip(0) - gains - _BY_CHANCE).clip(0)
    length = round(_PASSAGE_SECONDS * sensed.info.sample_rate)
    total, ends = np.append(0, np.cumsum(excess)), np.searchsorted(starts, starts + length)
    first = int((total[ends] - total[:-1]).argmax())
    if excess[first : ends[first]].mean() < _WORTH_A_SEARCH:
        return False
    start = min(int(starts[first]), max(sensed.info.frames - length, 0))
    u = sensed.read(start, start + length)[:, channel] - np.float32(chain.rest)
    return bool(beats_one_curve(find_moving_curves(u, framing), u, chain, framing))
