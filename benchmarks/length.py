"""Time and peak memory against a recording's length, from file to file, each task in a new process.

python -m benchmarks.length SPEECH_FOLDER [--minutes 1 10 60] [--rounds 3] [--room] [--method paper]

The recording is 48 kHz stereo: two talkers all along, and a third for three seconds. An hour needs 5 GB of disk.
The lengths take turns, so that a busy moment slows them alike, and each time is the median of the rounds.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy import signal
from threadpoolctl import threadpool_limits

from benchmarks.scenes import SECONDS, Scene, Stage, bend, load_speech, print_head, print_row
from service.task import TaskName, run_task, warm_up

RATE = 48_000


def _write(path: Path, stage: Stage, minutes: int, room: bool) -> None:
    rig, parts = stage.scene(2, 3), minutes * 60 // SECONDS
    responses = stage.rng.standard_normal((2, 3, RATE // 4)) * np.geomspace(0.02, 2e-5, RATE // 4)
    responses[0, :, 20] = responses[1, [0, 1, 2], [2, 22, 40]] = 1
    coupling, state = signal.butter(1, 20, "high", fs=RATE), np.zeros((1, 2))
    with sf.SoundFile(path, "w", RATE, 2, "PCM_16") as file:
        for part in range(parts):
            sources = stage.talkers(3) * stage.rng.uniform(0.7, 1, (3, 1))
            sources[2, 3 * RATE if part == parts // 2 else 0 :] = 0
            if room:
                heard = signal.fftconvolve(responses, sources[None], axes=2).sum(axis=1)[:, : sources.shape[1]]
                x, state = signal.lfilter(*coupling, bend(0.5 * heard.T, rig.sensors), axis=0, zi=state)
                file.write(x)
            else:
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


def _measure(audio: Path, method: str) -> list[tuple[float, float]]:
    """Of identify and of separate."""
    jobs = [("identify", audio.with_suffix(".json")), ("separate", audio.with_name("sources.wav"))]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = [pool.apply(_run, (task, audio, output, method)) for task, output in jobs]
    jobs[1][1].unlink()
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--minutes", type=int, nargs="+", default=[1, 10, 60])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--room", action="store_true", help="spaced microphones in a room, AC-coupled")
    parser.add_argument("--method", default="refined")
    args = parser.parse_args()
    speech = load_speech(args.speech, RATE, 3)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{minutes}.wav" for minutes in args.minutes]
        for minutes, audio in zip(args.minutes, files, strict=True):
            _write(audio, Stage(speech, 0), minutes, args.room)
        runs = np.array([[_measure(audio, args.method) for audio in files] for _ in range(args.rounds)])
        results = [audio.with_suffix(".json").read_bytes() for audio in files]
    seconds, memory = np.median(runs[..., 0], axis=0), runs[..., 1].max(axis=(0, 2))
    print_head("Minutes", "`identify`", "`separate`", "Peak memory", "Sources found", "JSON")
    for minutes, own, peak, result in zip(args.minutes, seconds, memory, results, strict=True):
        times = (f"{value:.1f} s ({ratio:.1f}×)" for value, ratio in zip(own, own / seconds[0], strict=True))
        found = json.loads(result)["n_sources"]
        print_row(minutes, *times, f"{peak:.0f} MiB", f"{found} of 3", f"{len(result) / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
