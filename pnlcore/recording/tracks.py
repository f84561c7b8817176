"""Tell the channels that a sensor recorded from those that are silent, or a copy or a mix of others."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from pnlcore.numerics.arrays import Floats
from pnlcore.recording.recording import Recording
from pnlcore.result import Notice

_FAINT = 1e-4  # of the loudest channel's power: steady noise below this is an unused input, or an empty track's dither
_STEADY = 8.0  # the loudest slice of such noise, against its mean power
_UNRELATED = 0.15  # its correlation with any channel that sounds
_ROUNDING_STEPS = 4.0  # what rounding leaves of a mix, in steps of the samples; shaped dither takes the most
_EXACT, _ROUGH = 1e-4, 0.03  # whatever the steps, a residual under the first share is rounding, over the second not
_LEAST_PART = 2e-3  # of a mix's amplitude: a smaller part is the noise of the regression
_SAMPLE_SLICES, _SAMPLE_FRAMES = 24, 256


@dataclass(frozen=True, eq=False)
class Derived:
    """A channel that is `weights @ frame + offset`."""

    weights: Floats
    """One for each channel of the recording, and 0 for those that it is not made from."""
    offset: float
    clips: bool = False
    """Whether it ran into a rail of its own, where the sum does not hold."""

    @property
    def parents(self) -> list[int]:
        return [int(c) for c in np.flatnonzero(self.weights)]


@dataclass(frozen=True, eq=False)
class Tracks:
    """The role of each channel."""

    count: int
    silent: tuple[int, ...] = ()
    derived: Mapping[int, Derived] = field(default_factory=dict)

    @property
    def left_out(self) -> list[int]:
        return sorted([*self.silent, *self.derived])

    @property
    def kept(self) -> list[int]:
        return [c for c in range(self.count) if c not in self.left_out]

    @property
    def spread(self) -> Floats:
        """(channels, kept channels): takes the kept channels to all. A silent channel's row is 0."""
        rows = np.eye(self.count)
        for c, each in self.derived.items():
            rows[c] = each.weights
        return rows[:, self.kept]

    def also(self, derived: Mapping[int, Derived]) -> "Tracks":
        """With more channels derived. A copy of one of those becomes what that is."""
        merged = dict(derived)
        for c, copy in self.derived.items():
            gain, source = copy.weights.sum(), derived.get(copy.parents[0])
            merged[c] = Derived(gain * source.weights, gain * source.offset, source.clips) if source else copy
        return Tracks(self.count, self.silent, merged)

    def notices(self) -> Iterator[Notice]:
        if self.silent:
            yield Notice(
                "dead_channel",
                f"Nothing sounds in {_named(self.silent)}. A silent channel is kept as it is.",
            )
        derived = sorted(self.derived.items())
        if copies := [f"channel {c} of channel {each.parents[0]}" for c, each in derived if len(each.parents) == 1]:
            yield Notice(
                "twin_channels",
                f"A channel is a copy of another ({', '.join(copies)}), as in mono saved as stereo. "
                "Both get the same repair.",
            )
        if mixes := [f"channel {c} of {_named(each.parents)}" for c, each in derived if len(each.parents) > 1]:
            yield Notice(
                "derived_channel",
                f"A channel is a mix of others ({'; '.join(mixes)}). It is mixed anew from the repaired channels.",
            )


def plain_tracks(recording: Recording, reference: int) -> Tracks:
    """The silent channels and the exact copies, which leave no doubt. Of copies, the reference is the one kept."""
    count, silent = recording.info.channels, _silent(recording)
    if len(silent) == count:
        return Tracks(count)
    kept: list[int] = []
    copies = {}
    for c in sorted(set(range(count)) - set(silent), key=lambda c: (c != reference, c)):
        signs = [(other, sign) for other in kept if (sign := _copy_sign(recording, c, other))]
        if signs:
            copies[c] = Derived(signs[0][1] * np.eye(count)[signs[0][0]], 0.0)
        else:
            kept.append(c)
    return Tracks(count, silent, copies)


def explanations(
    recording: Recording, tracks: Tracks, among: Collection[int] | None = None
) -> list[dict[int, Derived]]:
    """Each way to take as many of the kept channels as possible for sums of the rest, the most like a mixer's first.

    The samples alone do not tell which way is true, nor whether any is: a linear mixture with more channels than
    sources has such sums too. Only the channels in `among` may be taken for sums.
    """
    kept = tracks.kept
    if len(kept) < 2:
        return []
    x = _sample(recording)
    deviations, left = _least_variance(x.T[kept].compress(~recording.at_rail(x).any(axis=0), axis=1))
    if not left < (2 * _ROUGH) ** 2:  # a quick look, which spares most recordings the rest
        return []
    steps = np.array([_step(column) for column in x.T])
    if not left < (2 * _rounding(1.0, steps[kept], 1 / deviations)) ** 2:
        return []
    sums = _Sums(recording, steps)
    free = [c for c in kept if among is None or c in among]
    for size in range(min(len(free), len(kept) - 1), 0, -1):
        ways = [
            way for out in combinations(free, size) if (way := sums.explain(out, [c for c in kept if c not in out]))
        ]
        if ways:
            return sorted(ways, key=_unlike_a_mixer)
    return []


def is_usual_mix(way: Mapping[int, Derived]) -> bool:
    """Whether it only adds channels at less than full level. No other way to explain the same channels then does."""
    return all(len(each.parents) == 1 or 0 <= each.weights.min() <= each.weights.max() < 0.99 for each in way.values())


