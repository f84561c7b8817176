"""Restoration of hard clipping beside FFmpeg's adeclip, in quality and in processor time.

python -m benchmarks.clipping FOLDER [--input-db 5 10 15] [--seconds 8]

The protocol is that of the declipping survey: the first channel of each file is clipped until its distortion is so
many dB down, and the gain is the rise of that figure. Nothing is rescaled.
"""

import argparse
import resource
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.scenes import print_head, print_row
from pnlcore.numerics.arrays import Floats


def distortion_db(x: Floats, truth: Floats) -> float:
    return float(10 * np.log10(np.sum(truth**2) / max(np.sum((x - truth) ** 2), 1e-30)))


def clip_to(truth: Floats, input_db: float) -> Floats:
    level = brentq(lambda c: distortion_db(truth.clip(-c, c), truth) - input_db, 0, np.abs(truth).max())
    return truth.clip(-level, level).astype(np.float32)


def ours(x: Floats, rate: int) -> Floats:
    return pnlcore.linearize(x, rate).samples[:, 0]


def adeclip(x: Floats, rate: int) -> Floats:
    """With its defaults. It is given the rails at full scale, where it looks for them."""
    raw, peak = ["-f", "f32le", "-ar", str(rate), "-ac", "1"], np.abs(x).max()
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", "adeclip", *raw, "-"]
    done = subprocess.run(command, input=(x / peak).astype("<f4").tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, "<f4")[: len(x)] * peak


def _processor_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _measure(method: Callable[[Floats, int], Floats], x: Floats, truth: Floats, rate: int) -> tuple[float, float]:
    started = _processor_seconds()
    y = method(x, rate)
    return distortion_db(y, truth) - distortion_db(x, truth), (_processor_seconds() - started) * rate / len(x)


def _load(folder: Path, seconds: float) -> list[tuple[Floats, int]]:
    paths = sorted(path for path in folder.iterdir() if path.suffix[1:].upper() in sf.available_formats())
    sounds = [sf.read(path, round(seconds * sf.info(path).samplerate), always_2d=True) for path in paths]
    return [(x[:, 0] / np.abs(x[:, 0]).max(), rate) for x, rate in sounds if x[:, 0].any()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="of clean audio")
    parser.add_argument("--input-db", type=float, nargs="+", default=[5, 10, 15])
    parser.add_argument("--seconds", type=float, default=8, help="of each file")
    parser.add_argument("--alone", action="store_true", help="leave adeclip out, as it is slow on heavy clipping")
    args = parser.parse_args()
    if not args.folder.is_dir() or not (sounds := _load(args.folder, args.seconds)):
        parser.error(f"{args.folder} is not a folder with audio files in it")
    ours(clip_to(sounds[0][0][: 2 * sounds[0][1]], 15), sounds[0][1])  # loads the kernels
    print_head("Input", "Clipped", "Method", "Mean gain", "Least gain", "Time / duration")
    for input_db in args.input_db:
        takes = [(clip_to(truth, input_db), truth, rate) for truth, rate in sounds]
        share = np.mean([np.mean(np.abs(x) == np.abs(x).max()) for x, _, _ in takes])
        for name, method in [("pnl-sca", ours), ("adeclip", adeclip)][: 2 - args.alone]:
            gains, times = np.transpose([_measure(method, *take) for take in takes])
            figures = f"{gains.mean():.1f} dB", f"{gains.min():.1f} dB", f"{times.mean():.2f}"
            print_row(f"{input_db:g} dB", f"{share:.0%}", name, *figures)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
