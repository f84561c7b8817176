"""One calibration from many takes of a device. Each take is measured alone, and only its measurement is kept."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.chain import Chain, recorder_stages
from pnlcore.chain.high_pass import Coupling, high_pass_of, weights_of
from pnlcore.chain.stage import Stage
from pnlcore.damage.wording import curve_warnings
from pnlcore.errors import InputError
from pnlcore.estimation.distortion import distortion
from pnlcore.estimation.harmonics import is_bent_between_rails
from pnlcore.estimation.measurement import Measurement
from pnlcore.estimation.pooling import agreeing, compact, pooled
from pnlcore.estimation.reporting import inverse_curve
from pnlcore.numerics.arrays import Floats, Progress, Samples, no_progress
from pnlcore.numerics.blas import one_thread
from pnlcore.params import CALIBRATE_PARAMS, MAX_TAKES, SPECS, Params, resolve
from pnlcore.pipeline.measuring import fitted, with_tone_noticed
from pnlcore.pipeline.timebase import Timebase
from pnlcore.pipeline.track_selection import select_tracks
from pnlcore.recording.checks import open_recording
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.views import pick
from pnlcore.result import AudioInfo, Diagnostics, Identification, InverseCurve, Notice, Take

_LEVELS = 256
_DRAWS, _RUN_FRAMES = 48, 512
_NAMED = 5  # takes in a message
_UNLIKE = Notice("disagrees", "Its distortion is unlike that of the other takes. The device or its gain may differ.")


@dataclass(frozen=True, eq=False)
class _Sensor:
    chain: Chain
    measurement: Measurement
    clipped_share: float
    levels: Floats
    """Even quantiles of its samples."""


@dataclass(frozen=True, eq=False)
class Reading:
    """All that is kept of one take."""

    audio: AudioInfo
    sensors: tuple[_Sensor | None, ...]
    """None for a channel that is silent, or a mix of others."""
    warnings: tuple[Notice, ...]
    fits: bool
    """Whether one curve accounts for the sound."""


def calibrate(
    takes: Iterable[Samples], sample_rate: float | Sequence[float], *, progress: Progress = no_progress, **params: Any
) -> Identification:
    """One calibration from takes through one device at one gain. Each take is (frames, channels).

    `takes` may be a generator, as only one is held at a time. `sample_rate` may be one for each take.
    """
    resolve(params)
    if getattr(takes, "ndim", 3) < 3:
        raise InputError("invalid_audio", "takes must be a list of recordings, such as [first, second].")
    readings: list[Reading | Notice] = []
    rates = np.atleast_1d(np.array(sample_rate, dtype=object))
    for k, x in enumerate(takes):
        check_count(k + 1)
        if np.ndim(sample_rate) and k >= len(rates):
            raise InputError("invalid_sample_rate", f"There are more takes than the {k} sample rates.")
        progress("sensors", k / (len(takes) if isinstance(takes, Sequence) else MAX_TAKES))
        try:
            readings.append(read_take(x, rates[k % len(rates)], params))
        except InputError as error:
            readings.append(Notice(error.code, error.detail))
    progress("sensors", 1.0)
    return calibration_of(readings, params)


def check_count(takes: int) -> None:
    if takes > MAX_TAKES:
        raise InputError("too_many_takes", f"There are more than {MAX_TAKES:,} takes. A few dozen will do.")


def read_take(x: Samples, sample_rate: Any, given: Mapping[str, Any]) -> Reading:
    timebase = Timebase.of(x, sample_rate, _resolved(given)[0])
    whole = open_recording(pick(x, timebase.params.channels), timebase.analysed)
    params, notices = with_tone_noticed(whole, timebase.params)
    selection = select_tracks(whole, params, needs_pair=False)
    fit, sensor_output = fitted(selection, params, no_progress, measure=True)
    if not fit.excerpts:
        raise InputError("too_short", "The recording holds too little sound to measure.")
    runs, weights = draw_runs(sensor_output, _DRAWS, _RUN_FRAMES)
    shares, weights = (np.arange(_LEVELS) + 0.5) / _LEVELS, weights.repeat(runs.shape[1])
    sensors: dict[int, _Sensor] = {}
    for k, (c, chain) in enumerate(zip(selection.tracks.kept, fit.reported or fit.sensors, strict=True)):
        levels = np.quantile(runs[:, :, k].ravel(), shares, method="inverted_cdf", weights=weights)
        sensors[c] = _Sensor(chain, compact(fit.measurements[k]), float(sensor_output.clipped_share[k]), levels)
    for c, copy in selection.tracks.derived.items():
        if len(copy.parents) == 1:
            gain, original = float(copy.weights.sum()), sensors[copy.parents[0]]
            measurement = original.measurement.scaled(gain, copy.offset)
            sensors[c] = replace(original, measurement=measurement, levels=gain * original.levels + copy.offset)
    return Reading(
        timebase.audio(whole.info), tuple(map(sensors.get, range(whole.info.channels))), tuple(notices), fit.fits
    )


@one_thread()
def calibration_of(
    readings: Sequence[Reading | Notice], given: Mapping[str, Any], names: Sequence[str] = ()
) -> Identification:
    """A notice stands for a take that could not be measured."""
    params, notices = _resolved(given)
    problems = _problems(readings)
    takes = tuple(Take(k, not each, names[k] if names else None, each) for k, each in enumerate(problems))
    kept = [each for each, take in zip(readings, takes, strict=True) if take.agrees and isinstance(each, Reading)]
    channels = [[sensor for each in kept if (sensor := each.sensors[c])] for c in range(kept[0].audio.channels)]
    measurements = [pooled([each.measurement for each in own]) if own else None for own in channels]
    rate = Counter(each.audio.sample_rate for each in kept).most_common(1)[0][0]
    used = {name: value for name, value in params.as_used().items() if name in CALIBRATE_PARAMS}
    notices += [*dict.fromkeys(notice for each in kept for notice in each.warnings), *_take_warnings(takes)]
    if 2 * sum(each.fits for each in kept) <= len(kept):
        notices += curve_warnings(range(len(channels)), len(channels))
    if left_out := tuple(c for c, own in enumerate(channels) if not own):
        listed = ", ".join(map(str, left_out))
        notices.append(Notice("dead_channel", f"Channel {listed} holds nothing of its own, and was not measured."))
    return Identification(
        audio=AudioInfo(rate, len(channels), sum(each.audio.frames for each in kept)),
        params=used,
        n_sources=0,
        zones=(),
        clusters=(),
        mixing_matrix=None,
        inverse_nonlinearities=tuple(_curves(channels, measurements, params.curve_points)),
        diagnostics=Diagnostics(0, True, 0.0, 0, 0),
        warnings=tuple(notices),
        left_out_channels=left_out or None,
        takes=takes,
    )


def _resolved(given: Mapping[str, Any]) -> tuple[Params, list[Notice]]:
    resolve(given)
    idle = [name for name in SPECS if given.get(name) is not None and name not in CALIBRATE_PARAMS]
    params = resolve({name: value for name, value in given.items() if name not in idle})[0]
    message = f"{', '.join(idle)} had no effect: calibrate measures only the sensors."
    return params, [Notice("ignored_params", message)] if idle else []


def _problems(readings: Sequence[Reading | Notice]) -> list[Notice | None]:
    """Why each take is left out, if it is."""
    problems = [each if isinstance(each, Notice) else None for each in readings]
    measured = {k: each for k, each in enumerate(readings) if isinstance(each, Reading)}
    if not measured:
        first = next(filter(None, problems), Notice("empty_audio", "There is none."))
        raise InputError(first.code, f"No take could be measured. {'The first: ' * (len(problems) > 1)}{first.message}")
    usual = Counter(each.audio.channels for each in measured.values()).most_common(1)[0][0]
    for k in [k for k, each in measured.items() if each.audio.channels != usual]:
        count = measured.pop(k).audio.channels
        problems[k] = Notice("other_channels", f"It has {count} channel{'s' * (count > 1)}, and most have {usual}.")
    verdicts = agreeing([[s.measurement if s else None for s in each.sensors] for each in measured.values()])
    for k, agrees in zip(measured, verdicts, strict=True):
        problems[k] = None if agrees else _UNLIKE
    return problems


def _take_warnings(takes: Sequence[Take]) -> Iterator[Notice]:
    def named(some: Sequence[Take]) -> str:
        more = f" and {len(some) - _NAMED} more" if len(some) > _NAMED else ""
        return ", ".join(take.name or f"take {take.take}" for take in some[:_NAMED]) + more

    if unread := [take for take in takes if take.problem not in (None, _UNLIKE)]:
        yield Notice("take_not_measured", f"Some takes could not be measured, and are left out: {named(unread)}.")
    if odd := [take for take in takes if take.problem is _UNLIKE]:
        yield Notice("take_disagrees", f"Some takes disagree with the others, and are left out: {named(odd)}.")
    if len(odd) >= (len(takes) - len(unread)) / 3:
        yield Notice(
            "mixed_takes",
            "So many takes disagree that the calibration may be of the wrong ones. Use one device at one gain.",
        )


def _curves(
    channels: Sequence[Sequence[_Sensor]], measurements: Sequence[Measurement | None], points: int
) -> Iterator[InverseCurve]:
    bent = [bool(each and is_bent_between_rails(each)) for each in measurements]
    stages = [_usual_stages([each.chain for each in own]) for own in channels]
    # As in one take, a straight sensor has the high-pass of a bent one, which keeps them in phase.
    borrowed = next((own for own, is_bent in zip(stages, bent, strict=True) if is_bent), ())
    for c, (own, measurement) in enumerate(zip(channels, measurements, strict=True)):
        if measurement is None:
            x = np.linspace(-1.0, 1.0, points)
            yield InverseCurve(c, (-1.0, 1.0), Chain.straight((-1.0, 1.0)).spline, x, x, 0.0, 0.0, None, None)
            continue
        chain = replace(measurement.chain(), stages=stages[c])
        if not bent[c]:
            chain = replace(measurement.line(), stages=borrowed).without(AntiAlias)
        levels = np.array([each.levels for each in own]).clip(*chain.domain)
        strength = distortion(levels, chain.spline.to_scipy()(levels), np.full(len(own), 1 / len(own)))
        yield inverse_curve(c, chain, measurement, strength, float(np.mean([s.clipped_share for s in own])), points)


def _usual_stages(chains: Sequence[Chain]) -> tuple[Stage, ...]:
    """The filters that at least half of the bent takes show, at their medians."""
    chains = [chain for chain in chains if chain.bent]
    found = [stage.high_pass for chain in chains if (stage := chain.stage(Coupling))]
    cutoffs = [chain.saved()["low_pass_hz"] for chain in chains if chain.stage(AntiAlias)]
    high_pass = None
    if found and 2 * len(found) >= len(chains):
        weights = np.quantile([weights_of(each) for each in found], 0.5, axis=0, method="lower")
        high_pass = high_pass_of(weights, float(np.median([each.floor_hz for each in found])))
    return recorder_stages(
        high_pass, float(np.median(cutoffs)) if cutoffs and 2 * len(cutoffs) >= len(chains) else None
    )
