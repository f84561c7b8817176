"""The tasks on the files of several devices. Each is repaired on its own clock, where its crests are still flat."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pnlcore.calibration import SavedResult, read_calibration
from pnlcore.errors import InputError
from pnlcore.numerics.arrays import Floats, Progress, no_progress
from pnlcore.params import FILE_PARAMS, LINEARIZE_PARAMS, MAX_CHANNELS, Params, resolve
from pnlcore.pipeline import tasks
from pnlcore.pipeline.event import Device, Event
from pnlcore.pipeline.finishing import put_in, within_reach
from pnlcore.recording.recording import block_spans
from pnlcore.recording.views import Repaired
from pnlcore.result import Deferred, Identification, Inspection, InverseCurve, Notice, Region, Stream

_OF_A_REPAIR = "restore_clipping", "repair_unsure", "min_distortion_db", "stimulus"
_OF_THE_EVENT = "align", "channels", "linear_channels", "stimulus"
_VERDICTS = "clean", "unsure", "damaged"


def inspect(x: Any, sample_rate: Any, progress: Progress, given: Mapping[str, Any]) -> Inspection:
    event, params = _opened(x, sample_rate, progress, given)
    reports = [
        tasks.inspect(device.samples, device.sample_rate, partial(_of_device, progress, k, event), own)
        for k, (device, own) in enumerate(zip(event.devices, _params_of(event, params), strict=True))
    ]
    return _joined_report(event, reports, [*event.alignment.warnings, *_named(event, reports)])


def identify(
    x: Any, sample_rate: Any, progress: Progress, given: Mapping[str, Any], needs_sources: bool
) -> Identification:
    event, params = _opened(x, sample_rate, progress, given, compared=True)
    repairs = _Repairs(event, params, None, progress)
    found = tasks.identify(repairs.stored(), event.info.sample_rate, progress, _of_sources(given), needs_sources)
    return repairs.with_sensors(found)


def stream(
    task: tasks.Task,
    x: Any,
    sample_rate: Any,
    calibration: SavedResult | None,
    progress: Progress,
    given: Mapping[str, Any],
    own_copy: bool,
) -> Stream:
    x = deepcopy(x) if own_copy and not isinstance(x, Event) else x
    event, params = _opened(x, sample_rate, progress, given, compared=task == "separate")
    repairs, rate = _Repairs(event, params, calibration, progress), event.info.sample_rate
    if task == "linearize":
        blocks = _blocks(repairs.event, progress)
        if params.spans is not None or params.changes_only:
            blocks = put_in(blocks, event, event.info, [[(0, event.info.frames)]] * event.info.channels, 0, params)

        def seek() -> Identification:
            own = {name: value for name, value in _of_sources(given).items() if name not in LINEARIZE_PARAMS}
            return repairs.with_sensors(tasks.identify(repairs.stored(), rate, no_progress, own, needs_sources=False))

        found = None if calibration is not None or event.info.channels > MAX_CHANNELS else Deferred(seek)
        warnings = *repairs.warnings, *within_reach(params, event.info, None)[1]
        return Stream(blocks, event.info, repairs.restored_share, warnings, found, repairs.report)
    made = tasks.stream(task, repairs.stored(), rate, None, progress, _of_sources(given))
    sources = made.identification
    assert sources
    return replace(
        made,
        restored_share=repairs.restored_share,
        warnings=(*repairs.warnings, *_of_the_sources(made.warnings)),
        identification=None if calibration is not None else Deferred(lambda: repairs.with_sensors(sources)),
        inspection=repairs.report,
    )


class _Repairs:
    """`event` holds the repaired files."""

    def __init__(self, event: Event, params: Params, calibration: SavedResult | None, progress: Progress) -> None:
        self._params, self._progress, self._made, devices = params, progress, list[Stream](), []
        rigs = _calibrations_of(event, calibration)
        for k, (device, own, rig) in enumerate(zip(event.devices, _params_of(event, params), rigs, strict=True)):
            report = partial(_of_device, progress, k, event)
            try:
                made = tasks.stream("linearize", device.samples, device.sample_rate, rig, report, own)
            except InputError as error:
                raise InputError(error.code, f"{device.name}: {error.detail}") from error
            changes = made.inspection and made.inspection.regions
            devices.append(replace(device, samples=event.keep(made.blocks, made.audio.channels)) if changes else device)
            self._made.append(made)
        self.event = replace(event, devices=devices)
        self.report = _joined_report(event, [made.inspection for made in self._made if made.inspection], ())
        self.warnings = (*event.alignment.warnings, *_named(event, self._made))
        sizes = [made.audio.frames * made.audio.channels for made in self._made]
        self.restored_share = float(np.average([made.restored_share for made in self._made], weights=sizes))

    def stored(self) -> Repaired:
        """The sources are sought in several passes, and one resampling serves them all."""
        return Repaired(self.event.keep(_blocks(self.event, no_progress), self.event.info.channels))

    def with_sensors(self, found: Identification) -> Identification:
        """Each device's own, as they were before the repair."""
        sensors: list[InverseCurve] = []
        results = [made.identification for made in self._made if made.identification]
        for result, places in zip(results, self.event.places, strict=True):
            sensors += [replace(each, channel=places[each.channel]) for each in result.inverse_nonlinearities or ()]
        used = {name: value for name, value in self._params.as_used().items() if name in _OF_THE_EVENT}
        doubts = [each for each in _named(self.event, results) if each.code == "uncertain_curve"]
        return replace(
            found,
            params={name: value for name, value in found.params.items() if name != "stimulus"} | used | {"align": True},
            inverse_nonlinearities=tuple(sorted(sensors, key=lambda each: each.channel)),
            warnings=(*self.warnings, *doubts, *_of_the_sources(found.warnings)),
        )


