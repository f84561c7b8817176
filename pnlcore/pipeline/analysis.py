"""What is known of a recording before any sound is made. Identify, inspect, linearize and separate share it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.damage import wording
from pnlcore.damage.damage_map import DamageMap, decibels
from pnlcore.damage.diagnosis import Diagnosis, Examination, sensor_output_of, undone_throughout
from pnlcore.estimation.fitting import SensorFit
from pnlcore.estimation.reporting import distortions, fit_warnings
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.params import Params
from pnlcore.pipeline.measuring import fitted
from pnlcore.pipeline.notebook import noted
from pnlcore.pipeline.track_selection import Selection
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording
from pnlcore.result import Inspection, Notice

_DRAWS, _RUN_FRAMES = 48, 512
_STRONG = 0.1  # a distortion that the comparison of repairs would not miss
_CONTRADICTED = 1.5  # the misfit of a curve that it contradicts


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

    def measurement(self, params: Params) -> tuple[SensorFit, Recording, list[Notice]]:
        """A fit whose `sensors` are those to report, whichever repair was chosen, what they put out, and the doubts."""
        assert self.fit
        fit, recording, chosen = self.fit, self.diagnosis.recording, self.diagnosis.chains
        if not fit.measurements:
            measure = partial(fitted, self.selection, params, no_progress, measure=True)
            fit = noted(f"measurement {_key(params)}", recording, lambda: measure()[0])
        # A bend that a repair has confirmed is reported, even where the band alone would allow a straight line.
        if fit.reported and not any(a.bent and not b.bent for a, b in zip(chosen, fit.reported, strict=True)):
            sensors, sensor_output = fit.reported, sensor_output_of(recording, fit.reported)
        elif self._not_chosen:
            sensors, sensor_output = fit.sensors, sensor_output_of(recording, fit.sensors)
        else:  # the chosen chains then differ at most in rails that turned out to be none
            sensors, sensor_output = chosen, self.diagnosis.sensor_output
        doubted, tracks = self._contradicted(distortions(sensor_output, sensors)), self.selection.tracks
        measurements = tuple(
            replace(each, rails=sensors[c].rails).misfitting(_CONTRADICTED * (c in doubted))
            for c, each in enumerate(fit.measurements)
        )
        doubted = doubted if fit.fits else range(len(sensors))
        notices = wording.curve_warnings([tracks.kept[c] for c in doubted], tracks.count)
        return replace(fit, sensors=sensors, measurements=measurements), sensor_output, list(notices)

    def gains_over(self, sensors: Sequence[Chain]) -> Floats:
        """How much louder each channel comes out of its chosen chain than out of these. Their slopes at rest differ."""
        chosen = self.diagnosis.chains
        if all(a is b for a, b in zip(sensors, chosen, strict=True)):
            return np.ones(len(chosen))
        runs = draw_runs(self.diagnosis.sensor_output, _DRAWS, _RUN_FRAMES)[0].reshape(-1, len(chosen))
        ours, theirs = (Linearizer(each)(runs).std(axis=1, dtype=float) for each in (chosen, sensors))
        return (ours + 1e-300) / (theirs + 1e-300)

    def warnings(self, centred: bool) -> Iterator[Notice]:
        """`centred` is for a task that takes out every channel's offset, not only that of a bent one."""
        spread = np.eye(self.selection.tracks.count)[:, self.selection.tracks.kept]
        moved = [centred or chain.changes_all for chain in self.diagnosis.chains]
        yield from wording.offset_warnings(spread @ (self.diagnosis.sensor_output.rest * moved))
        yield from wording.clipping_warnings(spread @ self.diagnosis.clipped_shares)
        yield from wording.verdict_warnings(self.damage)
        if self.fit and any(chain.bent for chain in self.diagnosis.chains):
            yield from fit_warnings(self.fit)

    def _contradicted(self, strengths: Sequence[float]) -> Sequence[int]:
        """The channels with an overload that their curve does not show, or with a strong bend that was no overload."""
        overloaded = {stretch.channel for stretch in self.diagnosis.damage.sure if stretch.overload}
        return sorted(overloaded | {c for c in self._not_chosen if strengths[c] > _STRONG})

    @property
    def _not_chosen(self) -> list[int]:
        """The channels whose measured chain lost the comparison."""
        pairs = enumerate(zip(self.fit.sensors if self.fit else (), self.diagnosis.chains, strict=False))
        return [c for c, (measured, chosen) in pairs if measured.changes_all and not chosen.changes_all]


def analysed(selection: Selection, params: Params, progress: Progress, measure: bool = False) -> Analysis:
    """Fit each channel, and choose its repair. Where that was done before, the notebook has it."""
    recording, made = selection.recording, []
    if not params.is_sound:
        fit, sensor_output = fitted(selection, params, progress, measure)
        return Analysis(selection, undone_throughout(recording, sensor_output, fit.sensors), fit)

    def diagnosed() -> tuple[SensorFit, DamageMap]:
        fit, sensor_output = fitted(selection, params, progress, measure)
        made.append(Examination(recording, sensor_output, fit.sensors, fit).best_diagnosis(progress))
        return fit, made[0].damage

    fit, damage = noted(f"diagnosis {_key(params)}", recording, diagnosed)
    return Analysis(selection, made[0] if made else Diagnosis.of(recording, damage), fit)


def _key(params: Params) -> str:
    """The params on which a fit depends."""
    return f"{params.is_sound} {params.linear_channels}"


def inspection_of(damage: DamageMap, energy: float, notices: Sequence[Notice] = ()) -> Inspection:
    """`energy` is that of the whole recording, as it was overloaded."""
    stretches = damage.sure or damage.stretches
    distortion, own = (sum(getattr(each, name) for each in stretches) for name in ("distortion", "energy"))
    level = decibels(distortion, max(energy, own)) if stretches else None
    doubts = wording.doubt_warnings(damage) if damage.verdict == "damaged" else ()
    return Inspection(damage.audio, damage.verdict, wording.summary(damage), damage.regions, (*notices, *doubts), level)
