"""Learn a room from a recording: how many sources it holds, and how each reaches the channels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Bools, Complexes, Floats, Progress
from pnlcore.recording.passages import useful_band
from pnlcore.recording.recording import Recording
from pnlcore.sources.directions import channel_scales
from pnlcore.sources.room.clustering import assign, shapes_of, widened
from pnlcore.sources.room.counting import Count, count_sources
from pnlcore.sources.room.paths import Paths
from pnlcore.sources.room.places import find_delays
from pnlcore.sources.room.sampling import Passages, Reader, choose_passages, join
from pnlcore.sources.room.signs import sureness
from pnlcore.sources.room.spectra import Grid, Points, Whitening, points_of
from pnlcore.sources.room.splitting import placed

_HIGHEST = 12_000.0  # Hz; bounds the time and the memory
_LEAST_SECONDS = 0.5
_ASSIGNING_ROUNDS = 3
_CHANCE = 3.0  # times the coherence that independent channels show


class Sample(NamedTuple):
    """The bounded part of a recording that its room is learnt on. `Room` explains the fields."""

    scales: Floats
    passages: Passages
    highest: float
    points: Points


@dataclass(frozen=True, eq=False)
class Room:
    """Of the linearised channels divided by `scales`."""

    scales: Floats
    passages: Passages
    """The frames that it was learnt on."""
    highest: float
    grid: Grid
    whitening: Whitening
    shapes: Complexes
    delays: Floats
    """(sources, channels): seconds, against the reference channel. Sources are in the order of these."""
    moved: Bools
    count: Count
    misfit: float
    sureness: float

    def shares(self, spectra: Complexes) -> Floats:
        """(sources, steps, modelled bins) of any stretch's spectra on `grid`."""
        return assign(Points(spectra, self.grid, self.whitening), self.shapes, _ASSIGNING_ROUNDS)

    def masked(self, y: Floats, anew: bool = False) -> Floats:
        """(sources, frames): a rough separation of the first channel. `anew` seeks each source's place in `y`."""
        spectra = self.grid.analyze(y)
        shares = self.shares(spectra)
        if anew:
            shares = placed(Points(spectra, self.grid, self.whitening), shares)
        return self.grid.synthesize(widened(shares, spectra.shape[2]) * spectra[0])[:, : y.shape[1]]

    @property
    def reach(self) -> int:
        """The steps on either side that have a say in a step's shares."""
        return _ASSIGNING_ROUNDS + self.grid.length // self.grid.hop


def scaled_reader(recording: Recording, linearize: Linearizer, scales: Floats) -> Reader:
    return lambda start, stop: linearize(recording.read_padded(start, stop)) / scales.astype(np.float32)[:, None]


def highest_of(recording: Recording) -> float:
    """Hz, up to which the recording is worth modelling."""
    return min(useful_band(recording) * recording.info.sample_rate / 2, _HIGHEST)


def sample_room(recording: Recording, linearize: Linearizer, n_sources: int | None, progress: Progress) -> Sample:
    info = recording.info
    if not recording.slice_power.any(axis=0).all():
        raise InputError("silent_audio", "A channel is silent, so the sources cannot be placed. Check the inputs.")
    scales = channel_scales(recording, linearize)
    read = scaled_reader(recording, linearize, scales)
    passages = choose_passages(recording, read, progress)
    y = join(read, passages, info.sample_rate)
    if y.shape[1] < _LEAST_SECONDS * info.sample_rate:
        raise InputError(
            "too_short",
            f"The recording sounds for {y.shape[1] / info.sample_rate:.2g} s. A room needs {_LEAST_SECONDS} s, "
            "and a few seconds give a far better result.",
        )
    highest = highest_of(recording)
    return Sample(scales, passages, highest, points_of(y, info.sample_rate, highest, n_sources))


def find_room(sample: Sample, n_sources: int | None, reference: int, progress: Progress) -> Room:
    scales, passages, highest, points = sample
    _refuse_unrelated(points)
    count, shares = count_sources(points, n_sources, progress)
    delays = find_delays(points, shares, reference)
    order = np.lexsort(delays.T[::-1])
    shares = shares[order]
    misfit, moved = _misfit(points, shares), Paths.of(points, shares).moved
    shapes, sure = shapes_of(points, shares), sureness(shares, points.audible)
    return Room(
        scales, passages, highest, points.grid, points.whitening, shapes, delays[order], moved, count, misfit, sure
    )


def _refuse_unrelated(points: Points) -> None:
    """Channels in one room keep a steady phase in a bin for as long as one source holds it."""
    steps = points.phases.shape[1]
    apart = points.grid.length // points.grid.hop
    phases = points.heard[1:] * points.heard[:1].conj(), points.phases
    best = -np.inf
    for pair in (*phases[0], *phases[1][1:]):
        unit = pair / (np.abs(pair) + np.float32(1e-20)) * points.audible
        products = (unit[apart:] * unit[: steps - apart].conj()).real.sum(axis=0, dtype=float)
        best = max(best, products.sum() / (np.sqrt(apart * (products**2).sum()) + 1e-30))
    if best < _CHANCE:
        raise InputError(
            "no_usable_zones",
            "No sound reaches the channels from a steady place, so no source stands out. They may hold only noise, "
            "share no source, or come from recorders that do not run in step.",
        )


def _misfit(points: Points, shares: Floats) -> float:
    """The share of the power that lies off its source's main direction in its bin."""
    heard = points.heard.transpose(2, 0, 1)
    covariances = np.array([heard * own.T[:, None] @ heard.conj().swapaxes(1, 2) for own in shares], dtype=complex)
    values = np.linalg.eigvalsh(covariances).sum(axis=(0, 1))
    return float(np.clip(1 - values[-1] / (values.sum() + 1e-30), 0, 1))
