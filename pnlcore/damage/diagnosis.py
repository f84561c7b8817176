"""From a recording to its chains and its damage map. Every task starts here, so all of them agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pnlcore.chain.chain import NO_RAILS, Chain
from pnlcore.chain.high_pass import Coupling
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.damage.damage_map import DamageMap, is_whole
from pnlcore.damage.explanation import explained
from pnlcore.damage.search import search_channel
from pnlcore.damage.stretch import Stretch
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.fitting import SensorFit, fit_sensors, linear_sensor
from pnlcore.estimation.reporting import distortions
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.checks import with_rails
from pnlcore.recording.passages import passband_hz
from pnlcore.recording.recording import Recording


@dataclass(frozen=True, eq=False)
class Diagnosis:
    recording: Recording
    sensed: Recording
    """The recording before the stages of its chains."""
    fit: SensorFit
    damage: DamageMap

    @property
    def chains(self) -> tuple[Chain, ...]:
        return self.fit.sensors

    @property
    def couplings(self) -> list[Coupling | None]:
        return [chain.stage(Coupling) for chain in self.chains]

    @property
    def clipped_shares(self) -> Floats:
        """Of each channel's samples."""
        marked = [sum(s.lost for s in self.damage.sure if s.channel == c) for c in range(len(self.chains))]
        return self.sensed.clipped_share + np.array(marked) / self.sensed.info.frames

    def on(self, recording: Recording) -> "Diagnosis":
        """For the same channels with more sound in them."""
        sensed = replace(unfiltered(recording, self.chains), rest=self.sensed.rest)
        return replace(self, recording=recording, sensed=with_rails(sensed, self.sensed.rails))


@one_thread()
def diagnose(recording: Recording, progress: Progress, thorough: bool = True) -> Diagnosis:
    """A channel keeps the chain that was fitted to it only if that explains all of it.

    Unless it is `thorough`, the others are searched only if the verdict depends on that.
    """
    (fit, sensed), framing = fit_sensors(recording, progress), framing_of(recording)
    kept = explained(sensed, fit.sensors, framing)
    # A straight sensor beside a bent one keeps its high-pass, and with it the channels stay in phase.
    chains = [
        chain if own or (any(kept) and not is_whole(chain)) else linear_sensor(recording, c)
        for c, (chain, own) in enumerate(zip(fit.sensors, kept, strict=True))
    ]
    if any(old.stages != new.stages or old.bent != new.bent for old, new in zip(fit.sensors, chains, strict=True)):
        sensed = unfiltered(recording, chains)
    found = _mapped(
        recording, sensed, replace(fit, sensors=tuple(chains)), framing if thorough or not any(kept) else None, progress
    )
    rails = found.sensed.rails.tolist()
    chains = [
        replace(chain if own else _centred(chain, found.sensed, c), rails=tuple(rails[c]))
        for c, (chain, own) in enumerate(zip(chains, kept, strict=True))
    ]
    return replace(found, fit=replace(fit, sensors=tuple(chains)))


@one_thread()
def diagnose_under(recording: Recording, chains: Sequence[Chain], progress: Progress, search: bool = True) -> Diagnosis:
    """With chains that are given. Without the `search`, only they and the rails count."""
    sensed = _with_known_rails(unfiltered(recording, chains), chains)
    fit = SensorFit(tuple(chains), 0, True, None)
    return _mapped(recording, sensed, fit, framing_of(recording) if search else None, progress)


@one_thread()
def whole_chain(mono: Recording) -> Chain | None:
    """The bent chain that explains all of one channel, if there is one."""
    fit, sensed = fit_sensors(mono, no_progress)
    return fit.sensors[0] if fit.sensors[0].bent and explained(sensed, fit.sensors, framing_of(mono))[0] else None


def framing_of(recording: Recording) -> Framing:
    return Framing.of(recording.info.sample_rate, passband_hz(recording))


def _mapped(
    recording: Recording, sensed: Recording, fit: SensorFit, framing: Framing | None, progress: Progress
) -> Diagnosis:
    stretches: list[Stretch] = []
    whole = [is_whole(chain) or framing is None for chain in fit.sensors]
    shares = distortions(sensed, fit.sensors) if any(whole) else []
    rails = sensed.rails.copy()
    for c in range(recording.info.channels):
        if whole[c] or framing is None:
            stretches.append(_whole_stretch(sensed, c, shares[c]))
            continue
        found = search_channel(sensed, c, framing, progress)
        stretches += found
        if all(stretch.losses for stretch in found):
            rails[c] = NO_RAILS  # if there were any, they were the top of a beep
    return Diagnosis(recording, with_rails(sensed, rails), fit, DamageMap(recording.info, tuple(stretches)))


def _whole_stretch(sensed: Recording, channel: int, distortion: float) -> Stretch:
    """Clipping adds about as much to the distortion as the share of the samples that it takes."""
    clipped, energy = (
        float(sensed.clipped_share[channel]),
        float(sensed.slice_power[:, channel].sum()) * sensed.slice_frames,
    )
    kind = "clipping" if clipped > distortion**2 else "saturation"
    return Stretch(channel, 0, sensed.info.frames, kind, (distortion**2 + clipped) * energy, energy)  # type: ignore[arg-type]


def _centred(chain: Chain, sensed: Recording, channel: int) -> Chain:
    return chain if chain.stages else linear_sensor(sensed, channel)


def _with_known_rails(recording: Recording, chains: Sequence[Chain]) -> Recording:
    """A rail that is touched too rarely to show in this recording is still known from the calibration.

    It holds if the recording ends within it: on a level, or in a band, which may be twice as wide as it was seen.
    """
    extremes, known = np.stack([recording.low, recording.high], axis=1), np.array([each.rails for each in chains])
    beyond, width = (extremes - known) * [-1, 1], ([each.domain for each in chains] - known) * [-1, 1]
    holds = np.isfinite(known) & np.isinf(recording.rails) & (beyond >= 0) & (beyond <= 2 * np.maximum(width, 0))
    return with_rails(recording, np.where(holds, known, recording.rails))