def _opened(
    x: Any, sample_rate: Any, progress: Progress, given: Mapping[str, Any], compared: bool = False
) -> tuple[Event, Params]:
    """`compared` is for a task that takes all channels together."""
    params = resolve({**given, "align": True})[0]
    event = (x if isinstance(x, Event) else Event.of(x, sample_rate, progress)).whole(params.channels)
    if compared and event.info.channels > MAX_CHANNELS:
        raise InputError(
            "too_many_channels",
            f"The files have {event.info.channels} channels in all. Pick at most {MAX_CHANNELS} with 'channels'.",
        )
    return event, params


def _params_of(event: Event, params: Params) -> Iterator[dict[str, Any]]:
    """For each device."""
    for places in event.places:
        own = {name: value for name in _OF_A_REPAIR if (value := getattr(params, name)) != getattr(Params, name)}
        straight = [c for c, place in enumerate(places) if place in (params.linear_channels or ())]
        yield own | ({"linear_channels": straight} if straight else {})


def _of_sources(given: Mapping[str, Any]) -> dict[str, Any]:
    """Devices stand apart, so there is a room between them."""
    own = {name: value for name, value in given.items() if name not in {*_OF_A_REPAIR, *_OF_THE_EVENT, *FILE_PARAMS}}
    return own | ({"mixture": "convolutive"} if own.get("mixture") in (None, "auto") else {})


def _calibrations_of(event: Event, calibration: SavedResult | None) -> list[dict[str, Any] | None]:
    if calibration is None:
        return [None] * len(event.devices)
    read_calibration(calibration).check_channels(event.info.channels)
    saved = calibration.to_dict() if isinstance(calibration, Identification) else calibration
    curves = {curve["channel"]: curve for curve in saved["inverse_nonlinearities"]}
    return [
        {"schema_version": 1, "inverse_nonlinearities": [{**curves[p], "channel": c} for c, p in enumerate(places)]}
        for places in event.places
    ]


def _blocks(event: Event, progress: Progress) -> Iterator[Floats]:
    for start, stop in block_spans(event.info, 1):
        progress("audio", start / event.info.frames)
        yield event[start:stop]
    progress("audio", 1.0)


def _of_device(progress: Progress, index: int, event: Event, stage: str, done: float) -> None:
    """The stages come once, so all devices report as one search for damage."""
    share = {"damage": done / 2, "audio": (1 + done) / 2}.get(stage, 0.0)
    progress("damage", (index + share) / len(event.devices))


def _named(event: Event, results: Sequence[Inspection | Stream | Identification]) -> list[Notice]:
    """Each device's warnings, under its name. That nothing is overloaded holds only if it holds of all."""
    clean = [notice for result in results for notice in result.warnings if notice.code == "no_distortion"]
    named = [
        Notice(notice.code, f"{device.name}: {notice.message}")
        for device, result in zip(event.devices, results, strict=True)
        for notice in result.warnings
        if notice.code != "no_distortion"
    ]
    return named + clean[: len(clean) == len(results)]


def _of_the_sources(notices: Iterable[Notice]) -> list[Notice]:
    return [notice for notice in notices if notice.code != "no_distortion"]


def _joined_report(event: Event, reports: Sequence[Inspection], warnings: Iterable[Notice]) -> Inspection:
    regions = [
        _on_timeline(region, device, places, event)
        for device, places, report in zip(event.devices, event.places, reports, strict=True)
        for region in report.regions
    ]
    told = [f"{d.name}: {r.summary}" for d, r in zip(event.devices, reports, strict=True) if r.verdict != "clean"]
    verdict = max((report.verdict for report in reports), key=_VERDICTS.index)
    regions.sort(key=lambda region: (region.start, region.channel))
    level = max((report.distortion_db for report in reports if report.distortion_db is not None), default=None)
    return Inspection(event.info, verdict, " ".join(told) or reports[0].summary, tuple(regions), tuple(warnings), level)


def _on_timeline(region: Region, device: Device, places: Sequence[int], event: Event) -> Region:
    seconds, times = np.concatenate([[piece.seconds, piece.times] for piece in device.pieces], axis=1)
    ends = (
        np.interp(np.array([region.start, region.stop]) / device.sample_rate, seconds, times) * event.info.sample_rate
    )
    start, stop = int(ends[0] + 1e-4), min(int(np.ceil(ends[1] - 1e-4)), event.info.frames)
    return replace(region, channel=places[region.channel], start=start, stop=stop)
