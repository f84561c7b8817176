"""How often the 95% bands hold the truth, by kind of recording, and THD from speech beside THD from a tone.

python -m benchmarks.coverage SPEECH_FOLDER [--circuits FOLDER] [--draws N] [--only TEXT] [--plot PNG]

--circuits names a folder of pairs: NAME.flac, and NAME-linear.flac from the same circuit at a very low level.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy import signal

import pnlcore
from benchmarks.recorders import COUPLED, RATE, Step, ffmpeg, gain_drop, high_pass, resampled, sox, vorbis
from benchmarks.scenes import Sensor, Stage, bend, load_speech, print_head, print_row
from pnlcore.chain.chain import Chain
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.hosting import identify_sensors_at_least
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.checks import open_recording
from pnlcore.result import Band, Identification, InverseCurve

LEVEL_DBFS = -12
STRONG, MILD, STRAIGHT = 1.0, 0.2, 1e-4  # times a sensor's drive, for a THD of about 7%, 0.5% and none
_DOUBTS = {"uncertain_curve", "little_data", "not_converged"}
_GRID = np.linspace(-2, 2, 40_001)
_LEAD = RATE // 2


@dataclass(frozen=True)
class Device:
    """Its sensors have slope 1 at 0."""

    sensors: Sequence[Sensor]

    @classmethod
    def drawn(cls, stage: Stage, channels: int, drive: float) -> "Device":
        def driven(shape: Sensor) -> Sensor:
            slope = float(np.diff(shape(np.array([-1e-7, 1e-7])))[0]) / 2e-7
            return lambda z: shape(drive * z) / (drive * slope)

        return cls([driven(stage.sensor()) for _ in range(channels)])

    def inverse(self, channel: int, x: Floats) -> Floats:
        return np.interp(x, self.sensors[channel](_GRID), _GRID)

    def thd_db(self, channel: int, level_dbfs: float = LEVEL_DBFS) -> float:
        sine = 10 ** (level_dbfs / 20) * np.sin(2 * np.pi * np.arange(256) / 256)
        power = np.abs(np.fft.rfft(self.sensors[channel](sine))) ** 2
        return float(10 * np.log10(power[2:].sum() / power[1] + 1e-20))


@dataclass(frozen=True)
class Kind:
    channels: int = 2
    drive: float = STRONG
    talkers: int = 0
    """0 is as many as there are channels."""
    room: bool = False
    before: tuple[Step, ...] = ()
    after: tuple[Step, ...] = ()
    noise: float = 1e-4
    seconds: float = 4.5
    offset: float = 0.0
    """Of the first talker's own sound."""

    def take(self, stage: Stage, device: Device) -> tuple[Floats, Floats]:
        """The recording, and each source as each sensor heard it: (sources, frames, channels)."""
        talkers = stage.talkers(self.talkers or self.channels)
        paths = stage.matrix(self.channels, len(talkers))[:, :, None] if self.channels > 1 else np.ones((1, 1, 1))
        if self.room:
            tails = stage.rng.standard_normal((*paths.shape[:2], 6400)) * np.geomspace(0.047, 4.7e-5, 6400)
            paths = np.concatenate([np.zeros_like(tails[..., :32]), tails], axis=2)
            np.put_along_axis(paths, stage.rng.integers(16, size=(*tails.shape[:2], 1)), 1.0, axis=2)
        talkers[0] += self.offset
        images = signal.fftconvolve(paths, talkers[None], axes=2)[:, :, : talkers.shape[1]].transpose(1, 2, 0)
        images *= 0.8 / np.abs(images.sum(axis=0)).max()
        z = images.sum(axis=0)
        for step in self.before:
            z = step(z)
        x = bend(z, device.sensors)
        for step in self.after:
            x = step(x)
        first = max(
            min(int(np.abs(x[:, 0]).argmax() - self.seconds * RATE / 2), len(x) - int(self.seconds * RATE)), _LEAD
        )
        x = x[first : first + int(self.seconds * RATE)]
        return np.round((x + self.noise * stage.rng.standard_normal(x.shape)) * 32768) / 32768, images


