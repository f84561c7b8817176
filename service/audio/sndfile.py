"""WAV, W64, AIFF, CAF, AU and SPHERE, through libsndfile."""

import os
from array import array
from collections.abc import Generator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import soundfile

from pnlcore.hosting import Floats, Samples
from service.audio.headers import DataChunk, chunks
from service.audio.pcm import WIDTHS, Pcm
from service.audio.store import Lazy
from service.audio.track import Plain, Track
from service.audio.window import Window

# libsndfile would also take a guess at headerless and exotic formats, and read noise as audio.
_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"caff", b".snd", b"dns.", b"NIST")
_PLAIN = {"PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"}
_LOSSLESS = ("ALAC", "DWVW", "DPCM")
# By the format's tag and the bits of a sample.
_EXTENSIBLE = {
    (b"\3\0", b"\x20"): "FLOAT", (b"\3\0", b"\x40"): "DOUBLE", (b"\6\0", b"\x08"): "ALAW", (b"\7\0", b"\x08"): "ULAW",
}  # fmt: skip
# ALAC stores the centre first. These take its channels to WAV's order, which FFmpeg gives from any other container.
_ALAC_ORDER = {
    3: (1, 2, 0), 4: (1, 2, 0, 3), 5: (1, 2, 0, 3, 4), 6: (1, 2, 0, 5, 3, 4), 7: (1, 2, 0, 6, 3, 4, 5),
    8: (3, 4, 0, 7, 5, 6, 1, 2),
}  # fmt: skip
_BLOCK_FRAMES = 1 << 16


def open_track(path: Path, file: Window, data: DataChunk | None, stack: ExitStack) -> Track | None:
    """None where libsndfile cannot read the file, or cannot be trusted to read all of it."""
    if file.at(0, 4) not in _MAGIC:
        return None
    try:
        sound = stack.enter_context(soundfile.SoundFile(_source(path, file)))
    except soundfile.LibsndfileError:
        return None
    if sound.subtype not in _PLAIN:
        if data is not None and data.state in ("open", "cut"):
            return None
        codec = None if sound.subtype.startswith(_LOSSLESS) else sound.subtype_info
        track = Track(sound.samplerate, sound.channels, sound.frames, lossy_codec=codec)
        track.blocks = _decode(sound, track)
        return track
    fmt = next((file.at(start, 26) for name, start, _ in chunks(file) if name == b"fmt "), b"")
    # In W64, libsndfile would take any extensible format for integers, and read later chunks as samples.
    subtype = _EXTENSIBLE.get((fmt[24:26], fmt[14:15]), sound.subtype) if fmt[:2] == b"\xfe\xff" else sound.subtype
    is_packed = subtype in WIDTHS and int.from_bytes(fmt[12:14], "little") == sound.channels * WIDTHS[subtype]
    samples: Samples
    if data is not None and is_packed and not data.big_endian:
        samples = Pcm(file.part(data.start, data.stop), sound.channels, subtype)
    else:
        if data is not None and (data.state == "open" or sound.format == "W64"):
            sound = stack.enter_context(_headerless(sound, subtype, file, data))
        samples = Lazy(sound.frames, sound.channels, partial(_read, sound))
    track = Track(sound.samplerate, sound.channels, samples.shape[0], direct=samples)
    if data is not None:
        endian = sound.endian if sound.endian != "FILE" else "BIG" if data.big_endian else "LITTLE"
        track.plain = Plain(subtype, endian, array("q", (data.start, 0, track.frames)))
    return track


def _source(path: Path, file: Window) -> Window | str | bytes:
    """The name where it will do, as libsndfile then reads fastest. On Windows it cannot use our file descriptors."""
    if file.start or path.suffix.lower() == ".raw":  # soundfile believes that name
        return file.part()
    return str(path.absolute()) if os.name == "nt" else os.fsencode(path.absolute())


def _headerless(sound: soundfile.SoundFile, subtype: str, file: Window, data: DataChunk) -> soundfile.SoundFile:
    endian = sound.endian if sound.endian != "FILE" else "BIG" if data.big_endian else "LITTLE"
    samples = file.part(data.start, data.stop)
    return soundfile.SoundFile(samples, "r", sound.samplerate, sound.channels, subtype, endian, "RAW")


def _read(sound: soundfile.SoundFile, start: int, stop: int) -> Floats:
    sound.seek(start)
    block: Floats = sound.read(stop - start, "float32", always_2d=True)
    if len(block) != stop - start:
        raise OSError("the audio file became shorter while it was being read")
    return block


def _decode(sound: soundfile.SoundFile, track: Track) -> Generator[Floats]:
    frames, order = 0, _ALAC_ORDER.get(sound.channels) if sound.subtype.startswith("ALAC") else None
    try:
        while len(block := sound.read(_BLOCK_FRAMES, "float32", always_2d=True)):
            frames += len(block)
            yield block.take(order, axis=1) if order else block
    except soundfile.LibsndfileError:
        track.damaged = True
    track.cut |= frames < track.frames
