"""Wrote this folder's data. Run it with a checkout of the released commit first on the path, and the folder's name."""

import json
import sys
from pathlib import Path

import numpy as np

import pnlcore
from tests.pnlcore.voices import RATE, scene

if __name__ == "__main__":
    folder, x = Path(sys.argv[1]), scene(seconds=1.0).observed().astype(np.float32)
    saved = pnlcore.identify(x, RATE, max_zones=4, curve_points=2, curve_knots=4).to_dict()
    x = x[np.abs(x[:, 0]).argmax() - 200 :][:400]
    outputs = {task: getattr(pnlcore, task)(x, RATE, calibration=saved).samples for task in ("linearize", "separate")}
    (folder / "result.json").write_text(json.dumps(saved) + "\n")
    np.savez(folder / "audio.npz", x=x, **outputs)
