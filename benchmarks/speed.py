"""The library's speed as ratios to FastICA and AuxIVA, all on one thread in one process.

python -m benchmarks.speed SPEECH_FOLDER [--draws N]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from sklearn.decomposition import FastICA
from threadpoolctl import threadpool_limits

import pnlcore
from benchmarks.clipping import clip_to
from benchmarks.recorders import high_pass
from benchmarks.scenes import Stage, load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats

RATE = 16_000
Run = Callable[[Floats], object]


def fast_ica(x: Floats) -> Floats:
    return FastICA(2, random_state=0).fit_transform(x)


def aux_iva(x: Floats) -> Floats:
    """20 iterations, from the samples to the separated spectra."""
    return pra.bss.auxiva(pra.transform.stft.analysis(x, 1024, 512, win=pra.hann(1024)), n_iter=20)


def _medians(runs: dict[str, Run], mixtures: list[Floats]) -> dict[str, float]:
    """Processor time in ms. The runs take turns, so that a busy moment slows them alike. Refusals are left out."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for turn, x in enumerate([mixtures[0], *mixtures]):
        for name, run in runs.items():
            started = time.process_time()
            try:
                run(x)
            except pnlcore.InputError:
                continue
            times[name] += [time.process_time() - started] * (turn > 0)
    return {name: 1e3 * float(np.median(values)) for name, values in times.items()}


def _compare(what: str, ours: float, peer: str, theirs: float, goal: float) -> None:
    print_row(what, f"{ours:.0f} ms", f"{peer}, {theirs:.0f} ms", f"{ours / theirs:.2f}", f"{goal:g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--draws", type=int, default=20)
    args = parser.parse_args()
    stage, draws = Stage(load_speech(args.speech, RATE, 3), 0), range(args.draws)
    identify = partial(pnlcore.identify, sample_rate=RATE)
    measures = {name: partial(identify, method="paper", measure=name) for name in ("ltsa_correlation", "ltsa_pca")}
    runs: dict[str, Run] = {"ica": fast_ica, "iva": aux_iva, "refined": identify, **measures}
    runs["paper"] = partial(identify, method="paper")
    print_head("Five seconds at 16 kHz", "Time", "Against", "Ratio", "Goal")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        ms = _medians(runs, [stage.paper(weight).observed() for weight in (0.1, 0.5, 0.9) for _ in draws])
        _compare("`identify`, `paper`", ms["paper"], "FastICA", ms["ica"], 1)
        for name in measures:
            _compare(f"`identify`, `paper`, `{name}`", ms[name], "FastICA", ms["ica"], 4)
        _compare("`identify`", ms["refined"], "AuxIVA", ms["iva"], 1.4)
        runs = {"iva": aux_iva, "linearize": partial(pnlcore.linearize, sample_rate=RATE)}
        ms = _medians(runs, [replace(stage.scene(2, 2), after=high_pass(1, 20)).observed() for _ in draws])
        _compare("`linearize`, AC-coupled", ms["linearize"], "AuxIVA", ms["iva"], 2)
        runs = {"iva": aux_iva, "separate": partial(pnlcore.separate, sample_rate=RATE)}
        ms = _medians(runs, [stage.scene(2, 3).observed() for _ in draws])
        _compare("`separate`, 3 sources in 2 channels", ms["separate"], "AuxIVA", ms["iva"], 5)
        runs = {"eight": partial(pnlcore.linearize, sample_rate=RATE)}
        runs["ones"] = lambda x: [pnlcore.linearize(own, RATE) for own in x.T]
        ms = _medians(runs, [np.transpose([clip_to(z, 12) for z in stage.scene(8, 2).linear().T]) for _ in draws[:4]])
        _compare("`linearize`, 8 clipped channels", ms["eight"], "Each alone", ms["ones"], 2)
        for method in ("refined", "paper"):
            whole = partial(identify, method=method)
            runs = {"eight": whole, "two": lambda x, whole=whole: whole(x[:, :2])}
            ms = _medians(runs, [stage.scene(8, 2).observed() for _ in draws])
            _compare(f"`identify`, `{method}`, 8 channels", ms["eight"], "2 channels", ms["two"], 16)


if __name__ == "__main__":
    main()
