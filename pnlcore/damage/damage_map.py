"""The one record of where a recording is damaged. The report, the warnings and the repair all read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.stretch import Stretch, decibels
from pnlcore.recording.views import Span, overlaps
from pnlcore.result import AudioInfo, Region, Verdict

_BLEND_SECONDS = 0.002


class Extent(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def stop(self) -> int: ...


@dataclass(frozen=True, eq=False)
class DamageMap:
    audio: AudioInfo
    stretches: tuple[Stretch, ...]
    """Those of one channel that have `losses` do not overlap."""

    @cached_property
    def sure(self) -> list[Stretch]:
        return [stretch for stretch in self.stretches if stretch.sure]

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
        """Stretches of one kind that touch make one region. A repair changes nothing outside the regions."""
        joined: list[Stretch] = []
        for each in sorted(self.sure, key=lambda stretch: (stretch.channel, stretch.kind, stretch.start)):
            last = joined[-1] if joined else None
            if (
                last
                and (last.channel, last.kind) == (each.channel, each.kind)
                and each.start <= last.stop + 2 * self.blend
            ):
                joined[-1] = last.joined(each)
            else:
                joined.append(each)
        regions = (Region(s.channel, *self.reach(s), s.kind, decibels(s.distortion, s.energy), True) for s in joined)
        return tuple(sorted(regions, key=lambda region: (region.start, region.channel)))

    def reach(self, stretch: Extent) -> Span:
        return max(stretch.start - self.blend, 0), min(stretch.stop + self.blend, self.audio.frames)

    @cached_property
    def by_chain(self) -> list[list[Span]]:
        """For each channel, the stretches that its own chain and rails explain."""
        own = [stretch for stretch in self.sure if stretch.losses is None]
        return [[(s.start, s.stop) for s in own if s.channel == c] for c in range(self.audio.channels)]

    def share_within(self, spans: list[Span] | None) -> float:
        """Of the damaged frames."""
        if spans is None or not self.sure:
            return 1.0
        within = sum(part.stop - part.start for s in self.sure for part in overlaps(spans, s.start, s.stop))
        return within / sum(s.stop - s.start for s in self.sure)


def is_whole(chain: Chain) -> bool:
    """Whether undoing this chain changes every sample of its channel."""
    return chain.bent or bool(chain.stages and np.isfinite(chain.rails).any())
