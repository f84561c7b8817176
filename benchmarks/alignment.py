"""How well `align` places files, beside BBC's audio-offset-finder, and what an hour of AAC costs.

python -m benchmarks.alignment events SPEECH_FOLDER [--music FOLDER] [--draws N] [--only TEXT]
python -m benchmarks.alignment hour SPEECH_FOLDER [--minutes 60]

The peer is scored if it is installed. It gives one offset, and no drift.
"""

import argparse
import importlib.util
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy import signal

import pnlcore
from benchmarks.devices import RATE, Clock, conversation, errors, heard
from benchmarks.scenes import load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats

Scene = tuple[Floats, Sequence[Clock]]
"""What each device's microphone heard, and its clock."""
Draw = Callable[[np.random.Generator], Scene]

_WRONG_MS = 50  # a file that is placed further off than this is misplaced


def scenes(speech: Sequence[Floats], music: Sequence[Floats]) -> dict[str, Draw]:
    def talk(clocks: Callable[[np.random.Generator], list[Clock]], noise: float = 1e-3, **room: float) -> Draw:
        def draw(rng: np.random.Generator) -> Scene:
            own = clocks(rng)
            sound = heard(conversation(speech, len(own), 60, rng), len(own), rng, **room).sum(axis=0)
            return sound + noise * rng.standard_normal(sound.shape), own

        return draw

    def pair(rng: np.random.Generator, ppm: float = 100, **more: object) -> list[Clock]:
        return [Clock(rng.integers(8), 57), Clock(rng.uniform(0, 8), 55, 44_100, ppm * rng.uniform(-1, 1), **more)]

    def buffers(rng: np.random.Generator, shortest: float, longest: float) -> list[tuple[float, float]]:
        return [(at + rng.uniform(-4, 4), rng.uniform(shortest, longest)) for at in (18, 31, 44)]

    def concert(loop: float, crowd: float, clocks: Callable[[np.random.Generator], list[Clock]]) -> Draw:
        def draw(rng: np.random.Generator) -> Scene:
            band = np.concatenate([music[k] for k in rng.permutation(len(music))])
            band = np.resize(band[: int(loop * RATE)], 60 * RATE)
            sound = heard(band[None], 3, rng, echo=0.6)[0, 1:]
            sound = (
                sound / sound.std()
                + crowd * 8 * conversation(speech, 2, 60, rng)
                + 0.05 * rng.standard_normal(sound.shape)
            )
            return np.tanh(sound), clocks(rng)

        return draw

    def brief(rng: np.random.Generator) -> list[Clock]:
        return [Clock(0, 28), Clock(28 - rng.uniform(3, 10), 49, 48_000, rng.uniform(-50, 50))]

    table = {
        "Two phones": talk(pair),
        "A drift of 500 ppm": talk(lambda rng: [Clock(2, 57), Clock(5, 55, 48_000, rng.choice([-500, 500]))]),
        "Out of doors": talk(pair, echo=0.0),
        "Noise as loud as the far talker": talk(pair, noise=0.03),
        "A clock that wanders": talk(lambda rng: pair(rng, wander_ppm=3)),
        "Three lost buffers of 20 to 300 ms": talk(lambda rng: pair(rng, lost=buffers(rng, 0.02, 0.3))),
        "Three of 1 to 20 ms": talk(lambda rng: pair(rng, lost=buffers(rng, 0.001, 0.02))),
        "The first device loses them": talk(lambda rng: [Clock(2, 57, lost=buffers(rng, 0.02, 0.3)), pair(rng)[1]]),
        "A pause of 8 s": talk(lambda rng: pair(rng, lost=[(rng.uniform(20, 30), 8)])),
        "Placed through a third": talk(lambda rng: [Clock(0, 25), Clock(35, 59, ppm=70), Clock(10, 50, ppm=-40)]),
        "Talkers who sway by 10 cm": talk(pair, sway=0.1),
    }
    return (
        table
        | {
            "A concert, 3 to 10 s in common": concert(60, 0.5, brief),
            "A loop of 4 s, and a crowd": concert(4, 0.5, pair),
        }
        if music
        else table
    )


def peer_offset(files: Sequence[Floats], clocks: Sequence[Clock]) -> float:
    from audio_offset_finder.audio_offset_finder import find_offset_between_buffers

    first, second = (signal.resample_poly(x, 8000, clock.rate) for x, clock in zip(files[:2], clocks[:2], strict=True))
    return 1e3 * abs(
        find_offset_between_buffers(first, second, 8000)["time_offset"] - clocks[1].start + clocks[0].start
    )


