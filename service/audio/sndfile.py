"""WAV, W64, AIFF, CAF, AU and SPHERE, through libsndfile."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import soundfile

from pnlcore.numerics.arrays import Floats
from service.audio.headers import DataChunk
from service.audio.store import Lazy
from service.audio.track import Track
from service.audio.window import Window

# libsndfile would also take a guess at headerless and exotic formats, and read noise as audio.
_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"caff", b".snd", b"dns.", b"NIST")
_PLAIN = {"PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"}
_LOSSLESS = ("ALAC", "DWVW", "DPCM")
_BLOCK_FRAMES = 1 << 16


def open_track(file: Window, data: DataChunk | None, stack: ExitStack) -> Track | None:
    """None where libsndfile cannot read the file, or cannot be trusted to read all of it."""
    if file.at(0, 4) not in _MAGIC:
        return None
    try:
        sound = stack.enter_context(soundfile.SoundFile(file.part() if file.start else _descriptor(file)))
    except soundfile.LibsndfileError:
        return None
    if sound.subtype not in _PLAIN:
        if data is not None and data.state in ("open", "cut"):
            return None
        codec = None if sound.subtype.startswith(_LOSSLESS) else sound.subtype_info
        track = Track(sound.samplerate, sound.channels, sound.frames, lossy_codec=codec)
        track.blocks = _decode(sound, track)
        return track
    # In W64, libsndfile would read later chunks as samples.
    if data is not None and (data.state == "open" or sound.format == "W64"):
        sound = stack.enter_context(_headerless(sound, file, data))
    return Track(
        sound.samplerate, sound.channels, sound.frames, direct=Lazy(sound.frames, sound.channels, partial(_read, sound))
    )


def _descriptor(file: Window) -> int:
    """One for libsndfile to own: some of its versions close what they fail to open, whatever they are told."""
    file.file.seek(0)
    return os.dup(file.file.fileno())


def _headerless(sound: soundfile.SoundFile, file: Window, data: DataChunk) -> soundfile.SoundFile:
    endian = sound.endian if sound.endian != "FILE" else "BIG" if data.big_endian else "LITTLE"
    samples = file.part(data.start, data.stop)
    return soundfile.SoundFile(samples, "r", sound.samplerate, sound.channels, sound.subtype, endian, "RAW")


def _read(sound: soundfile.SoundFile, start: int, stop: int) -> Floats:
    sound.seek(start)
    block: Floats = sound.read(stop - start, "float32", always_2d=True)
    if len(block) != stop - start:
        raise OSError("the audio file became shorter while it was being read")
    return block


def _decode(sound: soundfile.SoundFile, track: Track) -> Iterator[Floats]:
    frames = 0
    try:
        while len(block := sound.read(_BLOCK_FRAMES, "float32", always_2d=True)):
            frames += len(block)
            yield block
    except soundfile.LibsndfileError:
        track.damaged = True
    track.cut |= frames < track.frames
