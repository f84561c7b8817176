"""Separation in simulated rooms, beside AuxIVA, ILRMA and FastMNMF2, all on one thread in one process.

python -m benchmarks.rooms SPEECH_FOLDER [--only sources|bleed] [--draws N] [--seed S]
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from scipy.optimize import linear_sum_assignment
from scipy.signal import ShortTimeFFT, get_window
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.scenes import Stage, bend, decibels, load_speech, print_head, print_row, separation_db
from benchmarks.speed import RATE, aux_iva
from pnlcore.numerics.arrays import Floats

# Sources, microphones, metres between neighbouring microphones, RT60.
_SETTINGS = ((2, 2, 0.05, 0.2), (2, 2, 0.2, 0.5), (2, 2, 1.0, 0.3), (3, 3, 0.1, 0.3), (3, 2, 0.2, 0.3))
_SIZE = np.array([6.0, 5.0, 3.0])
_MOST_REFLECTIONS = 40
_GOAL = 6  # times AuxIVA's time, for two sources in two channels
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


def simulate_worn(stage: Stage, talkers: int) -> Floats:
    """(talkers, frames, microphones): people round a table, each with a microphone 20 cm under their mouth."""
    absorption, order = pra.inverse_sabine(stage.rng.uniform(0.3, 0.5), _SIZE)
    room = pra.ShoeBox(_SIZE, RATE, materials=pra.Material(absorption), max_order=min(order, _MOST_REFLECTIONS))
    angles = 2 * np.pi * (np.arange(talkers) / talkers + stage.rng.random())
    seats = stage.rng.uniform(0.5, 0.9) * np.c_[np.cos(angles), np.sin(angles), np.zeros(talkers)]
    room.add_microphone_array(([2.8, 2.2, 1.0] + 0.9 * seats).T)
    speech = stage.talkers(talkers)
    for seat, talker in zip(seats, speech, strict=True):
        room.add_source(np.add([2.8, 2.2, 1.2], seat), talker)
    images = room.simulate(return_premix=True)[:, :, : speech.shape[1]].transpose(0, 2, 1)
    return images * 10 ** (stage.rng.uniform(-6, 6, talkers) / 20)


def _peer(run: Callable[..., Floats], x: Floats, sources: int, **options: int) -> Floats:
    np.random.seed(0)
    return _TRANSFORM.istft(run(_TRANSFORM.stft(x.T).T, n_src=sources, **options).T, k1=len(x)).T


_METHODS: dict[str, Method] = {
    "`separate`": lambda x, sources: pnlcore.separate(x, RATE, n_sources=sources).samples,
    "AuxIVA": partial(_peer, pra.bss.auxiva, n_iter=20),
    "ILRMA": partial(_peer, pra.bss.ilrma, n_iter=30),
    "FastMNMF2": partial(_peer, pra.bss.fastmnmf2, n_iter=60, n_components=4),
}


def _peer_at_own_microphones(run: Callable[..., Floats], x: Floats, **options: int) -> Floats:
    """Each output is projected onto every microphone, and goes to the one that it holds most of."""
    np.random.seed(0)
    heard = _TRANSFORM.stft(x.T).T
    images = run(heard, n_src=x.shape[1], **options)  # (microphones, steps, bins, sources)
    power = (np.abs(images) ** 2).sum(axis=(1, 2))
    microphones, sources = linear_sum_assignment(np.log(power), maximize=True)
    return _TRANSFORM.istft(images[microphones, :, :, sources].swapaxes(1, 2), k1=len(x)).T


def _aux_iva_images(heard: Floats, n_src: int) -> Floats:
    outputs, demixing = pra.bss.auxiva(heard, n_src=n_src, n_iter=20, proj_back=False, return_filters=True)
    return np.einsum("fcs,tfs->ctfs", np.linalg.inv(demixing), outputs)


_BLEED_METHODS: dict[str, Callable[[Floats], Floats]] = {
    "`remove_bleed`": lambda x: pnlcore.separate(x, RATE, remove_bleed=True).samples,
    "AuxIVA": partial(_peer_at_own_microphones, _aux_iva_images),
    "FastMNMF2": partial(
        _peer_at_own_microphones, partial(pra.bss.fastmnmf2, mic_index="all"), n_iter=60, n_components=4
    ),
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


def _bleed_row(stage: Stage, talkers: int, draws: int) -> None:
    rows = []
    for _ in range(draws):
        images = simulate_worn(stage, talkers)
        x, own = _stored(images.sum(axis=0), stage), np.einsum("knk->kn", images)
        runs = [(x, 0.0), *(_timed(partial(method, x)) for method in _BLEED_METHODS.values())]
        rows.append([(np.mean(list(map(decibels, y.T, own))), seconds) for y, seconds in runs])
    before, *after = np.mean(rows, axis=0)
    print_row(talkers, f"{before[0]:.1f} dB", *("{:.1f} dB, {:.1f} s".format(*each) for each in after))


def _sources_table(stage: Stage, draws: int) -> None:
    ratios: list[float] = []
    print_head("Saturated / clean, time", *_METHODS)
    for setting in _SETTINGS:
        _row(stage, setting, draws, ratios)
    print(
        f"\nWith no params, stereo takes {np.median(ratios):.1f} times the AuxIVA of benchmarks.speed. Goal: {_GOAL}.\n"
    )


def _bleed_table(stage: Stage, draws: int) -> None:
    print_head("Talkers", "As recorded", *_BLEED_METHODS)
    for talkers in (2, 3, 4):
        _bleed_row(stage, talkers, draws)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    tables = {"sources": _sources_table, "bleed": _bleed_table}
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    speech = load_speech(args.speech, RATE, 4)
    pra.constants.set("num_threads", 1)
    with threadpool_limits(1):
        pnlcore.separate(simulate(Stage(speech, 0), *_SETTINGS[0]).sum(axis=0), RATE)  # loads the kernels
        for name in [args.only] if args.only else tables:
            tables[name](Stage(speech, args.seed), args.draws)


if __name__ == "__main__":
    main()
