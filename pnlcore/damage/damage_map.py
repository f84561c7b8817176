"""The one record of where a recording is damaged. The report, the warnings and the repair all read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pnlcore.damage.overload import Overload
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.views import Span, overlaps
from pnlcore.result import AudioInfo, Kind, Region, Verdict

_BLEND_SECONDS = 0.002
_DECIBELS = -90.0, 20.0  # the range in which a distortion is reported


class Extent(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def stop(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Stretch:
    """One damaged part of one channel, in frames."""

    channel: int
    start: int
    stop: int
    kind: Kind
    distortion: float
    """An estimate of the energy that the overload changed."""
    energy: float
    """The energy of the sound."""
    overload: Overload | None = None
    """For samples less the channel's resting level. None where the channel's own overload explains the stretch."""
    marked: int = 0
    """How many of its samples the marker takes for lost."""
    odds: float = np.inf
    """By how much its repair beat doing nothing, in the units of `comparison`."""
    sure: bool = True
    """False where there are only signs of damage, too weak to act on."""
    repairable: bool = True
    """False where even the best repair did harm."""

    def joined(self, later: "Stretch") -> "Stretch":
        distortion, energy = self.distortion + later.distortion, self.energy + later.energy
        return replace(self, stop=max(self.stop, later.stop), distortion=distortion, energy=energy)


@dataclass(frozen=True, eq=False)
class DamageMap:
    audio: AudioInfo
    stretches: tuple[Stretch, ...]
    """In one channel, those with an overload of their own do not overlap."""
    overloads: tuple[Overload, ...] = ()
    """Each channel's own: its chain and its rails. A map that serves only a report has none."""

    @cached_property
    def sure(self) -> list[Stretch]:
        return [stretch for stretch in self.stretches if stretch.sure]

    @cached_property
    def repairable(self) -> list[Stretch]:
        return [stretch for stretch in self.sure if stretch.repairable]

    @property
    def verdict(self) -> Verdict:
        return "damaged" if self.sure else "unsure" if self.stretches else "clean"

    @property
    def blend(self) -> int:
        """A repair fades in over twice this many frames, about the start of its stretch, and so it fades out."""
        return max(round(_BLEND_SECONDS * self.audio.sample_rate), 1)

    def believed(self) -> "DamageMap":
        """With every doubt taken for damage."""
        return replace(self, stretches=tuple(replace(stretch, sure=True) for stretch in self.stretches))

    @cached_property
    def regions(self) -> tuple[Region, ...]:
        """Alike stretches that touch make one region. A repair changes nothing outside the repairable regions."""

        def sort(stretch: Stretch) -> tuple[int, Kind, bool]:
            return stretch.channel, stretch.kind, stretch.repairable

        joined: list[Stretch] = []
        for each in sorted(self.sure, key=lambda stretch: (sort(stretch), stretch.start)):
            if joined and sort(joined[-1]) == sort(each) and each.start <= joined[-1].stop + 2 * self.blend:
                joined[-1] = joined[-1].joined(each)
            else:
                joined.append(each)
        regions = (
            Region(s.channel, *self.reach(s), s.kind, decibels(s.distortion, s.energy), s.repairable) for s in joined
        )
        return tuple(sorted(regions, key=lambda region: (region.start, region.channel)))

    def reach(self, stretch: Extent) -> Span:
        return max(stretch.start - self.blend, 0), min(stretch.stop + self.blend, self.audio.frames)

    @cached_property
    def by_channel(self) -> list[list[Span]]:
        """For each channel, the stretches to repair by undoing its own overload."""
        own = [stretch for stretch in self.repairable if stretch.overload is None]
        return [[(s.start, s.stop) for s in own if s.channel == c] for c in range(self.audio.channels)]

    def repaired_share(self, spans: list[Span] | None) -> float:
        """The share of the damaged frames that a repair within these spans takes on. None stands for everywhere."""
        wanted = [(0, self.audio.frames)] if spans is None else spans
        within = sum(part.stop - part.start for s in self.repairable for part in overlaps(wanted, s.start, s.stop))
        return within / sum(s.stop - s.start for s in self.sure) if self.sure else 0.0


def decibels(distortion: float, energy: float) -> float:
    return round(float(np.clip(10 * np.log10((distortion + 1e-300) / (energy + 1e-300)), *_DECIBELS)), 1)


def energy_of(x: Floats) -> float:
    return float(np.square(x, dtype=float).sum())
