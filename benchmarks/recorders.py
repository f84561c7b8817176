"""Linearize behind rooms and recorders, on clean audio, and on distortion that the model cannot undo.

python -m benchmarks.recorders SPEECH_FOLDER [--music FOLDER] [--draws N] [--only TEXT]
"""

import argparse
import io
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy import signal

import pnlcore
from benchmarks.scenes import Stage, bend, decibels, load_speech, print_head, print_row
from pnlcore.numerics.arrays import Floats

RATE = 16_000
Step = Callable[[Floats], Floats]
Take = tuple[Floats, Floats, int]
"""What was recorded, what perfect sensors would have given, and the sample rate."""

_LEAD = 0.5  # seconds cut from the start, so that a take begins in a running sound
_SHOWN = ("clean",)


def high_pass(order: int, *hertz: float, rate: int = RATE) -> Step:
    """One corner for each channel, or one for all."""
    filters = [signal.butter(order, each, "high", fs=rate, output="sos") for each in hertz]
    return lambda x: np.stack([signal.sosfilt(filters[c % len(filters)], x[:, c]) for c in range(x.shape[1])], axis=1)


def resampled(up: int, down: int) -> Step:
    taps = signal.firwin(80 * max(up, down) + 1, 0.97 / max(up, down), window=("kaiser", 9))
    return lambda x: signal.resample_poly(x, up, down, window=taps)


def through(*command: str) -> Step:
    """A program that reads and writes raw floats. {c} stands for the number of channels."""

    def run(x: Floats) -> Floats:
        words = [word.format(c=x.shape[1]) for word in command]
        done = subprocess.run(words, input=x.astype("<f4").tobytes(), capture_output=True, check=True)
        return np.frombuffer(done.stdout, "<f4").reshape(-1, x.shape[1])[: len(x)].astype(float)

    return run


def sox(effect: str) -> Step:
    raw = f"-t f32 -r {RATE} -c {{c}} -"
    return through(*f"sox {raw} {raw} {effect}".split())


def ffmpeg(graph: str) -> Step:
    return through(*f"ffmpeg -f f32le -ar {RATE} -ac {{c}} -i - -af {graph} -f f32le -".split())


def vorbis(x: Floats) -> Floats:
    sf.write(file := io.BytesIO(), x / 2, RATE, format="OGG", subtype="VORBIS")
    return 2 * sf.read(io.BytesIO(file.getvalue()), always_2d=True)[0]


def hard_clip(x: Floats) -> Floats:
    return x.clip(-0.3, 0.3)


def gain_drop(x: Floats) -> Floats:
    return x * np.interp(np.arange(len(x)) / len(x), [0.5, 0.51], [1.0, 0.5])[:, None]


