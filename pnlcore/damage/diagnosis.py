"""From a recording and its measured chains to its damage map. Every task starts here, so all of them agree."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pnlcore.chain.chain import NO_RAILS, Chain
from pnlcore.chain.high_pass import Coupling
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.damage.comparison import is_sure
from pnlcore.damage.damage_map import DamageMap, Stretch
from pnlcore.damage.deep_saturation import deep_saturation
from pnlcore.damage.finders import Finders
from pnlcore.damage.overload import Overload
from pnlcore.damage.search import search_channel
from pnlcore.damage.whole_chains import CHAIN, CLIPPING, Odds, odds_of_chains
from pnlcore.damage.window import Window
from pnlcore.estimation.chains import linear_sensor
from pnlcore.estimation.evidence import Framing
from pnlcore.estimation.fitting import SensorFit
from pnlcore.estimation.reporting import distortions
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.checks import with_rails
from pnlcore.recording.passages import passband_hz
from pnlcore.recording.recording import Recording
from pnlcore.recording.views import Span


@dataclass(frozen=True, eq=False)
class Diagnosis:
    recording: Recording
    sensor_output: Recording
    """The recording with the stages of its channels' chains undone."""
    damage: DamageMap

    @classmethod
    def of(cls, recording: Recording, damage: DamageMap) -> "Diagnosis":
        """With a map that was made earlier."""
        return cls(recording, sensor_output_of(recording, [each.chain for each in damage.overloads]), damage)

    @property
    def chains(self) -> tuple[Chain, ...]:
        return tuple(overload.chain for overload in self.damage.overloads)

    @property
    def couplings(self) -> list[Coupling | None]:
        return [chain.stage(Coupling) for chain in self.chains]

    @property
    def clipped_shares(self) -> Floats:
        """Of each channel's samples."""
        marked = [sum(s.marked for s in self.damage.sure if s.channel == c) for c in range(len(self.chains))]
        return np.maximum(self.sensor_output.clipped_share, np.array(marked) / self.recording.info.frames)

    def on(self, recording: Recording) -> "Diagnosis":
        """For the same channels with more sound in them."""
        sensor_output = replace(sensor_output_of(recording, self.chains), rest=self.sensor_output.rest)
        return Diagnosis(recording, sensor_output, self.damage)


def sensor_output_of(recording: Recording, chains: Sequence[Chain]) -> Recording:
    """For chains that were measured on this recording, and so have its rails."""
    return with_rails(unfiltered(recording, chains), np.array([chain.rails for chain in chains]))