_ANALOG = {"before": (resampled(4, 1),), "after": (resampled(1, 4),)}
FITTING = {
    "Stereo": Kind(),
    "Stereo, mild": Kind(drive=MILD),
    "Stereo, straight": Kind(drive=STRAIGHT),
    "Mono": Kind(1),
    "Mono, mild": Kind(1, MILD),
    "Mono, straight": Kind(1, STRAIGHT),
    "One talker in stereo": Kind(talkers=1),
    "Three talkers in stereo": Kind(talkers=3),
    "Room": Kind(room=True),
    "Room, mild": Kind(drive=MILD, room=True),
    "High-pass at 20 Hz": Kind(after=COUPLED),
    "High-pass at 20 Hz, mild": Kind(drive=MILD, after=COUPLED),
    "Mono, low cut at 80 Hz": Kind(1, after=(high_pass(2, 80),)),
    "Anti-aliased": Kind(**_ANALOG),
    "Anti-aliased, mono": Kind(1, **_ANALOG),
    "Noise at −50 dBFS": Kind(noise=3e-3),
    "One second": Kind(seconds=1),
    "An offset in the sound": Kind(offset=0.03),
}
MISFITTING = {
    "Then a low-pass at 2 kHz": Kind(after=(sox("lowpass 2000"),)),
    "Then Vorbis": Kind(after=(vorbis,)),
    "Then Vorbis, mild": Kind(1, MILD, after=(vorbis,)),
    "Then 6 dB less from halfway": Kind(after=(gain_drop,)),
    "Then a compressor": Kind(1, after=(ffmpeg("acompressor=threshold=0.1:ratio=4:attack=2:release=60"),)),
    "Then the channels are mixed": Kind(after=(lambda x: x @ [[0.8, 0.2], [0.2, 0.8]],)),
    "A general mixture": Kind(after=(lambda x: x + 0.6 * x * x[:, ::-1],)),
}

Figures = dict[str, list[float]]


def held(band: Band, x: Floats, truth: Floats, heard: Floats) -> tuple[float, float]:
    """The share of the points that the band holds, and its half-width in dB, where the sound mostly lies."""
    low, high = np.percentile(heard, [0.1, 99.9])
    kept = (x >= low) & (x <= high)
    half = np.linalg.norm((band.high - band.low)[kept]) / np.linalg.norm(truth[kept]) / 2
    return float(np.mean(((band.low <= truth) & (truth <= band.high))[kept])), 20 * float(np.log10(half))


def sensor_figures(figures: Figures, sensor: InverseCurve, truth: Floats, heard: Floats, thd_db: float) -> float:
    share, width = held(sensor.band, sensor.x, truth, heard)
    figures["band"].append(share)
    figures["width"].append(width)
    figures["bent"].append(sensor.distortion > 0)
    for row in (row for row in sensor.harmonics if row.level_dbfs == LEVEL_DBFS):
        figures["thd"].append((-np.inf if row.low_db is None else row.low_db) <= thd_db <= row.high_db)
        figures["error"] += [abs(row.thd_db - thd_db)] * (thd_db > -70)
    return share


def measured(kind: Kind, stage: Stage, draws: int) -> Figures:
    figures: Figures = defaultdict(list)
    for _ in range(draws):
        device = Device.drawn(stage, kind.channels, kind.drive)
        x, images = kind.take(stage, device)
        found = identify_sensors_at_least(x, RATE)
        shares = [
            sensor_figures(figures, sensor, device.inverse(c, sensor.x), x[:, c], device.thd_db(c))
            for c, sensor in enumerate(found.inverse_nonlinearities)
        ]
        figures["phi"] += _curve_shares(found, device, images) if not kind.room else []
        _add_warned(figures, found, shares)
    return figures


def _add_warned(figures: Figures, found: Identification, shares: Sequence[float]) -> None:
    warned = any(notice.code in _DOUBTS for notice in found.warnings)
    figures["warned"].append(warned)
    figures["misleads"].append(not warned and np.mean(shares) < 0.5)


def _curve_shares(found: Identification, device: Device, images: Floats) -> Iterator[float]:
    """Each φ against the source that it lies nearest to."""
    for curve in (curve for cluster in found.clusters for curve in cluster.curves):
        ratios = [image[:, 1] @ image[:, 0] / (image[:, 0] @ image[:, 0]) for image in images]
        truths = [device.sensors[1](ratio * device.inverse(0, curve.x)) for ratio in ratios]
        k = int(np.argmin([np.median(np.abs(truth - curve.y)) for truth in truths]))
        yield held(curve.band, curve.x, truths[k], device.sensors[0](images[k][:, 0]))[0]


def of_circuit(linear: Path) -> Figures:
    """Its true curve is the mean of the straight circuit's sound at each recorded level, both without the high-pass."""
    (x, rate), z = sf.read(linear.with_name(linear.name.replace("-linear", "")), always_2d=True), sf.read(linear)[0]
    found, figures = pnlcore.identify(x[:, 0], rate), defaultdict(list)
    sensor, pair = found.inverse_nonlinearities[0], np.stack([x[:, 0], z.reshape(len(x), -1)[:, 0]], axis=1)
    if sensor.high_pass:  # both pass the same capacitors, but only the bent one lost its slow part there
        chain = Chain.of(sensor)
        chains = [chain, replace(Chain.straight((-1.0, 1.0)), stages=chain.stages[:1])]
        pair = unfiltered(open_recording(pair, rate), chains).read(0, len(pair)).astype(float)
    u, sound = pair.T
    quiet = np.abs(u) < 0.1 * np.abs(u).max()
    sound = sound * (sensor(u[quiet]) @ sound[quiet]) / (sound[quiet] @ sound[quiet])
    order = np.argsort(u)
    levels, means = ([part.mean() for part in np.array_split(each[order], 2000)] for each in (u, sound))
    device = Device([lambda t: np.interp(t, np.maximum.accumulate(means), levels)])
    share = sensor_figures(figures, sensor, np.interp(sensor.x, levels, means), u, device.thd_db(0))
    _add_warned(figures, found, [share])
    return figures


