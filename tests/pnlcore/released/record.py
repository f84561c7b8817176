"""Wrote the data of each release's folder. Run it with that commit's checkout first on the path, and the folder."""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import signal

import pnlcore
from tests.pnlcore.voices import RATE, scene

if __name__ == "__main__":
    folder, x = Path(sys.argv[1]), scene(seconds=1.0).observed().astype(np.float32)
    if folder.name != "c772246":  # later releases also save a recorder's high-pass
        x = signal.lfilter(*signal.butter(1, 30, "high", fs=RATE), x, axis=0).astype(np.float32)
    saved = pnlcore.identify(x, RATE, max_zones=4, curve_points=2, curve_knots=4).to_dict()
    x = x[np.abs(x[:, 0]).argmax() - 200 :][: 400 if folder.name == "c772246" else 3000]
    outputs = {task: getattr(pnlcore, task)(x, RATE, calibration=saved).samples for task in ("linearize", "separate")}
    (folder / "result.json").write_text(json.dumps(saved) + "\n")
    np.savez(folder / "audio.npz", x=x, **outputs)
