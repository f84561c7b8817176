"""The one way in which the networks are trained and saved. It needs PyTorch: pip install '.[training]'."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn

_WARM_UP_STEPS = 100
_SAVED_EVERY = 1000  # steps
_MATRIX_PACE = 4.0  # Muon's learning rate, against Adam's
_DECAY = 0.02
_LONGEST_GRADIENT = 3.0  # times the usual one. A rare huge gradient must not undo the rest


def seeded(seed: int) -> np.random.Generator:
    """Seed PyTorch too, and hold it to one core, so that a run can be repeated."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    return np.random.default_rng(seed)


def fit(model: nn.Module, backward: Callable[[], np.ndarray], steps: int, rate: float, out: Path) -> None:
    """`backward` adds one batch's gradients to the model's, and returns figures whose means are printed.

    Muon moves the hidden matrices. Adam moves the biases and the output layers, whose names start with "out".
    """
    named = dict(model.named_parameters())
    hidden = [p for name, p in named.items() if p.ndim == 2 and not name.startswith("out")]
    others = [p for name, p in named.items() if p.ndim != 2 or name.startswith("out")]
    optimisers = (
        torch.optim.Muon(hidden, _MATRIX_PACE * rate, weight_decay=_DECAY),
        torch.optim.AdamW(others, rate, betas=(0.9, 0.98)),
    )
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda step: min((step + 1) / _WARM_UP_STEPS, 1.01 - step / steps))
        for each in optimisers
    ]
    usual_size, figures = 1.0, []
    for step in range(1, steps + 1):
        model.zero_grad()
        figures.append(backward())
        longest = _LONGEST_GRADIENT * usual_size
        size = float(nn.utils.clip_grad_norm_(model.parameters(), longest))
        if np.isfinite(size):
            usual_size += 0.01 * (min(size, longest) - usual_size)
            for each in (*optimisers, *schedules):
                each.step()
        if step % _SAVED_EVERY == 0 or step == steps:
            print(f"step {step}: {np.nanmean(figures, axis=0).round(4)}", flush=True)
            figures.clear()
            save(model, out)


def save(model: nn.Module, out: Path) -> None:
    """In half precision, under the names that PyTorch gives."""
    np.savez(out, **{name: each.numpy().astype(np.float16) for name, each in model.state_dict().items()})


def load(model: nn.Module, path: Path) -> None:
    with np.load(path) as saved:
        model.load_state_dict({name: torch.tensor(saved[name]).float() for name in saved.files})
