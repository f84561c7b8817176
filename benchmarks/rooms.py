"""Separation in simulated rooms, beside AuxIVA, ILRMA and FastMNMF2, all on one thread in one process.

python -m benchmarks.rooms SPEECH_FOLDER [--draws N] [--seed S]
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from scipy.signal import ShortTimeFFT, get_window
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.scenes import Stage, bend, load_speech, print_head, print_row, separation_db
from benchmarks.speed import RATE, aux_iva
from pnlcore.numerics.arrays import Floats

# Sources, microphones, metres between neighbouring microphones, RT60.
_SETTINGS = ((2, 2, 0.05, 0.2), (2, 2, 0.2, 0.5), (2, 2, 1.0, 0.3), (3, 3, 0.1, 0.3), (3, 2, 0.2, 0.3))
_SIZE = np.array([6.0, 5.0, 3.0])
_MOST_REFLECTIONS = 40
_GOAL = 8  # times AuxIVA's time, for two sources in two channels
_TRANSFORM = ShortTimeFFT(get_window("hann", 2048), 512, RATE)
Method = Callable[[Floats, int], Floats]


def simulate(stage: Stage, sources: int, microphones: int, spacing: float, rt60: float) -> Floats:
    """(sources, frames, microphones): talkers 1 to 1.5 m from a row of microphones, 30 degrees apart or more."""
    absorption, order = pra.inverse_sabine(rt60, _SIZE)
    room = pra.ShoeBox(_SIZE, RATE, materials=pra.Material(absorption), max_order=min(order, _MOST_REFLECTIONS))
    centre = np.array([3.0, 2.0, 1.2]) + stage.rng.uniform(-0.2, 0.2, 3)
    room.add_microphone_array((centre + np.outer(np.arange(microphones) - (microphones - 1) / 2, [spacing, 0, 0])).T)
    angles = np.radians(stage.rng.permutation([25, 70, 110, 155])[:sources] + stage.rng.uniform(-5, 5, sources))
    talkers = stage.talkers(sources)
    for angle, talker in zip(angles, talkers, strict=True):
        room.add_source(centre + stage.rng.uniform(1, 1.5) * np.array([np.cos(angle), np.sin(angle), 0.2]), talker)
    images = room.simulate(return_premix=True)[:, :, : talkers.shape[1]].transpose(0, 2, 1)
    return images / np.abs(images.sum(axis=0)).max()


def _peer(run: Callable[..., Floats], x: Floats, sources: int, **options: int) -> Floats:
    np.random.seed(0)
    return _TRANSFORM.istft(run(_TRANSFORM.stft(x.T).T, n_src=sources, **options).T, k1=len(x)).T


_METHODS: dict[str, Method] = {
    "`separate`": lambda x, sources: pnlcore.separate(x, RATE, n_sources=sources).samples,
    "AuxIVA": partial(_peer, pra.bss.auxiva, n_iter=20),
    "ILRMA": partial(_peer, pra.bss.ilrma, n_iter=30),
    "FastMNMF2": partial(_peer, pra.bss.fastmnmf2, n_iter=60, n_components=4),
}


def _timed(run: Callable[[], Floats]) -> tuple[Floats, float]:
    started = time.process_time()
    return run(), time.process_time() - started


def _stored(x: Floats, stage: Stage) -> Floats:
    return np.round(0.7 * x / np.abs(x).max() * 2**15 + stage.rng.triangular(-1, 0, 1, x.shape)) / 2**15


def _row(stage: Stage, setting: tuple[int, int, float, float], draws: int, ratios: list[float]) -> None:
    sources, microphones, spacing, rt60 = setting
    rows: dict[str, list[list[float]]] = defaultdict(list)
    for _ in range(draws):
        images = simulate(stage, *setting)
        clean = _stored(images.sum(axis=0), stage)
        bent = _stored(bend(images.sum(axis=0), [stage.sensor() for _ in range(microphones)]), stage)
        for name, method in _METHODS.items():
            if sources <= microphones or name not in ("AuxIVA", "ILRMA"):
                runs = [_timed(partial(method, x, sources)) for x in (bent, clean)]
                rows[name].append([*(separation_db(y, images[:, :, 0]) for y, _ in runs), runs[0][1]])
        if (sources, microphones) == (2, 2):
            ratios.append(_timed(partial(pnlcore.separate, bent, RATE))[1] / _timed(partial(aux_iva, bent))[1])
    cells = (
        "{:.1f} / {:.1f} dB, {:.1f} s".format(*np.mean(rows[name], 0)) if name in rows else "" for name in _METHODS
    )
    print_row(f"{sources} in {microphones}, {100 * spacing:g} cm, RT60 {rt60} s", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    stage, ratios = Stage(load_speech(args.speech, RATE, 3), args.seed), list[float]()
    pra.constants.set("num_threads", 1)
    print_head("Distorted / undistorted, time", *_METHODS)
    with threadpool_limits(1):
        pnlcore.separate(simulate(stage, *_SETTINGS[0]).sum(axis=0), RATE)  # loads the kernels
        for setting in _SETTINGS:
            _row(stage, setting, args.draws, ratios)
    print(f"\n`separate` of stereo with no params takes {np.median(ratios):.1f} times AuxIVA's time. Goal: {_GOAL}.")


if __name__ == "__main__":
    main()
