"""The tasks that take many files: a calibration from takes, and a comparison of results."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pnlcore
from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.hosting import Progress, Reading
from pnlcore.params import CALIBRATE_PARAMS, INPUT_PARAMS
from pnlcore.result import Comparison, Identification, Notice
from service.audio import open_audio
from service.operations.cpus import usable_cpus
from service.task.calibrations import load_result
from service.task.recordings import with_stimulus

_MEASURED = 0.9  # of the work. The rest is the pooling
_DIED = Notice("worker_crashed", "Its process died, perhaps for lack of memory.")
_KEPT = "schema_version", "inverse_nonlinearities", "left_out_channels", "warnings"


def calibrate_files(
    paths: Sequence[Path],
    names: Sequence[str],
    params: Mapping[str, Any],
    max_samples: int,
    scratch: Path | None,
    progress: Progress,
) -> Identification:
    """Each file is a take. One that cannot be read is told of in the result."""
    hosting.check_count(len(paths))
    readings: list[Reading | Notice] = []
    progress("takes", 0.0)
    for reading in _on_all_cores(partial(_read, params=params, max_samples=max_samples, scratch=scratch), paths):
        readings.append(reading)
        progress("takes", _MEASURED * len(readings) / len(paths))
    progress("pooling", _MEASURED)
    return hosting.calibration_of(readings, params, names)


def compare_files(paths: Sequence[Path], names: Sequence[str]) -> tuple[Comparison, list[dict[str, Any]]]:
    """The comparison, and what it read of each result."""
    results = []
    for path, name in zip(paths, names, strict=True):
        try:
            results.append({key: value for key, value in load_result(path).items() if key in _KEPT})
        except InputError as error:
            raise InputError(error.code, f"{name}: {error.detail}") from error
    return pnlcore.compare(results, names=names), results


def _read(path: Path, params: Mapping[str, Any], max_samples: int, scratch: Path | None) -> Reading | Notice:
    chosen: dict[str, Any] = {name: params.get(name) for name in INPUT_PARAMS & CALIBRATE_PARAMS}
    try:
        with open_audio([path], max_samples, scratch, **chosen) as sound:
            own = with_stimulus({name: value for name, value in params.items() if name not in chosen}, sound)
            reading = hosting.read_take(sound.samples, sound.sample_rate, own)
            return replace(reading, warnings=(*sound.warnings, *reading.warnings))
    except InputError as error:
        return Notice(error.code, error.detail)
    except OSError as error:
        return Notice("unreadable_file", f"The file cannot be read: {error.strerror or error}.")
    except MemoryError:
        return Notice("memory_limit", "It needs more memory than a worker may use.")


def _on_all_cores(read: "partial[Reading | Notice]", paths: Sequence[Path]) -> Iterator[Reading | Notice]:
    """In their order. If a process dies, the take that was awaited is tried alone, and the others anew."""
    yield from map(read, paths[:1])  # here, so that what it loads or compiles is there for the others
    done, cores = 1, min(usable_cpus(), len(paths) - 1)
    if cores < 2:
        yield from map(read, paths[1:])
        return
    context, alone = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn"), False
    while done < len(paths):
        pool = ProcessPoolExecutor(1 if alone else cores, context, initializer=_end_with_parent)
        try:
            for reading in pool.map(read, paths[done : done + 1 if alone else None]):
                done += 1
                yield reading
            alone = False
        except BrokenProcessPool:
            if alone:
                done += 1
                yield _DIED
            alone = not alone
        finally:
            pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """A task that is cancelled has its worker killed, which then cannot end these."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent winds up
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
