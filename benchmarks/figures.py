"""Draws the manual's figures, but for those that `benchmarks.paper` and `benchmarks.coverage` draw.

python -m benchmarks.figures docs/figures SPEECH_FOLDER [OVERLOADED_TAKE]
"""

import argparse
import io
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import soundfile
from matplotlib.figure import Figure

import pnlcore
from benchmarks.scenes import load_speech
from service.example.mixture import example_wav
from service.figure import drawing
from service.figure.collecting import collect
from service.figure.units import units_png

_RATE = 16_000
_MATRIX = np.array([[0.8, 0.3], [0.3, 0.8]])
_CLOSE_SECONDS = 0.03
_COLOURS = "#D55E00", "#30343A"


def example(folder: Path) -> None:
    """The whole figure of identify, and for the README its zones, curves and bands alone."""
    x, rate = soundfile.read(io.BytesIO(example_wav()), dtype="float32")
    data = collect(x, rate, pnlcore.identify(x, rate, zone_details=True))
    drawing.compose(data).savefig(folder / "example.png")
    panels = [drawing._draw_recorded, drawing._draw_curve_bands, drawing._draw_thd]
    with patch.object(drawing, "_painters", return_value=panels):
        drawing.compose(replace(data, stretch=data.stretch[:0])).savefig(folder / "overview.png", dpi=90)


def units(folder: Path, speech: Path) -> None:
    """Eight stereo units with three takes each. One overloads 2 dB sooner."""
    talkers, names = load_speech(speech, _RATE, 32), [f"unit-{k}.json" for k in range(11, 19)]
    drives = [10 ** (2 * (name == "unit-17.json") / 20) * 0.75 for name in names]
    results = []
    for k, drive in enumerate(drives):
        takes = [np.transpose(pair) @ _MATRIX for pair in pairwise(talkers[k::8])]
        results.append(pnlcore.calibrate([np.tanh(drive * x) / drive for x in takes], _RATE).to_dict())
    apart = [k for k, unit in enumerate(pnlcore.compare(*results, names=names).units) if unit.apart]
    (folder / "units.png").write_bytes(units_png(results, names, apart))


def before_and_after(folder: Path, take: Path) -> None:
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
    figure.savefig(folder / "before-after.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("speech", type=Path)
    parser.add_argument("take", type=Path, nargs="?", help="without it, before-after.png is left as it is")
    args = parser.parse_args()
    example(args.folder)
    units(args.folder, args.speech)
    if args.take:
        before_and_after(args.folder, args.take)


if __name__ == "__main__":
    main()
