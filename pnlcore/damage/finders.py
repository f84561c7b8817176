"""The finders. Each proposes a repair for a part of a window, and none judges it."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from pnlcore.chain.chain import STRAIGHT
from pnlcore.damage.comparison import stillness
from pnlcore.damage.damage_map import Stretch, energy_of
from pnlcore.damage.deep_saturation import deep_saturation
from pnlcore.damage.marked_clipping import marked_overload
from pnlcore.damage.marker import Marks
from pnlcore.damage.overload import Overload, Undoing
from pnlcore.damage.signs import Signs
from pnlcore.damage.window import CONTEXT, Window
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.fitting import fit_sensors
from pnlcore.estimation.moving_curve import MovingCurve, find_moving_curves
from pnlcore.numerics.arrays import no_progress
from pnlcore.recording.checks import open_recording
from pnlcore.recording.views import Span
from pnlcore.result import Kind

_SHORTEST_FIT_SECONDS = 0.7  # from less, a free curve is no more exact than a usual one


class Finders:
    """A proposal is a `Stretch` with an overload of its own. A finder with nothing to propose gives an empty list."""

    def __init__(self, window: Window, framing: Framing, suspected: bool = False) -> None:
        self.window, self.framing, self._suspected = window, framing, suspected
        self._marked: dict[Span, list[Stretch]] = {}

    @cached_property
    def signs(self) -> Signs:
        return Signs(self.window, self._suspected)

    def clipped_spans(self, within: Span) -> list[Span]:
        return self.window.groups(self.signs.railed | self.signs.suspect, within)

    def rails(self, span: Span) -> list[Stretch]:
        """The samples on the channel's rails were clipped. Where they are not all, the marker's take them in."""
        if not (self.signs.railed & self.window.mask(span)).any():
            return []
        if not self.signs.rails_hold_all and self.marks(span):
            return []
        return [self._proposal(span, "clipping", _clipped_at(self.window.rails))]

    def marks(self, span: Span) -> list[Stretch]:
        """The samples that the marker chose were clipped."""
        window = self.window
        if span not in self._marked and (self.signs.suspect & window.mask(span)).any():
            start, stop = window.around(span, CONTEXT)
            places, marks = window.places((start, stop)), self.signs.marks
            own = Marks(np.maximum(marks.chance[places], window.at_rail[places]), marks.excess[places])
            proposal = self._proposal(
                span, "clipping", marked_overload(window.x[places], own, start, window.sample_rate)
            )
            self._marked[span] = [proposal] if proposal.marked else []
        return self._marked.get(span, [])

    @cached_property
    def moving_curves(self) -> list[MovingCurve]:
        """Soft saturation that holds for a while, or under a gain that moves. Their ends are the recording's frames."""
        first, last = self.window.own
        found = find_moving_curves(self.window.x, self.window.start, self.framing)
        cut = (replace(curve, start=max(curve.start, first), stop=min(curve.stop, last)) for curve in found)
        return [curve for curve in cut if curve.start < curve.stop]

    def moving(self, curve: MovingCurve) -> list[Stretch]:
        return [self._proposal((curve.start, curve.stop), "saturation", Overload(curve.chain))]

    def still(self, curve: MovingCurve) -> list[Stretch]:
        """One free curve in the place of a moving one. It is far more exact where the gain stood still."""
        span, rate = (curve.start, curve.stop), self.window.sample_rate
        if not stillness([curve.chain]) or curve.stop - curve.start < _SHORTEST_FIT_SECONDS * rate:
            return []
        x = self.window.x[self.window.places(span)]
        fit, sensor_output = fit_sensors(open_recording(x, rate, to_identify=False), no_progress)
        [chain] = fit.sensors
        if not chain.bent or chain.stages:
            return []
        return [self._proposal(span, "saturation", Overload(chain, deep_saturation(sensor_output, 0, chain)))]

    def _proposal(self, span: Span, kind: Kind, overload: Overload) -> Stretch:
        x = self.window.x[self.window.places(span)]
        undoing = Undoing(overload, x, span[0], self.window.sample_rate)
        change, marked = undoing.change(undoing.guessed()), len(undoing.unknowns) if overload.marked else 0
        return Stretch(self.window.channel, *span, kind, energy_of(change), energy_of(x + change), overload, marked)


@lru_cache(maxsize=16)
def _clipped_at(rails: tuple[float, float]) -> Overload:
    """The same object each time, as a chain keeps its tables, and a stream asks at every hop."""
    return Overload(replace(STRAIGHT, rails=rails))
