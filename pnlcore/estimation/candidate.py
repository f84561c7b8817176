"""What is believed of each input while it is fitted, and the excerpts as its sensor put them out under that belief."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pnlcore.chain.anti_alias import with_overtones
from pnlcore.chain.high_pass_inverse import STRAIGHT, Uncoupled
from pnlcore.estimation.basis import Basis, make_basis
from pnlcore.estimation.excerpts import choose_excerpts, read_excerpts
from pnlcore.estimation.objective import Excerpts
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.stft import frames_of
from pnlcore.numerics.tables import Table
from pnlcore.recording.clicks import usual_range
from pnlcore.recording.recording import Recording, slice_facts

LOWEST_CORNER = 0.008
"""w1 of a corner at 0.8 Hz. A lower one is taken for none."""

_HIGHEST_WEIGHT = 4.0  # w1 of two corners at 200 Hz
_LARGEST_RISE = 15.0  # of one of a curve's functions, against the upper quartile: the knots make them about even
_STEEPEST_COUPLED = 2e3  # times the slope at rest. Beyond it a curve follows the error of the undone high-pass
_RESONANCE = 1.5  # the square of the highest Q
_SEARCH_HZ = 2.5  # the floor of a high-pass whose order is not known yet
_TABLE_POINTS = 1024
_START = 0.5  # of the way from the identity to the Laplacian: speech is near the latter, and tones are not
_SETTLING_STEPS = 2
_TOP_HZ = 16_000
_INSIDE = 0.92  # share of the band that is clear of a filter's edge. Any curve would fill what that filter emptied
_HIGHEST_RATE = 64_000  # beyond it every second sample or fewer will do: g has no memory, and little is there to alias


@dataclass(frozen=True, eq=False)
class Guess:
    """Amplitudes are relative to the channel's peak."""

    basis: Basis | None = None
    slopes: Floats = field(default_factory=lambda: np.empty(0))
    order: int = 0
    """How many of the high-pass's weights are free. While all are 0, the recording is taken as it is."""
    weights: Floats = field(default_factory=lambda: np.zeros(2))
    floor_hz: float = _SEARCH_HZ
    cutoff: float | None = None
    """Where the overtones were cut off, as a share of half the sample rate."""
    straight: bool = False
    """Whether the sensor is known to be, so that its slopes stay 0."""

    def plausible(self) -> "Guess":
        """With a high-pass that an input could have, and a curve that blows no peak up."""
        guess = self._with_plausible_weights()
        return guess if self.basis is None else replace(guess, slopes=np.minimum(self.slopes, guess.steepest()))

    def steepest(self) -> Floats:
        """The bound on each log slope."""
        assert self.basis is not None
        if self.straight:
            return np.full(self.basis.size, np.inf)
        widths, at_rest = np.log(self.basis.widths), self.slopes[self.basis.below + 1 : self.basis.below + 3].mean()
        quartile = np.sort(self.slopes + widths)[round(0.75 * (len(widths) - 1))]
        coupled = at_rest + np.log(_STEEPEST_COUPLED) if self.weights.any() else np.inf
        return np.minimum(quartile + np.log(_LARGEST_RISE) - widths, coupled)

    def _with_plausible_weights(self) -> "Guess":
        """Weights beyond these have found something in the waveform."""
        first, second = self.weights
        if not LOWEST_CORNER < first < _HIGHEST_WEIGHT:
            return replace(self, order=self.order if first < _HIGHEST_WEIGHT else 0, weights=np.zeros(2))
        return replace(self, weights=np.array([first, np.clip(second, 0, _RESONANCE * first**2)]))

    @cached_property
    def table(self) -> Table:
        if self.basis is None:
            return STRAIGHT
        low, high = self.basis.breaks[[0, -1]].tolist()
        return Table(low, high, self.basis.sampled(self.slopes, np.linspace(low, high, _TABLE_POINTS)))


