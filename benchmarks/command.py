"""The whole `pnlsca` process, as ratios: `python -m benchmarks.command [MINUTES]`, on an idle Linux machine."""

import filecmp
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from service.example.mixture import example_sources

_RATE = 48_000
_MATRIX = np.array([[0.94, 0.5, 0.77], [0.34, 0.87, -0.64]])
_COMMAND = "from service.terminal.cli import main; main()"
_UNCOMPILED = "import os; os.environ['NUMBA_CACHE_DIR'] = os.path.abspath('kernels'); "
_FAST_ICA = """
import soundfile
from sklearn.decomposition import FastICA
x, rate = soundfile.read("short.wav")
soundfile.write("out.wav", FastICA(random_state=0).fit_transform(x), rate, "FLOAT")
"""
_COPY = """
import soundfile
with soundfile.SoundFile("long.wav") as source, soundfile.SoundFile("out.wav", "w", 48_000, 2, "FLOAT") as target:
    for block in source.blocks(1 << 19, dtype="float32"):
        target.write(block)
"""


def seconds(folder: Path, code: str, arguments: str = "", cpus: Sequence[int] = ()) -> float:
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    (folder / (arguments.partition("-o ")[2] or "out.wav")).unlink(missing_ok=True)
    os.sync()  # or this run would pay for writing out the files of the one before
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code, *arguments.split()],
        cwd=folder,
        env=environment,
        check=True,
        capture_output=True,
        preexec_fn=lambda: os.sched_setaffinity(0, cpus or os.sched_getaffinity(0)),
    )
    return time.perf_counter() - start


def in_turns(rounds: int, *runs: Callable[[], float]) -> list[float]:
    """The least time of each."""
    return np.min([[run() for run in runs] for _ in range(rounds)], axis=0).tolist()


def write_recordings(folder: Path, minutes: float) -> None:
    clean = example_sources() @ _MATRIX.T
    clean /= np.abs(clean).max()
    soundfile.write(folder / "short.wav", 0.9 * np.tanh(2 * clean[-80_000:]), 16_000, "PCM_24")
    clean, rng = resample_poly(clean, 3, 1), np.random.default_rng(0)
    with soundfile.SoundFile(folder / "long.wav", "w", _RATE, 2, "PCM_24") as file:
        for _ in range(round(minutes * 60 * _RATE / len(clean))):
            file.write(0.9 * np.tanh(2 * rng.uniform(0.6, 1) * clean))


def main(minutes: float) -> None:
    def row(work: str, ours: float, theirs: float) -> None:
        print(f"| {work} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |", flush=True)

    cpus = sorted(os.sched_getaffinity(0))
    print("| Work | Takes | Against | Ratio |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_recordings(folder, minutes)

        def command(arguments: str, cpus: Sequence[int] = ()) -> Callable[[], float]:
            return partial(seconds, folder, _COMMAND, arguments, cpus)

        short = "separate short.wav -o out.wav"
        later, script = in_turns(5, command(short), partial(seconds, folder, _FAST_ICA))
        row("`separate` of five seconds, against a FastICA script", later, script)
        first = seconds(folder, _UNCOMPILED + _COMMAND, short)
        row("The first `separate`, which compiles, against a later one", first, later)
        seconds(folder, _COMMAND, "identify short.wav -o rig.json")
        calibrated = command("linearize long.wav --calibration rig.json -o out.wav", cpus[:1])
        times = in_turns(3, calibrated, partial(seconds, folder, _COPY))
        row(f"Calibrated `linearize` of {minutes:g} minutes on one core, against a copy", *times)
        one, two = in_turns(2, *(command(f"separate long.wav -o {n}.wav", cpus[:n]) for n in (1, 2)))
        same = "the same" if filecmp.cmp(folder / "1.wav", folder / "2.wav", shallow=False) else "DIFFERENT"
        row(f"`separate` of {minutes:g} minutes on one core, against two ({same} bytes)", one, two)


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 60.0)
