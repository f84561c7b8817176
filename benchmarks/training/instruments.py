"""Random phrases on the sampled instruments of a General MIDI sound font, played by FluidSynth."""

import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile as sf

RATE = 44_100
PHRASE_SECONDS = 3.0
_TICKS = 1000  # a second
_DRUMS = 9  # the MIDI channel
# General MIDI programs, and the lowest and highest notes that their instruments play.
_STRUCK = {0: (36, 88), 1: (36, 88), 4: (40, 84), 6: (40, 84), 8: (60, 96), 9: (72, 100), 11: (53, 89), 12: (48, 90)}
_PLUCKED = {24: (40, 76), 25: (40, 76), 26: (40, 76), 27: (40, 76), 32: (28, 55), 33: (28, 55), 46: (36, 90)}
_HELD = {16: (40, 84), 19: (36, 84), 21: (48, 84), 48: (36, 88), 49: (36, 88), 52: (48, 79), 61: (46, 79)}
_BOWED = {40: (55, 91), 41: (48, 81), 42: (36, 72), 43: (28, 55), 53: (48, 79)}
_BRASS = {56: (54, 82), 57: (40, 70), 60: (41, 74), 65: (49, 80), 66: (44, 75)}
_WOODS = {68: (58, 88), 70: (34, 70), 71: (50, 88), 73: (60, 93)}
_CHORDAL = _STRUCK | _PLUCKED | _HELD
_RANGES = _CHORDAL | _BOWED | _BRASS | _WOODS
_SCALE = (0, 2, 4, 5, 7, 9, 11)

Event = tuple[float, bytes]


def play(font: Path, phrases: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Mono phrases: solos, ensembles and bands."""
    events = [(k * PHRASE_SECONDS + at, message) for k in range(phrases) for at, message in _phrase(rng)]
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "score.mid"), Path(folder, "sound.wav")
        score.write_bytes(_midi(events))
        options = ["-niq", "-R0", "-C0", "-Ofloat", f"-r{RATE}", f"-F{sound}"]
        subprocess.run(["fluidsynth", *options, font, score], check=True, capture_output=True)
        x = sf.read(sound, dtype="float32")[0][:, 0]
    size = round(PHRASE_SECONDS * RATE)
    return [x[k * size : (k + 1) * size].copy() for k in range(phrases)]


def _phrase(rng: np.random.Generator) -> Iterator[Event]:
    players, beat, key = rng.choice([1, 1, 1, 1, 2, 3, 5]), rng.uniform(0.12, 0.45), rng.integers(12)
    for channel in range(players):
        yield from _part(channel, beat, key, rng)
    if players > 1 and rng.random() < 0.4:
        for at in np.arange(0, PHRASE_SECONDS - 0.1, beat):
            yield at, bytes([0x90 + _DRUMS, rng.choice([36, 36, 38, 42, 42, 45, 51]), rng.integers(50, 120)])
    for channel in range(_DRUMS + 1):
        yield PHRASE_SECONDS - 0.005, bytes([0xB0 + channel, 120, 0])  # all sound off


def _part(channel: int, beat: float, key: int, rng: np.random.Generator) -> Iterator[Event]:
    program = int(rng.choice(list(_RANGES)))
    low, high = _RANGES[program]
    notes = [note for note in range(low, high + 1) if (note - key) % 12 in _SCALE]
    voices, ring = (rng.integers(1, 4), rng.choice([1, 1, 3])) if program in _CHORDAL else (1, 1)
    yield 0, bytes([0xC0 + channel, program])
    yield 0, bytes([0xB0 + channel, 1, 0 if program in _CHORDAL else rng.integers(50)])  # vibrato
    at, step = 0.0, rng.integers(len(notes))
    while at < PHRASE_SECONDS - 0.1:
        length = beat * rng.choice([1, 1, 2, 2, 4])
        step = np.clip(step + rng.integers(-3, 4), 0, len(notes) - 1)
        for note in {notes[max(step - k * rng.integers(2, 6), 0)] for k in range(voices)}:
            yield at + 0.002, bytes([0x90 + channel, note, rng.integers(60, 115)])
            yield min(at + length * ring, PHRASE_SECONDS - 0.01), bytes([0x80 + channel, note, 0])
        at += length


def _midi(events: list[Event]) -> bytes:
    track, now = bytearray(), 0
    for at, message in sorted(events, key=lambda event: event[0]):
        wait, now = round(at * _TICKS) - now, round(at * _TICKS)
        track += bytes([0x80 | wait >> 7, wait & 0x7F]) + message
    track += b"\x00\xff\x2f\x00"
    return struct.pack(">4sIHHH4sI", b"MThd", 6, 0, 1, _TICKS // 2, b"MTrk", len(track)) + track
