"""How often the refined method warns of a recording that breaks the model, and of one that does not.

python -m benchmarks.alarms SPEECH_FOLDER [--draws N] [--seed N]
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.accuracy import GROUPS
from benchmarks.scenes import Scene, Stage, bend, load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats

_FACTS = {
    "clipped_samples",
    "dc_offset",
    "deep_saturation",
    "no_distortion",
    "single_source",
}  # true of some clean mixtures


def _delayed(signal: Floats, frames: float) -> Floats:
    return np.fft.irfft(np.fft.rfft(signal) * np.exp(-2j * np.pi * np.fft.rfftfreq(len(signal)) * frames), len(signal))


def _paths(path: Callable[[Stage, Floats, int, int], Floats]) -> Callable[[Stage], Floats]:
    """Two talkers, each reaching each channel by `path(stage, source, channel, number of the source)`."""

    def make(stage: Stage) -> Floats:
        scene = stage.scene(2, 2)
        heard = [sum(scene.matrix[i, k] * path(stage, scene.sources[k], i, k) for k in (0, 1)) for i in (0, 1)]
        return bend(np.array(heard).T, scene.sensors)

    return make


def _reverberant(stage: Stage, source: Floats, below_db: float) -> Floats:
    response = stage.rng.standard_normal(4800) * np.logspace(0, -3, 4800)  # 0.3 s to fall by 60 dB
    response *= 10 ** (-below_db / 20) / np.linalg.norm(response)
    response[0] = 1
    return fftconvolve(source, response)[: len(source)]


def _mixed_by(matrix: list[list[float]]) -> Callable[[Stage], Floats]:
    return lambda stage: replace(stage.scene(len(matrix), len(matrix[0])), matrix=np.array(matrix)).observed()


def _hidden_source(stage: Stage) -> Floats:
    """Two talkers and two steady noises in three channels: the noises are nowhere alone."""
    scene = stage.scene(3, 4)
    scene.sources[2:] = 0.03 * stage.rng.standard_normal(scene.sources[2:].shape)
    return scene.observed()


FAULTS: dict[str, tuple[str, Callable[[Stage], Floats]]] = {
    "One channel late by 0.1 frame": ("delay_or_echo", _paths(lambda _, s, i, k: _delayed(s, 0.1 * i))),
    "One channel late by 2.5 ms": ("delay_or_echo", _paths(lambda _, s, i, k: _delayed(s, 40 * i))),
    "Spaced microphones, ±0.25 ms": ("delay_or_echo", _paths(lambda _, s, i, k: _delayed(s, i * (4 - 8 * k)))),
    "Echo at 30 ms, 10 dB down": ("delay_or_echo", _paths(lambda _, s, i, k: s + 0.32 * i * _delayed(s, 480))),
    "Echo at 30 ms, 20 dB down": ("delay_or_echo", _paths(lambda _, s, i, k: s + 0.1 * i * _delayed(s, 480))),
    "Reverberation 12 dB down": ("delay_or_echo", _paths(lambda stage, s, i, k: _reverberant(stage, s, 12))),
    "Reverberation 25 dB down": ("delay_or_echo", _paths(lambda stage, s, i, k: _reverberant(stage, s, 25))),
    "Columns equal up to sign": ("near_degenerate", _mixed_by([[0.8, 0.8], [0.6, -0.6]])),
    "Columns 3° apart": ("near_degenerate", _mixed_by([[0.819, 0.788], [0.574, 0.616]])),
    "Source not in channel 0": ("source_missing_from_reference", _mixed_by([[0.8, 0], [0.6, 1]])),
    "Two steady noises beside two talkers": ("uncertain_count", _hidden_source),
    "One talker a channel": ("no_shared_source", _mixed_by([[1, 0], [0, 1]])),
    "A third channel on its own": ("unshared_channel", _mixed_by([[0.8, 0.5, 0], [-0.6, 0.9, 0], [0, 0, 1]])),
}


def _codes(x: Floats, rate: int = 16_000, mixture: str = "auto") -> set[str]:
    try:
        return {notice.code for notice in pnlcore.identify(x, rate, mixture=mixture).warnings}
    except pnlcore.InputError as error:
        return {error.code}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    stage = Stage(load_speech(args.speech, 16_000, 5), args.seed)
    with threadpool_limits(1):
        print_head("Fault", "Code", "Raised")
        for name, (code, make) in FAULTS.items():
            hits = sum(code in _codes(make(stage), mixture="post_nonlinear") for _ in range(args.draws))
            print_row(name, f"`{code}`", f"{hits} of {args.draws}")
        clean: list[tuple[str, Scene]] = [
            (name, make(stage)) for name, make in GROUPS.items() for _ in range(args.draws)
        ]
        alarms = [(name, codes) for name, scene in clean if (codes := _codes(scene.observed(), scene.rate) - _FACTS)]
    print(f"\nFalse alarms: {len(alarms)} of {len(clean)} mixtures that fit the model.")
    for name, codes in alarms:
        print(f"- {name}: {', '.join(sorted(codes))}")


if __name__ == "__main__":
    main()
