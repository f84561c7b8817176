"""Choose the repair of one channel of a stream, with the finders and the comparison that a file gets.

A stream has no time for a trial before the repair. So each proposal is made in full, and the best one is kept.
"""

from typing import NamedTuple

import numpy as np

from pnlcore.chain.chain import NO_RAILS, Chain
from pnlcore.damage.comparison import NEAR_SECONDS, Outcome, is_sure, scores_of
from pnlcore.damage.curve_learning import CurveLearner
from pnlcore.damage.finders import Finders
from pnlcore.damage.overflow_search import find_overflows
from pnlcore.damage.overflows import put_back
from pnlcore.damage.overload import Overload, Undoing
from pnlcore.damage.search import seems_saturated
from pnlcore.damage.signs import QUIET
from pnlcore.damage.window import Window
from pnlcore.declipping.restoring import Effort, restored
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.checks import open_recording
from pnlcore.result import Kind

_PAST_SECONDS = 0.192  # that the finders and the declipper get
_FILTER_SECONDS = 1.0  # that a chain with stages gets
_EFFORT = Effort(settled=0.002)  # of the declipper. It saves a fifth of the passes, and costs speech under 0.1 dB
_CHECK_EVERY = 3  # hops in a row whose rails the marker checks once, which is as often as in a file
_JUMP = 1.6  # from one sample to the next, as when an integer overflows. To save time, no others are sought
_LOUD = 0.25  # of the remembered peak. To save time, fainter sound is looked at only near an overload
_PEAK_SECONDS = 10.0  # in which the remembered peak falls to 1 / e


class Repaired(NamedTuple):
    samples: Floats
    """The coming samples, with those that overflowed put back."""
    change: Floats
    """What to add to them."""
    kind: Kind | None


class _Attempt(NamedTuple):
    """Arrays end where the coming samples do."""

    change: Floats
    restoration: Floats
    """What the declipper added, before the chain's stages."""
    free: Floats


class Watch:
    def __init__(self, sample_rate: int, hop: int, calibrated: Chain | None) -> None:
        self._rate, self._hop, self._calibrated = sample_rate, hop, calibrated
        self._learner = None if calibrated else CurveLearner(sample_rate, hop)
        self._rails = calibrated.rails if calibrated else NO_RAILS
        self._framing = Framing.of(sample_rate, sample_rate / 2)
        self._past: Floats = np.zeros(0, np.float32)
        self._stored: Floats = np.zeros(0, np.float32)
        """The latest of the past as it came, with its overflows."""
        self._restoration: Floats = np.zeros(0, np.float32)
        """What the declipper added to the latest of the past."""
        self._since_damage = np.inf
        self._peak, self._hops_on_rails = 0.0, 0

    def repair(self, coming: Floats) -> Repaired:
        """Each call starts one hop later than the last."""
        samples = self._without_overflows(coming)
        self._peak = max(self._peak * np.exp(-self._hop / self._rate / _PEAK_SECONDS), float(np.ptp(samples)) / 2)
        chain = self._learner.chain_for(samples) if self._learner else self._calibrated
        kind: Kind
        made: _Attempt | None
        if chain and (chain.bent or chain.stages):
            x = self._after_past(samples, _FILTER_SECONDS if chain.stages else _PAST_SECONDS)
            kind, made = "saturation", self._attempt(Overload(chain), x, len(samples))
        else:
            kind, made = "clipping", self._best_attempt(samples)
        self._past = np.append(self._past, samples[: self._hop])[-round(_FILTER_SECONDS * self._rate) :]
        self._restoration = made.restoration[: -len(samples)] if made else self._restoration[:0]
        if made:
            self._restoration = np.append(self._restoration, made.restoration[-len(samples) :][: self._hop])
        change = made.change[-len(samples) :] if made else np.zeros_like(samples)
        return Repaired(samples, change, "wrap_around" if samples is not coming else kind if made else None)

    def _best_attempt(self, coming: Floats) -> _Attempt | None:
        """None where doing nothing is as good."""
        self._since_damage += self._hop / self._rate
        near_damage = self._since_damage < NEAR_SECONDS
        if self._learner and (coming.min() < self._rails[0] or coming.max() > self._rails[1]):
            self._rails = NO_RAILS  # the gain went up
        if np.ptp(coming) / 2 <= self._peak * (QUIET if near_damage else _LOUD):
            return None
        x = self._after_past(coming, _PAST_SECONDS)
        span = len(x) - len(coming), len(x)
        checked = self._hops_on_rails % _CHECK_EVERY > 0
        finders = Finders(Window(0, x, 0, span, self._rate, self._rails, self._peak, checked), self._framing)
        self._hops_on_rails = self._hops_on_rails + 1 if finders.signs.rails_hold_all else 0
        if self._learner and finders.signs.odds(span) > 0 and seems_saturated(finders, span):
            self._learner.note_sign()
        if not (proposals := [each.overload for each in finders.rails(span) + finders.marks(span) if each.overload]):
            return None
        attempts, signs = (
            [self._attempt(each, x, len(coming)) for each in proposals],
            finders.signs.odds_for_height(span),
        )
        frames = self._framing.whole_frames
        outcomes = [Outcome(frames(x + each.change), frames(each.free)) for each in attempts]
        scores = scores_of(frames(x), outcomes, signs, self._framing)
        best = scores.index(score := max(scores))
        if not (score.helps and is_sure(score.odds, signs, near_damage)):
            return None
        if is_sure(score.odds, signs):
            self._since_damage = 0.0
        if proposals[best].marked:
            self._seek_rails(x)
        return attempts[best]

    def _attempt(self, overload: Overload, x: Floats, coming: int) -> _Attempt:
        """Lost samples before the last `coming` ones stay as they were restored before, if they were."""
        undoing, past = Undoing(overload, x, 0, self._rate), len(x) - coming
        y, known = undoing.linear.copy(), self._restoration[max(len(self._restoration) - past, 0) :]
        y[past - len(known) : past] += known
        unknowns = undoing.unknowns.where(undoing.unknowns.times >= past - (0 if len(known) else self._hop))
        y, free = restored(y, unknowns, self._rate, effort=_EFFORT), np.zeros_like(x)
        free[undoing.unknowns.times] = 1
        return _Attempt(undoing.change(y + np.float32(overload.chain.rest)), y - undoing.linear, free)

    def _seek_rails(self, x: Floats) -> None:
        """In so short a time clean sound can seem to have one, so they are sought only once it has clipped."""
        found = open_recording(x, self._rate, to_identify=False).rails[0]
        self._rails = tuple(np.where(found == [x.min(), x.max()], found, self._rails).tolist())

    def _after_past(self, coming: Floats, seconds: float) -> Floats:
        return np.append(self._past[-round(seconds * self._rate) :], coming)

    def _without_overflows(self, coming: Floats) -> Floats:
        """`coming` itself where there are none."""
        x = np.append(self._stored, coming)
        self._stored = x[: len(self._stored) + self._hop][-self._hop :]
        if np.abs(np.diff(x)).max(initial=0) < _JUMP:
            return coming
        stored = open_recording(x, self._rate, to_identify=False)
        samples = put_back(stored, find_overflows(stored)[0]).read(len(x) - len(coming), len(x))[:, 0]
        return coming if np.array_equal(samples, coming) else samples
