"""The signs of an overload in each slice of a window: samples on a rail, and the marker's odds."""

from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from pnlcore.damage.lagging import lagging
from pnlcore.damage.marker import Look, Marks
from pnlcore.damage.window import CONTEXT, Window
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.runs import grown, runs_of
from pnlcore.recording.views import Span

PLAIN = 2.0
"""The marker's log-odds of an overload that clean sound seldom passes."""
CERTAIN = 12.0
"""The log-odds that clean sound never reaches. A rail counts as much."""
QUIET = 0.025
"""Of a channel's peak: 32 dB down. There the steps of the format look like flat tops, so it is passed over."""

_UNSEEN = -20.0  # log-odds of a slice that was passed over
_TALLEST = 0.9  # of the highest crest nearby. An overload takes these crests first, so they get the glance
_WORTH_A_LOOK = 1.0  # the log-odds at a glance that call for a close look
_SUSPICIOUS = 4.0  # and for a glance at all the tall crests
_TALL = 0.6  # of the highest crest nearby: those whose odds count
_NEARBY = 12  # slices
_PLAINEST = 4  # slices of a span whose odds count
_FEWEST = 3  # of them that it takes to count in full. The marker often errs at a lone onset
_HEIGHTS = 0.8, 0.95  # of the channel's peak, which the marker does not see
_HEIGHT_ODDS = -2.0, 2.0  # what crests under the first height add, and those over the second
_SQUARE = 0.9  # share of a slice's samples at the rails, beyond which it may be a square wave
_SYNTHETIC = -4.0  # log-odds under which the marker knows such a slice for a generated tone
_CHECK_EVERY = 8  # slices with a rail, of which the marker checks one
_MOST_CHECKS = 3
_SURELY_CLIPPED = 0.8  # a sample's chance
_OFF_THE_RAILS = 0.12  # surely clipped samples for each one on a rail, beyond which the rails do not hold all


