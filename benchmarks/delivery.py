"""What a repair loses on its way into a file, and whether a long run outlives being killed.

python -m benchmarks.delivery peaks SPEECH_FOLDER
python -m benchmarks.delivery archive SPEECH_FOLDER [--files 10000]

The first needs the `peers` extra and FFmpeg.
"""

import argparse
import filecmp
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import psutil
import soundfile as sf

from benchmarks.scenes import load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats
from service.task import run_task

RATE = 16_000
_COMMAND = [sys.executable, "-c", "from service.terminal.cli import main; main()"]


def _ffmpeg(*words: object) -> subprocess.CompletedProcess:
    return subprocess.run(["ffmpeg", "-nostats", "-y", *map(str, words)], capture_output=True, check=True)


def _loudness(file: Path) -> float:
    told = _ffmpeg("-i", file, "-vn", "-af", "ebur128", "-f", "null", "-").stderr.decode().rpartition("Summary")[2]
    return float(re.search(r"I: +(\S+)", told)[1])


def peaks(speech: Sequence[Floats], folder: Path) -> None:
    """The video's sound is uncompressed, so that it shows what a codec would be given."""
    from pesq import pesq

    source = {"output_format": "source"}
    ways = {
        "Float WAV": {},
        "The video, with `ride`": source,
        "With `limit`": source | {"fit_peaks": "limit"},
        "At −16 LUFS": source | {"loudness_lufs": -16},
    }
    rows, sound, video, made = [], folder / "sound.wav", folder / "take.mov", folder / "made"
    for x in speech[:12]:
        sf.write(sound, (x / np.quantile(np.abs(x), 0.93)).clip(-1, 1), RATE)
        _ffmpeg("-f", "lavfi", "-i", "color=size=32x32", "-i", sound, "-shortest", "-c:a", "pcm_s16le", video)
        rows.append([])
        for params in ways.values():
            run_task("linearize", [video], params, made)
            y = np.frombuffer(_ffmpeg("-i", made, "-vn", "-f", "f32le", "-").stdout, np.float32)
            rows[-1].append((pesq(RATE, x[: len(y)], y[: len(x)], "wb"), _loudness(made)))
    print_head("Output", "PESQ", "Loudness, LUFS", "Least", "Most")
    for name, (scores, levels) in zip(ways, np.transpose(rows, (1, 2, 0)), strict=True):
        print_row(name, f"{scores.mean():.2f}", *(f"{each(levels):.1f}" for each in (np.mean, np.min, np.max)))


def _run(words: Sequence[object], done: Callable[[], int], kills: Sequence[int]) -> list[int]:
    """Kill it as so many files are done, and start it again. Gives the last run's memory over time, in MiB."""
    for stop in (*kills, np.inf):
        memory = []
        with psutil.Popen([*_COMMAND, *map(str, words)], stderr=subprocess.DEVNULL, start_new_session=True) as run:
            while run.poll() is None and done() < stop:
                time.sleep(0.5)
                family = [each for each in (run, *run.children(recursive=True)) if each.is_running()]
                memory.append(sum(each.as_dict(["memory_info"])["memory_info"].rss for each in family) >> 20)
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)
    return memory


def archive(speech: Sequence[Floats], folder: Path, files: int) -> None:
    """The clips last a quarter of a second, and one in twenty is clipped."""
    rng, corpus = np.random.default_rng(0), folder / "corpus"
    for k in range(files):
        x = speech[k % len(speech)][rng.integers(3 * RATE) :][: RATE // 4]
        (corpus / str(k // 100)).mkdir(parents=True, exist_ok=True)
        sf.write(corpus / f"{k // 100}/{k}.wav", (x / np.abs(x).max() * (0.8 if k % 20 else 3)).clip(-0.9, 0.9), RATE)
    print_head("Command", "Files", "The same after three kills", "Memory early, MiB", "Late", "Work folders left")
    for name, words in {"inspect": ["inspect"], "linearize": ["linearize", "--each", "--recursive"]}.items():
        broken, whole = (folder / f"{name}-{each}{'.jsonl' * (name == 'inspect')}" for each in ("broken", "whole"))

        def done(output: Path = broken) -> int:
            return output.read_bytes().count(b"\n") if output.is_file() else 100 * len(list(output.glob("*")))

        _run([*words, corpus, "--resume", "-o", broken], done, [files * k // 4 for k in (1, 2, 3)])
        memory = _run([*words, corpus, "--resume", "-o", whole], lambda: 0, [])
        made = [sorted(each.rglob("*.wav")) or [each] for each in (broken, whole)]
        same = len(made[0]) == len(made[1]) and all(
            filecmp.cmp(*pair, shallow=False) for pair in zip(*made, strict=True)
        )
        early, late = (round(np.median(part)) for part in np.array_split(memory, 5)[1::3])
        print_row(f"`{name}`", f"{files:,}", "yes" if same else "NO", early, late, len(list(folder.rglob(".pnlsca-*"))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("peaks", "archive"))
    parser.add_argument("speech", type=Path, help="a folder of recordings of at least twelve talkers")
    parser.add_argument("--files", type=int, default=10_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        speech = load_speech(args.speech, RATE, 12)
        peaks(speech, Path(folder)) if args.what == "peaks" else archive(speech, Path(folder), args.files)


if __name__ == "__main__":
    main()
