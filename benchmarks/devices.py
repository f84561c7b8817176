"""One event as several devices record it, each with a place, a start and a clock of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from pnlcore.numerics.arrays import Floats
from pnlcore.result import Alignment

RATE = 16_000
_FINER = 6


@dataclass(frozen=True)
class Clock:
    start: float
    stop: float
    rate: int = RATE
    ppm: float = 0.0
    wander_ppm: float = 0.0
    lost: Sequence[tuple[float, float]] = ()
    """The event's second at which each buffer was lost, and how long it was."""

    def times(self) -> Floats:
        """Of its samples, in the event's seconds."""
        own = np.arange(int((self.stop - self.start) * self.rate)) / self.rate
        times = self.start + own * (1 + 1e-6 * self.ppm) + 20e-6 * self.wander_ppm * np.sin(own / 20)
        for at, seconds in self.lost:
            times = times[(times < at) | (times >= at + seconds)]
        return times

    def record(self, sound: Floats) -> Floats:
        fine = signal.resample_poly(sound, _FINER, 1, window=("kaiser", 10))
        return ndimage.map_coordinates(fine, [self.times() * RATE * _FINER], order=3).astype(np.float32)


def conversation(speech: Sequence[Floats], talkers: int, seconds: float, rng: np.random.Generator) -> Floats:
    """(talkers, frames). They take turns that overlap a little."""
    talks, start = np.zeros((talkers, int(seconds * RATE) + len(speech[0]))), 0
    for turn, pick in enumerate(rng.permutation(len(speech))):
        if start < seconds * RATE:
            talks[turn % talkers, start:][: len(speech[pick])] += speech[pick]
            start += int(rng.uniform(0.7, 1.1) * len(speech[pick]))
    return talks[:, : int(seconds * RATE)]


def heard(sources: Floats, devices: int, rng: np.random.Generator, echo: float = 0.3, sway: float = 0.0) -> Floats:
    """(sources, devices, frames). Source k is near device k. `echo` is against a near source's direct sound.

    With `sway`, each source wanders by about so many metres, and its echoes change every second.
    """
    count, images = sources.shape[1], np.zeros((len(sources), devices, sources.shape[1]))
    for k, device in np.ndindex(images.shape[:2]):
        metres = 0.3 if k % devices == device else rng.uniform(1, 2)
        path = metres + sway * np.sin(np.arange(count) / RATE / rng.uniform(2, 6) + rng.uniform(0, 6))
        direct = ndimage.map_coordinates(sources[k], [np.arange(count) - path / 343 * RATE], order=3) * 0.3 / metres
        tails = (
            rng.standard_normal((1 + 2 * bool(sway), 6000)) * np.geomspace(0.048, 5e-5, 6000) * (np.arange(6000) > 120)
        )
        echoes = signal.oaconvolve(sources[k, None], tails, axes=1)[:, :count]
        turning = 2 * np.pi * np.arange(count) / RATE / rng.uniform(3, 5)
        shares = [0.5, 0.87 * np.sin(turning), 0.87 * np.cos(turning)] if sway else [1.0]
        images[k, device] = direct + echo * sum(share * each for share, each in zip(shares, echoes, strict=True))
    return images


def errors(found: Alignment, clocks: Sequence[Clock]) -> tuple[float, float]:
    """The worst file's constant error in ms, and in µs the 90th percentile of how far it strays from that."""
    offsets, slips, origin = [], [], clocks[0].start - found.files[0].start_seconds
    for file, clock in zip(found.files[1:], clocks[1:], strict=True):
        times = clock.times()
        frames = np.arange(0, len(times), clock.rate // 10)
        others = [(times[frames] > c.start) & (times[frames] < c.stop) for c in clocks if c is not clock]
        frames = frames[np.any(others, axis=0)]
        error = np.interp(frames / clock.rate, *np.transpose(file.map)) + origin - times[frames]
        offsets.append(1e3 * abs(np.median(error)))
        slips.append(1e6 * np.percentile(np.abs(error - np.median(error)), 90))
    return max(offsets), max(slips)
