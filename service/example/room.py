"""A generated room to try: the singer and the string, heard by two saturating microphones 20 cm apart."""

from functools import cache

import numpy as np
from scipy.signal import fftconvolve, resample_poly

from pnlcore.hosting import Floats
from service.example.mixture import SAMPLE_RATE, as_wav, example_sources, sensors

# In metres.
MICROPHONES = np.array([[2.4, 1.5, 1.2], [2.6, 1.5, 1.2]])
PLAYERS = np.array([[1.6, 2.3, 1.5], [3.3, 2.4, 1.0]])
SPEED_OF_SOUND = 343.0
_ROOM = np.array([5.2, 4.1, 2.7])

_REFLECTION = 0.78  # of the amplitude, at each wall: the sound dies away in about 0.3 s
_FARTHEST = 14  # mirror images on either side, along each axis
_ECHO_SECONDS = 0.3
_FINER = 8  # arrivals are placed to this part of a sample
_REED_ALONE = slice(19_200, 38_400)  # frames, left out with the reed
_PEAK = 1.2  # drives the sensors as hard as the other example does


@cache
def room_wav() -> bytes:
    """The recording as a 16-bit stereo WAV file."""
    return as_wav(sensors(room_images().sum(axis=0)))


def room_images() -> Floats:
    """(sources, frames, microphones): each source alone, as it reaches the sensors."""
    dry = np.delete(example_sources().T[[0, 2]], _REED_ALONE, axis=1)
    responses = np.array([[_response(player, microphone) for microphone in MICROPHONES] for player in PLAYERS])
    images = fftconvolve(dry[:, None], responses, axes=2)[:, :, : dry.shape[1]].transpose(0, 2, 1)
    return images * _PEAK / np.abs(images.sum(axis=0)).max()


def _response(source: Floats, microphone: Floats) -> Floats:
    """By mirror images (Allen and Berkley, 1979)."""
    cells = np.mgrid[(slice(-_FARTHEST, _FARTHEST + 1),) * 3].reshape(3, -1).T
    images = cells * _ROOM + np.where(cells % 2, _ROOM - source, source)
    distances = np.linalg.norm(images - microphone, axis=1)
    arrivals = np.round(distances / SPEED_OF_SOUND * SAMPLE_RATE * _FINER).astype(int)
    gains = (-_REFLECTION) ** np.abs(cells).sum(axis=1) / distances  # signs that alternate leave no offset
    length = round(_ECHO_SECONDS * SAMPLE_RATE * _FINER)
    return resample_poly(np.bincount(arrivals, gains, length)[:length], 1, _FINER)
