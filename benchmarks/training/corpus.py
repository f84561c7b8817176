"""Read the sounds that manifest.toml and manifest.tsv name."""

import csv
import hashlib
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import soundfile as sf

from benchmarks.training import instruments

MANIFEST = tomllib.loads(Path(__file__).with_name("manifest.toml").read_text())


@dataclass(frozen=True)
class Sound:
    samples: np.ndarray
    rate: int


def files_of(name: str, data: Path) -> list[Path]:
    """A missing file stops the run. One that differs is only named, as another copy may well do."""
    entry = MANIFEST[name]
    with Path(__file__).with_name("manifest.tsv").open(newline="") as listing:
        rows = [row for row in csv.DictReader(listing, delimiter="\t") if row["set"] == name]
    paths = [data / entry["folder"] / row["file"] for row in rows]
    for path, row in zip(paths, rows, strict=True):
        if not path.is_file():
            raise SystemExit(f"{path} is missing. Get it from {entry['source']}.")
        if hashlib.sha256(path.read_bytes()).hexdigest() != row["sha256"]:
            print(f"{path} is not the file that the shipped weights were trained on.", file=sys.stderr)
    return paths


def sounds_of(name: str, data: Path, rng: np.random.Generator) -> list[Sound]:
    """The first channel of each file, or the phrases that a sound font plays."""
    entry, paths = MANIFEST[name], files_of(name, data)
    if "phrases" in entry:
        return [Sound(x, instruments.RATE) for font in paths for x in instruments.play(font, entry["phrases"], rng)]
    read = map(_read, paths)
    sounds = [Sound(x[entry.get("skip_seconds", 0) * rate :, 0].copy(), rate) for x, rate in read]
    return [sound for sound in sounds if sound.samples.any()]


def _read(path: Path) -> tuple[np.ndarray, int]:
    if path.suffix != ".g722":
        return sf.read(path, always_2d=True, dtype="float32")
    with av.open(str(path), format="g722") as file:
        frames = [frame.to_ndarray()[0] for frame in file.decode()]
    return np.hstack([np.zeros(0), *frames], dtype="f4")[:, None], 16_000