def events(speech: Sequence[Floats], music: Sequence[Floats], draws: int, only: str) -> None:
    has_peer = importlib.util.find_spec("audio_offset_finder") is not None
    print_head("Event", "Placed", "Misplaced", "Offset, ms", "Slip, µs", "Worst slip", "Peer: misplaced", "Its offset")
    for seed, (name, draw) in enumerate(scenes(speech, music).items()):
        if only not in name:
            continue
        rng, rows, theirs = np.random.default_rng(seed), [], []
        for sounds, clocks in (draw(rng) for _ in range(draws)):
            files = [clock.record(sound) for sound, clock in zip(sounds, clocks, strict=True)]
            found = pnlcore.align(files, [clock.rate for clock in clocks])
            rows += [errors(found, clocks)] if all(file.matched for file in found.files) else []
            theirs += [peer_offset(files, clocks)] if has_peer else []
        right = np.array([row for row in rows if row[0] < _WRONG_MS]).reshape(-1, 2)
        ours = [f"{each:.1f}" for each in (*np.median(right, axis=0), right[:, 1].max())] if len(right) else [""] * 3
        near = [each for each in theirs if each < _WRONG_MS]
        peer = [len(theirs) - len(near), f"{np.median(near):.1f}" if near else ""] if has_peer else ["", ""]
        print_row(name, f"{len(right)} of {draws}", len(rows) - len(right), *ours, *peer)


def _children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _write_hour(speech: Sequence[Floats], minutes: int, folder: Path) -> list[Path]:
    """Three stereo AAC files. Each utterance comes at a pitch of its own, so that none repeats."""
    rng, paths = np.random.default_rng(0), [folder / f"device-{k}.m4a" for k in range(3)]
    raw = [sf.SoundFile(path.with_suffix(".w64"), "w", RATE, 1, "PCM_16") for path in paths]
    for _ in range(minutes):
        pitched = [signal.resample_poly(each, 200, rng.integers(160, 250))[: 4 * RATE] for each in speech]
        for file, sound in zip(
            raw, heard(conversation(pitched, 3, 60, rng), 3, np.random.default_rng(1)).sum(axis=0), strict=True
        ):
            file.write(0.3 * sound + 1e-4 * rng.standard_normal(len(sound)))
    for file, path, start, rate in zip(raw, paths, (20, 0, 41.5), (RATE, RATE + 1, RATE - 2), strict=True):
        file.close()
        graph = f"atrim={start},asetrate={rate},aresample=48000:exact_rational=0:linear_interp=1:phase_shift=12"
        subprocess.run(
            ["ffmpeg", "-v", "error", "-i", file.name, "-af", graph, "-ac", "2", "-aac_coder", "fast", path], check=True
        )
    return paths


def hour(speech: Sequence[Floats], minutes: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths, before = _write_hour(speech, minutes, Path(folder)), _children()
        for path in paths:
            subprocess.run(["ffmpeg", "-v", "error", "-threads", "1", "-i", path, "-f", "null", "-"], check=True)
        decoding, started = _children() - before, time.perf_counter()
        command = [sys.executable, "-c", "from service.terminal.cli import main; main()", "align", "--format", "json"]
        with subprocess.Popen([*command, *map(str, paths)], stdout=subprocess.PIPE) as process:
            found, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
    aligning = usage.ru_utime + usage.ru_stime
    print_head("FFmpeg decodes", "pnlsca align", "Ratio", "Wall", "Peak memory", "Drifts (true: 62.5, -125)")
    sizes = f"{aligning / decoding:.1f}", f"{time.perf_counter() - started:.0f} s", f"{usage.ru_maxrss >> 10} MiB"
    print_row(f"{decoding:.1f} s", f"{aligning:.1f} s", *sizes, [file.get("drift_ppm") for file in found["files"][1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("events", "hour"))
    parser.add_argument("speech", type=Path, help="a folder of recordings of at least 20 talkers")
    parser.add_argument("--music", type=Path, help="a folder of at least twelve pieces")
    parser.add_argument("--draws", type=int, default=6)
    parser.add_argument("--only", default="", help="text that a row's name must hold")
    parser.add_argument("--minutes", type=int, default=60)
    args = parser.parse_args()
    speech = load_speech(args.speech, RATE, 20)
    if args.what == "hour":
        hour(speech, args.minutes)
    else:
        events(speech, load_speech(args.music, RATE, 6) if args.music else [], args.draws, args.only)


if __name__ == "__main__":
    main()
