"""The tasks on a recording: identify, inspect, linearize and separate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pydantic_core import to_json

import pnlcore
from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.params import FILE_PARAMS, INPUT_PARAMS, MAX_CHANNELS, MAX_TRACKS, resolve
from pnlcore.result import Identification, Inspection, Notice, Stream, Zone
from service.audio import Audio, open_input
from service.figure import keep
from service.task import rendering, streams
from service.task.jsontext import result_json
from service.task.outcome import REPORTS, Limits, Outcome, TaskName
from service.task.progress import Tracker


def with_stimulus(params: Mapping[str, Any], sound: Audio) -> Mapping[str, Any]:
    return {**params, "stimulus": "data"} if sound.is_data and params.get("stimulus") is None else params


@dataclass
class Work:
    """One task on the files of one recording. Call `open`, and then the method of that task."""

    task: TaskName
    params: Mapping[str, Any]
    output: Path
    figure: Path | None
    scratch: Path | None
    tracker: Tracker

    def open(self, paths: Sequence[Path], names: Sequence[str], limits: Limits, every: bool, stack: ExitStack) -> None:
        """With `every`, all audio streams are read unless the params choose. They stay open until `stack` ends."""
        self._resolved = resolved = resolve(self.params)[0]
        self._chosen = {name: value for name in sorted(INPUT_PARAMS) if (value := getattr(resolved, name)) is not None}
        self._to_rewrite = self.task not in REPORTS and resolved.output_format == "source"
        self._sounds, self._unread = list[Audio](), list[int]()
        most = MAX_TRACKS if self.task == "inspect" else MAX_CHANNELS

        def opened(**choice: Any) -> Audio:
            left = limits.max_samples - sum(each.samples.shape[0] * each.samples.shape[1] for each in self._sounds)
            how: dict[str, Any] = (
                self._chosen | {"most_channels": most, "to_rewrite": self._to_rewrite, "names": names} | choice
            )
            return stack.enter_context(open_input(paths, left, self.scratch, self.tracker, **how))

        self.tracker("decoding", 0.0)
        self._sounds.append(first := opened())
        self._others = lambda: streams.open_others(first, lambda stream: opened(audio_stream=stream))
        takes_all = self.task == "inspect" or (self.task == "linearize" and self._to_rewrite)
        if resolved.audio_stream == "all" and first.unread and not takes_all:
            raise InputError(
                "conflicting_params",
                "Every audio stream can be inspected, or repaired into the format 'source'. For anything else, give "
                "audio_stream the number of one.",
            )
        unchosen = every and resolved.audio_stream is None and not resolved.channels
        self._has_all = takes_all and (resolved.audio_stream == "all" or unchosen)
        if self._has_all:
            others, self._unread = self._others()
            self._sounds += others
        self.tracker("aligning" if resolved.align else "decoding", 1.0)
        self.tracker("checking", 0.0)
        applied_here = INPUT_PARAMS if self.task in REPORTS else INPUT_PARAMS | FILE_PARAMS
        own = {name: value for name, value in self.params.items() if name not in applied_here}
        self._own = with_stimulus(own, first)

    def identify(self, sensors_suffice: bool) -> Outcome:
        [sound], identify = self._sounds, hosting.identify_sensors_at_least if sensors_suffice else pnlcore.identify
        found = identify(sound.samples, sound.sample_rate, progress=self.tracker, **self._for_the_figure())
        warnings = (*sound.warnings, *found.warnings)
        self.tracker("writing", 0.0)
        asked = found if self._resolved.zone_details or self.figure is None else _without_details(found)
        self.output.write_bytes(result_json(replace(asked, params={**asked.params, **self._chosen}, warnings=warnings)))
        return self._finished(Outcome("application/json", [], None, {}), warnings, found, None, None)

    def inspect(self) -> Outcome:
        reports = streams.inspected(self._sounds, self.tracker, **self._own)
        report = self._of_all(reports)
        notices = [(*self._of_the_file(*pair), *pair[1].warnings) for pair in zip(self._sounds, reports, strict=True)]
        warnings = tuple(streams.notices_of(self._sounds, notices, report.verdict))
        self.tracker("writing", 0.0)
        self.output.write_bytes(to_json(replace(report, warnings=warnings).to_dict()))
        return self._finished(Outcome("application/json", [], None, {}), warnings, None, reports[0], report)

    def render(self, saved: Any, rig: Any, split: bool, lenient: bool, on_stream: Callable[[Stream], None]) -> Outcome:
        """`saved` is the JSON of a calibration, and `rig` what is applied of it."""
        task: Any = self.task
        source, taken = None, self._sounds
        if self._to_rewrite:
            source, taken = rendering.source_writer(task, self._resolved, self._sounds, self.tracker)
        params = self._for_the_figure() if saved is None else self._own
        mades = [
            rendering.made_of(task, sound, lenient or len(taken) > 1, params, calibration=saved, progress=progress)
            for k, sound in enumerate(taken)
            for progress in [streams.share_of(self.tracker, k, len(taken))]
        ]
        left = [sound for sound in self._sounds if not any(sound is each for each in taken)]
        self._sounds, reports = [*taken, *left], [made.inspection for made in mades if made.inspection]
        notices = [
            (*self._of_the_file(sound, made.inspection if task == "linearize" else None), *made.warnings)
            for sound, made in zip(taken, mades, strict=True)
        ]
        for report in streams.inspected(left, hosting.no_progress):
            reports.append(replace(report, regions=tuple(replace(each, repairable=False) for each in report.regions)))
            notices.append((_UNWRITABLE,) * (report.verdict == "damaged"))
        whole = self._of_all(reports) if len(reports) == len(self._sounds) else None
        warnings = list(streams.notices_of(self._sounds, notices, whole.verdict if whole else None))
        on_stream(replace(mades[0], identification=None, inspection=whole))
        outcome, late = rendering.write(task, mades, taken[0], source, self._resolved, self.output, split, self.scratch)
        found = mades[0].identification if self.figure else None
        self.tracker("writing", 0.0)
        return self._finished(outcome, [*warnings, *late], found or rig, mades[0].inspection, whole)

    def _for_the_figure(self) -> Mapping[str, Any]:
        return {**self._own, "zone_details": True} if self.figure else self._own  # it shows every zone's confidence

    def _of_all(self, reports: Sequence[Inspection]) -> Inspection:
        """The verdict on the file."""
        first = self._sounds[0]
        if self._has_all:
            tells_streams = first.unread or len(first.streams) > 1 or self._resolved.audio_stream == "all"
            report = streams.joined(self._sounds, reports) if tells_streams else reports[0]
            return streams.not_vouching(report, (), self._unread)
        if reports[0].verdict != "clean" or not first.unread or self._resolved.channels:
            return reports[0]
        try:
            others, unread = self._others()
        except InputError:  # together they are too long
            others, unread = [], list(first.unread)
        pairs = zip(others, streams.inspected(others, hosting.no_progress), strict=True)
        return streams.not_vouching(reports[0], [sound for sound, own in pairs if own.verdict != "clean"], unread)

    def _of_the_file(self, sound: Audio, report: Inspection | None) -> Iterator[Notice]:
        """Lossy coding matters only to a repair, and a clean file needs none."""
        needless = {"lossy_audio"} if report is not None and report.verdict == "clean" else set()
        needless |= {"extra_audio_streams"} if self._has_all and not self._unread else set()
        return (notice for notice in sound.warnings if notice.code not in needless)

    def _finished(
        self,
        outcome: Outcome,
        warnings: Sequence[Notice],
        found: Any,
        drawn: Inspection | None,
        told: Inspection | None,
    ) -> Outcome:
        """The figure is of the first recording, which `found` and `drawn` tell of."""
        sound = self._sounds[0]
        if self.figure is not None:
            keep(self.figure, sound.samples, sound.sample_rate, found, drawn)
        self.tracker("writing", 1.0)
        if told is not None:
            outcome = replace(outcome, verdict=told.verdict, summary=told.summary)
        seconds, stages = sound.samples.shape[0] / sound.sample_rate, dict(self.tracker.seconds)
        return replace(outcome, warnings=[asdict(each) for each in warnings], seconds=seconds, stage_seconds=stages)


_UNWRITABLE = Notice(
    "not_repairable",
    "It is overloaded, but its codec cannot be written, so it is left as it is. Give audio_stream its number, and ask "
    "for WAV or FLAC.",
)


def _without_details(found: Identification) -> Identification:
    zones = tuple(Zone(zone.start, zone.stop, zone.confidence, zone.cluster) for zone in found.zones)
    return replace(found, params={**found.params, "zone_details": False}, zones=zones, zone_confidences=None)
