"""Train the declipper's networks to lower the error that each pass leaves."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import nn

from benchmarks.training.adjoint import take_pass
from benchmarks.training.corpus import sounds_of
from benchmarks.training.fitting import fit, seeded
from benchmarks.training.lessons import Lesson, draw_lesson, draw_marked_lesson
from benchmarks.training.marker_lessons import SHARES as MARKER_SHARES
from pnlcore.declipping import features, network
from pnlcore.declipping.restoring import PASSES
from pnlcore.numerics.blas import one_thread

_SHARES = {"fluid_r3": 0.32, "librispeech": 0.22, "asterisk": 0.15, "common_voice": 0.26, "sonic_pi": 0.05}
_SPEECH = "librispeech", "common_voice", "asterisk"
_SOFT_SHARE = 0.12
_POOL = 100  # lessons under way at once, so that neighbouring steps differ
_UNITS = 80, 56, 40
_RATE = 6e-4


class Perceptron(nn.Module):
    """`pnlcore.declipping.network` runs the same steps with NumPy. Marked samples have one more output."""

    def __init__(self, marked: bool) -> None:
        super().__init__()
        sizes = features.MARKED_COUNT if marked else features.COUNT, *_UNITS
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.out = nn.Linear(sizes[-1], len(network.LIMITS) - (not marked))
        for layer in self.hidden:
            nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, h: torch.Tensor) -> torch.Tensor:
        """(bins, outputs) from (bins, features)."""
        for layer in self.hidden:
            h = torch.relu(layer(h))
        return torch.tanh(self.out(h)) * torch.from_numpy(network.LIMITS[: self.out.out_features, 0])


def train_rails(data: Path, out: Path, seed: int, steps: int = 90_000) -> None:
    """For samples that are known to lie at a rail, or deep in soft saturation."""
    rng = seeded(seed)
    corpus = {name: sounds_of(name, data, rng) for name in _SHARES}

    def draw() -> Lesson | None:
        name = rng.choice(list(_SHARES), p=list(_SHARES.values()))
        return draw_lesson(corpus[name], name in _SPEECH, rng.random() < _SOFT_SHARE, rng)

    _train(Perceptron(marked=False), draw, steps, out, rng)


def train_marks(data: Path, out: Path, seed: int, steps: int = 66_000) -> None:
    """For samples that the shipped marker chose."""
    rng = seeded(seed)
    corpus = {name: sounds_of(name, data, rng) for name in MARKER_SHARES}
    _train(Perceptron(marked=True), lambda: draw_marked_lesson(corpus, rng), steps, out, rng)


@one_thread()
def _train(
    model: Perceptron, draw: Callable[[], Lesson | None], steps: int, out: Path, rng: np.random.Generator
) -> None:
    pool: list[Lesson] = []

    def backward() -> np.ndarray:
        """One pass of one lesson. The figure is the gain in decibels of those that it finishes."""
        while len(pool) < min(_POOL, steps):
            pool.extend(filter(None, [draw()]))
        chosen = rng.integers(len(pool))
        lesson, weights = pool[chosen], {name: each.numpy() for name, each in model.state_dict().items()}
        inputs, slopes = take_pass(lesson, network.layers_of(weights))
        model(torch.from_numpy(inputs.T)).backward(torch.from_numpy(slopes.T))
        if (work := lesson.restoration).passes < PASSES:
            return np.array(np.nan)
        del pool[chosen]
        return 10 * np.log10(lesson.error(work.unknowns.seen) / lesson.error(work.values))

    fit(model, backward, steps, _RATE, out)