def speech_beside_tone(stage: Stage, draws: int) -> Floats:
    """(devices, 3): the true THD of a mono sensor, what five takes of speech give, and what a stepped tone gives."""
    steps = 10 ** (np.array([-24, -18, -12, -6]).repeat(RATE // 2) / 20) * np.sin(np.arange(2 * RATE) * 0.17)
    rows = []
    for drive in np.geomspace(0.1, 1.5, draws):
        device = Device.drawn(stage, 1, drive)
        tone = device.sensors[0](steps) + 1e-4 * stage.rng.standard_normal(len(steps))
        by_speech = pnlcore.calibrate([Kind(1).take(stage, device)[0] for _ in range(5)], RATE)
        by_tone = pnlcore.identify(tone, RATE, stimulus="sine")
        rows.append([device.thd_db(0), *map(_thd_db, (by_speech, by_tone))])
    return np.array(rows)


def _thd_db(found: Identification) -> float:
    return next(row.thd_db for row in found.inverse_nonlinearities[0].harmonics if row.level_dbfs == LEVEL_DBFS)


def _print(name: str, figures: Figures) -> None:
    def cell(key: str, reduce: Callable[[list[float]], float], form: str) -> str:
        return format(reduce(figures[key]), form).replace("-", "−") if figures[key] else ""

    shares = [cell(key, np.mean, ".0%") for key in ("band", "phi", "thd")]
    sizes = cell("width", np.median, ".0f"), cell("error", np.median, ".2f")
    print_row(name, *shares, *sizes, *(cell(key, np.mean, ".0%") for key in ("bent", "warned", "misleads")))


def _plot(table: dict[str, Figures], pairs: Floats, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 7), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for key, label, marker in (
        ("band", "sensor's band", "o"),
        ("phi", "band of φ", "s"),
        ("thd", "THD's interval", "^"),
    ):
        shares = [100 * np.mean(figures[key]) if figures[key] else np.nan for figures in table.values()]
        left.plot(shares, range(len(table)), marker, label=label, fillstyle="none")
    left.axvline(95, color="0.3", linewidth=1, label="stated: 95%")
    names = [name + "  (warned)" * bool(np.mean(figures["warned"]) > 0.5) for name, figures in table.items()]
    left.set(xlabel="Share that holds the truth, %", xlim=(-3, 103), yticks=range(len(table)), yticklabels=names)
    left.invert_yaxis()
    left.grid(axis="y", color="0.92")
    left.legend(loc="upper left")
    right.axline((-40, -40), slope=1, color="0.3", linewidth=1)
    right.plot(pairs[:, 2], pairs[:, 1], "o", fillstyle="none")
    right.set(xlabel="THD from a tone, dB", ylabel="THD from five takes of speech, dB", aspect="equal")
    right.set_title(f"The same mono sensors at {LEVEL_DBFS} dBFS".replace("-", "−"), fontsize=10)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speech", type=Path, help="a folder of recordings of single talkers")
    parser.add_argument("--circuits", type=Path)
    parser.add_argument("--draws", type=int, default=24)
    parser.add_argument("--only", default="", help="text that a row's name must hold")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    speech, table = load_speech(args.speech, RATE, 3), {}
    print_head("Recording", "Sensor", "φ", "THD", "Half-width, dB", "THD's error, dB", "Bent", "Warned", "Misleads")
    for seed, (name, kind) in enumerate((FITTING | MISFITTING).items()):
        if args.only in name:
            _print(name, table.setdefault(name, measured(kind, Stage(speech, seed), args.draws)))
    for path in sorted(args.circuits.glob("*-linear.flac")) if args.circuits else ():
        name = f"Circuit: {path.name.partition('-')[0]}"
        _print(name, table.setdefault(name, of_circuit(path)))
    if args.only:
        return
    pairs = speech_beside_tone(Stage(speech, 0), args.draws)
    print_head("THD against the truth, dB", "Median error", "Worst")
    for name, errors in zip(("Five takes of speech", "A tone"), np.abs(pairs[:, 1:] - pairs[:, :1]).T, strict=True):
        print_row(name, f"{np.median(errors):.2f}", f"{errors.max():.2f}")
    if args.plot:
        _plot(table, pairs, args.plot)


if __name__ == "__main__":
    main()