@dataclass(frozen=True)
class Chain:
    channels: int = 2
    room: bool = False
    sensor: Step | None = None
    """None draws a soft saturator for each channel."""
    after: tuple[Step, ...] = ()
    """The truth passes through these too."""
    before: tuple[Step, ...] = ()
    added: Callable[[np.random.Generator, int], Floats] | None = None
    """Reaches the sensors with the sound, 20 dB under it."""
    noise_db: float = 200.0
    seconds: float = 4.5
    rate: int = RATE

    def take(self, stage: Stage) -> Take:
        z = self._sound(stage)
        for step in self.before:
            z = step(z)
        z /= np.abs(z).max()
        x = bend(z, [stage.sensor() for _ in z.T]) if self.sensor is None else self.sensor(z)
        for step in self.after:
            x, z = step(x), step(z)
        length, first = round(self.seconds * self.rate), round(_LEAD * self.rate)
        first += int(np.clip(np.abs(z[first:, 0]).argmax() - length // 2, 0, len(z) - first - length))
        x, z = x[first : first + length], z[first : first + length]
        x = x + x.std(axis=0) * 10 ** (-self.noise_db / 20) * stage.rng.standard_normal(x.shape)
        return converted(x, stage.rng), z, self.rate

    def _sound(self, stage: Stage) -> Floats:
        talkers = stage.talkers(min(self.channels, 2))
        responses = stage.matrix(self.channels, len(talkers))[:, :, None]
        if self.room:  # a direct sound, and as much again in a tail that falls by 60 dB in 0.4 s
            tails = stage.rng.standard_normal((*responses.shape[:2], 6400)) * np.geomspace(0.047, 4.7e-5, 6400)
            responses = np.concatenate([np.zeros_like(tails[..., :32]), tails], axis=2)
            np.put_along_axis(responses, stage.rng.integers(16, size=(*tails.shape[:2], 1)), 1.0, axis=2)
        z = signal.fftconvolve(responses, talkers[None], axes=2).sum(axis=1)[:, : talkers.shape[1]].T
        if self.added is not None:
            added = np.stack([self.added(stage.rng, len(z)) for _ in z.T], axis=1)
            z = z + 0.1 * added * z.std(axis=0) / added.std(axis=0)
        return z


def converted(x: Floats, rng: np.random.Generator) -> Floats:
    """16 bits with dither, 3 dB under full scale."""
    return np.round(23_000 * x / np.abs(x).max() + rng.triangular(-1, 0, 1, x.shape)) / 32_768


def rumble(rng: np.random.Generator, frames: int) -> Floats:
    return signal.sosfilt(signal.butter(2, 15, fs=RATE, output="sos"), rng.standard_normal(frames))


def hum(rng: np.random.Generator, frames: int) -> Floats:
    orders = np.arange(1, 6)
    return np.sin(2 * np.pi * (50 * np.arange(frames)[:, None] / RATE * orders + rng.random(5))) @ (1 / orders)


COUPLED = (high_pass(1, 20),)
CHAINS = {
    "Mono": Chain(1),
    "Mono, corner at 20 Hz": Chain(1, after=COUPLED),
    "Mono in a room, low cut at 100 Hz": Chain(1, room=True, after=(high_pass(2, 100),)),
    "Corner at 20 Hz": Chain(after=COUPLED),
    "Corner at 2 Hz": Chain(after=(high_pass(1, 2),)),
    "Corners at 10 Hz and 60 Hz, one a channel": Chain(after=(high_pass(1, 10, 60),)),
    "Corners at 5 and 40 Hz in each channel": Chain(after=(high_pass(1, 5), high_pass(1, 40))),
    "Low cut at 150 Hz": Chain(after=(high_pass(2, 150),)),
    "Room": Chain(room=True),
    "Room, corner at 20 Hz, 6 channels": Chain(6, room=True, after=COUPLED),
    "Anti-aliased": Chain(before=(resampled(4, 1),), after=(resampled(1, 4),)),
    "Anti-aliased at 8 kHz": Chain(before=(resampled(1, 2), resampled(4, 1)), after=(resampled(1, 4),), rate=8000),
    "Anti-aliased at 16 kHz, then resampled to 48": Chain(
        before=(resampled(4, 1),), after=(resampled(1, 4), resampled(3, 1)), rate=48_000
    ),
    "Mono at 96 kHz, corner at 20 Hz": Chain(
        1, before=(resampled(6, 1),), after=(high_pass(1, 20, rate=96_000),), rate=96_000
    ),
    "Corner at 20 Hz, rumble 20 dB down": Chain(after=COUPLED, added=rumble),
    "Low cut at 80 Hz, rumble 20 dB down": Chain(after=(high_pass(2, 80),), added=rumble),
    "Corner at 20 Hz, hum 20 dB down": Chain(after=COUPLED, added=hum),
    "Corner at 20 Hz, noise 50 dB down": Chain(after=COUPLED, noise_db=50),
    "Mono, corner at 20 Hz, noise 50 dB down": Chain(1, after=COUPLED, noise_db=50),
    "Corner at 20 Hz, half a second": Chain(after=COUPLED, seconds=0.5),
    "Mono, corner at 20 Hz, half a second": Chain(1, after=COUPLED, seconds=0.5),
    "Mono, sox `overdrive 10`": Chain(1, sensor=sox("vol 0.5 overdrive 10")),
    "Mono, FFmpeg `asoftclip`, sine": Chain(1, sensor=ffmpeg("volume=1.5,asoftclip=sin")),
    "Mono, FFmpeg `asoftclip`, exponential": Chain(1, sensor=ffmpeg("volume=3,asoftclip=exp")),
    "Mono, FFmpeg `asoftclip`, cubic": Chain(1, sensor=ffmpeg("volume=3,asoftclip=cubic")),
    "Clean mono": Chain(1, sensor=np.array),
    "Clean mono, half a second": Chain(1, sensor=np.array, seconds=0.5),
    "Clean room, low cut at 80 Hz": Chain(room=True, sensor=np.array, after=(high_pass(2, 80),)),
    "Clean, through Vorbis": Chain(sensor=np.array, before=(vorbis,)),
    "Saturated, then a low-pass at 2 kHz": Chain(1, after=(sox("vol 0.5 lowpass 2000"),)),
    "Clipped, then a low-pass at 2 kHz": Chain(1, sensor=hard_clip, after=(sox("vol 0.5 lowpass 2000"),)),
    "Saturated, then Vorbis": Chain(1, after=(vorbis,)),
    "Clipped, then Vorbis": Chain(1, sensor=hard_clip, after=(vorbis,)),
    "Saturated, then 6 dB less from halfway": Chain(1, after=(gain_drop,)),
    "Compressor, 4 to 1": Chain(1, sensor=ffmpeg("acompressor=threshold=0.1:ratio=4:attack=2:release=60")),
    "Limiter": Chain(1, sensor=ffmpeg("alimiter=limit=0.3:latency=1")),
}


def music(folder: Path, stage: Stage, driven: bool) -> Iterator[Take]:
    for path in sorted(each for each in folder.iterdir() if each.suffix in {".flac", ".wav"}):
        z, rate = sf.read(path, always_2d=True)
        z = z[: 10 * rate] / np.abs(z[: 10 * rate]).max()
        x = bend(z, [stage.sensor() for _ in z.T]) if driven else z
        coupled = high_pass(1, 20, rate=rate)
        yield converted(coupled(x), stage.rng), coupled(z), rate


def row(name: str, takes: Iterator[Take]) -> None:
    before, after, seen = [], [], Counter[str]()
    for x, z, rate in takes:
        made = pnlcore.linearize(x, rate)
        before.append(_worst_db(x, z))
        after.append(_worst_db(made.samples, z))
        seen[made.inspection.verdict] += 1
    harmed = np.sum(np.array(after) < np.minimum(before, 50) - 1)
    figures = (f"{each:.0f}" for each in (np.median(before), np.median(after), min(after)))
    print_row(name, *figures, harmed, *(seen[code] for code in _SHOWN))


def _worst_db(y: Floats, z: Floats) -> float:
    return min(map(decibels, (y - y.mean(axis=0)).T, (z - z.mean(axis=0)).T))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of recordings of single talkers")
    parser.add_argument("--music", type=Path, help="a folder of clean music, at any sample rate")
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--only", default="", help="text that a row's name must hold")
    args = parser.parse_args()
    speech = load_speech(args.speech, RATE, 2)
    print_head("Recording", "Input", "Median", "Worst", "Harmed", *(f"`{code}`" for code in _SHOWN))
    for seed, (name, chain) in enumerate(CHAINS.items()):
        if args.only in name:
            stage = Stage(speech, seed)
            row(name, (chain.take(stage) for _ in range(args.draws)))
    for name, driven in (("Music, corner at 20 Hz", True), ("Clean music", False)) if args.music else ():
        if args.only in name:
            row(name, music(args.music, Stage(speech, 0), driven))


if __name__ == "__main__":
    main()
