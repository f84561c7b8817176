"""Run a task: files in, a file out.

The decoder and the methods are imported inside the functions, so that an API process does without them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic_core import to_json

from pnlcore import hosting
from pnlcore.hosting import Progress, no_progress
from pnlcore.params import MAX_SOURCES, resolve
from pnlcore.result import Notice, Stream
from service.figure import keep_sensors
from service.task.calibrations import load_calibration
from service.task.jsontext import result_json
from service.task.outcome import REPORTS, Limits, Outcome, TaskName
from service.task.progress import Tracker

if TYPE_CHECKING:
    pass

_USUAL_LIMITS = Limits()


def run_task(
    task: TaskName,
    audio: Sequence[Path],
    params: Mapping[str, Any],
    output: Path,
    *,
    calibration: Path | None = None,
    figure: Path | None = None,
    limits: Limits = _USUAL_LIMITS,
    scratch: Path | None = None,
    progress: Callable[[str, float], None] = no_progress,
    split: bool = False,
    sensors_suffice: bool = False,
    on_stream: Callable[[Stream], None] = lambda _: None,
    names: Sequence[str] = (),
    every_stream: bool = False,
    lenient: bool = False,
) -> Outcome:
    """Write the finished JSON or audio to `output`, and to `figure` the data that `service.figure.draw` takes.

    `progress` gets the stage and the share of the whole task. Raises `InputError`, and leaves no partial output.
    `split` writes a numbered file for each channel instead. `on_stream` is told of the audio before it is written.
    With `sensors_suffice`, identify gives the sensors alone where it finds no sources. `names` are those of the files.
    With `every_stream`, inspect reads all audio streams unless the params choose. With `lenient`, linearize passes
    a silent or very short clip through.
    """
    from service.audio.encoding import numbered
    from service.task.recordings import Work
    from service.task.rendering import check_source

    resolved, _ = resolve(params)  # also keeps names such as `progress` from reaching the core as arguments
    if to_rewrite := task not in REPORTS and resolved.output_format == "source":
        check_source(resolved, len(audio), split)
    saved, rig = (None, None) if calibration is None else load_calibration(task, calibration)
    if task == "calibrate":
        return _calibrate(audio, names, params, output, figure, limits, scratch, progress)
    if task == "align":
        return _align(audio, names, params, output, limits, scratch, progress)
    work = Work(task, params, output, figure, scratch, Tracker(progress, task, to_rewrite, bool(resolved.align)))
    with ExitStack() as stack:
        work.open(audio, names, limits, every_stream if task == "inspect" else saved is None, stack)
        with _removed_on_failure(output, figure, *(numbered(output, c) for c in range(MAX_SOURCES * split))):
            if task == "identify":
                return work.identify(sensors_suffice)
            return work.inspect() if task == "inspect" else work.render(saved, rig, split, lenient, on_stream)


def warm_up() -> None:
    """Compile or load every kernel, and import what a task imports, so that no later task has to."""
    from service.task.warming import exercise

    exercise()


def _calibrate(
    takes: Sequence[Path],
    names: Sequence[str],
    params: Mapping[str, Any],
    output: Path,
    figure: Path | None,
    limits: Limits,
    scratch: Path | None,
    progress: Progress,
) -> Outcome:
    from service.task.measuring import calibrate_files

    found = calibrate_files(takes, names, params, limits.max_samples, scratch, progress)
    with _removed_on_failure(output, figure):
        output.write_bytes(result_json(found))
        if figure is not None:
            keep_sensors(figure, found)
    warnings = [asdict(notice) for notice in found.warnings]
    return Outcome("application/json", warnings, None, {}, seconds=found.audio.frames / found.audio.sample_rate)


def _align(
    files: Sequence[Path],
    names: Sequence[str],
    params: Mapping[str, Any],
    output: Path,
    limits: Limits,
    scratch: Path | None,
    progress: Progress,
) -> Outcome:
    from service.audio import open_devices

    tracker = Tracker(progress, "align", aligns=True)
    with open_devices(
        files, names, limits.max_samples, scratch, tracker, params.get("audio_stream"), only_to_place=True
    ) as sound:
        assert isinstance(sound.samples, hosting.Event)
        found = sound.samples.alignment
    notices = [each for each in sound.warnings if each.code != "lossy_audio"]  # that matters only to a repair
    if idle := sorted({name for name, value in params.items() if value is not None} - {"audio_stream", "align"}):
        notices.append(Notice("ignored_params", f"{', '.join(idle)} had no effect: align only places the files."))
    found = replace(found, warnings=(*notices, *found.warnings))
    with _removed_on_failure(output):
        output.write_bytes(to_json(found.to_dict()))
    tracker("writing", 1.0)
    warnings, seconds = [asdict(notice) for notice in found.warnings], found.frames / found.sample_rate
    return Outcome("application/json", warnings, None, dict(tracker.seconds), seconds=seconds)


@contextmanager
def _removed_on_failure(*paths: Path | None) -> Iterator[None]:
    try:
        yield
    except BaseException:
        for path in filter(None, paths):
            path.unlink(missing_ok=True)
        raise
