"""Train the network that marks overloaded samples. It needs PyTorch: pip install '.[training]'."""

from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.training.corpus import Sound, sounds_of
from benchmarks.training.marker_lessons import Lesson, draw_lesson, noise_lesson
from pnlcore.damage.marker_input import FOLD, STRIDE, VIEWS, views_of

STEPS = 36_000
_BATCH, _CROP, _LEAD = 10, 64, 40  # excerpts, their length in the network's steps, and the steps that set their scale
_FIRST_LESSONS, _POOL = 200, 12_000
_RATE, _MATRIX_RATE, _DECAY = 2e-3, 8e-3, 0.02
_NOISE, _POLISH_PACE = 0.06, 0.06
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
        self.coarse, self.judge = _stack(_COARSE, 1, 2, 4, 8, 1), nn.Linear(_COARSE, 2)
        self.from_coarse, self.from_middle = nn.Linear(_COARSE, 4 * _MIDDLE), nn.Linear(_MIDDLE, 4 * _FINE)
        self.middle_out, self.fine_out = _stack(_MIDDLE, 1, 2, 1), _stack(_FINE, 1, 2, 1)
        self.last, self.again = nn.Linear(_FINE, _LAST), nn.Linear(VIEWS * FOLD, _LAST)
        self.out = nn.Linear(_LAST, 3 * FOLD + 2 * _GATED)

    def forward(self, views: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Each step's log-odds of damage and of its being soft; each sample's of being lost, its excess, and the log
        of that guess's error, which serves the training alone."""
        count, flat = len(views), views.flatten(2)
        fine = _through(self.fine_in, self.enter(flat))
        middle = _through(self.middle_in, self.to_middle(F.relu(fine).reshape(count, -1, 4 * _FINE)))
        coarse = F.relu(_through(self.coarse, self.to_coarse(F.relu(middle).reshape(count, -1, 4 * _MIDDLE))))
        middle = _through(self.middle_out, middle + self.from_coarse(coarse).view(middle.shape))
        fine = _through(self.fine_out, fine + self.from_middle(F.relu(middle)).view(fine.shape))
        odds, excess, error, lost_gates, excess_gates = self.out(
            F.relu(self.last(F.relu(fine)) + self.again(flat))
        ).split([FOLD, FOLD, FOLD, _GATED, _GATED], 2)
        odds = odds + (lost_gates[..., None] * views[:, :, 1 : 1 + _GATED].abs()).sum(2)
        excess = excess + (excess_gates[..., None] * views[:, :, 1 : 1 + _GATED]).sum(2)
        return *self.judge(coarse).unbind(2), 2 * odds.flatten(1), excess.flatten(1) / 4, error.flatten(1) - 3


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


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """About the nearest matrix whose singular values are 1, by Newton and Schulz's iteration as Muon has it."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.T * (matrix.shape[0] / matrix.shape[1]) ** 0.5 if tall else x


def train(data: Path, out: Path, seed: int, steps: int = STEPS) -> None:
    """`out` is written every 500 steps."""
    rng, corpus = prepare(data, seed)
    model = Marker()
    _fit(model, lambda: draw_lesson(corpus, rng), _FIRST_LESSONS, steps, 1.0, out, rng)
    polish(corpus, out, seed, steps)


def prepare(data: Path, seed: int) -> tuple[np.random.Generator, dict[str, list[Sound]]]:
    torch.set_num_threads(1), torch.manual_seed(seed), torch.set_flush_denormal(True)
    rng = np.random.default_rng(seed)
    return rng, {name: sounds_of(name, data, rng) for name in ("common_voice", "librispeech", "fluid_r3", "sonic_pi")}


def polish(corpus: dict[str, list[Sound]], out: Path, seed: int, steps: int) -> None:
    """A last, slow stage, which starts from the rounded weights. It adds plain noise to the clean sounds."""
    rng, model = np.random.default_rng([seed, 1]), Marker()
    with np.load(out) as saved:
        model.load_state_dict({name: torch.tensor(saved[name]).float() for name in saved.files})

    def draw() -> Lesson:
        return noise_lesson(rng) if rng.random() < _NOISE else draw_lesson(corpus, rng)

    _fit(model, draw, _FIRST_LESSONS + steps // 30, max(steps // 15, 1), _POLISH_PACE, out, rng)


def _fit(
    model: Marker, draw: Callable[[], Lesson], first: int, steps: int, speed: float, out: Path, rng: np.random.Generator
) -> None:
    pool = deque((draw() for _ in range(first)), _POOL)
    named = dict(model.named_parameters())
    pace = {
        p: torch.zeros_like(p)
        for name, p in named.items()
        if p.ndim == 2 and name not in ("out.weight", "judge.weight")
    }
    adam, seen = torch.optim.AdamW([p for p in named.values() if p not in pace], betas=(0.9, 0.98)), []
    for step in range(1, steps + 1):
        pool.append(draw())
        losses = _losses(model, [_crop(pool[k], rng) for k in rng.integers(len(pool), size=_BATCH)])
        model.zero_grad()
        losses.sum().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        share = speed * min(step / 100, 1.01 - step / steps)
        adam.param_groups[0]["lr"] = _RATE * share
        adam.step()
        with torch.no_grad():
            for weight, momentum in pace.items():
                move = _orthogonal(weight.grad.lerp(momentum.lerp_(weight.grad, 0.05), 0.95))
                weight.mul_(1 - _MATRIX_RATE * share * _DECAY).sub_(move, alpha=_MATRIX_RATE * share)
        seen.append(losses.detach().numpy())
        if step % 500 == 0 or step == steps:
            print(f"step {step}: losses {np.mean(seen[-500:], axis=0).round(4)}", flush=True)
            np.savez(out, **{name: p.detach().numpy().astype(np.float16) for name, p in named.items()})
