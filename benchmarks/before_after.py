"""Draws the README's figure from an overloaded recording: `python -m benchmarks.before_after TAKE OUT.png`."""

import sys

import numpy as np
import soundfile
from matplotlib.figure import Figure

import pnlcore

_CLOSE_SECONDS = 0.03
_COLOURS = "#D55E00", "#30343A"


def main(take: str, path: str) -> None:
    x, rate = soundfile.read(take, always_2d=True)
    before, after = x[:, 0], pnlcore.linearize(x, rate).samples[:, 0]
    size = round(_CLOSE_SECONDS * rate)
    changed = np.cumsum(np.abs(after - before))
    start = int((changed[size:] - changed[:-size]).argmax())
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    whole, close = figure.subplots(1, 2, sharey=True)
    for y, colour, label in zip((after, before), _COLOURS, ("Repaired", "As recorded"), strict=True):
        whole.plot(np.arange(len(y)) / rate, y, color=colour, linewidth=0.5)
        close.plot(np.arange(size) * 1e3 / rate, y[start : start + size], color=colour, linewidth=1.2, label=label)
    whole.set(xlabel="Seconds", ylabel="Amplitude")
    close.set(xlabel=f"Milliseconds from {start / rate:.2f} s")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, reverse=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
