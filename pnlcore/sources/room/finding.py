"""Learn a room from a recording: how many sources it holds, and how each reaches the channels."""

from dataclasses import dataclass

import numpy as np

from pnlcore.chain.curve import Linearizer
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Complexes, Floats, Progress
from pnlcore.numerics.hermitian import squared
from pnlcore.recording.passages import useful_band
from pnlcore.recording.recording import Recording
from pnlcore.sources.directions import channel_scales
from pnlcore.sources.room.clustering import assign, shapes_of
from pnlcore.sources.room.counting import Count, count_sources
from pnlcore.sources.room.places import find_delays
from pnlcore.sources.room.sampling import Reader, choose_passages, join
from pnlcore.sources.room.spectra import Grid, Points, Whitening, sounding

_FRAME_SECONDS = 0.096  # short frames give each bin more points, and so a surer start and count
_VOICE_BAND, _CARRIED = 4000.0, 0.9  # Hz, or as far up as it takes to hold this share of the power
_HIGHEST = 12_000.0  # Hz; bounds the time and the memory
_DIRECTIONS = 4  # kept of each bin, unless more sources are asked for: the rest cost much and add little
_LEAST_SECONDS = 0.5
_ASSIGNING_ROUNDS = 3
_CHANCE = 3.0  # times the coherence that independent channels show


@dataclass(frozen=True, eq=False)
class Room:
    """Of the linearised channels divided by `scales`."""

    scales: Floats
    passages: tuple[tuple[int, int], ...]
    """The frames that it was learnt on."""
    highest: float
    """Hz, up to which the recording is worth modelling."""
    grid: Grid
    whitening: Whitening
    shapes: Complexes
    delays: Floats
    """(sources, channels): seconds, against the reference channel. Sources are in the order of these."""
    count: Count
    misfit: float

    def shares(self, spectra: Complexes) -> Floats:
        """(sources, steps, modelled bins) of any stretch's spectra on `grid`."""
        return assign(Points(spectra, self.grid, self.whitening), self.shapes, _ASSIGNING_ROUNDS)

    @property
    def reach(self) -> int:
        """The steps on either side that have a say in a step's shares."""
        return _ASSIGNING_ROUNDS + self.grid.length // self.grid.hop


def scaled_reader(recording: Recording, linearize: Linearizer, scales: Floats) -> Reader:
    return lambda start, stop: linearize(recording.read_padded(start, stop)) / scales.astype(np.float32)[:, None]


def find_room(
    recording: Recording, linearize: Linearizer, n_sources: int | None, reference: int, progress: Progress
) -> Room:
    info = recording.info
    if not recording.slice_power.any(axis=0).all():
        raise InputError("silent_audio", "A room cannot be learnt from a silent channel. Check the inputs.")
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
    highest = min(useful_band(recording) * info.sample_rate / 2, _HIGHEST)
    points = points_of(y, info.sample_rate, highest, n_sources)
    _refuse_unrelated(points)
    count, shares = count_sources(points, n_sources, progress)
    delays = find_delays(points, shares, reference)
    order = np.lexsort(delays.T[::-1])
    shares = shares[order]
    misfit = _misfit(points, shares)
    shapes = shapes_of(points, shares)
    return Room(scales, passages, highest, points.grid, points.whitening, shapes, delays[order], count, misfit)


def points_of(y: Floats, sample_rate: int, highest: float, n_sources: int | None = None) -> Points:
    """Those that a room is learnt on: no pauses, and only the band that carries the sound."""
    grid = Grid.of(_FRAME_SECONDS, sample_rate, highest)
    spectra = grid.analyze(y)
    power = np.cumsum(squared(spectra).sum(axis=(0, 1), dtype=float))
    carried = float(np.searchsorted(power, _CARRIED * power[-1]) + 1) * grid.spacing
    grid = Grid.of(_FRAME_SECONDS, sample_rate, min(highest, max(_VOICE_BAND, carried)))
    return Points(spectra[:, sounding(spectra, grid)], grid, min(len(y), max(_DIRECTIONS, n_sources or 0)))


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
            "The channels keep no steady phase against each other at any frequency, so no source stands out. They may "
            "hold only noise, share no source, or come from recorders that do not run in step.",
        )


def _misfit(points: Points, shares: Floats) -> float:
    """The share of the power that lies off its source's main direction in its bin."""
    heard = points.heard.transpose(2, 0, 1)
    covariances = np.array([heard * own.T[:, None] @ heard.conj().swapaxes(1, 2) for own in shares], dtype=complex)
    values = np.linalg.eigvalsh(covariances).sum(axis=(0, 1))
    return float(np.clip(1 - values[-1] / (values.sum() + 1e-30), 0, 1))
