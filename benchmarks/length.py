"""Time and peak memory against a recording's length, from file to file, each task in a new process.

python -m benchmarks.length SPEECH_FOLDER [--minutes 1 10 60] [--method paper]

The recording is 48 kHz stereo: two talkers all along, and a third for three seconds. An hour needs 5 GB of disk.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile as sf
from threadpoolctl import threadpool_limits

from benchmarks.scenes import SECONDS, Scene, Stage, load_speech, print_head, print_row
from service.task import TaskName, run_task, warm_up

RATE = 48_000


def _write(path: Path, stage: Stage, minutes: int) -> None:
    rig, parts = stage.scene(2, 3), minutes * 60 // SECONDS
    with sf.SoundFile(path, "w", RATE, 2, "PCM_16") as file:
        for part in range(parts):
            sources = stage.talkers(3) * stage.rng.uniform(0.7, 1, (3, 1))
            sources[2, 3 * RATE if part == parts // 2 else 0 :] = 0
            file.write(Scene(sources, rig.matrix, rig.sensors).observed())


def _run(task: TaskName, audio: Path, output: Path, method: str) -> tuple[float, float]:
    """Seconds, and the process's peak resident MiB."""
    warm_up()
    with threadpool_limits(1):
        started = time.perf_counter()
        run_task(task, [audio], {"method": method}, output, scratch=output.parent)
        seconds = time.perf_counter() - started
    status = Path("/proc/self/status").read_text()
    return seconds, int(status.split("VmHWM:")[1].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--minutes", type=int, nargs="+", default=[1, 10, 60])
    parser.add_argument("--method", default="refined")
    args = parser.parse_args()
    speech = load_speech(args.speech, RATE, 3)
    print_head("Minutes", "`identify`", "`separate`", "Peak memory", "Sources found", "JSON")
    first = None
    for minutes in args.minutes:
        with (
            tempfile.TemporaryDirectory() as name,
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            audio, result, sources = (Path(name) / file for file in ("mix.wav", "result.json", "sources.wav"))
            _write(audio, Stage(speech, 0), minutes)
            jobs = (("identify", audio, result, args.method), ("separate", audio, sources, args.method))
            seconds, memory = np.array([pool.apply(_run, job) for job in jobs]).T
            first = seconds if first is None else first
            times = (f"{value:.1f} s ({ratio:.1f}×)" for value, ratio in zip(seconds, seconds / first, strict=True))
            found, size = json.loads(result.read_bytes())["n_sources"], result.stat().st_size / 1e6
            print_row(minutes, *times, f"{memory.max():.0f} MiB", f"{found} of 3", f"{size:.1f} MB")


if __name__ == "__main__":
    main()
