"""Runs every path of the core once on a short signal, so that a caller's first task compiles nothing."""

import importlib
from contextlib import suppress
from typing import Any

import numpy as np

import pnlcore
from pnlcore.hosting import Floats
from pnlcore.params import SPECS
from service.figure.collecting import collect

_RATE = 8_000
_TURN = 1_600  # frames for which each source is alone
_RAIL = 0.6
_MATRIX = np.array([[0.94, 0.5, 0.77], [0.34, 0.87, -0.64], [-0.5, 0.6, 0.4]])


def exercise() -> None:
    """The calls cover each choice of each param, filters, clipping, and fewer and more sources than channels."""
    for module in ("service.audio", "service.audio.ffmpeg", "service.task.measuring", "scipy.signal"):
        importlib.import_module(module)
    plain = _mixture(channels=2, sources=3)
    choices: list[dict[str, Any]] = [
        *({"method": "paper", key: choice} for key in ("measure", "clustering") for choice in SPECS[key].choices),
        {"method": "paper", "clustering": "bspline", "zone_spline_fit": "penalize"},
        *({"method": method, "mixture": "general"} for method in SPECS["method"].choices),
    ]
    for params in choices:
        with suppress(pnlcore.InputError):
            collect(plain, _RATE, pnlcore.identify(plain, _RATE, zone_details=True, **params))
    with suppress(pnlcore.InputError):
        pnlcore.separate(plain, _RATE, method="paper")
    with suppress(pnlcore.InputError):
        pnlcore.separate(plain, _RATE, mixture="convolutive", n_sources=2)
    saved = pnlcore.identify(plain, _RATE).to_dict()
    for sensor in saved["inverse_nonlinearities"]:
        sensor |= {"high_pass": {"denominator": [1, 100], "floor_hz": 1}, "low_pass_hz": _RATE / 2}
    pnlcore.linearize(plain, _RATE, calibration=saved)
    pnlcore.compare(saved, pnlcore.calibrate([plain], _RATE, linear_channels=[0]))
    for channels, sources, count in ((2, 3, None), (2, 3, 3), (3, 2, 2)):
        clipped = np.clip(_mixture(channels, sources), -_RAIL, _RAIL)
        clipped[_TURN, 0] = _RAIL  # alone in a pause: numba gives an array of one element a type of its own
        with suppress(pnlcore.InputError):
            pnlcore.separate(clipped, _RATE, n_sources=count)
    _overloads()
    _devices()


def _devices() -> None:
    noise = np.random.default_rng(0).standard_normal(6 * _RATE) * np.sin(np.arange(6 * _RATE) * (5 / _RATE)) ** 4 / 8
    with suppress(pnlcore.InputError):
        pnlcore.linearize([noise, noise[_TURN:].repeat(2)], [_RATE, 2 * _RATE], align=True)  # type: ignore[arg-type]


def _overloads() -> None:
    """Each kind of damage, in a file and in a stream."""
    t = np.arange(2 * _RATE) / _RATE
    phases = 2 * np.pi * (130 * t + 2 * np.sin(4 * t))[:, None] * np.arange(1, 12) + np.arange(11) ** 2
    voice = np.sin(phases) @ np.arange(1, 12) ** -1.5 * np.sin(2 * np.pi * t) ** 2
    for x in (voice.clip(-0.4, 0.4) * (1 + t), np.tanh(2 * voice) * (1 + t), (1.5 * voice + 1) % 2 - 1):
        pnlcore.linearize(x, _RATE)
        live = pnlcore.Live(_RATE, 1)
        live.process(x[: _RATE // 2])
        live.flush()


def _mixture(channels: int, sources: int) -> Floats:
    """Chords that take turns and then sound together, through soft clippers."""
    rng = np.random.default_rng(0)
    t = np.arange(_TURN * (sources + 1))
    turn = t // _TURN
    tones = np.sin(2 * np.pi * t[:, None, None] * rng.uniform(200, 1500, (sources, 4)) / _RATE).mean(axis=2)
    sounding = (turn[:, None] == np.arange(sources)) | (turn[:, None] == sources)
    signals = tones * sounding * np.sin(np.pi * t / _TURN)[:, None] + 1e-4 * rng.standard_normal(tones.shape)
    return np.tanh(1.5 * signals @ _MATRIX[:channels, :sources].T).astype(np.float32)
