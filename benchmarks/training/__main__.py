"""python -m benchmarks.training FONT.sf2 --speech FILE... --music FILE..."""

import argparse
from pathlib import Path

import numpy as np
import soundfile as sf

from benchmarks.training import instruments
from benchmarks.training.learning import PASSES, Adam, take_pass, untrained
from benchmarks.training.lessons import Lesson, Sound, draw_lesson
from pnlcore.numerics.blas import one_thread
from pnlcore.sensors.declipping import network

_SHARES = 0.62, 0.28, 0.1  # of the lessons: instruments, speech, and other music
_SPEECH_FRAMES, _MUSIC_FRAMES = (0.04, 0.11), (0.08, 0.26)  # seconds
_POOL = 100  # lessons under way at once, so that neighbouring steps differ
_RATE = 8e-4


def train(kinds: list[list[Sound]], layers: network.Layers, steps: int, rng: np.random.Generator, out: Path) -> None:
    adam, pool, gains = Adam(layers), [], []
    for step in range(steps):
        while len(pool) < _POOL:
            pool.append(_next_lesson(kinds, rng))
        lesson = pool[rng.integers(_POOL)]
        adam.step(take_pass(lesson, layers, rng), _RATE * min(step / 100, 1.02 - step / steps))
        if lesson.passes == PASSES:
            pool = [other for other in pool if other is not lesson]
            gains.append(lesson.error(lesson.unknowns.seen) / lesson.error(lesson.y[0, lesson.unknowns.times]))
        if (step + 1) % 1000 == 0 or step + 1 == steps:
            print(f"step {step + 1}: the last lessons gained {10 * np.log10(gains[-500:]).mean():.2f} dB", flush=True)
            np.savez(out, *layers)


def _next_lesson(kinds: list[list[Sound]], rng: np.random.Generator) -> Lesson:
    while True:
        sounds = kinds[rng.choice(len(kinds), p=_SHARES)]
        if lesson := draw_lesson(sounds[rng.integers(len(sounds))], rng):
            return lesson


def _read(path: Path, frame_seconds: tuple[float, float]) -> Sound:
    x, rate = sf.read(path, always_2d=True, dtype="float32")
    return Sound(x[:, 0], rate, frame_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("font", type=Path, help="a General MIDI sound font")
    parser.add_argument("--speech", type=Path, nargs="+", required=True)
    parser.add_argument("--music", type=Path, nargs="+", required=True)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--out", type=Path, default=network.WEIGHTS)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    kinds = [
        [Sound(phrase, instruments.RATE, _MUSIC_FRAMES) for phrase in instruments.play(args.font, 500, rng)],
        [_read(path, _SPEECH_FRAMES) for path in args.speech],
        [_read(path, _MUSIC_FRAMES) for path in args.music],
    ]
    with one_thread():
        train(kinds, untrained(rng), args.steps, rng, args.out)


if __name__ == "__main__":
    main()
