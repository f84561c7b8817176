"""Train the network that marks overloaded samples."""

from collections import deque
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.training.corpus import sounds_of
from benchmarks.training.fitting import fit, seeded
from benchmarks.training.marker_lessons import SHARES, Lesson, draw_lesson, noise_lesson
from pnlcore.damage.marker_input import FOLD, STRIDE, VIEWS, views_of

STEPS = 36_000
_BATCH, _CROP, _LEAD = 10, 64, 40  # excerpts, their length in the network's steps, and the steps that set their scale
_FIRST_LESSONS, _POOL = 200, 12_000
_RATE = 2e-3
_NOISE = 0.025  # share of the lessons that are plain noise
_FINE, _MIDDLE, _COARSE, _LAST = 48, 80, 112, 64
_GATED = 3  # views of a sample that are added to each output, by weights that the network sets for its frame


class Layer(nn.Linear):
    """A convolution over three frames, `gap` apart. Arrays are (excerpts, frames, units)."""

    def __init__(self, units: int, out: int, gap: int = 1) -> None:
        super().__init__(3 * units, out)
        self.gap = gap

    def forward(self, h: torch.Tensor) -> torch.Tensor:
        weight = self.weight.view(len(self.weight), 1, 3, -1).permute(0, 3, 1, 2)
        made = F.conv2d(h[:, None].permute(0, 3, 1, 2), weight, self.bias, 1, (0, self.gap), (1, self.gap))
        return made.permute(0, 2, 3, 1)[:, 0]


class Marker(nn.Module):
    """A U-Net with frames of 0.25, 1 and 4 ms. `pnlcore.damage.marker` runs the same steps with NumPy."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Linear(VIEWS * FOLD, _FINE)
        self.fine_in, self.middle_in = _stack(_FINE, 1), _stack(_MIDDLE, 1)
        self.to_middle, self.to_coarse = nn.Linear(4 * _FINE, _MIDDLE), nn.Linear(4 * _MIDDLE, _COARSE)
        self.coarse, self.out_steps = _stack(_COARSE, 1, 2, 4, 8, 1), nn.Linear(_COARSE, 2)
        self.from_coarse, self.from_middle = nn.Linear(_COARSE, 4 * _MIDDLE), nn.Linear(_MIDDLE, 4 * _FINE)
        self.middle_out, self.fine_out = _stack(_MIDDLE, 1, 2, 1), _stack(_FINE, 1, 2, 1)
        self.last, self.again = nn.Linear(_FINE, _LAST), nn.Linear(VIEWS * FOLD, _LAST)
        self.out_samples = nn.Linear(_LAST, 3 * FOLD + 2 * _GATED)

    def forward(self, views: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Each step's log-odds of damage and of its being soft; each sample's of being lost, its excess, and the log
        of that guess's error, which serves the training alone."""
        count, flat = len(views), views.flatten(2)
        fine = _through(self.fine_in, self.enter(flat))
        middle = _through(self.middle_in, self.to_middle(F.relu(fine).reshape(count, -1, 4 * _FINE)))
        coarse = F.relu(_through(self.coarse, self.to_coarse(F.relu(middle).reshape(count, -1, 4 * _MIDDLE))))
        middle = _through(self.middle_out, middle + self.from_coarse(coarse).view(middle.shape))
        fine = _through(self.fine_out, fine + self.from_middle(F.relu(middle)).view(fine.shape))
        odds, excess, error, lost_gates, excess_gates = self.out_samples(
            F.relu(self.last(F.relu(fine)) + self.again(flat))
        ).split([FOLD, FOLD, FOLD, _GATED, _GATED], 2)
        odds = odds + (lost_gates[..., None] * views[:, :, 1 : 1 + _GATED].abs()).sum(2)
        excess = excess + (excess_gates[..., None] * views[:, :, 1 : 1 + _GATED]).sum(2)
        return *self.out_steps(coarse).unbind(2), 2 * odds.flatten(1), excess.flatten(1) / 4, error.flatten(1) - 3


def _stack(units: int, *gaps: int) -> nn.ModuleList:
    return nn.ModuleList(Layer(units, units, gap) for gap in gaps)


def _through(layers: nn.ModuleList, h: torch.Tensor) -> torch.Tensor:
    for layer in layers:
        h = h + layer(F.relu(h))
    return h


def _crop(lesson: Lesson, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The louder of two places."""
    firsts = rng.integers(len(lesson.damaged) - _CROP + 1, size=2)
    first = max(firsts, key=lambda k: np.abs(lesson.heard[k * STRIDE : (k + _CROP) * STRIDE : 16]).sum())
    start, stop, lead, sign = first * STRIDE, (first + _CROP) * STRIDE, min(first, _LEAD) * STRIDE, rng.choice([-1, 1])
    views, scale = views_of(lesson.heard[start - lead : stop + 10 * STRIDE] * np.float32(sign))
    own = slice(lead // FOLD, (lead + stop - start) // FOLD)
    excess = sign * lesson.excess[start:stop] / (scale[own] + 30).repeat(FOLD)
    return views[own], lesson.lost[start:stop], excess.clip(-12, 12), lesson.damaged[first : first + _CROP], lesson.soft


def _losses(model: Marker, crops: list[tuple[np.ndarray, ...]]) -> torch.Tensor:
    views, lost, excess, damaged, soft = (torch.tensor(np.array(c, dtype=np.float32)) for c in zip(*crops, strict=True))
    with torch.autocast("cpu", enabled=torch.cpu.get_capabilities().get("avx512_bf16", False)):
        damage_odds, soft_odds, odds, guess, error = (made.float() for made in model(views))
    surprise, squares = F.binary_cross_entropy_with_logits, (guess - excess).square()
    return torch.stack([
        0.45 * surprise(damage_odds, damaged.clamp(0), (damaged > 0) + 2.0 * (damaged == 0)),
        0.1 * surprise(soft_odds, soft[:, None].expand_as(soft_odds), 1.0 * (damaged > 0)),
        1.5 * surprise(odds, lost),
        0.15 * torch.log1p(squares.mean(1) / (2e-3 + 0.05 * excess.square().mean(1))).mean(),
        0.02 * (error + (squares.detach() + 1e-5).sqrt() * torch.exp(-error)).mean(),
    ])  # fmt: skip


def train(data: Path, out: Path, seed: int, steps: int = STEPS) -> None:
    rng, model = seeded(seed), Marker()
    corpus = {name: sounds_of(name, data, rng) for name in SHARES}
    pool = deque((draw_lesson(corpus, rng) for _ in range(min(steps, _FIRST_LESSONS))), _POOL)

    def backward() -> np.ndarray:
        pool.append(noise_lesson(rng) if rng.random() < _NOISE else draw_lesson(corpus, rng))
        losses = _losses(model, [_crop(pool[k], rng) for k in rng.integers(len(pool), size=_BATCH)])
        losses.sum().backward()
        return losses.detach().numpy()

    fit(model, backward, steps, _RATE, out)
