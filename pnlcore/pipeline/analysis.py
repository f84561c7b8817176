"""What is known of a recording before any sound is made. Identify, inspect, linearize and separate share it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pnlcore.damage import wording
from pnlcore.damage.damage_map import DamageMap, is_whole
from pnlcore.damage.diagnosis import Diagnosis
from pnlcore.damage.stretch import Stretch
from pnlcore.estimation.reporting import fit_warnings
from pnlcore.pipeline.track_selection import Selection
from pnlcore.result import Inspection, Notice


@dataclass(frozen=True, eq=False)
class Analysis:
    selection: Selection
    diagnosis: Diagnosis
    """Of the selected channels."""

    def believed(self, repair_unsure: bool) -> "Analysis":
        if not repair_unsure:
            return self
        return replace(self, diagnosis=replace(self.diagnosis, damage=self.diagnosis.damage.believed()))

    @cached_property
    def damage(self) -> DamageMap:
        """Of all channels. A copy or a mix is damaged where what it was made from is."""
        tracks = self.selection.tracks
        own = [replace(each, channel=tracks.kept[each.channel]) for each in self.diagnosis.damage.stretches]
        inherited = [
            replace(stretch, channel=c)
            for c, each in tracks.derived.items()
            for stretch in own
            if stretch.channel in each.parents
        ]
        return DamageMap(self.selection.whole.info, (*self.selection.overflows, *own, *inherited))

    def warnings(self, centred: bool) -> Iterator[Notice]:
        """`centred` is for a task that takes out every channel's offset, not only that of a bent one."""
        sensed, spread = self.diagnosis.sensed, np.eye(self.selection.tracks.count)[:, self.selection.tracks.kept]
        moved = [centred or is_whole(chain) for chain in self.diagnosis.chains]
        yield from wording.offset_warnings(spread @ (sensed.rest * moved))
        yield from wording.clipping_warnings(spread @ self.diagnosis.clipped_shares)
        yield from wording.verdict_warnings(self.damage)
        yield from fit_warnings(self.diagnosis.fit)


def inspection_of(damage: DamageMap, notices: Sequence[Notice] = ()) -> Inspection:
    doubts = wording.doubt_warnings(damage) if damage.verdict == "damaged" else ()
    return Inspection(damage.audio, damage.verdict, wording.summary(damage), damage.regions, (*notices, *doubts))


def moved(stretches: Sequence[Stretch], channels: int) -> Iterator[Stretch]:
    return (replace(stretch, channel=stretch.channel + channels) for stretch in stretches)
