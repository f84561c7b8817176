"""A recording as its sensors put it out, before the recorder's filters. The later stages see only this."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.chain import NO_RAILS, Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.chain.high_pass import Coupling
from pnlcore.chain.stage import SideBySide, Signal
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.recording.checks import open_recording, with_rails
from pnlcore.recording.recording import Recording
from pnlcore.recording.resting_level import is_false_offset

_WIDE = 0.005  # of the range
_INSIDE, _BENT = 0.7, 1.35  # at this share of a rail, a clipper's inverse is not yet so steep


def unfiltered(recording: Recording, chains: Sequence[Chain]) -> Recording:
    """Undo the stages of these chains. It depends on nothing else, so a calibration gives the same."""
    inner, rate = recording, recording.info.sample_rate
    if any(chain.stages for chain in chains):
        signals = [chain.undone(Signal.of(recording.samples, c, rate)) for c, chain in enumerate(chains)]
        inner = open_recording(SideBySide(signals), rate, to_identify=False)
    coupled = np.array([chain.stage(Coupling) is not None for chain in chains])
    inner = replace(inner, rest=np.where(coupled, 0.0, inner.rest))
    if (own := is_false_offset(inner, Linearizer(chains))).any():
        inner = replace(inner, rest=np.where(own, 0.0, inner.rest), pauses=inner.rest)
    return with_rails(inner, np.where(_soft_crests(inner, chains, recording.rails), NO_RAILS, inner.rails))


def _soft_crests(recording: Recording, chains: Sequence[Chain], recorded_rails: Floats) -> Bools:
    """(channels, 2): the bands that are no rail. A steady note has such flat crests under a curve that inverts.

    A band is in doubt if it is wide, or if it came with the overtones that were made again, which flatten a crest too.
    """
    rails = np.where(np.isfinite(recording.rails), recording.rails, recording.usual)
    soft = np.abs(recording.usual - rails) > _WIDE * np.diff(recording.usual)
    soft |= np.isinf(recorded_rails) & [[chain.stage(AntiAlias) is not None] for chain in chains]
    for c in np.flatnonzero(soft.any(axis=1)).tolist():
        chain, inside = chains[c], recording.rest[c] + _INSIDE * (rails[c] - recording.rest[c])
        soft[c] &= np.isinf(chain.rails) & (chain.spline.to_scipy()(inside.clip(*chain.domain), 1) > _BENT)
    return soft