def _unlike_a_mixer(way: Mapping[int, Derived]) -> tuple[float, float, int]:
    weights = np.array([each.weights for each in way.values()])
    inverted = sum(np.count_nonzero(each.weights < 0) for each in way.values() if len(each.parents) > 1)
    return float(inverted), round(float(np.abs(weights).sum()), 2), -sum(way)


def _silent(recording: Recording) -> tuple[int, ...]:
    power = recording.slice_power.mean(axis=0)
    silent = recording.low == recording.high
    faint = ~silent & (power < _FAINT * power.max()) & (recording.slice_power.max(axis=0) < _STEADY * power)
    if faint.any():
        x, unrelated = _sample(recording).astype(float), faint.copy()
        x -= x.mean(axis=0)
        for each in (x, np.abs(x) - np.abs(x).mean(axis=0)):  # sources of opposite sign cancel in the first alone
            each = each / np.maximum(np.linalg.norm(each, axis=0), 1e-300)
            unrelated &= np.abs(each.T @ each[:, ~faint]).max(axis=1) < _UNRELATED
        silent |= unrelated
    return tuple(np.flatnonzero(silent).tolist())


def _copy_sign(recording: Recording, channel: int, other: int) -> int:
    """1 for an exact copy, -1 for an inverted one, else 0."""
    if np.array_equal(recording.slice_power[:, channel], recording.slice_power[:, other]):
        for sign in (1, -1):
            blocks = (recording.read(*span) for span in recording.spans())
            if all(np.array_equal(x[:, channel], sign * x[:, other]) for x in blocks):
                return sign
    return 0


def _sample(recording: Recording) -> Floats:
    """A few thousand frames from where the energy is."""
    energy = np.cumsum(recording.slice_power.sum(axis=1))
    slices = np.unique(np.searchsorted(energy, energy[-1] * (np.arange(_SAMPLE_SLICES) + 0.5) / _SAMPLE_SLICES))
    starts = (slices * recording.slice_frames).tolist()
    return np.concatenate([recording.read(start, start + _SAMPLE_FRAMES) for start in starts])


def _step(samples: Floats) -> float:
    """The step to which the samples were rounded."""
    gaps = np.diff(np.unique(samples))
    return float(gaps.min()) if len(gaps) else 0.0


def _rounding(deviation: float, steps: Floats, weights: Floats) -> float:
    """The largest residual that rounding explains, in a channel of this deviation that sums others by `weights`."""
    return float(np.clip(_ROUNDING_STEPS * np.linalg.norm(steps * weights), _EXACT * deviation, _ROUGH * deviation))


def _least_variance(x: Floats) -> tuple[Floats, float]:
    """The deviations of (channels, frames), and the variance of their weakest direction, in those units."""
    if x.shape[1] < 8 * len(x):
        return np.ones(len(x)), np.inf
    centred = x - x.mean(axis=1, dtype=float, keepdims=True)
    covariance = centred @ centred.T / x.shape[1]
    deviations = np.maximum(np.sqrt(covariance.diagonal()), 1e-100)
    return deviations, float(np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0])


class _Sums:
    """Regressions of one channel on others, over the whole recording."""

    def __init__(self, recording: Recording, steps: Floats) -> None:
        count = recording.info.channels
        self._steps, self._rest = steps, recording.rest
        # Products of the channels and a constant: over all frames, and over those where each channel is at a rail.
        self._all, self._at_rail = np.zeros((count + 1, count + 1)), np.zeros((count, count + 1, count + 1))
        for span in recording.spans():
            x = recording.read(*span)
            terms = np.column_stack([x - recording.rest, np.ones(len(x))])
            self._all += terms.T @ terms
            for c, side in enumerate(recording.at_rail(x)):
                self._at_rail[c] += terms[side != 0].T @ terms[side != 0]

    def explain(self, channels: Sequence[int], parents: list[int]) -> dict[int, Derived] | None:
        way = {}
        for c in channels:
            found = self._regress(self._all, c, parents)
            if found is None and self._at_rail[c].any():
                found = self._regress(self._all - self._at_rail[c], c, parents)
                # A copy that clips has a safety track beside it, and both are worth having.
                if found is None or len(found.parents) < 2 or found.weights.min() < 0:
                    return None
                found = Derived(found.weights, found.offset, clips=True)
            if found is None:
                return None
            way[c] = found
        return way

    def _regress(self, products: Floats, channel: int, parents: list[int]) -> Derived | None:
        norms = np.sqrt(np.maximum(np.diag(products), 1e-300))
        scaled = products / np.outer(norms, norms)
        terms = [*parents, len(products) - 1]
        parts = np.linalg.lstsq(scaled[np.ix_(terms, terms)], scaled[terms, channel])[0]
        terms = [*(c for c, part in zip(parents, parts, strict=False) if abs(part) > _LEAST_PART), terms[-1]]
        parts = np.linalg.lstsq(scaled[np.ix_(terms, terms)], scaled[terms, channel])[0]
        weights = np.zeros(len(products))
        weights[terms] = parts * norms[channel] / norms[terms]
        deviation = norms[channel] / norms[-1]
        residual = deviation * np.sqrt(max(1 - parts @ scaled[terms, channel], 0.0))
        weights, constant = weights[:-1], weights[-1]
        if len(terms) < 2 or residual > _rounding(deviation, self._steps, weights - np.eye(len(weights))[channel]):
            return None
        return Derived(weights, float(constant + self._rest[channel] - weights @ self._rest))


def _named(channels: Sequence[int]) -> str:
    *others, last = map(str, channels)
    return f"channels {', '.join(others)} and {last}" if others else f"channel {last}"
