"""Find the damage in one channel of a stream, from what has been heard so far."""

from typing import NamedTuple

import numpy as np

from pnlcore.chain.chain import NO_RAILS, Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.chain.stage import Signal
from pnlcore.damage import signs
from pnlcore.damage.clipping import clipped_losses, railed_unknowns
from pnlcore.damage.curve_learning import CurveLearner
from pnlcore.damage.marker import Look
from pnlcore.damage.stretch import Losses
from pnlcore.damage.wrapping import unwrapped
from pnlcore.estimation.evidence import Framing
from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.checks import open_recording
from pnlcore.recording.recording import SLICE_SECONDS
from pnlcore.result import Kind

_LOOK_SECONDS, _RESTORE_SECONDS, _FILTER_SECONDS = 0.06, 0.2, 1.0  # of the past, for the marker, declipper and stages
_FULL_SCALE_JUMP = 1.6
_CLEAR = 0.95  # of the rail on one side. The other side is taken not to clip while it stays under this
_CLEAR_ODDS = 0.0
_LOUD = 0.25  # of the remembered peak. Fainter hops are looked at only near an overload
_PEAK_SECONDS = 10.0  # in which the remembered peak falls to 1 / e
_STRAIGHT = Chain.straight((-1.0, 1.0))


class Seen(NamedTuple):
    samples: Floats
    """The coming samples, with those that overflowed put back."""
    kind: Kind | None = None
    losses: Losses | None = None
    """Of some past samples and the coming ones."""


class Watch:
    def __init__(self, sample_rate: int, hop: int, calibrated: Chain | None) -> None:
        self._rate, self._hop, self._calibrated = sample_rate, hop, calibrated
        self._learner = None if calibrated else CurveLearner(sample_rate, hop)
        self._rails = calibrated.rails if calibrated else NO_RAILS
        self._framing = Framing.of(sample_rate, sample_rate / 2)
        self._past: Floats = np.zeros(0, np.float32)
        self._peak, self._strength, self._since_sure = 0.0, 0.0, np.inf
        self._all_clear = False
        """The last look also covered this hop, and saw nothing."""

    def see(self, coming: Floats) -> Seen:
        """Each call starts one hop later than the last."""
        overflow = len(coming) > 1 and np.abs(np.diff(coming)).max() > _FULL_SCALE_JUMP
        samples = self._unwrapped(coming) if overflow else coming
        self._peak = max(self._peak * np.exp(-self._hop / self._rate / _PEAK_SECONDS), float(np.ptp(samples)) / 2)
        self._since_sure += self._hop / self._rate
        seen = self._judged(samples)
        self._past = np.append(self._past, samples[: self._hop])[-round(_FILTER_SECONDS * self._rate) :]
        return seen if np.array_equal(samples, coming) else seen._replace(kind="wrap_around")

    def _judged(self, coming: Floats) -> Seen:
        chain = self._learner.chain_for(coming) if self._learner else self._calibrated
        if chain and (chain.bent or chain.stages):
            return Seen(coming, "saturation", self._under(chain, coming))
        low, high = coming.min(), coming.max()
        if self._learner and (low < self._rails[0] or high > self._rails[1]):
            self._rails = NO_RAILS  # the gain went up
        least = self._peak * (signs.QUIET if self._since_sure < signs.NEAR_SECONDS else _LOUD)
        if low <= self._rails[0] or high >= self._rails[1]:
            self._since_sure = 0.0
        elif (high - low) / 2 <= least or not self._is_clipped(coming):
            return Seen(coming)
        x = self._after_past(coming, _RESTORE_SECONDS)
        if np.isinf(self._rails).any():
            found = open_recording(x, self._rate, to_identify=False).rails[0]
            self._rails = tuple(np.where(found == [x.min(), x.max()], found, self._rails).tolist())
        reached, tops = np.array([low <= self._rails[0], high >= self._rails[1]]), np.array([-low, high])
        if reached.any() and (reached | np.isfinite(self._rails) | (tops < _CLEAR * tops.max())).all():
            return Seen(coming, "clipping", self._under(_STRAIGHT, coming))
        with one_thread():
            return Seen(coming, "clipping", clipped_losses(x, 0, self._rate))

    def _is_clipped(self, coming: Floats) -> bool:
        """By the strength of what is coming, and of the crests just before it."""
        if self._all_clear:
            self._all_clear = False
            return False
        x, size = self._after_past(coming, _LOOK_SECONDS), round(SLICE_SECONDS * self._rate)
        with one_thread():
            look = Look(x, self._rate)
            damage, soft = signs.by_slice(look, size, -(-len(x) // size))[
                :, (len(x) - len(coming) + size // 2) // size :
            ]
            if self._learner:
                self._learner.note(int(signs.seems_saturated(damage, soft).sum()))
            self._all_clear = bool(damage.max(initial=-np.inf) < _CLEAR_ODDS) and self._since_sure > signs.NEAR_SECONDS
            strength = signs.marker_strengths(damage).sum()
            strength -= (
                signs.spectral_doubts(x, look.marks, self._framing, size)[-len(damage) :].sum() if strength else 0
            )
        before = self._strength * np.exp(-self._hop / self._rate / signs.GAP_SECONDS)
        self._strength = before + max(strength, 0) * self._hop / max(len(coming), self._hop)
        if before + strength > signs.SURE:
            self._since_sure = 0.0
        return strength > signs.FOLLOWING and self._since_sure < signs.NEAR_SECONDS

    def _under(self, chain: Chain, coming: Floats) -> Losses:
        low, high = self._rails if chain is _STRAIGHT else chain.rails
        x = self._after_past(coming, _FILTER_SECONDS if chain.stages else _RESTORE_SECONDS)
        with one_thread():
            u = chain.undone(Signal.of(x[:, None], 0, self._rate)).read(0, len(x))
        linear = Linearizer([chain])(u.reshape(-1, 1))[0] + np.float32(chain.rest) if chain.bent else u
        return Losses(chain, u, linear, railed_unknowns(linear, (u <= low) | (u >= high)))

    def _after_past(self, coming: Floats, seconds: float) -> Floats:
        return np.append(self._past[-round(seconds * self._rate) :], coming)

    def _unwrapped(self, coming: Floats) -> Floats:
        x = self._after_past(coming, _LOOK_SECONDS)
        x[: -len(coming)] -= 2 * np.round(x[: -len(coming)] / 2) * (np.abs(x[: -len(coming)]) > 1)  # as it came
        return unwrapped(open_recording(x, self._rate, to_identify=False))[0].read(len(x) - len(coming), len(x))[:, 0]
