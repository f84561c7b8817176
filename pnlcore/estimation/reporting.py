"""What the result says of the sensors: their curves, and how far to trust them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.chain.curve import Linearizer
from pnlcore.estimation.distortion import distortion
from pnlcore.estimation.fitting import SensorFit
from pnlcore.estimation.harmonics import Overtones, compression
from pnlcore.estimation.measurement import Measurement
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording
from pnlcore.result import Band, Harmonics, InverseCurve, Notice

_DRAWS, _RUN_FRAMES = 192, 2048
_FEW_EXCERPTS = 12
_LEAST_DISTORTION = 1e-6  # it is rounded to this, and 0 is kept for a straight sensor
_QUOTED_DBFS = -9
_OTHER_UNITS = 2.0  # values this far beyond full scale are quoted against their own highest level


def distortions(sensor_output: Recording, sensors: Sequence[Chain]) -> list[float]:
    if not any(sensor.bent for sensor in sensors):
        return [0.0] * len(sensors)
    runs, weights = draw_runs(sensor_output, _DRAWS, _RUN_FRAMES)
    linear = Linearizer(sensors)(runs.reshape(-1, runs.shape[2])).reshape(-1, *runs.shape[:2])
    return [distortion(runs[:, :, c], linear[c], weights) for c in range(len(sensors))]


def inverse_curve(
    channel: int, chain: Chain, measurement: Measurement, strength: float, clipped_share: float, points: int
) -> InverseCurve:
    """`strength` is its distortion. The band also holds the chain, which may be a simpler curve than was measured."""
    x = np.linspace(*chain.domain, points)
    y, (low, high) = chain.spline.to_scipy()(x), measurement.band(x)
    rows = Overtones.of(measurement).rows(chain.bent)
    level, lowest, highest = compression(measurement) if chain.bent else (None, None, None)
    return InverseCurve(
        channel,
        x=x,
        y=y,
        distortion=max(strength, _LEAST_DISTORTION) if chain.bent else 0.0,
        clipped_share=clipped_share,
        band=Band(np.minimum(low, y), np.maximum(high, y)),
        harmonics=rows,
        compression_dbfs=level,
        compression_low_dbfs=None if level is None else lowest,
        compression_high_dbfs=highest,
        summary=_summary(rows, level, chain),
        **chain.saved(),
    )


def percent(decibels: float, digits: int = 2) -> str:
    return np.format_float_positional(100 * 10 ** (decibels / 20), digits, fractional=False, trim="-") + "%"


def dbfs(level: float) -> str:
    return f"{round(level, 1) + 0:g} dBFS".replace("-", "−")


def _summary(rows: Sequence[Harmonics], compression_dbfs: float | None, chain: Chain) -> str:
    """It quotes the usual level, or else the highest: the sound never got there, or only there does it show a bend."""
    quoted = _QUOTED_DBFS + rows[-1].level_dbfs * (np.abs(chain.domain).max() > _OTHER_UNITS)
    usual = next((row for row in rows if row.level_dbfs == quoted), rows[-1])
    row = next((row for row in (usual, *rows[::-1]) if row.low_db is not None), usual)
    if row.low_db is None:
        text = f"THD under {percent(row.high_db)} at {dbfs(row.level_dbfs)}."
    else:
        digits = 2 + (row.high_db - row.low_db < 1)
        best, low, high = (percent(each, digits) for each in (row.thd_db, row.low_db, row.high_db))
        text = f"THD {best} at {dbfs(row.level_dbfs)} ({low} to {high})."
    if compression_dbfs is not None:
        text += f" It compresses by 1 dB at {dbfs(compression_dbfs)}."
    if rails := [abs(rail) for rail in chain.rails if np.isfinite(rail) and rail]:
        text += f" It clips at {dbfs(20 * np.log10(min(rails)))}."
    return text


def fit_warnings(fit: SensorFit) -> Iterator[Notice]:
    if fit.excerpts < _FEW_EXCERPTS:
        yield Notice(
            "little_data",
            "The recording holds too little sound to measure its saturation well, so the repair is rough. "
            "Send a few seconds or more.",
        )
    elif not fit.converged:
        yield Notice("not_converged", "The saturation could not be measured exactly, so some distortion may remain.")
