"""What the figure shows of an inspection: where the recording is overloaded, and the worst place up close."""

from dataclasses import replace

import numpy as np

from pnlcore.hosting import BLOCK_SAMPLES, Floats, Samples
from pnlcore.result import Inspection, Region
from service.figure.data import FigureData

_COLUMNS = 1200  # about one for each pixel
_CLOSE_SECONDS = 0.03
_SEARCHED_SECONDS = 10  # of the worst region, for its loudest moment


def with_overloads(data: FigureData | None, samples: Samples, report: Inspection) -> FigureData:
    """`data` with the verdict and the regions. Where there is none, the figure is of the inspection alone."""
    rate, frames = report.audio.sample_rate, report.audio.frames
    if data is None:
        data = FigureData(title="", seconds=frames / rate, reference=0, envelope=_envelope(samples))
        if report.regions:
            worst = max(report.regions, key=lambda region: region.distortion_db)
            data = replace(data, close_up=_close_up(samples, rate, worst), stretch_channel=worst.channel)
    elif len(data.sensors) == 1 and np.allclose(*data.sensors[0]) and not (data.corners > 0).any():
        # Clipping leaves the curve straight, and "no distortion" beside the verdict would only confuse.
        data = replace(data, title="", sensors=np.empty(0), points=np.empty(0))
    regions = np.array([(each.channel, each.start / rate, each.stop / rate) for each in report.regions]).reshape(-1, 3)
    kinds = np.array([each.kind for each in report.regions], str)
    return replace(data, summary=report.summary, regions=regions, kinds=kinds)


def _envelope(samples: Samples) -> Floats:
    frames, channels = samples.shape
    width = -(-frames // _COLUMNS)
    size, parts = max(1, BLOCK_SAMPLES // channels // width) * width, []
    for start in range(0, frames, size):
        rows = np.ascontiguousarray(samples[start : start + size].T)
        edges = np.arange(0, rows.shape[1], width)
        parts.append(np.stack([np.minimum.reduceat(rows, edges, 1), np.maximum.reduceat(rows, edges, 1)], axis=1))
    return np.concatenate(parts, axis=2)


def _close_up(samples: Samples, rate: int, region: Region) -> Floats:
    stop = min(region.stop, region.start + _SEARCHED_SECONDS * rate)
    x = samples[region.start : stop][:, region.channel].astype(float)
    shown = min(max(round(_CLOSE_SECONDS * rate), 2), len(x))
    energy = np.append(0, np.cumsum(x**2))
    places = int(np.argmax(energy[shown:] - energy[:-shown])) + np.arange(shown)
    return np.array([(region.start + places) / rate, x[places]])
