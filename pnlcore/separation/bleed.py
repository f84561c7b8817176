"""Take the other talkers out of each talker's own microphone.

What a track hears of another talker is that talker's own track through the room: in each bin, a short filter over the
steps. It is fitted where the track's own talker is quiet, and its output is subtracted, which leaves that talker
untouched. What is left of the bleed, as people move, is turned down. Spectra are (bins, channels, steps).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from pnlcore.numerics.arrays import Bools, Complexes, Floats, Ints
from pnlcore.numerics.hermitian import squared
from pnlcore.sources.room.clustering import with_neighbours
from pnlcore.sources.room.spectra import Grid

_FRAME_SECONDS = 0.096
_LAGS = (-2, -1, 0, 1, 2, 4, 6, 8, 10)  # steps. Bleed can come early, on tracks from recorders of their own
_CANCELLED = 8_000.0  # Hz; higher up, the least movement spoils a filter
_LEARNING_ROUNDS, _ROUNDS = 4, 3
_NEIGHBOUR = 0.3  # weight of the next bins and steps in a point's power
_RIDGE = 0.01
_UNFITTED = 0.02  # share of the bleed that no filter follows: no point is trusted beyond it
_QUIETEST = 1e-4  # of a bin's mean power, likewise
_RINGING = 0.7  # of the echoes' power, from one step to the next
_RINGING_STEPS = 8
_BAND = 400.0  # Hz, over which the leak and the trust in a filter are averaged
_CHANCE = 2.0  # what a tap explains of unrelated sound, in steps: they overlap
_VOICED = 2000.0  # Hz, up to which a filter always finds the bleed, if there is any
_TONE_QUANTILE = 0.1  # of a bin's power: the room's own sound, which is kept so that it does not come and go
_LOUDER = 4.0  # bleed can cancel a part of the own talker, so a point may rightly gain this much power
_MUTED = 1e-9  # of a track's mean power, which is 1
_TINY = np.float32(1e-15)


@dataclass(frozen=True, eq=False)
class BleedFilter:
    grid: Grid
    microphones: Ints
    """The channel of each talker."""
    gains: Floats
    """(talkers, 1), with which a talker's own track is the loudest."""
    taps: Complexes
    """(cancelled bins, channels, talkers, lags)."""
    leak: Floats
    """(bins, channels, talkers): the share of a talker's power that the taps leave in a channel."""
    tone: Floats
    """(bins, channels, 1)."""

    @classmethod
    def learn(cls, y: Floats, microphones: Ints, gains: Floats, sample_rate: int) -> "BleedFilter":
        """`y` is (channels, frames), and every talker is heard in it."""
        grid = Grid.of(_FRAME_SECONDS, sample_rate, _CANCELLED)
        heard, shape = _analyzed(grid, y), (len(y), len(microphones))
        power = _power(heard)
        tone = np.quantile(power, _TONE_QUANTILE, axis=2, keepdims=True).astype(np.float32)
        taps, leak = np.zeros((grid.bins, *shape, len(_LAGS)), np.complex64), np.zeros((len(heard), *shape), np.float32)
        model = cls(grid, microphones, gains.astype(np.float32)[:, None], taps, leak, tone)
        own = model._masked(heard)
        for _ in range(_LEARNING_ROUNDS):
            talkers = own[:, microphones]
            model = replace(model, taps=model._refitted(heard, own))
            left, ringing = model._cancelled(heard, talkers), _ringing(talkers)
            model = replace(model, leak=model._measured_leak(left, ringing))
            own = model._turned_down(left, ringing, power)
        return model

    @property
    def reach(self) -> int:
        """The frames on either side that have a say in a frame of the output."""
        return self.grid.length + (1 + _ROUNDS * (max(_LAGS) + 1)) * self.grid.hop

    def __call__(self, y: Floats) -> Floats:
        """(channels, frames), in and out."""
        heard = _analyzed(self.grid, y)
        own, power = self._masked(heard), _power(heard)
        for _ in range(_ROUNDS):
            talkers = own[:, self.microphones]
            own = self._turned_down(self._cancelled(heard, talkers), _ringing(talkers), power)
        return self.grid.synthesize(own.transpose(1, 2, 0))[:, : y.shape[1]]

    def _masked(self, heard: Complexes) -> Complexes:
        """A first guess: a point belongs to the talker in whose track it is loudest."""
        own, talkers = heard.copy(), heard[:, self.microphones]
        power = _power(talkers * self.gains)
        whole = power.sum(axis=0)
        odds = (power / power.max(axis=1, keepdims=True) * (whole / whole.max(axis=0))).clip(1e-4) ** 2
        own[:, self.microphones] = talkers * (odds / odds.sum(axis=1, keepdims=True))
        return own

    def _cancelled(self, heard: Complexes, talkers: Complexes) -> Complexes:
        left, bins = heard.copy(), self.grid.bins
        for j in range(talkers.shape[1]):
            left[:bins] -= self.taps[:, :, j] @ _lagged(talkers[:bins, j])
        return left * _live(heard[:bins])

    def _refitted(self, heard: Complexes, own: Complexes) -> Complexes:
        """Least squares for one talker in one channel at a time, weighted by how quiet the channel's own talker is."""
        heard, own, taps = heard[: self.grid.bins], own[: self.grid.bins], self.taps.copy()
        variances = _power(own) + _UNFITTED * _power(heard - own)
        whole = minimum_filter1d(_live(heard), 2 * self.grid.length // self.grid.hop + 1)
        weights = whole / (variances + _QUIETEST * variances.mean(axis=2, keepdims=True))
        left, diagonal = self._cancelled(heard, own[:, self.microphones]), np.arange(len(_LAGS))
        for j, microphone in enumerate(self.microphones):
            lagged = _lagged(own[:, microphone])
            for c in np.delete(np.arange(heard.shape[1]), microphone):
                left[:, c] += (taps[:, c, j, None] @ lagged)[:, 0]
                weighted = lagged.conj() * weights[:, c, None]
                normal = (weighted @ lagged.swapaxes(1, 2)).astype(complex)
                normal[:, diagonal, diagonal] = normal[:, diagonal, diagonal] * (1 + _RIDGE) + _RIDGE
                shared = weighted @ left[:, c, :, None]
                fitted = np.linalg.solve(normal, shared)
                # A filter is kept as far as it explains more than it would of unrelated sound.
                sums = (
                    (shared.conj() * fitted).real.sum(axis=(1, 2)),
                    (weights[:, c] * squared(left[:, c])).mean(axis=1),
                )
                gain, chance = (uniform_filter1d(each, self.grid.span(_BAND)) for each in sums)
                trust = 1 - np.minimum(_CHANCE * len(_LAGS) * chance / (np.abs(gain) + _TINY), 1) ** 2
                taps[:, c, j] = trust[:, None] * fitted[:, :, 0]
                left[:, c] -= (taps[:, c, j, None] @ lagged)[:, 0]
        return taps

    def _measured_leak(self, left: Complexes, ringing: Floats) -> Floats:
        """A geometric mean over the points that one talker holds, in steps that they hold."""
        level = ringing * self.gains**2
        shares, whole = level / level.sum(axis=1, keepdims=True), level.sum(axis=0)
        weights = np.square((shares * (whole / whole.sum(axis=0)) ** 2).clip(1e-4) ** 2) * np.sqrt(
            ringing / ringing.mean(axis=2, keepdims=True)
        )
        logs = np.log(_power(left)) @ weights.swapaxes(1, 2) - (np.log(ringing) * weights).sum(axis=2)[:, None]
        logs, total = (uniform_filter1d(each, self.grid.span(_BAND), axis=0) for each in (logs, weights.sum(axis=2)))
        # Where the taps found no bleed, what sounds meanwhile is the track's own.
        found = np.median(squared(self.taps[: self.grid.span(_VOICED)]).sum(axis=3), axis=0)
        return np.minimum(np.exp(np.minimum(logs / (total[:, None].clip(0) + _TINY), 20)), found)

    def _turned_down(self, left: Complexes, ringing: Floats, heard: Floats) -> Complexes:
        """No point ends much louder than it was `heard`, or filters that feed each other could howl."""
        power = _power(left)
        gains = 1 / (1 + np.minimum(self.leak @ ringing / power, 1e6) ** 2)
        gains = np.maximum(gains, np.sqrt(np.minimum(self.tone / power, 1)))
        return left * np.minimum(gains, np.sqrt(_LOUDER * heard / power))


def _analyzed(grid: Grid, y: Floats) -> Complexes:
    return np.ascontiguousarray(grid.analyze(y).transpose(2, 0, 1))


def _live(heard: Complexes) -> Bools:
    """(channels, steps): false where a track is muted or has ended. It holds no bleed there, and must get none."""
    return squared(heard[len(heard) // 64 :]).sum(axis=0) > _MUTED * len(heard) ** 2


def _lagged(talker: Complexes) -> Complexes:
    """(bins, lags, steps) from (bins, steps)."""
    padded = np.pad(talker, ((0, 0), (max(_LAGS), -min(_LAGS))))
    return np.stack([padded[:, max(_LAGS) - lag :][:, : talker.shape[1]] for lag in _LAGS], axis=1)


def _power(spectra: Complexes) -> Floats:
    smooth = with_neighbours(with_neighbours(squared(spectra), _NEIGHBOUR, 0), _NEIGHBOUR, 2)
    return smooth / np.float32((1 + 2 * _NEIGHBOUR) ** 2) + _TINY


def _ringing(talkers: Complexes) -> Floats:
    """Each talker's power, with that of the steps before dying away."""
    power, lag = _power(talkers), 1
    while lag < _RINGING_STEPS:
        power[:, :, lag:] += np.float32(_RINGING**lag) * power[:, :, :-lag]
        lag *= 2
    return power
