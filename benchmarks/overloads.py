"""Overloads that were then coded, filtered or edited: the repair beside adeclip, and the verdict beside clipdetect.

python -m benchmarks.overloads repair SPEECH_FOLDER [--music FOLDER] [--alone]
python -m benchmarks.overloads verdicts --overloaded FOLDER --clean FOLDER [FOLDER ...]

It needs the extra `peers`, and FFmpeg on the path. `repair` clips each file until its distortion is 6 to 12 dB down,
or saturates it, and the truth gets the same edits with no overload and no codec. `verdicts` takes files as they are.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.clipping import adeclip, clip_to, ours
from benchmarks.scenes import decibels, print_head, print_row
from benchmarks.training import aftermath
from benchmarks.training.aftermath import RATE, Generator, filtered
from pnlcore.numerics.arrays import Floats

Take = tuple[Floats, Floats, int]
"""The file, its truth and their rate."""
Edit = Callable[[Floats, Generator], Floats]
"""Takes the overloaded sound and the truth, as two rows."""


def _phone(pair: Floats, rng: Generator) -> Floats:
    pair = filtered(pair, 1, rng.uniform(30, 120), "high")
    return pair * aftermath.automatic_gain(pair[0], rng)


def _insert(pair: Floats, _: Generator) -> Floats:
    louder = np.tile(pair[1, ::-1] * 1.6 * np.abs(pair[0]).max() / np.abs(pair[1]).max(), (2, 1))
    return np.hstack([louder, pair, louder])


EDITS: dict[str, Edit] = {
    "": lambda pair, _: pair,
    "phone": _phone,
    "fader": lambda pair, rng: pair * aftermath.fader(pair.shape[1], rng),
    "equaliser": lambda pair, rng: filtered(aftermath.equalised(pair, rng, 5), 2, 80, "high"),
    "telephone": lambda pair, _: filtered(pair, 2, (200, 3400), "band"),
    "insert": _insert,
}
# The row's name, whether it is soft, the edit, the codec, its kb/s, and the rate.
SPEECH = [
    ("Clipped, lossless", False, "", None, 0, RATE),
    ("Clipped, AAC at 128 kb/s", False, "", "aac", 128, RATE),
    ("Clipped, MP3 at 96 kb/s", False, "", "libmp3lame", 96, RATE),
    ("Clipped, Opus at 48 kb/s", False, "", "libopus", 48, RATE),
    ("Clipped, then a phone's low cut, automatic gain and AAC", False, "phone", "aac", 96, RATE),
    ("Clipped, then a fader", False, "fader", None, 0, RATE),
    ("Clipped, then an equaliser", False, "equaliser", None, 0, RATE),
    ("Clipped, then a telephone line", False, "telephone", "pcm_mulaw", 64, 8000),
    ("Clipped, between louder clean sound", False, "insert", None, 0, RATE),
    ("Saturated, lossless", True, "", None, 0, RATE),
    ("Saturated, AAC at 96 kb/s", True, "", "aac", 96, RATE),
    ("Saturated, then a fader", True, "fader", None, 0, RATE),
    ("Saturated, between louder clean sound", True, "insert", None, 0, RATE),
]
MUSIC = [("Music, clipped, AAC at 128 kb/s", False, "", "aac", 128, RATE)]


def _recordings(folder: Path, seconds: float = 1e6) -> Iterator[tuple[Floats, int]]:
    for path in sorted(path for path in folder.iterdir() if path.suffix[1:].upper() in sf.available_formats()):
        info = sf.info(path)
        yield sf.read(path, min(round(seconds * info.samplerate), info.frames), dtype="float32", always_2d=True)


def _take(z: Floats, soft: bool, edit: str, codec: str | None, kbits: int, rate: int, rng: Generator) -> Take:
    x = aftermath.saturated(z, rng)[0] if soft else clip_to(z, rng.uniform(6, 12))
    pair = resample_poly(EDITS[edit](np.array([x, z]), rng), rate, RATE, axis=1)
    x, truth = pair * 0.7 / np.abs(pair[0]).max()
    return (aftermath.coded(x, codec, kbits, rate) if codec else x).astype(np.float32), truth, rate


def _pesq(y: Floats, truth: Floats, rate: int) -> float:
    from pesq import pesq

    band = min(rate, 16_000)
    return pesq(band, resample_poly(truth, band, rate), resample_poly(y, band, rate), "wb" if band > 8000 else "nb")


def repair(folder: Path, rows: list[tuple], is_speech: bool, alone: bool) -> None:
    sounds = [resample_poly(x[:, 0], RATE, rate) for x, rate in _recordings(folder, 4)]
    for name, *recipe in rows:
        rng = np.random.default_rng(0)
        takes = [_take((z - z.mean()) / np.abs(z).max(), *recipe, rng) for z in sounds]
        methods = [lambda x, _: x, ours, adeclip][: 3 - alone]
        made = [[(method(x, rate), truth, rate) for x, truth, rate in takes] for method in methods]
        before, *after = (np.array([decibels(y, truth) for y, truth, _ in each]) for each in made)
        gains = [f"{np.median(each - before):.1f} ({np.min(each - before):.1f})" for each in after]
        heard = [f"{np.median([_pesq(*take) for take in each]):.2f}" for each in made if is_speech]
        print_row(name, f"{np.median(before):.0f}", *gains, " / ".join(heard))


def verdicts(folder: Path, kind: str) -> None:
    from clipdetect import detect_clipping

    told, flagged, seconds = Counter[str](), 0, 0.0
    for x, rate in _recordings(folder):
        told[pnlcore.inspect(x, rate).verdict] += 1
        flagged, seconds = flagged + (detect_clipping(x[:, :2])[1] > 0), seconds + len(x) / rate
    counts = told.total(), f"{seconds / 60:.0f}", told["damaged"], told["unsure"], told["clean"], flagged
    print_row(f"{folder.name}, {kind}", *map(str, counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = parser.add_subparsers(dest="part", required=True)
    part = parts.add_parser("repair")
    part.add_argument("speech", type=Path, help="a folder of clean speech")
    part.add_argument("--music", type=Path, help="a folder of clean music")
    part.add_argument("--alone", action="store_true", help="leave adeclip out, as it is slow")
    part = parts.add_parser("verdicts")
    for kind in ("overloaded", "clean"):
        part.add_argument(f"--{kind}", type=Path, nargs="+", default=[], help=f"folders of {kind} recordings")
    args = parser.parse_args()
    if args.part == "verdicts":
        print_head("Recordings", "Files", "Minutes", "`damaged`", "`unsure`", "`clean`", "clipdetect flags")
        for kind in ("overloaded", "clean"):
            for folder in getattr(args, kind):
                verdicts(folder, kind)
        return
    print_head("File", "Input", "Gain", *["adeclip's gain"] * (not args.alone), "PESQ")
    repair(args.speech, SPEECH, True, args.alone)
    if args.music:
        repair(args.music, MUSIC, False, args.alone)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
