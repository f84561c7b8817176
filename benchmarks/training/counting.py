"""Train the perceptron that counts the sources of a room, and report how often it is right in rooms left out."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile as sf
import torch
from scipy import signal
from torch import nn

from benchmarks.scenes import print_head, print_row
from benchmarks.training.corpus import files_of, sounds_of
from benchmarks.training.counting_scenes import RATE, draw_scenes, recorded
from benchmarks.training.fitting import fit, seeded
from pnlcore.numerics.blas import one_thread
from pnlcore.sources.room.counting import log_odds
from pnlcore.sources.room.signs import signs_of
from pnlcore.sources.room.spectra import points_of
from pnlcore.sources.room.splitting import split

ROOMS = 130
_FOLDS = 4
_MEMBERS = 4  # small networks, whose log-odds are averaged
_UNITS = 16  # of each
_DECAY = 9.0  # the cost of a weight's square, against twice that of a row's surprise
_STEPS_A_ROOM = 15
_RATE = 5e-3
_READINGS = 12  # times that each of the few long readings is in the pool, beside the many short clips
_SHORTEST = 2.5  # seconds of a sound that is used


@dataclass(frozen=True)
class Take:
    room: int
    kind: str
    channels: int
    signs: list[np.ndarray]
    """With two clusters, and on to one more than there are sources."""


class Counter(nn.Module):
    """`pnlcore.sources.room.counting` runs the same steps with NumPy."""

    def __init__(self, known: np.ndarray) -> None:
        """`known` are signs, a row for each set, from which it learns their usual values and their spread."""
        super().__init__()
        self.register_buffer("usual", torch.tensor(known.mean(axis=0)).half().float())
        self.register_buffer("spread", torch.tensor(known.std(axis=0) + 1e-3).half().float())
        self.hidden = nn.Linear(2 * known.shape[1], _MEMBERS * _UNITS)
        self.out_weights = nn.Parameter(torch.randn(_MEMBERS, _UNITS) / _UNITS)
        self.out_biases = nn.Parameter(torch.zeros(_MEMBERS))

    def forward(self, pairs: torch.Tensor) -> torch.Tensor:
        """(rows, members) of log-odds, from (rows, 2, signs): those of a split, and of the one before it."""
        hidden = torch.tanh(self.hidden(((pairs - self.usual) / self.spread).flatten(1)))
        return (hidden.view(-1, _MEMBERS, _UNITS) * self.out_weights).sum(2) + self.out_biases


@one_thread()
def train(data: Path, out: Path, seed: int, rooms: int = ROOMS) -> None:
    """Each fold's trial is written to `out` on the way, and the weights from all rooms last."""
    pra.constants.set("num_threads", 1)
    takes, hits = list(draw_takes(data, rooms, seeded(seed))), defaultdict(list)
    for fold in range(min(_FOLDS, rooms) if rooms > 1 else 0):
        weights = _fitted([take for take in takes if take.room % _FOLDS != fold], _STEPS_A_ROOM * rooms, out)
        for take in (take for take in takes if take.room % _FOLDS == fold):
            hits[take.kind].append(is_counted(take, weights))
    _fitted(takes, _STEPS_A_ROOM * rooms, out)
    print_head("Sources", "Takes", "Counted right")
    for kind, own in sorted(hits.items()):
        print_row(kind, len(own), f"{np.mean(own):.0%}")


def draw_takes(data: Path, rooms: int, rng: np.random.Generator) -> Iterator[Take]:
    voices, reading, phrases, loops = (
        _sounds(name, data, rng) for name in ("common_voice", "librispeech", "fluid_r3", "sonic_pi")
    )
    measured = measured_responses(data)
    for scene in draw_scenes(voices + reading * _READINGS, phrases + loops, measured, rooms, rng):
        points, count = points_of(recorded(scene, rng), RATE, RATE / 2), len(scene.images)
        signs = [signs_of(points, split(points, k)) for k in range(2, count + 2)]
        yield Take(scene.room, f"{count} at once" if scene.kind == "at once" else scene.kind, len(points.heard), signs)


def measured_responses(data: Path) -> list[np.ndarray]:
    return [sf.read(path)[0].T for path in files_of("surrey_room_a", data)]


def _fitted(takes: Sequence[Take], steps: int, out: Path) -> dict[str, np.ndarray]:
    """Some rows lack the signs before, as when the count is given."""
    model = Counter(np.concatenate([take.signs for take in takes]))
    rows, answers = [], []
    for n, take in enumerate(takes):
        for k, signs in enumerate(take.signs):
            for before in [model.usual.numpy()] * (k == 0 or n % 4 == 0) + take.signs[k - 1 : k]:
                rows.append([signs, before])
                answers.append([k + 1 < len(take.signs)] * _MEMBERS)
    pairs, truth = (torch.tensor(np.array(each, dtype=np.float32)) for each in (rows, answers))

    def backward() -> np.ndarray:
        surprise = nn.functional.binary_cross_entropy_with_logits(model(pairs), truth)
        squares = model.hidden.weight.square().sum() + model.out_weights.square().sum()
        (surprise + _DECAY * squares / (2 * truth.numel())).backward()
        return surprise.detach().numpy()

    fit(model, backward, steps, _RATE, out)
    with np.load(out) as saved:
        return {name: saved[name].astype(float) for name in saved.files}


def is_counted(take: Take, weights: Mapping[str, np.ndarray]) -> bool:
    pairs = enumerate(zip(take.signs, [None, *take.signs], strict=False), start=2)
    odds = [log_odds(weights, *pair, surplus=clusters > take.channels) for clusters, pair in pairs]
    return min(odds[:-1], default=0) >= 0 > odds[-1]


def _sounds(name: str, data: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """At the scenes' rate, without the silence at either end."""
    sounds = []
    for sound in sounds_of(name, data, rng):
        x = signal.resample_poly(sound.samples, RATE, sound.rate)
        loud = np.flatnonzero(np.abs(x) >= 0.05 * np.abs(x).max())
        sounds += [x[loud[0] : loud[-1]]] if x.any() and np.ptp(loud) > _SHORTEST * RATE else []
    return sounds
