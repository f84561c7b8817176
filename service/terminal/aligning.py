"""What `align` does with its arguments."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.hosting import Event, Floats, Progress, Samples, using_threads
from pnlcore.params import resolve
from pnlcore.result import Alignment, AudioInfo, Notice
from service.audio import open_devices, write_audio
from service.audio.labels import Labels
from service.audio.levels import Fit
from service.operations.cpus import usable_cpus
from service.operations.memory import keep_freed_memory
from service.task.progress import Tracker
from service.terminal.compiling import telling_of_compiles
from service.terminal.display import COMPILING, clock, duration, printable, progress_bar, say
from service.terminal.listing import file_names, list_recordings, output_names
from service.terminal.paths import STANDARD, check_targets, identities, output_folder, publish, work_folder, write_whole
from service.terminal.stopping import end_if_stopped, one_line_errors, quiet_stop, writing
from service.terminal.summaries import describe_removal, worth_telling

_BLOCK_FRAMES = 1 << 17


def align(
    paths: Sequence[Path], folder: Path | None, kind: str | None, bits: int | None, repair: bool, remove_bleed: bool
) -> None:
    keep_freed_memory()
    with one_line_errors(), quiet_stop(), ExitStack() as stack:
        _check_options(folder, kind, bits, repair or remove_bleed)
        files, extension = list_recordings(paths, deep=False), "flac" if kind == "flac" else "wav"
        targets = [folder / name for name in output_names(files, extension)] if folder else []
        if folder:
            stack.enter_context(output_folder(folder))
            check_targets(targets, identities(files))
        work = work_folder(targets[0] if targets else STANDARD, stack)
        with progress_bar() as bar, telling_of_compiles(lambda: bar(COMPILING, 0.0)), using_threads(usable_cpus()):

            def report(stage: str, share: float) -> None:
                end_if_stopped()
                bar(stage, share)

            tracker = Tracker(report, "separate" if folder else "align", aligns=True)
            sound = stack.enter_context(
                open_devices(files, file_names(files), sys.maxsize, work, tracker, only_to_place=not folder)
            )
            event, told, warnings = sound.samples, list[str](), list[Notice]()
            of_files = [each for each in sound.warnings if each.code != "lossy_audio"]
            assert isinstance(event, Event)
            if folder:
                tracks, told, warnings = _treated(event.whole(None), repair, remove_bleed, tracker)
                start, stop = _span_of_picture(event.alignment) if sound.has_picture else (0, event.alignment.frames)
                told += _cut_to_picture(event.alignment, start, stop) if sound.has_picture else []
                with writing(str(folder), work):
                    told += _write(event, tracks, range(start, stop), work, extension, bits, tracker)
                warnings = [*of_files, *warnings]
        for k, target in enumerate(targets):
            publish(work / str(k), target)
        found = event.alignment if folder else replace(event.alignment, warnings=(*of_files, *event.alignment.warnings))
        if kind == "json":
            write_whole(to_json(found.to_dict()) + b"\n", STANDARD)
        else:
            print(*map(printable, _table(found)), sep="\n")
        notices = worth_telling(map(asdict, warnings if folder else found.warnings), None)
        say(*told, *(f"warning: {each['message']} [{each['code']}]" for each in notices))
        say(*[f"Wrote {', '.join(map(str, targets))}"] * bool(targets))


def _check_options(folder: Path | None, kind: str | None, bits: int | None, treats: bool) -> None:
    if kind not in (None, "table", "json", "wav", "flac"):
        raise InputError(
            "invalid_param", f"--format is table or json, or for the tracks wav or flac, not {kind!r:.40}."
        )
    if folder is None and (treats or bits or kind in ("wav", "flac")):
        raise InputError("invalid_output", "That asks for tracks. Name a folder for them, such as -o tracks.")
    if folder and folder.suffix.lower() in (".wav", ".flac", ".json") and not folder.is_dir():
        raise InputError("invalid_output", "-o names a folder, which gets a track for each file, such as -o tracks.")
    resolve({"output_bits": bits, "output_format": "flac" if kind == "flac" else None})


def _treated(
    event: Event, repair: bool, remove_bleed: bool, progress: Progress
) -> tuple[Samples, list[str], list[Notice]]:
    """All channels on the timeline, what was done to them, and the warnings. Bleed is removed from repaired tracks."""
    if not (repair or remove_bleed):
        return event, [], list(event.alignment.warnings)
    params: dict[str, Any] = {"remove_bleed": True} if remove_bleed else {}
    task: Any = "separate" if remove_bleed else "linearize"
    made = hosting.lazy_stream(task, event, event.alignment.sample_rate, progress=progress, **params)
    tracks, removal = event.keep(made.blocks, made.audio.channels), made.removal()
    assert made.inspection
    told = [made.inspection.summary.replace("It can be repaired", "It was repaired")]
    warnings = [*made.warnings, *removal.warnings]
    if remove_bleed:
        told.append(describe_removal(made, of_bleed=True))
    return tracks, told, [each for each in warnings if each.code not in ("clipped_samples", "wrap_around")]


def _span_of_picture(found: Alignment) -> tuple[int, int]:
    points = found.files[0].map
    assert points
    return round(points[0][1] * found.sample_rate), round(points[-1][1] * found.sample_rate)


def _cut_to_picture(found: Alignment, start: int, stop: int) -> list[str]:
    before, after = (duration(frames / found.sample_rate) for frames in (start, found.frames - stop))
    cut = f" That leaves out {before} of sound before it, and {after} after." * (stop - start < found.frames)
    return [f"The tracks start and end with the picture of {found.files[0].name}.{cut}"]


def _write(
    event: Event, tracks: Samples, frames: range, work: Path, kind: str, bits: int | None, progress: Progress
) -> Iterator[str]:
    """A file for each device. They get no timecode, as their start has moved."""
    for k, (device, places) in enumerate(zip(event.devices, event.places, strict=True)):
        own, columns = (replace(event, devices=[device]), slice(None)) if tracks is event else (tracks, places)

        def blocks(own: Samples = own, columns: Any = columns, k: int = k) -> Iterator[Floats]:
            for start in frames[::_BLOCK_FRAMES]:
                progress("writing", (k + (start - frames.start) / len(frames)) / len(event.devices))
                yield own[start : min(start + _BLOCK_FRAMES, frames.stop)][:, columns]

        info = AudioInfo(event.alignment.sample_rate, len(places), len(frames))
        level = write_audio(
            work / str(k), info, blocks(), Labels(), output_format=kind, bits=bits, fit=Fit(), scratch=work
        )
        if level.gain != 1:
            yield f"{device.name} was turned down by {-20 * math.log10(level.gain):.1f} dB, so that its peaks fit."


def _table(found: Alignment) -> Iterator[str]:
    yield f"{'Starts':>11} {'Ends':>11} {'Drift':>11} {'Lost':>8}  File"
    for file in found.files:
        if not file.map:
            yield f"{'not matched':>11}{'':33}  {file.name}"
            continue
        lost = duration(sum(stop - start for start, stop in file.gaps)) if file.gaps else "-"
        start, stop = clock(file.map[0][1]), clock(file.map[-1][1])
        yield f"{start:>11} {stop:>11} {file.drift_ppm:>+7.1f} ppm {lost:>8}  {file.name}"
