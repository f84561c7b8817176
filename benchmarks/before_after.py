"""Draws the README's figure from the example's sources: `python -m benchmarks.before_after OUT.png`."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

import pnlcore
from benchmarks.recorders import converted, high_pass
from benchmarks.scenes import decibels
from service.example.mixture import SAMPLE_RATE, example_sources


def main(path: str) -> None:
    sound, coupled = example_sources().sum(axis=1, keepdims=True), high_pass(1, 20)
    sound /= np.abs(sound).max()
    x, truth = converted(coupled(np.tanh(3.5 * sound)), np.random.default_rng(0))[:, 0], coupled(sound)[:, 0]
    after = pnlcore.linearize(x, SAMPLE_RATE).samples[:, 0]
    truth *= after @ truth / (truth @ truth)
    peak = int(np.abs(truth).argmax())
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    wave, spectrum = figure.subplots(1, 2)
    for y, style, label in (
        (x, {"color": "tab:red"}, f"Recorded: distortion {decibels(x, truth):.0f} dB down"),
        (after, {"color": "tab:blue"}, f"After linearize: {decibels(after, truth):.0f} dB down"),
        (truth, {"color": "black", "linestyle": ":"}, "With a perfect sensor"),
    ):
        wave.plot(np.arange(200) * 1e3 / SAMPLE_RATE, y[peak - 100 : peak + 100], label=label, linewidth=1.2, **style)
        hertz, power = welch(y[peak - 1024 : peak + 1024], SAMPLE_RATE, nperseg=512)
        spectrum.plot(hertz / 1e3, 10 * np.log10(power), linewidth=1, **style)
    wave.set(xlabel="Milliseconds", ylabel="Amplitude")
    spectrum.set(xlabel="kHz", ylabel="dB")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
