"""The one comparison between repairs, and with doing nothing.

Distortion fills the valleys of a spectrum, and the right repair clears them. So a repair's odds are the signs of an
overload, plus how far it clears the valleys of the frames that it changes, less a charge for its freedom. Doing nothing
has odds of 0.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pnlcore.chain.chain import Chain
from pnlcore.chain.gain import Gain
from pnlcore.damage.damage_map import decibels, energy_of
from pnlcore.damage.signs import CERTAIN, PLAIN
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Floats

NEAR_SECONDS = 5.0
"""This near to a damaged stretch, weaker odds are believed."""

_SURE = 0.47  # the odds that it takes to call a stretch damaged
_DOUBTFUL = 0.4  # and to say that it may be
_FOLLOWING = 0.2  # and to call it damaged near another
_HARMFUL = -0.3  # clearing under which a repair does harm. Restored hiss has no valleys to clear, and scores about 0
_MOST_FRAMES = 12  # that count in full. Else a long stretch would pass any bar by chance
_SILENT = 1e-3  # of the loudest frame's power. A fainter frame changes much with the least ringing
_PER_SIGN = 0.15  # for each unit of the marker's log-odds
_MOST_PER_CLEARING = 5.0  # that the signs can add. They back a repair that clears, and only rare ones stand in for it
_RARE_SIGNS = 6.0  # which clean sound hardly reaches
_PER_DENIAL = 0.3  # more for each unit under 0: rounding off a synthesizer clears it too, as only the marker knows
# Restoring true samples clears the valleys too. So a frame pays for those that are set free: this much if all are,
# under signs that leave a doubt and under certain ones.
_PER_FREE_SAMPLE = 0.5, 0.2
_DOUBTFUL_SIGNS = 8.0
_AMONG_RIVALS = 0.3  # share of that for those that it frees beyond a rival. In full, a wrong curve would beat clipping
_PER_STILL_GAIN = 0.35  # share of its clearing that a curve pays for a gain that is free to move, and does not
_PER_COHERENCE = 5.0  # against clearing. A wrong repair can clear one channel, but seldom makes two agree
_PER_EVIDENCE = 0.35  # for each unit of a fit's
_SLIGHT_DB = -38.0, -32.0  # what a curve changes, between a sound device and an overloaded one
_SYNTHETIC = -2.0  # signs under which the sound is likelier a synthesizer's than a bent one
_DOUBT_PER_SIGN = 3.0  # log-odds of that, for each unit of the signs
_PLAIN_MOVEMENT = 0.11  # of a gain's log. One that only follows the waveform stays under this, and a fader does not


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one repair makes of the frames on trial. Arrays are (frames, samples)."""

    frames: Floats
    free: Floats
    """1 for each sample that it set free, and else 0."""
    stillness: float = 0.0


class Score(NamedTuple):
    odds: float
    clearing: float
    """The part of the odds that the spectrum gives, before any charge."""

    @property
    def helps(self) -> bool:
        """Where the damage is certain, this alone decides whether the repair is made."""
        return self.clearing > _HARMFUL


def scores_of(before: Floats, outcomes: Sequence[Outcome], signs: float, framing: Framing) -> list[Score]:
    """For each of the rival outcomes. `signs` are the log-odds of an overload, as `Signs` gives them."""
    weights, full, scores = frame_weights(before, outcomes), framing.fullness(before), []
    prior = _PER_SIGN * (min(signs, CERTAIN) - PLAIN) + _PER_DENIAL * min(signs, 0)
    per_free_sample = float(np.interp(signs, [_DOUBTFUL_SIGNS, CERTAIN], _PER_FREE_SAMPLE))
    on_their_own = float(np.interp(signs, [_RARE_SIGNS, CERTAIN], [0, _PER_SIGN * (CERTAIN - PLAIN)]))
    freed = np.array([weights @ outcome.free.mean(axis=1) for outcome in outcomes])
    freed = freed.min() + _AMONG_RIVALS * (freed - freed.min())
    for outcome, free in zip(outcomes, freed.tolist(), strict=True):
        clearing = float(weights @ (full - framing.fullness(outcome.frames)))
        charge = per_free_sample * free + _PER_STILL_GAIN * abs(clearing) * outcome.stillness
        backed = min(prior, on_their_own + _MOST_PER_CLEARING * max(clearing, 0))
        scores.append(Score(backed + clearing - charge, clearing))
    return scores


def evidence_of_overload(evidence: float, before: Floats, undone: Outcome) -> float:
    """What counts of a fit's evidence. In quiet surroundings it also sees the slight bend that every device has."""
    change = decibels(energy_of(undone.frames - before), energy_of(before))
    return evidence * float(np.interp(change, _SLIGHT_DB, [0, 1]))


def with_fit(odds: float, evidence: float, signs: float) -> float:
    """The odds of a repair, once a curve was fitted. The fit sees a bend in valleys that are too deep for the trial.

    But some curve rounds off any synthesizer, so all counts only as far as the marker takes the sound for a real one.
    """
    odds += _PER_EVIDENCE * max(evidence, 0)
    return min(odds, odds * float(expit(_DOUBT_PER_SIGN * (signs - _SYNTHETIC))))


def frame_weights(before: Floats, outcomes: Sequence[Outcome]) -> Floats:
    """A frame counts by how much one of the rivals changes it."""
    power = before.var(axis=1, dtype=float)
    changes = np.array([(outcome.frames - before).std(axis=1, dtype=float) for outcome in outcomes])
    changes *= power > _SILENT * power.max(initial=0)
    weights = (changes / (changes.max(axis=1, keepdims=True, initial=0) + 1e-300)).max(axis=0)
    return weights / max(weights.sum() / _MOST_FRAMES, 1)


def coherence_odds(before: Sequence[Floats], after: Sequence[Floats], framing: Framing) -> Floats:
    """What each channel's odds gain, as the valleys between it and its neighbours clear. Each is (frames, samples).

    A slight bend hardly fills a spectrum, but it takes each source off its direction.
    """
    gains = np.zeros(len(before))
    for a, b in pairwise(range(len(before))):
        weights = sum(frame_weights(before[c], [Outcome(after[c], after[c])]) for c in (a, b)) / 2
        fall = framing.incoherence(before[a], before[b]) - framing.incoherence(after[a], after[b])
        gains[[a, b]] += _PER_COHERENCE * weights @ fall
    return gains


def stillness(chains: Iterable[Chain]) -> float:
    """1 if their gain was free to move and stood still. 0 if there is none, or it plainly moved in or between them."""
    if not (gains := [gain for chain in chains if (gain := chain.stage(Gain))]):
        return 0.0
    levels, within, lengths = np.transpose([(np.median(each.logs), each.movement, len(each.logs)) for each in gains])
    between = levels - np.average(levels, weights=lengths)
    movement = float(np.sqrt(np.average(within**2 + between**2, weights=lengths)))
    return max(1 - movement / _PLAIN_MOVEMENT, 0.0)


def is_sure(odds: float, signs: float = 0.0, near_damage: bool = False) -> bool:
    """Whether a stretch is damaged. With certain signs it is, even if no repair helps."""
    return bool(signs >= CERTAIN or odds > (_FOLLOWING if near_damage else _SURE))


def is_doubtful(odds: float) -> bool:
    return odds > _DOUBTFUL
