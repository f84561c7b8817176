"""Both methods beside FastICA and beside separation of the undistorted mixture.

python -m benchmarks.accuracy SPEECH_FOLDER [--music FOLDER] [--draws N] [--seed N]
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import butter, lfilter, resample_poly
from sklearn.decomposition import FastICA
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks import scenes
from benchmarks.scenes import Scene, Sensor, Stage, print_head, print_row, separation_db, worst_channel_db
from pnlcore.numerics.arrays import Floats


def _mu_law(t: Floats) -> Floats:
    return np.sign(t) * np.log1p(255 * np.abs(t) / 2) / np.log1p(255)


def _with(sensor: Sensor) -> Callable[[Stage], Scene]:
    return lambda stage: replace(stage.scene(2, 2), sensors=[sensor] * 2)


def _panned(stage: Stage) -> Scene:
    angles = np.radians(stage.rng.uniform(15, 50) + 12 * np.arange(3))
    return replace(stage.scene(2, 3), matrix=np.array([np.cos(angles), np.sin(angles)]))


def _quiet_talker(stage: Stage) -> Scene:
    scene = stage.scene(2, 2)
    return replace(scene, sources=scene.sources * [[1], [10 ** (-15 / 20)]])


def _low_level(stage: Stage) -> Scene:
    scene = stage.scene(2, 2)
    gain = 10 ** (-30 / 20) / np.abs(scene.observed()).max()
    return replace(scene, sensors=[lambda t, f=f: gain * f(t) for f in scene.sensors])


def _high_rate(stage: Stage) -> Scene:
    scene = stage.scene(2, 2)
    return replace(scene, sources=resample_poly(scene.sources, 3, 1, axis=1), rate=3 * scene.rate)


def _filtered(order: int, hertz: float, kind: str) -> Callable[[Stage], Scene]:
    after = partial(lfilter, *butter(order, hertz, kind, fs=16_000), axis=0)
    return lambda stage: replace(stage.scene(2, 2), after=after)


GROUPS: dict[str, Callable[[Stage], Scene]] = {
    "Paper, λ = 0.1": lambda stage: stage.paper(0.1),
    "Paper, λ = 0.5": lambda stage: stage.paper(0.5),
    "Paper, λ = 0.9": lambda stage: stage.paper(0.9),
    "Paper's example, 3 in 2": lambda stage: Scene(stage.talkers(3), scenes.PAPER_MATRIX, scenes.PAPER_SENSORS[0]),
    "2 in 2": lambda stage: stage.scene(2, 2),
    "3 in 2": lambda stage: stage.scene(2, 3),
    "4 in 2": lambda stage: stage.scene(2, 4),
    "3 in 3": lambda stage: stage.scene(3, 3),
    "5 in 8": lambda stage: stage.scene(8, 5),
    "1 in 2": lambda stage: stage.scene(2, 1),
    "Noise 40 dB down": lambda stage: replace(stage.scene(2, 2), noise_db=40),
    "Hard clip": _with(lambda t: np.clip(3 * t, -0.9, 0.9)),
    "Unequal rails": _with(lambda t: np.clip(2 * t, -0.5, 0.9)),
    "μ-law": _with(_mu_law),
    "Undistorted": _with(lambda t: 0.4 * t),
    "3 in 2, panned 12° apart": _panned,
    "One talker 15 dB down": _quiet_talker,
    "Peak at -30 dBFS": _low_level,
    "48 kHz": _high_rate,
}
MUSIC_GROUPS = ("2 in 2", "3 in 2")
OUTSIDE_THE_MODEL = {
    "High-pass at 20 Hz after the sensors": _filtered(1, 20, "highpass"),
    "Low-pass at 7 kHz after the sensors": _filtered(6, 7000, "lowpass"),
}


def curve_error(found: pnlcore.Identification | None, scene: Scene) -> float:
    """Mean squared error under the best pairing. A source left without a cluster is scored against the zero curve."""
    clusters, truths = found.clusters if found else (), scene.true_curves()
    missing = max(len(truths) - len(clusters), 0)
    cost = np.array(
        [
            [np.mean([(c(truth[0]) - truth[c.channel]) ** 2 for c in cluster.curves]) for cluster in clusters]
            + [np.mean(truth[1:] ** 2)] * missing
            for truth in truths
        ]
    )
    return float(cost[linear_sum_assignment(cost)].mean())


def _ours(scene: Scene, x: Floats, method: str) -> tuple[float, bool, float, float]:
    """Curve error, whether the count is right, and dB linearised and separated. A refusal leaves the input as it is."""
    found, linear, separated, count = None, x, x, len(scene.sources)
    try:
        found = pnlcore.identify(x, scene.rate, method=method)
        linear = pnlcore.linearize(x, scene.rate, calibration=found).samples
        given = {"calibration": found} if found.n_sources == count else {"method": method, "n_sources": count}
        separated = pnlcore.separate(x, scene.rate, **given).samples
    except pnlcore.InputError:
        pass
    counted = found is not None and found.n_sources == count
    linear_db = worst_channel_db(linear, scene.linear())
    return curve_error(found, scene), counted, linear_db, separation_db(separated, scene.separated())


def _measure(scene: Scene) -> list[float]:
    x, count = scene.observed(), len(scene.sources)
    with warnings.catch_warnings(action="ignore"):
        ica = FastICA(min(count, x.shape[1]), random_state=0).fit_transform(x)
    undistorted = pnlcore.separate(scene.linear(), scene.rate, n_sources=count).samples
    peers = separation_db(ica, scene.separated()), separation_db(undistorted, scene.separated())
    return [worst_channel_db(x, scene.linear()), *_ours(scene, x, "refined"), *_ours(scene, x, "paper"), *peers]


def _report(name: str, rows: Floats) -> None:
    given, refined, paper, peers = rows[:, 0], rows[:, 1:5], rows[:, 5:9], rows[:, 9:]
    print_row(
        name,
        f"{refined[:, 0].mean():.0e} / {paper[:, 0].mean():.0e}",
        f"{refined[:, 1].mean():.0%} / {paper[:, 1].mean():.0%}",
        f"{np.median(given):.0f}",
        *(f"{np.median(refined[:, k]):.0f} / {np.median(paper[:, k]):.0f}" for k in (2, 3)),
        *(f"{value:.0f}" for value in np.median(peers, axis=0)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--music", type=Path, help="a folder of solo instruments, for two more rows")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    stage = Stage(scenes.load_speech(args.speech, 16_000, 5), args.seed)
    groups = [(name, make, stage) for name, make in (GROUPS | OUTSIDE_THE_MODEL).items()]
    if args.music:
        band = Stage(scenes.load_speech(args.music, 16_000, 3), args.seed)
        groups += [(f"Music, {name}", GROUPS[name], band) for name in MUSIC_GROUPS]
    print("A pair of figures is refined / paper.")
    print_head("Mixture", "Curve error", "Counted", "Input", "Linearised", "Separated", "FastICA", "Undistorted")
    with threadpool_limits(1):
        for name, make, source in groups:
            _report(name, np.array([_measure(make(source)) for _ in range(args.draws)]))


if __name__ == "__main__":
    main()
