"""Bytes to samples, and samples to bytes."""

from service.audio.decoding import Audio, open_audio
from service.audio.devices import open_devices, open_input
from service.audio.encoding import write_audio
from service.audio.wav_writer import write_wav

__all__ = ["Audio", "open_audio", "open_devices", "open_input", "write_audio", "write_wav"]
