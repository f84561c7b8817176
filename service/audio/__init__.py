"""Bytes to samples, and samples to bytes."""

from service.audio.decoding import Audio, open_audio
from service.audio.encoding import write_audio
from service.audio.wav_writer import write_wav

__all__ = ["Audio", "open_audio", "write_audio", "write_wav"]
