"""Train the declipper's networks."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.training.corpus import Sound, sounds_of
from benchmarks.training.learning import Adam, take_pass, untrained
from benchmarks.training.lessons import Lesson, draw_lesson, draw_marked_lesson
from pnlcore.numerics.blas import one_thread
from pnlcore.repair.declipping import network
from pnlcore.repair.declipping.restoring import PASSES

_SHARES = {"fluid_r3": 0.46, "librispeech": 0.26, "common_voice": 0.2, "sonic_pi": 0.08}
_LATER_SHARES = {"fluid_r3": 0.3, "librispeech": 0.25, "asterisk": 0.3, "common_voice": 0.11, "sonic_pi": 0.04}
_SPEECH = "librispeech", "common_voice", "asterisk"
_SOFT_SHARE = 0.7
_POOL = 100  # lessons under way at once, so that neighbouring steps differ


def train_rails(data: Path, out: Path, seed: int, steps: int = 120_000) -> None:
    """For samples that are known to be clipped."""
    rng = np.random.default_rng(seed)
    corpus = {name: sounds_of(name, data, rng) for name in _SHARES}
    _train(lambda: _plain_lesson(corpus, _SHARES, False, rng), untrained(rng), steps, 1e-3, out, rng)
    polish_rails(data, out, seed, steps // 2)


def polish_rails(data: Path, out: Path, seed: int, steps: int) -> None:
    """A second, slower stage, with more clean speech."""
    rng = np.random.default_rng([seed, 1])
    corpus = {name: sounds_of(name, data, rng) for name in _LATER_SHARES}
    _train(lambda: _plain_lesson(corpus, _LATER_SHARES, False, rng), network.read_layers(out), steps, 5e-4, out, rng)


def train_saturation(data: Path, out: Path, seed: int, steps: int = 10_000) -> None:
    """For samples deep in soft saturation. It starts from the shipped weights for rails."""
    rng, layers = np.random.default_rng(seed), [layer.copy() for layer in network.trained("rails")]
    corpus = {name: sounds_of(name, data, rng) for name in _SHARES}
    _train(lambda: _plain_lesson(corpus, _SHARES, rng.random() < _SOFT_SHARE, rng), layers, steps, 4e-4, out, rng)


def train_marks(data: Path, out: Path, seed: int, steps: int = 44_000) -> None:
    """For samples that the shipped marker chose."""
    rng = np.random.default_rng(seed)
    corpus = {name: sounds_of(name, data, rng) for name in _SHARES}
    _train(lambda: draw_marked_lesson(corpus, rng), untrained(rng, marked=True), steps, 2e-3, out, rng)
    polish_marks(data, out, seed, steps)


def polish_marks(data: Path, out: Path, seed: int, steps: int) -> None:
    """A second, slower stage."""
    rng = np.random.default_rng([seed, 1])
    corpus = {name: sounds_of(name, data, rng) for name in _SHARES}
    _train(lambda: draw_marked_lesson(corpus, rng), network.read_layers(out), steps, 7e-4, out, rng)


def _plain_lesson(
    corpus: dict[str, list[Sound]], shares: dict[str, float], soft: bool, rng: np.random.Generator
) -> Lesson | None:
    name = rng.choice(list(shares), p=list(shares.values()))
    return draw_lesson(corpus[name], name in _SPEECH, soft, rng)


@one_thread()
def _train(
    draw: Callable[[], Lesson | None],
    layers: network.Layers,
    steps: int,
    rate: float,
    out: Path,
    rng: np.random.Generator,
) -> None:
    adam, pool, gains = Adam(layers), [], []
    for step in range(steps):
        while len(pool) < _POOL:
            if lesson := draw():
                pool.append(lesson)
        lesson = pool[rng.integers(_POOL)]
        adam.step(take_pass(lesson, layers), rate * min(step / 100, 1.01 - step / steps))
        if (work := lesson.restoration).passes == PASSES:
            pool = [other for other in pool if other is not lesson]
            gains.append(lesson.error(work.unknowns.seen) / lesson.error(work.values))
        if (step + 1) % 2000 == 0 or step + 1 == steps:
            print(f"step {step + 1}: the last lessons gained {10 * np.log10(gains[-800:]).mean():.2f} dB", flush=True)
            np.savez(out, *layers)
