"""Scenes for the count of a room's sources: talkers who overlap, take turns, speak once, sway or walk, and music."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyroomacoustics as pra
from scipy import signal

RATE = 16_000
_TAKES = 6  # in each room
_MEASURED, _MOVING, _MUSIC = 0.1, 0.35, 0.15  # shares of the rooms, of the simulated rooms, and of the still takes
_SWAY_POINTS, _WALK_POINTS = 7, 36

Path = list[np.ndarray]
"""The responses, (microphones, taps), at the points that a source passes. One for a source that stays."""


@dataclass(frozen=True)
class Scene:
    room: int
    kind: str
    images: np.ndarray
    """(sources, channels, frames)."""
    moved: list[bool]


def draw_scenes(
    speech: Sequence[np.ndarray], music: Sequence[np.ndarray], measured: Path, rooms: int, rng: np.random.Generator
) -> Iterator[Scene]:
    """`measured` holds a response for each place of one real room."""
    for room in range(rooms):
        real = rng.random() < _MEASURED
        moving = not real and rng.random() < _MOVING
        places = [[response] for response in measured] if real else _simulated_room(rng, moving)
        for _ in range(_TAKES):
            count = rng.choice([1, 2, 2, 2, 2, 3] if moving else [1, 2, 2, 2, 3, 3, 3, 4])
            paths = [places[k] for k in rng.permutation(len(places))[:count]]
            moved = [len(path) > 1 for path in paths]
            musical = not moving and rng.random() < _MUSIC
            manner = (
                "at once" if musical or count == 1 else rng.choice(["at once", "turns", "remark"], p=[0.7, 0.2, 0.1])
            )
            seconds = {"turns": [9, 14], "remark": [12, 21]}.get(
                manner, [4.5, 9, 9] if moving else [3, 4.5, 4.5, 4.5, 9]
            )
            frames, pool = int(RATE * rng.choice(seconds)), music if musical else speech
            picks, images = rng.choice(len(pool), count, replace=False), []
            while len({id(pool[pick]) for pick in picks}) < count:  # a sound may be in the pool several times
                picks = rng.choice(len(pool), count, replace=False)
            for pick, path, gate in zip(picks, paths, _gates(manner, count, frames, rng), strict=True):
                dry = np.resize(pool[pick][rng.integers(max(len(pool[pick]) - frames, 1)) :], frames)
                image = _heard(dry * gate, path, rng)
                images.append(image * np.sqrt(gate.mean()) / (image.std() + 1e-20) * 10 ** (rng.uniform(-4, 4) / 20))
            kind = "music" if musical else "moving" if any(moved) else manner
            yield Scene(room, kind, np.array(images), moved)


def recorded(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """(channels, frames) at unit power, behind a low cut and with noise."""
    low_cut = signal.butter(2, rng.uniform(15, 80), "high", fs=RATE, output="sos")
    y = signal.sosfilt(low_cut, scene.images.sum(axis=0))
    y = y / y.std(axis=1, keepdims=True) + 10 ** rng.uniform(-3.7, -1.7) * rng.standard_normal(y.shape)
    return y.astype(np.float32)


def _simulated_room(rng: np.random.Generator, moving: bool) -> list[Path]:
    """Four places, or three with movement. The microphones are 1.5 cm to 2 m apart, and RT60 is up to 0.7 s."""
    size, channels = rng.uniform([4, 3.5, 2.5], [9, 7, 3.6]), rng.choice([2, 2, 2, 2, 2, 2, 3, 3, 4])
    absorption, order = pra.inverse_sabine(0.16 * ((0.45 if moving else 0.7) / 0.16) ** rng.random(), size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 16 if moving else 28))
    centre = size * rng.uniform([0.4, 0.25, 0.35], [0.6, 0.4, 0.5])
    row = np.outer(np.arange(channels) - (channels - 1) / 2, [1, 0, 0]) + rng.uniform(-0.1, 0.1, (channels, 3))
    spacing = 0.04 * 12 ** rng.random() if moving else min(0.015 * 133 ** (rng.random() ** 1.5), 2 / (channels - 1))
    room.add_microphone_array((centre + row * spacing).T)
    paths = []
    for angles in _angles(rng, moving):
        near, far = rng.uniform(0.8, 2) * np.array([1, 1 + rng.uniform(-0.003, 0.003) * np.ptp(angles)])
        around = np.c_[
            np.cos(np.radians(angles)), np.sin(np.radians(angles)), np.full(len(angles), rng.uniform(0, 0.2))
        ]
        paths.append(np.clip(centre + np.linspace(near, far, len(angles))[:, None] * around, 0.3, size - 0.3))
    for point in np.concatenate(paths):
        room.add_source(point)
    room.compute_rir()
    taps = min(len(response) for heard in room.rir for response in heard)
    responses = (np.array([response[:taps] for response in point]) for point in zip(*room.rir, strict=True))
    return [[next(responses) for _ in path] for path in paths]


def _angles(rng: np.random.Generator, moving: bool) -> list[np.ndarray]:
    """Degrees from the row of microphones, along each place's path."""
    if not moving:
        return list(np.array([[25], [68], [112], [155]]) + rng.uniform(-9, 9, (4, 1)))
    sway = np.linspace(-1, 1, _SWAY_POINTS)
    if rng.random() < 0.5:
        return [middle + rng.uniform(-10, 10) + rng.uniform(2, 8) * sway for middle in (40, 90, 140)]
    walk = np.linspace(rng.uniform(10, 45), rng.uniform(65, 90), _WALK_POINTS)
    return [walk, rng.uniform(115, 130, 1), rng.uniform(150, 160) + 5 * sway]


def _gates(manner: str, count: int, frames: int, rng: np.random.Generator) -> np.ndarray:
    """(sources, frames): 1 while a source may sound."""
    gates, seconds = np.ones((count, frames)), np.arange(frames) / RATE
    if manner == "turns" or (manner == "remark" and rng.random() < 0.6):
        ends = np.cumsum(rng.uniform(0.5, 1.5, count * rng.integers(1, 3)))
        gates[:] = np.searchsorted(ends / ends[-1], seconds / seconds[-1]) % count == np.arange(count)[:, None]
    if manner == "remark":
        gates[0] = np.abs(seconds - rng.uniform(2, seconds[-1] - 2)) < rng.uniform(1, 1.8)
    return gates


def _heard(dry: np.ndarray, path: Path, rng: np.random.Generator) -> np.ndarray:
    """A short path is passed to and fro, and a long one once."""
    swing = np.sin(np.arange(len(dry)) / RATE * rng.uniform(0.5, 2) + rng.uniform(0, 2 * np.pi))
    along = (1 + swing) / 2 if len(path) == _SWAY_POINTS else np.linspace(0, 1, len(dry))[:: rng.choice([-1, 1])]
    image = np.zeros((len(path[0]), len(dry) + path[0].shape[1]))
    for k, response in enumerate(path):
        part = dry * np.clip(1 - np.abs(along * (len(path) - 1) - k), 0, 1)
        if len(inside := np.flatnonzero(part)):
            echoes = signal.oaconvolve(response, part[None, inside[0] : inside[-1] + 1], axes=1)
            image[:, inside[0] : inside[0] + echoes.shape[1]] += echoes
    return image[:, : len(dry)]