class Material:
    """The excerpts of one recording. It is held whole only where a high-pass is sought."""

    def __init__(self, recording: Recording, band_hz: float, joins: tuple[int, ...] = ()) -> None:
        self.recording, self.band_hz, self._joins = recording, band_hz, joins
        self.peak = np.abs(recording.usual.T - recording.rest).max(axis=0).clip(1e-30)
        self._latest: dict[int, tuple[object, Floats]] = {}
        self._choose(recording)

    def choose_again(self, guesses: Sequence[Guess]) -> None:
        """A high-pass moves the peaks, so the excerpts are chosen anew once it is known."""
        if any(guess.weights.any() for guess in guesses):
            x = self.recording.read(0, self.recording.info.frames)
            u = [self._settled(c, g) * self.peak[c] if g.weights.any() else x[:, c] for c, g in enumerate(guesses)]
            samples = np.stack(u, axis=1).astype(np.float32)
            info, size = self.recording.info, self.recording.slice_frames
            lows, highs = slice_facts(samples, info, size)[2:]
            low, high, usual = lows.min(axis=0), highs.max(axis=0), usual_range(samples, info, size, lows, highs)
            rails = np.tile([-np.inf, np.inf], (info.channels, 1))
            self._choose(replace(self.recording, samples=samples, low=low, high=high, usual=usual, rails=rails))

    def _choose(self, ranked: Recording) -> None:
        starts, windows = choose_excerpts(ranked)
        length, joins = windows.shape[1], self._joins
        whole = ~((starts[:, None] < joins) & (starts[:, None] + length > joins)).any(axis=1)
        self.starts, self.windows = starts[whole], windows[whole]
        x = self.recording.scaled(read_excerpts(self.recording, self.starts, length), self.peak)
        self.raw = x.reshape(len(x), -1, length)

    def excerpts(self, guesses: Sequence[Guess], every: int, trial: bool = False) -> Excerpts:
        """One in `every` of them. Those for a `trial` of the cost alone have no derivatives, and rough overtones."""
        rate, windows = self.recording.info.sample_rate, self.windows[::every]
        terms = np.zeros((len(guesses), 3, *windows.shape), dtype=np.float32)
        for c, guess in enumerate(guesses):
            terms[c, 0] = self.raw[c, ::every]
            for k, row in enumerate(self._derivatives[c] if guess.order and not trial else (), start=1):
                terms[c, k] = self._cut(row, every)
            if guess.weights.any():
                terms[c, 0] = self._cut(self._settled(c, guess), every)
            if guess.cutoff:
                terms[c, 0] = with_overtones(terms[c, 0], guess.table, guess.cutoff, rough=trial)[0]
        stride = 1 << max(0, int(np.ceil(np.log2(rate / _HIGHEST_RATE))))
        terms, windows = (np.ascontiguousarray(each[..., ::stride]) for each in (terms, windows))
        top_bin = int(windows.shape[1] * min(_INSIDE * min(self.band_hz, _TOP_HZ) * stride / rate, 0.5))
        return Excerpts(terms, np.array([guess.weights for guess in guesses]), windows, rate / stride, top_bin)

    def rebased(self, guesses: Sequence[Guess], excerpts: Excerpts) -> list[Guess]:
        """The same curves, on knots that follow these excerpts' amplitudes."""
        moved, heard = [], excerpts.windows > 0
        for c, guess in enumerate(guesses):
            samples = excerpts.terms[c, 0][heard] if not heard.all() else excerpts.terms[c, 0].ravel()
            low, high = (self.recording.usual[c] - self.recording.rest[c]) / self.peak[c]
            if guess.weights.any() or guess.cutoff:
                low, high = samples.min(), samples.max()
            basis = make_basis(samples, float(low), float(high))
            if guess.basis is None:
                slopes = _START * np.log(basis.laplacian / basis.widths)
            else:
                slopes = np.interp(basis.sites, guess.basis.sites, guess.slopes)
            slopes -= np.log(np.exp(slopes) @ basis.widths / 2)
            moved.append(replace(guess, basis=basis, slopes=0 * slopes if guess.straight else slopes))
        return moved

    def extremes(self, channel: int, guess: Guess) -> Floats:
        """The lowest and the highest sample once the high-pass is undone."""
        u = self._settled(channel, guess)
        return np.array([u.min(), u.max()], dtype=float)

    def _settled(self, channel: int, guess: Guess) -> Floats:
        key = guess.weights.tobytes(), guess.slopes.tobytes(), guess.floor_hz
        if channel not in self._latest or self._latest[channel][0] != key:
            self._uncoupled[channel].settle(guess.weights, guess.table, guess.floor_hz, _SETTLING_STEPS)
            self._latest[channel] = key, self._uncoupled[channel].read(0, self.recording.info.frames)
        return self._latest[channel][1]

    @cached_property
    def _uncoupled(self) -> list[Uncoupled]:
        info = self.recording.info
        x = self.recording.scaled(self.recording.read(0, info.frames), self.peak)
        return [Uncoupled(own[:, None], 0, info.sample_rate, self._joins) for own in x]

    @cached_property
    def _derivatives(self) -> list[list[Floats]]:
        return [each.derivatives(_SEARCH_HZ) for each in self._uncoupled]

    def _cut(self, signal: Floats, every: int) -> Floats:
        return frames_of(signal, self.windows.shape[1], 1)[self.starts[::every]]
