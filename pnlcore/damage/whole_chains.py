"""Let each channel's measured chain meet the finders' proposals. One that wins is undone in all of its channel."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.comparison import Outcome, coherence_odds, evidence_of_overload, scores_of, with_fit
from pnlcore.damage.finders import Finders
from pnlcore.damage.overload import Overload
from pnlcore.damage.search import seems_hard
from pnlcore.damage.signs import QUIET, Signs
from pnlcore.damage.trial import Part, Rival, change_of, excerpts_for, frames_in, outcome_of, rival_of
from pnlcore.damage.window import Window, window_spans
from pnlcore.declipping.first_guess import first_guess
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.moving_curve import generic_evidence
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span

CHAIN, CURVES, CLIPPING = "its chain", "moving curves", "clipping"
Odds = dict[str, float]
"""Of each of those three that was proposed for a channel."""

_FRAMES_PER_SECOND = 2  # on which a chain is checked against the usual curves
_FEWEST_FRAMES = 24
_MOST_FRAMES = 400
_BY_CHANCE = 0.01  # the evidence by which a usual curve can beat the true one in a frame
_WORTH_A_SEARCH = 0.006  # the mean of what it gains beyond that, from which moving curves are sought
_PLAIN_AGREEMENT = (
    6.0  # the odds that coherence gives a chain. Those that then lost to a rival had half of this at most
)
_REACH = 2  # slices on either side of the loudest, which the marker sees


class _Glimpse(NamedTuple):
    odds: float
    """The log-odds of an overload."""
    hard: bool


def odds_of_chains(
    recording: Recording,
    sensor_output: Recording,
    overloads: Sequence[Overload],
    finders_for: Callable[[int, Span], Finders],
    framing: Framing,
    evidence: float,
) -> dict[int, Odds]:
    """For each chain that changes all of its channel. The trial is in the loudest window, and where it fits worst."""
    tried = {c: overload for c, overload in enumerate(overloads) if overload.chain.changes_all}
    spans = window_spans(recording)
    worst = {c: _worst_window(sensor_output, c, overload.chain, spans, framing) for c, overload in tried.items()}
    loudest = int(recording.loudness.argmax()) * recording.slice_frames
    totals: dict[int, Odds] = {c: defaultdict(float) for c in tried}
    for span in (span for span in spans if tried and (span[0] <= loudest < span[1] or span in worst.values())):
        finders = {c: finders_for(c, span) for c in tried}
        for c, odds in _odds_in_window(recording, sensor_output, tried, finders, worst, framing, evidence).items():
            for name, value in odds.items():
                totals[c][name] += value
    return totals


def _odds_in_window(
    recording: Recording,
    sensor_output: Recording,
    tried: Mapping[int, Overload],
    finders: Mapping[int, Finders],
    worst: Mapping[int, Span | None],
    framing: Framing,
    evidence: float,
) -> dict[int, Odds]:
    """Chains that fit everywhere, and make their channels agree plainly better, meet no rival."""
    chains = {c: _chain_rival(finders[c].window, sensor_output, overload) for c, overload in tried.items()}
    if recording.info.channels > 1 and not any(worst.values()):
        agreement = _agreement(recording, next(iter(finders.values())).window, chains, framing)
        if all(agreement[c] > _PLAIN_AGREEMENT for c in chains):
            return {c: {CHAIN: agreement[c]} for c in chains}
    signs = {c: _glimpse(recording, finders[c]) for c in chains}
    rivals = {
        c: {CHAIN: chain} | _other_rivals(finders[c], with_curves=worst[c] is not None, with_clipping=signs[c].hard)
        for c, chain in chains.items()
    }
    return _tried_together(recording, finders, rivals, signs, framing, evidence / len(chains))


def _agreement(recording: Recording, window: Window, chains: Mapping[int, Rival], framing: Framing) -> Floats:
    """The odds that coherence gives each channel's chain, with its lost samples only guessed."""
    x = _at_rest(recording, window)
    y = [own + change_of(window, chains.get(c, ()))[0] for c, own in enumerate(x)]
    before, after = ([frames_in(window, own, [window.own], framing) for own in each] for each in (x, y))
    return coherence_odds(before, after, framing)


def _at_rest(recording: Recording, window: Window) -> Floats:
    """(channels, frames) of the window, less their resting levels."""
    return (recording.read(window.start, window.start + len(window.x)) - recording.rest.astype(np.float32)).T


def _glimpse(recording: Recording, finders: Finders) -> _Glimpse:
    """The marker sees the crests that a chain bends most. Only if it finds nothing there does it see all the window."""
    size, channel, span = recording.slice_frames, finders.window.channel, finders.window.own
    first, last = span[0] // size, -(-span[1] // size)
    peaks = np.abs(recording.slice_ends[first:last, channel] - recording.rest[channel]).max(axis=1)
    middle = first + int(np.convolve(np.pad(peaks, _REACH), np.ones(2 * _REACH + 1), "valid").argmax())
    loudest = max(middle - _REACH, first) * size, min((middle + _REACH + 1) * size, span[1])
    signs = Signs(Window.of(recording, channel, loudest), suspected=True)
    if signs.odds(loudest) < 0:
        signs, loudest = finders.signs, span
    return _Glimpse(signs.odds(loudest), seems_hard(signs, loudest))