class Examination:
    """The comparison of the given chains with their rivals, from which a diagnosis follows."""

    @one_thread()
    def __init__(
        self, recording: Recording, sensor_output: Recording, chains: Sequence[Chain], fit: SensorFit | None = None
    ) -> None:
        """`fit` is that which gave the chains, if it was made on this recording."""
        evidence, noisy = (fit.evidence, fit.noisy) if fit else (0.0, False)
        self._recording, self._sensor_output = recording, sensor_output
        self._as_recorded = unfiltered(recording, [linear_sensor(recording, c) for c in range(len(chains))])
        self._framing = Framing.of(recording.info.sample_rate, passband_hz(recording), noisy)
        self._overloads = [_overload(sensor_output, c, chain) for c, chain in enumerate(chains)]
        self._tried: dict[tuple[int, Span], Finders] = {}
        self._odds = odds_of_chains(
            self._as_recorded, sensor_output, self._overloads, self._finders_on_trial, self._framing, evidence
        )

    @property
    def winners(self) -> list[int]:
        """The channels whose chain beat its rivals. They were fitted together, so they beat doing nothing together."""
        best = {c: odds[CHAIN] for c, odds in self._odds.items() if _best(odds) == CHAIN}
        harmless = [c for c, odds in best.items() if not is_sure(-odds)]
        return harmless if is_sure(sum(best[c] for c in harmless)) else []

    @property
    def beaten(self) -> list[int]:
        """The channels in which moving curves beat the chain, or in which it plainly does harm."""
        return [c for c, odds in self._odds.items() if _best(odds) != CHAIN or is_sure(-odds[CHAIN])]

    @property
    def unclipped(self) -> list[int]:
        """The channels with a chain that changes all, unless the damage is clipping that it does not describe."""
        return [c for c, odds in self._odds.items() if _best(odds) != CLIPPING or not is_sure(odds[CLIPPING])]

    def best_diagnosis(self, progress: Progress) -> Diagnosis:
        """A chain that lost beside a winner is undone after all, where the search then makes nothing of its rival."""
        winners = self.winners
        made = self.diagnosis(winners, progress)
        repaired = {stretch.channel for stretch in made.damage.sure}
        left = [c for c, odds in self._odds.items() if c not in repaired and is_sure(odds[CHAIN])]
        return self.diagnosis([*winners, *left], no_progress) if winners and left else made

    @one_thread()
    def diagnosis(self, kept: Collection[int], progress: Progress) -> Diagnosis:
        """The chains of the channels `kept` are undone throughout. The other channels are searched."""
        recording, sensor_output, overloads = self._recording, self._sensor_output, list(self._overloads)
        # A straight sensor beside a bent one keeps its high-pass, and with it the channels stay in phase.
        dropped = [c for c, each in enumerate(overloads) if (c in self._odds or not kept) and c not in kept]
        if any(c in self._odds or overloads[c].chain.stages for c in dropped):
            chains = [linear_sensor(recording, c) if c in dropped else each.chain for c, each in enumerate(overloads)]
            sensor_output = unfiltered(recording, chains)
            for c in dropped:
                overloads[c] = _overload(sensor_output, c, linear_sensor(sensor_output, c))
        stretches = _whole_stretches(sensor_output, [each.chain for each in overloads], kept)
        for c in (c for c in range(len(overloads)) if c not in kept):
            finders_for = partial(self._finders, sensor_output, c)
            found = search_channel(sensor_output, finders_for, partial(_report, progress, c, len(overloads)))
            stretches += found
            if all(stretch.overload for stretch in found):  # no rail was the best account of any stretch
                overloads[c] = Overload(replace(overloads[c].chain, rails=NO_RAILS))
        sensor_output = with_rails(sensor_output, np.array([each.chain.rails for each in overloads]))
        return Diagnosis(recording, sensor_output, DamageMap(recording.info, tuple(stretches), tuple(overloads)))

    def _finders_on_trial(self, channel: int, span: Span) -> Finders:
        """They are kept, so that the search does not look at these windows again."""
        window = Window.of(self._as_recorded, channel, span)
        finders = self._tried[channel, span] = Finders(window, self._framing, suspected=True)
        return finders

    def _finders(self, recording: Recording, channel: int, span: Span) -> Finders:
        return self._tried.pop((channel, span), None) or Finders(Window.of(recording, channel, span), self._framing)


def undone_throughout(
    recording: Recording, sensor_output: Recording, chains: Sequence[Chain], even_straight: bool = False
) -> Diagnosis:
    """With no search: the given chains and the rails are all the damage."""
    overloads = tuple(_overload(sensor_output, c, chain) for c, chain in enumerate(chains))
    damaged = [c for c, chain in enumerate(chains) if even_straight or chain.bent or sensor_output.clipped_share[c]]
    stretches = _whole_stretches(sensor_output, chains, damaged)
    return Diagnosis(recording, sensor_output, DamageMap(recording.info, tuple(stretches), overloads))


def _best(odds: Odds) -> str:
    return max(odds, key=odds.__getitem__)


def _overload(sensor_output: Recording, channel: int, chain: Chain) -> Overload:
    chain = replace(chain, rails=tuple(sensor_output.rails[channel].tolist()))
    return Overload(chain, deep_saturation(sensor_output, channel, chain))


def _whole_stretches(sensor_output: Recording, chains: Sequence[Chain], channels: Collection[int]) -> list[Stretch]:
    """Clipping adds about as much to the distortion as the share of the samples that it takes."""
    bends, stretches = distortions(sensor_output, chains), []
    for c in channels:
        clipped, bent = float(sensor_output.clipped_share[c]), bends[c] ** 2
        energy = float(sensor_output.slice_power[:, c].sum()) * sensor_output.slice_frames
        whole = Stretch(c, 0, sensor_output.info.frames, "saturation", (bent + clipped) * energy, energy)
        stretches.append(replace(whole, kind="clipping") if clipped > bent else whole)
    return stretches


def _report(progress: Progress, channel: int, channels: int, done: float) -> None:
    progress("damage", (channel + done) / channels)
