"""Train the declipper's network.

python -m benchmarks.training.declipping FONT.sf2... --speech FILE... --music FILE...
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile as sf

from benchmarks.training import instruments
from benchmarks.training.learning import Adam, take_pass, untrained
from benchmarks.training.lessons import Sound, draw_lesson
from pnlcore.numerics.blas import one_thread
from pnlcore.repair.declipping import network
from pnlcore.repair.declipping.restoring import PASSES

_SHARES = 0.48, 0.44, 0.08  # of the lessons: instruments, speech, and other music
_SOFT = 0.25  # share of the lessons in soft saturation, for the weights that serve it
_POOL = 100  # lessons under way at once, so that neighbouring steps differ
_RATE = 1e-3


def train(kinds: list[list[Sound]], layers: network.Layers, steps: int, out: Path, soft: bool) -> None:
    adam, rng = Adam(layers), np.random.default_rng(1)
    pool, gains = [], []
    for step in range(steps):
        while len(pool) < _POOL:
            if lesson := draw_lesson(kinds[rng.choice(len(kinds), p=_SHARES)], rng, soft and rng.random() < _SOFT):
                pool.append(lesson)
        lesson = pool[rng.integers(_POOL)]
        adam.step(take_pass(lesson, layers), _RATE * min(step / 100, 1.01 - step / steps))
        if (work := lesson.restoration).passes == PASSES:
            pool = [other for other in pool if other is not lesson]
            gains.append(lesson.error(work.unknowns.seen) / lesson.error(work.values))
        if (step + 1) % 5000 == 0 or step + 1 == steps:
            print(f"step {step + 1}: the last lessons gained {10 * np.log10(gains[-500:]).mean():.2f} dB", flush=True)
            np.savez(out, *layers)


def _read(path: Path) -> Sound:
    x, rate = sf.read(path, always_2d=True, dtype="float32")
    return Sound(x[:, 0], rate)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fonts", type=Path, nargs="+", help="General MIDI sound fonts")
    parser.add_argument("--speech", type=Path, nargs="+", required=True)
    parser.add_argument("--music", type=Path, nargs="+", required=True)
    parser.add_argument("--steps", type=int, default=130_000)
    parser.add_argument("--soft", action="store_true", help="make the weights for deep soft saturation")
    parser.add_argument("--out", type=Path, help="in place of the product's own file")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    kinds = [
        [Sound(phrase, instruments.RATE) for font in args.fonts for phrase in instruments.play(font, 450, rng)],
        [_read(path) for path in args.speech],
        [_read(path) for path in args.music],
    ]
    with one_thread():
        train(kinds, untrained(rng), args.steps, args.out or network.weights_file(args.soft), args.soft)


if __name__ == "__main__":
    main()
