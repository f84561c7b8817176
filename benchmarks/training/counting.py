"""Train the perceptron that counts the sources of a room, and report how often it is right in rooms left out."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile as sf
from scipy import signal
from sklearn.neural_network import MLPClassifier

from benchmarks.scenes import print_head, print_row
from benchmarks.training.corpus import files_of, sounds_of
from benchmarks.training.counting_scenes import RATE, draw_scenes, recorded
from pnlcore.numerics.blas import one_thread
from pnlcore.sources.room.counting import log_odds
from pnlcore.sources.room.signs import signs_of
from pnlcore.sources.room.spectra import points_of
from pnlcore.sources.room.splitting import split

ROOMS = 130
_FOLDS, _MEMBERS, _UNITS, _DECAY = 4, 4, 16, 9.0
_READINGS = 12  # times that each of the few long readings is in the pool, beside the many short clips
_SHORTEST = 2.5  # seconds of a sound that is used


@dataclass(frozen=True)
class Take:
    room: int
    kind: str
    channels: int
    signs: list[np.ndarray]
    """With two clusters, and on to one more than there are sources."""


def train(data: Path, out: Path, seed: int, rooms: int = ROOMS) -> None:
    """Write the weights to `out`."""
    pra.constants.set("num_threads", 1)
    with one_thread():
        takes = list(draw_takes(data, rooms, np.random.default_rng(seed)))
        report(takes, seed)
        np.savez(out, allow_pickle=False, **fit(takes, seed))


def draw_takes(data: Path, rooms: int, rng: np.random.Generator) -> Iterator[Take]:
    voices, reading, phrases, loops = (
        _sounds(name, data, rng) for name in ("common_voice", "librispeech", "fluid_r3", "sonic_pi")
    )
    measured = [sf.read(path)[0].T for path in files_of("surrey_room_a", data)]
    for scene in draw_scenes(voices + reading * _READINGS, phrases + loops, measured, rooms, rng):
        points, count = points_of(recorded(scene, rng), RATE, RATE / 2), len(scene.images)
        signs = [signs_of(points, split(points, k)) for k in range(2, count + 2)]
        yield Take(scene.room, f"{count} at once" if scene.kind == "at once" else scene.kind, len(points.heard), signs)


def fit(takes: Sequence[Take], seed: int) -> dict[str, np.ndarray]:
    """Several small networks, averaged into one. Some rows lack the signs before, as when the count is given."""
    known = np.concatenate([take.signs for take in takes])
    usual, spread = known.mean(axis=0), known.std(axis=0)
    rows, answers = [], []
    for n, take in enumerate(takes):
        for k, signs in enumerate(take.signs):
            for before in [usual] * (k == 0 or n % 4 == 0) + take.signs[k - 1 : k]:
                rows.append(((np.array([signs, before]) - usual) / spread).ravel())
                answers.append(k + 1 < len(take.signs))
    options = {"activation": "tanh", "solver": "lbfgs", "alpha": _DECAY}
    with warnings.catch_warnings(action="ignore"):
        members = [MLPClassifier(_UNITS, random_state=seed + n, **options).fit(rows, answers) for n in range(_MEMBERS)]
    hidden = np.hstack([each.coefs_[0] for each in members]).T / np.tile(spread, 2)
    biases = np.concatenate([each.intercepts_[0] for each in members]) - hidden @ np.tile(usual, 2)
    output = np.append([each.coefs_[1] for each in members], sum(each.intercepts_[1] for each in members))
    return {"usual": usual, "hidden": np.c_[hidden, biases], "output": output / _MEMBERS}


def is_counted(take: Take, weights: Mapping[str, np.ndarray]) -> bool:
    pairs = enumerate(zip(take.signs, [None, *take.signs], strict=False), start=2)
    odds = [log_odds(weights, *pair, surplus=clusters > take.channels) for clusters, pair in pairs]
    return min(odds[:-1], default=0) >= 0 > odds[-1]


def report(takes: Sequence[Take], seed: int) -> None:
    hits = defaultdict(list)
    for fold in range(_FOLDS):
        weights = fit([take for take in takes if take.room % _FOLDS != fold], seed)
        for take in takes:
            hits[take.kind] += [is_counted(take, weights)] if take.room % _FOLDS == fold else []
    print_head("Sources", "Takes", "Counted right")
    for kind, own in sorted(hits.items()):
        print_row(kind, len(own), f"{np.mean(own):.0%}")


def _sounds(name: str, data: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """At the scenes' rate, without the silence at either end."""
    sounds = []
    for sound in sounds_of(name, data, rng):
        x = signal.resample_poly(sound.samples, RATE, sound.rate)
        loud = np.flatnonzero(np.abs(x) >= 0.05 * np.abs(x).max())
        sounds += [x[loud[0] : loud[-1]]] if x.any() and np.ptp(loud) > _SHORTEST * RATE else []
    return sounds
