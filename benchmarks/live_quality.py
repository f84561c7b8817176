"""Speech repaired live, in pieces of 20 ms at 16 kHz, beside `linearize` on the whole file.

python -m benchmarks.live_quality FOLDER [--files 12]

Each figure is how far the distortion lies under the voice. Clipping starts at 10 dB, and nothing is rescaled.
Saturation is tanh(4x) of a voice that peaks at 1. It is scored after its first five seconds, at the level that fits
best, and so only in files of seven seconds or more. Exits 1 if a goal is missed.
"""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.clipping import clip_to, distortion_db
from pnlcore.hosting import Floats

Row = tuple[str, bool]
"""A finding, and whether it meets its goal."""
RATE, PIECE = 16_000, 320
LEARNING = 5 * RATE


def read_speech(folder: Path) -> list[Floats]:
    paths = sorted(path for path in folder.iterdir() if path.suffix[1:].upper() in soundfile.available_formats())
    voices = [resample_poly(x[:, 0], RATE, rate) for x, rate in map(partial(soundfile.read, always_2d=True), paths)]
    return [voice / np.abs(voice).max() for voice in voices if voice.any()]


def report(rows: Iterable[Row]) -> int:
    """Returns the exit status."""
    missed = False
    for text, met in rows:
        print("ok    " if met else "MISSED", text, flush=True)
        missed |= not met
    return int(missed)


def streamed(takes: list[Floats]) -> tuple[list[Floats], str]:
    """What comes back, and its cost in words."""
    began, back = time.process_time(), []
    for x in takes:
        live = pnlcore.Live(RATE, 1)
        pieces = [live.process(x[start : start + PIECE, None]) for start in range(0, len(x), PIECE)]
        back.append(np.concatenate([*pieces, live.flush()])[:, 0])
    return back, f"{(time.process_time() - began) * RATE / sum(map(len, takes)):.3f} of their duration"


def whole(takes: list[Floats]) -> list[Floats]:
    return [pnlcore.linearize(x, RATE).samples[:, 0] for x in takes]


def settled_db(x: Floats, truth: Floats) -> float:
    x, truth = x[LEARNING:].astype(float), truth[LEARNING:]
    return distortion_db(x * (x @ truth) / (x @ x), truth)


def in_words(decibels: Floats) -> str:
    return f"median {np.median(decibels):.1f} dB, worst {decibels.min():.1f}"


def measure(voices: list[Floats]) -> Iterator[Row]:
    takes = [(voice / 2).astype(np.float32) for voice in voices]
    back, cost = streamed(takes)
    same = sum(map(np.array_equal, back, takes))
    yield f"clean: {same} of {len(takes)} come back bit for bit, in {cost}", same == len(takes)

    takes = [clip_to(voice, 10) for voice in voices]
    back, cost = streamed(takes)
    live, file = (np.array(list(map(distortion_db, each, voices))) for each in (back, whole(takes)))
    text = f"clipped: live {in_words(live)}, in {cost}; whole file {in_words(file)}"
    yield f"{text}; live less whole {in_words(live - file)}", np.median(live - file) >= -2

    if not (voices := [voice for voice in voices if len(voice) >= LEARNING + 2 * RATE]):
        yield "saturated: no file lasts seven seconds", False
        return
    takes = [np.tanh(4 * voice).astype(np.float32) / 4 for voice in voices]
    back, cost = streamed(takes)
    before, live, file = (np.array(list(map(settled_db, each, voices))) for each in (takes, back, whole(takes)))
    text = f"saturated, {len(takes)} files, from {in_words(before)}: live {in_words(live)}, in {cost}"
    yield f"{text}; whole file {in_words(file)}", np.median(live) > 30


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="of clean speech")
    parser.add_argument("--files", type=int, default=12, help="the first so many are used")
    args = parser.parse_args()
    if not args.folder.is_dir() or not (voices := read_speech(args.folder)[: args.files]):
        parser.error(f"{args.folder} is not a folder with audio files in it")
    streamed([clip_to(voices[0], 10), np.tanh(4 * voices[0])])  # loads the kernels
    return report(measure(voices))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
