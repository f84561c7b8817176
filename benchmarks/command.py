"""The whole `pnlsca` process, as ratios, on an idle Linux machine.

python -m benchmarks.command [MINUTES]        a generated mixture, by the clock
python -m benchmarks.command --speech FOLDER  overloaded speech, in processor time. It needs ffmpeg and git
python -m benchmarks.command --clips FOLDER   a corpus of short, ordinary clips, on one core. It needs git
"""

import argparse
import filecmp
import json
import os
import resource
import shutil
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

from benchmarks.clipping import clip_to, distortion_db
from benchmarks.scenes import load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats
from service.example.mixture import example_sources

_ROOT = Path(__file__).parents[1]
_RATE = 48_000
_OVERLOADED = slice(300 * _RATE, 310 * _RATE)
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


def seconds(folder: Path, code: str, arguments: str = "", cpus: Sequence[int] = (), source: Path = _ROOT) -> float:
    environment = os.environ | {"PYTHONPATH": str(source)}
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


def processor_seconds(folder: Path, command: Sequence[str], source: Path = _ROOT) -> float:
    """`source` is the tree that Python imports the product from."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(source)}, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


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


def programme(talkers: Sequence[Floats], duration: int) -> Floats:
    """The talkers in turns, each turn at its own level under 0.7, so that no peak comes twice."""
    rng = np.random.default_rng(0)
    turns = [rng.uniform(0.4, 0.7) * talkers[i % len(talkers)] for i in range(duration * _RATE // len(talkers[0]) + 1)]
    return np.concatenate(turns, dtype=np.float32)[: duration * _RATE]


def row(work: str, ours: float, theirs: float) -> None:
    print_row(work, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}")


def time_inspect(folder: Path, talkers: Sequence[Floats], rounds: int) -> None:
    x = programme(talkers, 600)
    loud = clip_to(x[_OVERLOADED], 12)
    x[_OVERLOADED] = 0.9 * loud / np.abs(loud).max()
    soundfile.write(folder / "talk.wav", x, _RATE, "PCM_16")
    processor_seconds(folder, ["ffmpeg", "-i", "talk.wav", "-c:a", "aac", "-b:a", "128k", "talk.m4a"])
    ours = partial(processor_seconds, folder, [sys.executable, "-c", _COMMAND, "inspect", "talk.m4a", "-o", "a.json"])
    scan = ["ffmpeg", "-nostats", "-i", "talk.m4a", "-af", "ebur128=peak=true", "-f", "null", "-"]
    times = in_turns(rounds, ours, partial(processor_seconds, folder, scan))
    marked = np.zeros(len(x), bool)
    for region in json.loads((folder / "a.json").read_bytes())[0]["regions"]:
        marked[region["start"] : region["stop"]] = True
    inside = marked[_OVERLOADED].sum()
    found = f"marks {inside / _RATE:.1f} s of the overloaded 10, and {(marked.sum() - inside) / _RATE:.1f} s elsewhere"
    row(f"`inspect` of ten minutes of AAC, against FFmpeg's loudness scan ({found})", *times)


def tree_of(commit: str, folder: Path) -> Path:
    tree = folder / commit
    tree.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x"], cwd=tree, input=archive.stdout, check=True)
    return tree


def time_corpus(folder: Path, clips: Path, rounds: int, commit: str) -> None:
    """By the clock on one core, as the command's workers are not its children, and their time would not be counted."""
    formats, core = soundfile.available_formats(), [max(os.sched_getaffinity(0))]
    (folder / "clips").mkdir()
    for path in (path for path in clips.iterdir() if path.suffix[1:].upper() in formats):
        shutil.copy(path, folder / "clips")
    inspect = partial(seconds, folder, _COMMAND, "inspect clips -o report.json", core)
    times = in_turns(rounds, inspect, partial(inspect, tree_of(commit, folder)))
    row(f"`inspect` of {len(json.loads((folder / 'report.json').read_bytes()))} clips, against {commit}", *times)


def time_linearize(folder: Path, talkers: Sequence[Floats], rounds: int, commit: str) -> None:
    truth, earlier = programme(talkers, 100), tree_of(commit, folder)
    soundfile.write(folder / "clipped.wav", clip_to(truth, 12), _RATE, "PCM_24")
    command, trees = [sys.executable, "-c", _COMMAND, "linearize", "clipped.wav", "-o"], {"a": _ROOT, "b": earlier}
    runs = [partial(processor_seconds, folder, [*command, f"{name}.wav"], tree) for name, tree in trees.items()]
    times = in_turns(rounds, *runs)
    ours, theirs = (distortion_db(soundfile.read(folder / f"{name}.wav")[0], truth) for name in trees)
    row(f"`linearize` of 100 s clipped to 12 dB, against {commit} ({ours:.1f} dB against {theirs:.1f})", *times)


def time_a_mixture(minutes: float) -> None:
    cpus = sorted(os.sched_getaffinity(0))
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("minutes", type=float, nargs="?", default=60.0, help="of the long mixture")
    parser.add_argument("--speech", type=Path, help="a folder of clean speech at 48 kHz, five seconds or more a file")
    parser.add_argument("--clips", type=Path, help="a folder of short recordings")
    parser.add_argument("--against", help="the commit that is the measure: c37120a, or 3719feb with --clips")
    parser.add_argument(
        "--rounds", type=int, default=3, help="with --speech or --clips. The best counts, as the first compiles"
    )
    args = parser.parse_args()
    print_head("Work", "Takes", "Against", "Ratio")
    with tempfile.TemporaryDirectory() as name:
        if args.clips:
            time_corpus(Path(name), args.clips, args.rounds, args.against or "3719feb")
        elif args.speech:
            talkers = load_speech(args.speech, _RATE, 1)
            time_inspect(Path(name), talkers, args.rounds)
            time_linearize(Path(name), talkers, args.rounds, args.against or "c37120a")
        else:
            time_a_mixture(args.minutes)


if __name__ == "__main__":
    main()