class Signs:
    """The marker is dear, so it glances at the tallest crests first, and looks closely only near a suspect one."""

    def __init__(self, window: Window, suspected: bool = False) -> None:
        """Where a bend is `suspected` already, faint signs matter too, so it glances at all the tall crests."""
        self._window = window
        lows, highs = (window.per_slice(extreme, window.x) for extreme in (np.minimum, np.maximum))
        self._peaks = np.maximum(highs, -lows)
        self.railed = self._railed()
        """The slices with samples on a rail."""
        self._wanted = (self._peaks > QUIET * window.peak) & (lows < highs) & grown(window.mask(window.own), 1)
        on_rails = bool(self.railed.any()) and not lagging(window.x).any()
        self.rails_hold_all = on_rails and (window.rails_checked or self._none_clipped_off_the_rails())
        if self.rails_hold_all:
            self._wanted &= ~grown(self.railed, 3)
        # A codec's overshoot, or a click, can stand above clipped crests. So the loudest slices get a glance too.
        heights, levels = (_against_nearby(each) for each in (self._peaks, window.per_slice(np.add, np.abs(window.x))))
        glance = self._glance(heights > _TALL if suspected else np.maximum(heights, levels) > _TALLEST)
        if not suspected and glance[0].max() > _SUSPICIOUS:
            glance = self._glance(heights > _TALL)
        self._near = grown(glance[0] > _WORTH_A_LOOK, _NEARBY) & self._wanted
        self._close_looks = self._looks(grown(self._near, CONTEXT // 2))
        self._closely = self._odds(self._near, self._close_looks)
        self._damage, self._soft = np.where(self._near & (heights > _TALL), self._closely, glance)

    def odds(self, span: Span) -> float:
        """The log-odds of an overload, where they are highest. A rail there makes it certain."""
        if (self.railed & self._window.mask(span)).any():
            return CERTAIN
        return self.marker_odds(span)

    def marker_odds(self, span: Span) -> float:
        """Without the rails. Where those hold all that is clipped, this tells of the rest."""
        plainest = self._damage[self._plainest(span)]
        return float(plainest.sum() / max(len(plainest), _FEWEST))

    def odds_for_height(self, span: Span) -> float:
        """The same for one stretch among others. An overload most often lies at the channel's highest level."""
        odds, height = self.odds(span), self._peaks[self._plainest(span)].max() / self._window.peak
        return odds if odds >= CERTAIN else odds + float(np.interp(height, _HEIGHTS, _HEIGHT_ODDS))

    def softness(self, span: Span) -> float:
        """The log-odds that the overload there is a soft one."""
        return float(self._soft[self._plainest(span)].mean())

    @cached_property
    def suspect(self) -> Bools:
        """The runs of slices in which an overload is likelier than not, and somewhere plain."""
        damage = self._closely[0]
        suspect = np.zeros(len(damage), dtype=bool)
        for first, last in runs_of(damage > 0).tolist():
            suspect[first:last] = damage[first:last].max() > PLAIN
        return suspect

    @cached_property
    def marks(self) -> Marks:
        """For each sample of the window. They are 0 far from any suspect slice."""
        marks = Marks(np.zeros_like(self._window.x), np.zeros_like(self._window.x))
        for span, look in self._close_looks.items():
            places = self._window.places(span)
            marks.chance[places], marks.excess[places] = look.marks.chance, look.marks.excess
        return marks

    def _plainest(self, span: Span) -> np.ndarray:
        inside = np.flatnonzero(self._window.mask(span))
        seen = max(np.count_nonzero(self._damage[inside] > _UNSEEN), 1)
        return inside[np.argsort(-self._damage[inside])[: min(_PLAINEST, seen)]]

    def _railed(self) -> Bools:
        """But for the slices of a beep, whose square wave was meant."""
        window = self._window
        if not window.at_rail.any():
            return np.zeros(len(self._peaks), dtype=bool)
        shares = window.per_slice(np.add, window.at_rail.astype(np.int32)) / window.slice_frames
        square = shares > _SQUARE
        damage, beep = self._odds(square, self._looks(grown(square, 1)))[0], np.zeros_like(square)
        for first, last in runs_of(square).tolist():
            beep[first:last] = np.median(damage[first:last]) < _SYNTHETIC
        return (shares > 0) & ~grown(beep, 1)

    def _none_clipped_off_the_rails(self) -> bool:
        """False if crests were also cut off under the rails, as they are once the gain has moved."""
        window = self._window
        counts = window.per_slice(np.add, window.at_rail.astype(np.int32)) * self.railed
        checks = min(-(-int(np.sum(self.railed & window.mask(window.own))) // _CHECK_EVERY), _MOST_CHECKS)
        checked = np.zeros(len(counts), dtype=bool)
        checked[np.searchsorted(np.cumsum(counts), (np.arange(checks) + 0.5) * counts.sum() / max(checks, 1))] = True
        off = on = 0
        for span, look in self._looks(grown(checked, CONTEXT // 2)).items():
            at_rail = window.at_rail[window.places(span)]
            off += int(np.sum(~grown(look.marks.chance < _SURELY_CLIPPED, 1) & ~at_rail))
            on += int(at_rail.sum())
        return off <= _OFF_THE_RAILS * (on + 1)

    def _glance(self, chosen: Bools) -> Floats:
        return self._odds(self._wanted & chosen, self._looks(grown(self._wanted & chosen, 1)))

    def _looks(self, mask: Bools) -> dict[Span, Look]:
        window = self._window
        return {span: Look(window.x[window.places(span)], window.sample_rate) for span in window.spans(mask)}

    def _odds(self, wanted: Bools, looks: dict[Span, Look]) -> Floats:
        """(2, slices): the mean log-odds of an overload, and of a soft one."""
        odds = np.full((2, len(wanted)), _UNSEEN)
        for span, look in looks.items():
            inside = self._window.mask(span)
            slices = int(inside.sum())
            places = (np.arange(len(look.damage)) + 0.5) * look.step // self._window.slice_frames
            places = np.minimum(places, slices - 1).astype(int)
            counts = np.bincount(places, minlength=slices).clip(1)
            odds[:, inside] = [np.bincount(places, each, slices) / counts for each in (look.damage, look.soft)]
        return np.where(wanted, odds, _UNSEEN)


def _against_nearby(sizes: Floats) -> Floats:
    return sizes / (maximum_filter1d(sizes, 2 * _NEARBY + 1) + 1e-30)
