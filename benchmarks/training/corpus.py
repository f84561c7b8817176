"""Read the sounds that manifest.toml names."""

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


def files_of(name: str, data: Path, held_out: bool = False) -> list[Path]:
    entry = MANIFEST[name]
    folder, every = data / entry["folder"], entry.get("hold_out")
    paths = [p for p in sorted(folder.glob(entry["files"])) if not any(map(p.match, entry.get("without", ())))]
    if not paths:
        raise SystemExit(f"{folder} holds no {entry['files']}. It should hold: {entry['about']}.")
    return [path for k, path in enumerate(paths) if bool(every and k % every == 0) == held_out]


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
        return np.hstack([np.zeros(0), *(frame.to_ndarray()[0] for frame in file.decode())], dtype="f4")[
            :, None
        ], 16_000
