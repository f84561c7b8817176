"""Train the perceptron that counts the sources of a room, and report how often it is right in rooms left out.

python -m benchmarks.training.counting --speech FILE... --music FILE... [--responses FILE...]
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile as sf
from scipy import signal
from sklearn.neural_network import MLPClassifier

from benchmarks.scenes import print_head, print_row
from pnlcore.numerics.blas import one_thread
from pnlcore.sources.room import counting
from pnlcore.sources.room.finding import points_of
from pnlcore.sources.room.signs import signs_of
from pnlcore.sources.room.splitting import split

_RATE = 16_000
_TAKES = 5  # in each room
_MEASURED, _MUSIC = 0.1, 0.15  # shares of the rooms and of the takes
_FOLDS, _MEMBERS, _UNITS, _DECAY = 4, 3, 12, 9.0


@dataclass(frozen=True)
class Take:
    room: int
    kind: str
    channels: int
    signs: list[np.ndarray]
    """With two clusters, and on to one more than there are sources."""


def simulated_room(rng: np.random.Generator) -> list[np.ndarray]:
    """(microphones, taps) for each of four places. The microphones are 2 cm to 2 m apart, and RT60 is up to 0.7 s."""
    size, channels = rng.uniform([4, 3.5, 2.5], [9, 7, 3.6]), rng.choice([2, 2, 2, 2, 2, 3, 3, 4])
    absorption, order = pra.inverse_sabine(0.16 * (0.7 / 0.16) ** rng.random(), size)
    room = pra.ShoeBox(size, _RATE, materials=pra.Material(absorption), max_order=min(order, 30))
    centre = size * rng.uniform([0.4, 0.25, 0.35], [0.6, 0.4, 0.5])
    row = np.outer(np.arange(channels) - (channels - 1) / 2, [1, 0, 0]) + rng.uniform(-0.1, 0.1, (channels, 3))
    room.add_microphone_array((centre + row * min(0.02 * 100 ** (rng.random() ** 1.5), 2 / (channels - 1))).T)
    for angle in np.radians(np.array([25, 68, 112, 155]) + rng.uniform(-9, 9, 4)):
        place = centre + rng.uniform(0.8, 2) * np.array([np.cos(angle), np.sin(angle), rng.uniform(0, 0.2)])
        room.add_source(np.clip(place, 0.3, size - 0.3))
    room.compute_rir()
    taps = min(len(response) for heard in room.rir for response in heard)
    return [np.array([heard[place][:taps] for heard in room.rir]) for place in range(4)]


def draw_takes(speech: Sequence[Path], music: Sequence[Path], measured: Sequence[Path], rooms: int) -> Iterator[Take]:
    rng, pools = np.random.default_rng(0), [[_read(path)[0] for path in paths] for paths in (speech, music)]
    for room in range(rooms):
        responses = list(map(_read, measured)) if measured and rng.random() < _MEASURED else simulated_room(rng)
        for _ in range(_TAKES):
            count, musical = rng.choice([1, 2, 2, 2, 3, 3, 3, 4]), rng.random() < _MUSIC
            pool, frames, y = pools[musical], int(_RATE * rng.choice([3, 4.5, 4.5, 4.5, 4.5, 9])), 0
            places = rng.permutation(len(responses))[:count]
            for source, place in zip(rng.choice(len(pool), len(places), replace=False), places, strict=True):
                dry = np.resize(pool[source][rng.integers(max(len(pool[source]) - frames, 1)) :], frames)
                image = signal.fftconvolve(responses[place], dry[None], axes=1)[:, :frames]
                y = y + image / image.std() * 10 ** (rng.uniform(-4, 4) / 20)
            y = signal.sosfilt(signal.butter(1, 20, "high", fs=_RATE, output="sos"), y)
            y = y / y.std(axis=1, keepdims=True) + 10 ** rng.uniform(-3.5, -1.6) * rng.standard_normal(y.shape)
            points = points_of(y.astype(np.float32), _RATE, _RATE / 2)
            signs = [signs_of(points, split(points, k)) for k in range(2, len(places) + 2)]
            yield Take(room, "Music" if musical else f"{len(places)} talking", len(y), signs)


def train(takes: Sequence[Take], out: Path) -> None:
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
        members = [MLPClassifier(_UNITS, random_state=seed, **options).fit(rows, answers) for seed in range(_MEMBERS)]
    hidden = np.hstack([each.coefs_[0] for each in members]).T / np.tile(spread, 2)
    biases = np.concatenate([each.intercepts_[0] for each in members]) - hidden @ np.tile(usual, 2)
    output = np.append([each.coefs_[1] for each in members], sum(each.intercepts_[1] for each in members))
    np.savez(out, usual=usual, hidden=np.c_[hidden, biases], output=output / _MEMBERS)


def is_counted(take: Take, weights: Path) -> bool:
    with np.load(weights) as saved:
        pairs = enumerate(zip(take.signs, [None, *take.signs], strict=False), start=2)
        odds = [counting.log_odds(saved, *pair, surplus=clusters > take.channels) for clusters, pair in pairs]
    return min(odds[:-1], default=0) >= 0 > odds[-1]


def report(takes: Sequence[Take], out: Path) -> None:
    hits = defaultdict(list)
    for fold in range(_FOLDS):
        train([take for take in takes if take.room % _FOLDS != fold], out)
        for take in takes:
            hits[take.kind] += [is_counted(take, out)] if take.room % _FOLDS == fold else []
    print_head("Sources", "Takes", "Counted right")
    for kind, own in sorted(hits.items()):
        print_row(kind, len(own), f"{np.mean(own):.0%}")


def _read(path: Path) -> np.ndarray:
    x, rate = sf.read(path, always_2d=True)
    return signal.resample_poly(x.T, _RATE, rate, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, nargs="+", required=True)
    parser.add_argument("--music", type=Path, nargs="+", required=True)
    parser.add_argument("--responses", type=Path, nargs="+", default=[], help="of one measured room, a file a place")
    parser.add_argument("--rooms", type=int, default=220)
    parser.add_argument("--out", type=Path, default=counting.WEIGHTS)
    args = parser.parse_args()
    pra.constants.set("num_threads", 1)
    with one_thread():
        takes = list(draw_takes(args.speech, args.music, args.responses, args.rooms))
        report(takes, args.out)
        train(takes, args.out)


if __name__ == "__main__":
    main()