def _chain_rival(window: Window, sensor_output: Recording, overload: Overload) -> Rival:
    u = sensor_output.read(window.start, window.start + len(window.x))[:, window.channel]
    linear, unknowns = overload.linear(u, window.start)
    linear[unknowns.times] = first_guess(linear[None], unknowns)

    def change(y: Floats) -> Floats:
        return overload.chain.applied(y, window.sample_rate) - window.x

    return [Part(window.around(window.own, 1), window.start, linear, unknowns, change)]


def _other_rivals(finders: Finders, with_curves: bool, with_clipping: bool) -> dict[str, Rival]:
    window, proposals = finders.window, {}
    if with_curves:
        proposals[CURVES] = [stretch for curve in finders.moving_curves for stretch in finders.moving(curve)]
    if with_clipping:
        spans = finders.clipped_spans(window.own)
        proposals[CLIPPING] = [stretch for span in spans for stretch in finders.marks(span) or finders.rails(span)]
    return {name: rival_of(window, stretches) for name, stretches in proposals.items() if stretches}


def _tried_together(
    recording: Recording,
    finders: Mapping[int, Finders],
    rivals: Mapping[int, dict[str, Rival]],
    signs: Mapping[int, _Glimpse],
    framing: Framing,
    evidence: float,
) -> dict[int, Odds]:
    """On the same excerpts of one window, so that what a repair does to the channels' coherence counts too."""
    window = next(iter(finders.values())).window
    excerpts = excerpts_for(window, window.own, [rival for own in rivals.values() for rival in own.values()])
    before = [frames_in(window, channel, excerpts, framing) for channel in _at_rest(recording, window)]
    outcomes: dict[int, dict[str, Outcome]] = {}
    odds: dict[int, Odds] = {}
    for c, own in rivals.items():
        outcomes[c] = {name: outcome_of(finders[c].window, rival, excerpts, framing) for name, rival in own.items()}
        scores = scores_of(before[c], list(outcomes[c].values()), signs[c].odds, framing)
        shown = evidence_of_overload(evidence, before[c], outcomes[c][CHAIN])
        odds[c] = {name: with_fit(each.odds, shown, signs[c].odds) for name, each in zip(own, scores, strict=True)}
    for name in (name for name in (CHAIN, CURVES, CLIPPING) if any(name in own for own in rivals.values())):
        after = list(before)
        for c, own_outcomes in outcomes.items():
            after[c] = own_outcomes.get(name, own_outcomes[CHAIN]).frames
        gains = coherence_odds(before, after, framing)
        for c in (c for c in odds if name in odds[c]):
            odds[c][name] += gains[c]
    return odds


def _worst_window(
    sensor_output: Recording, channel: int, chain: Chain, spans: Sequence[Span], framing: Framing
) -> Span | None:
    """Where a usual curve that is set anew in each frame, or none at all, beats the chain most. None if nowhere."""
    starts, frames = _loud_frames(sensor_output, channel, chain, framing)
    if not len(starts):
        return None
    lead = generic_evidence(frames, framing).clip(0) - framing.evidence(frames, chain.table)
    windows = np.searchsorted([stop for _, stop in spans], starts, "right")
    means = np.bincount(windows, (lead - _BY_CHANCE).clip(0)) / np.bincount(windows).clip(1)
    return spans[int(means.argmax())] if means.max() > _WORTH_A_SEARCH else None


def _loud_frames(sensor_output: Recording, channel: int, chain: Chain, framing: Framing) -> tuple[np.ndarray, Floats]:
    """The starts and the samples of unclipped frames from all over the channel, each the loudest of its part."""
    info, length, (low, high) = sensor_output.info, 2 * framing.hop, sensor_output.rails[channel]
    ends = sensor_output.slice_ends[: max((info.frames - length) // sensor_output.slice_frames + 1, 0), channel]
    peaks = np.abs(ends - chain.rest).max(axis=1)
    unclipped = (ends[:, 0] > low) & (ends[:, 1] < high)
    sounding = (peaks > QUIET * peaks.max(initial=0)) & (ends[:, 0] < ends[:, 1])
    usable = np.flatnonzero(sounding & unclipped & np.roll(unclipped, -1))
    count = int(np.clip(_FRAMES_PER_SECOND * info.frames / info.sample_rate, _FEWEST_FRAMES, _MOST_FRAMES))
    parts = np.array_split(usable, min(count, len(usable))) if len(usable) else []
    starts = np.array([part[peaks[part].argmax()] for part in parts], dtype=int) * sensor_output.slice_frames
    frames = [sensor_output.read(start, start + length)[:: framing.stride, channel] for start in starts.tolist()]
    return starts, np.array(frames, dtype=np.float32) - np.float32(chain.rest)
