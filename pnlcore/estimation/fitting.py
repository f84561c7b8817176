"""Estimate each input from the recording alone: its sensor's inverse, and the filters that follow it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.chain import Chain
from pnlcore.chain.high_pass import Coupling
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.estimation.candidate import Guess, Material
from pnlcore.estimation.chains import chains_of, linear_sensors, matched, with_margin
from pnlcore.estimation.harmonics import is_bent_between_rails
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.model_selection import evidence_of_bend, simplify
from pnlcore.estimation.search import Search
from pnlcore.estimation.uncertainty import measurements_of
from pnlcore.numerics.arrays import Progress
from pnlcore.numerics.blas import one_thread
from pnlcore.recording.passages import loud_passages, passband_hz
from pnlcore.recording.recording import Recording

_FEWEST_EXCERPTS = 4
_OFTEN = 1e-3  # with this share on a level rail, the integrals of a high-pass cannot be trusted
_OWN_OFFSET = 0.25  # of the peak: no sound has a larger offset of its own

# The share of a bend that stays in doubt, however well it fits: no device is quite without memory, and what a filter
# took away is only estimated.
_NEARLY_TRUE = 0.005
_UNDONE_ROUGHLY: dict[type, float] = {Coupling: 0.005, AntiAlias: 0.02}


class Known(NamedTuple):
    """What the caller knows of the inputs."""

    straight: tuple[int, ...] = ()
    unfiltered: bool = False
    """Whether no filter is to be sought."""


_NOTHING_KNOWN = Known()


@dataclass(frozen=True, eq=False)
class SensorFit:
    sensors: tuple[Chain, ...]
    """What a repair is offered: straight, unless the bend is more than clean audio shows."""
    iterations: int
    converged: bool
    excerpts: int
    """How many frames the fit had."""
    measurements: tuple[Measurement, ...] = ()
    """Empty unless they were asked for."""
    reported: tuple[Chain, ...] = ()
    """The chains as measured, however slight their bend. Empty if the same ones are bent as among `sensors`."""
    fits: bool = True
    """False where the measurement found that no one curve accounts for the sound."""
    evidence: float = 0.0
    """How plainly the bent sensors are so, as `evidence_of_bend` gives it."""
    noisy: bool = False
    """Whether so much noise followed the sensors that only the shallow valleys show their curves."""


@one_thread()
def fit_sensors(
    recording: Recording, progress: Progress, known: Known = _NOTHING_KNOWN, measure: bool = False
) -> tuple[SensorFit, Recording]:
    """The chains, and the recording as the sensors put it out. To `measure` also takes a slight bend to its end.

    First the filters and the curves are fitted, on passages of bounded length. Then, if those were not all or if they
    clip, the curves are fitted again on the whole recording, without its high-passes and its clipped samples.
    """
    passages, joins = loud_passages(recording)
    band = passband_hz(recording)
    # A rail that is not level may be one that a high-pass tilted, and then it is what shows that filter best.
    level = (recording.rails == recording.usual).any(axis=1)
    masked = replace(passages, rails=np.where(level[:, None], recording.rails, [-np.inf, np.inf]))
    plain = [Guess(straight=c in known.straight) for c in range(recording.info.channels)]
    no_filter = level & (recording.clipped_share > _OFTEN) | known.unfiltered
    guesses = [replace(each, order=0 if no_filter[c] or each.straight else 2) for c, each in enumerate(plain)]
    first = last = _Fit(Material(masked, band, joins), guesses, progress, known, measure)
    sensors, iterations = first.sensors, first.iterations
    sensor_output = unfiltered(recording, [sensor.without(AntiAlias) for sensor in sensors])
    other_rails = not np.array_equal(sensor_output.rails, masked.rails)
    if passages is not recording or other_rails:
        last = _Fit(Material(sensor_output, band), plain, progress, known, measure)
        sensors, iterations = _behind(first.sensors, last.sensors), iterations + last.iterations
        if not any(sensor.bent for sensor in sensors) and not sensor_output.clipped_share.any():
            sensors = linear_sensors(recording)
        sensor_output = unfiltered(recording, sensors)
    elif any(sensor.stage(AntiAlias) for sensor in sensors):
        sensor_output = unfiltered(recording, sensors)
    fit = SensorFit(matched(sensors, recording, sensor_output), iterations, last.converged, last.excerpts)
    if bent := sum(sensor.bent for sensor in sensors):  # the straight ones only diluted it
        fit = replace(fit, evidence=last.evidence + math.log(len(sensors) / bent), noisy=last.noisy)
    if not measure:
        return fit, sensor_output
    # Where neither fit went on, only the first can still find the high-pass behind a slight bend.
    measured = last if first.bent or last.bent or other_rails else first
    reported, measurements, fits = measured.measure()
    if reported and measured is not first:
        reported = _behind(first.sensors, reported)
    output = unfiltered(recording, reported) if reported else sensor_output
    reported = matched(reported, recording, output)
    measurements = tuple(
        _placed(*each, output, c) for c, each in enumerate(zip(measurements, reported or fit.sensors, strict=True))
    )
    return replace(fit, measurements=measurements, reported=reported, fits=fits), sensor_output


class _Fit:
    """One search. It stops early where there is no bend to offer a repair, and `measure` then takes it to its end."""

    def __init__(
        self, material: Material, guesses: list[Guess], progress: Progress, known: Known, measure: bool
    ) -> None:
        recording, count, heard = material.recording, len(material.windows), material.windows > 0
        self._material, self._search = material, Search(material, guesses, progress)
        self.sensors, self.evidence, self.excerpts, self.converged = linear_sensors(recording), 0.0, 0, False
        promising = False
        if count >= _FEWEST_EXCERPTS and all(np.ptp(each[heard]) for each in material.raw):
            self.excerpts, self.converged = count, True
        if self.excerpts and (measure or self._search.hints_at_a_bend()):
            self._search.rough()
            self._search.fine()
            promising = evidence_of_bend(self._search.solution) > 0
            if np.isinf(recording.rails).all() and not known.unfiltered:
                cutoff = 2 * material.band_hz / recording.info.sample_rate
                promising = self._search.try_overtones(cutoff, known_bent=promising) or promising
        if promising:
            guesses, linear, self.evidence = self._finished  # until now a stray high-pass could mimic a bend
            if self.bent:
                self.sensors, self.converged = chains_of(material, guesses, linear), self._search.converged
        self.iterations, self.noisy = self._search.iterations, self._search.noisy

    @property
    def bent(self) -> bool:
        return self.evidence > 0

    def measure(self) -> tuple[tuple[Chain, ...], Sequence[Measurement], bool]:
        """The chains to report, unless `sensors` will do, the measurements, and whether the model fits."""
        if not self.excerpts:
            return (), [Measurement.exact(sensor).in_doubt() for sensor in self.sensors], True
        simplest, freed = self._finished[0], self._search.freed()
        free = self._search.guesses_at(freed.theta)
        measurements, fits = measurements_of(self._material, freed, free)
        railed = zip(measurements, self._material.recording.rails.tolist(), strict=True)
        bent = [is_bent_between_rails(replace(each, rails=tuple(rails))) for each, rails in railed]
        if not fits or bent == [each.bent for each in self.sensors]:
            return (), measurements, fits
        guesses = [replace(simple, slopes=own.slopes) for simple, own in zip(simplest, free, strict=True)]
        return chains_of(self._material, guesses, [not each for each in bent]), measurements, fits

    @cached_property
    def _finished(self) -> tuple[list[Guess], list[bool], float]:
        """The simplest guesses that fit about as well as the best, which of them are straight, and the evidence.

        The first use takes the search to its end, and so changes its `solution`.
        """
        search = self._search
        search.choose_high_passes()
        search.settle()
        search.try_floors()
        search.try_kinks()
        if (evidence := evidence_of_bend(search.solution)) > 0:
            search.try_shallow()
        theta, linear = simplify(search.solution, [guess.order for guess in search.guesses])
        guesses = search.guesses_at(theta)
        straight = [bool(each) or guess.straight for each, guess in zip(linear, guesses, strict=True)]
        return guesses, straight, evidence


def _behind(filtered: Sequence[Chain], sensors: Sequence[Chain]) -> tuple[Chain, ...]:
    """The sensors, followed by the high-passes that were undone before they were fitted."""
    pairs = zip(sensors, filtered, strict=True)
    return tuple(with_margin(replace(own, stages=other.without(AntiAlias).stages + own.stages)) for own, other in pairs)


def _placed(measurement: Measurement, chain: Chain, sensor_output: Recording, channel: int) -> Measurement:
    """At the resting level and the rails that were found in the end. A small offset may still be the sound's own."""
    rest = float(sensor_output.rest[channel])
    other_rest = 0.0 if abs(rest) < _OWN_OFFSET * sensor_output.peak[channel] else rest
    measurement = replace(measurement, rest=rest, other_rest=other_rest, rails=chain.rails)
    return measurement.widened(_NEARLY_TRUE + sum(_UNDONE_ROUGHLY[type(stage)] for stage in chain.stages))
