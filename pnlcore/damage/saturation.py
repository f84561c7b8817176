"""A stretch that is softly saturated, where the rest of its channel is not, or not alike."""

from dataclasses import replace
from functools import partial

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.chain.gain import Gain
from pnlcore.chain.stage import Signal
from pnlcore.damage.stretch import Losses, Stretch, energy_of
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.fitting import fit_sensors
from pnlcore.estimation.moving_curve import MovingCurve, beats_one_curve
from pnlcore.numerics.arrays import Floats, no_progress
from pnlcore.recording.checks import open_recording

_STILL = 0.08  # movement of the ceiling under which one free curve is tried
_SHORTEST_SECONDS = 0.7


def saturated_stretch(curve: MovingCurve, x: Floats, first: int, channel: int, rate: int, framing: Framing) -> Stretch:
    """`curve` was found in `x`, which starts at the recording's frame `first`."""
    own = x[curve.start : curve.stop]
    find = partial(_losses, _one_curve(curve, own, rate, framing) or curve.chain, first)
    losses = find(own, first + curve.start, rate)
    change = losses.chain.applied(losses.linear - losses.sensed, rate)
    energies = energy_of(change), energy_of(own + change)
    return Stretch(channel, first + curve.start, first + curve.stop, "saturation", *energies, True, find)


def _one_curve(curve: MovingCurve, x: Floats, rate: int, framing: Framing) -> Chain | None:
    if curve.movement > _STILL or len(x) < _SHORTEST_SECONDS * rate:
        return None
    chain = fit_sensors(open_recording(x, rate), no_progress)[0].sensors[0]
    plain = chain.bent and not chain.stages and np.isinf(chain.rails).all()
    return chain if plain and not beats_one_curve([curve], x - np.float32(chain.rest), chain, framing) else None


def _losses(chain: Chain, origin: int, x: Floats, start: int, sample_rate: int) -> Losses:
    if gain := chain.stage(Gain):
        chain = replace(chain, stages=(replace(gain, times=gain.times + origin - start),))
    u = chain.undone(Signal.of(x[:, None], 0, sample_rate)).read(0, len(x))
    inside = u.clip(float(chain.domain[0]), float(chain.domain[1]))
    return Losses(chain, u, Linearizer([chain])(np.ascontiguousarray(inside[:, None]))[0] + (u - inside))
