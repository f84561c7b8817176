"""What is known of a recording before any sound is made. Identify, inspect, linearize and separate share it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pnlcore.damage import wording
from pnlcore.damage.damage_map import DamageMap
from pnlcore.damage.diagnosis import Diagnosis, Examination, sensor_output_of
from pnlcore.estimation.fitting import SensorFit, fit_sensors
from pnlcore.estimation.reporting import fit_warnings
from pnlcore.numerics.arrays import Progress
from pnlcore.pipeline.notebook import noted
from pnlcore.pipeline.track_selection import Selection
from pnlcore.recording.recording import Recording
from pnlcore.result import Inspection, Notice


@dataclass(frozen=True, eq=False)
class Analysis:
    selection: Selection
    diagnosis: Diagnosis
    """Of the selected channels."""
    fit: SensorFit | None = None
    """What was measured of them. None where their chains were given."""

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

    def measurement(self) -> tuple[SensorFit, Recording]:
        """The measured chains and the sensors' output, whichever repair was chosen."""
        assert self.fit
        if not self._not_chosen:  # then they differ at most in rails that turned out to be none
            return replace(self.fit, sensors=self.diagnosis.chains), self.diagnosis.sensor_output
        return self.fit, sensor_output_of(self.diagnosis.recording, self.fit.sensors)

    def warnings(self, centred: bool) -> Iterator[Notice]:
        """`centred` is for a task that takes out every channel's offset, not only that of a bent one."""
        spread = np.eye(self.selection.tracks.count)[:, self.selection.tracks.kept]
        moved = [centred or chain.changes_all for chain in self.diagnosis.chains]
        yield from wording.offset_warnings(spread @ (self.diagnosis.sensor_output.rest * moved))
        yield from wording.clipping_warnings(spread @ self.diagnosis.clipped_shares)
        yield from wording.verdict_warnings(self.damage)
        if self.fit and any(chain.bent for chain in self.diagnosis.chains):
            yield from fit_warnings(self.fit)

    def curve_warnings(self) -> Iterator[Notice]:
        """For a measured bend that was not chosen, and for saturation that the measured curve does not show."""
        assert self.fit
        doubted = {c for c in self._not_chosen if self.fit.sensors[c].bent}
        doubted |= {s.channel for s in self.diagnosis.damage.sure if s.kind == "saturation" and s.overload}
        tracks = self.selection.tracks
        return wording.curve_warnings([tracks.kept[c] for c in sorted(doubted)], tracks.count)

    @property
    def _not_chosen(self) -> list[int]:
        """The channels whose measured chain lost the comparison."""
        pairs = enumerate(zip(self.fit.sensors if self.fit else (), self.diagnosis.chains, strict=False))
        return [c for c, (measured, chosen) in pairs if measured.changes_all and not chosen.changes_all]


def analysed(selection: Selection, progress: Progress) -> Analysis:
    """Measure each channel, and choose its repair. Where that was done before, the notebook has it."""
    recording, made = selection.recording, []

    def diagnosed() -> tuple[SensorFit, DamageMap]:
        fit, sensor_output = fit_sensors(recording, progress)
        examination = Examination(recording, sensor_output, fit.sensors)
        made.append(examination.diagnosis(examination.winners, progress))
        return fit, made[0].damage

    fit, damage = noted("diagnosis", recording, diagnosed)
    return Analysis(selection, made[0] if made else Diagnosis.of(recording, damage), fit)


def inspection_of(damage: DamageMap, notices: Sequence[Notice] = ()) -> Inspection:
    doubts = wording.doubt_warnings(damage) if damage.verdict == "damaged" else ()
    return Inspection(damage.audio, damage.verdict, wording.summary(damage), damage.regions, (*notices, *doubts))
