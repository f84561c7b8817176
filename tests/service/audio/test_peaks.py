"""The limiter holds the true peak, and touches nothing else."""

import numpy as np
import pytest
import soundfile
from scipy.signal import resample

from service.audio.levels import Fit
from service.audio.peaks import Limited
from tests.service.audio.files import FORMATS, RATE, tones, write

CEILING = 10 ** (-1 / 20)
LOUD = slice(20_000, 21_000)


def with_burst(x, gain=5):
    x = x.copy()
    x[LOUD, 0] *= 1 + (gain - 1) * np.hanning(1000)
    return x


def true_peak(x):
    return np.abs(resample(np.pad(x, ((99, 99), (0, 0))), 16 * (len(x) + 198))).max()


@pytest.mark.parametrize(("kind", "bits"), [*FORMATS, ("wav", 32)])
def test_only_the_peaks_are_turned_down(tmp_path, kind, bits):
    x = with_burst(tones(39_802))
    level = write(tmp_path / "out", x, kind, bits, fit=Fit("limit"))
    y = soundfile.read(tmp_path / "out")[0]
    assert 0.97 * CEILING < true_peak(y) < CEILING
    assert (level.gain, level.limited_db) == (1, pytest.approx(20 * np.log10(true_peak(x) / CEILING), abs=0.3))
    frames, channels = np.nonzero(y != x)
    assert LOUD.start - 0.01 * RATE < frames.min() and frames.max() < LOUD.stop + 0.1 * RATE and not channels.any()


def test_a_peak_between_samples_counts():
    x = np.float32(1.2 * np.sin(np.pi / 2 * np.arange(3802) + np.pi / 4) * np.hanning(3802))[:, None]
    assert np.abs(x).max() < CEILING
    assert true_peak(Limited(x, RATE, CEILING)[:]) == pytest.approx(CEILING, abs=0.005)


def test_a_steady_low_note_is_not_distorted_again():
    x = np.float32(3 * np.sin(2 * np.pi * 60 * np.arange(RATE) / RATE))[:, None]
    spectrum = np.abs(np.fft.rfft(Limited(x, RATE, CEILING)[4000:12_000][:, 0]))
    assert np.linalg.norm(np.delete(spectrum, 30)) < 1e-3 * spectrum[30]


def test_the_blocks_do_not_matter():
    limited = Limited(with_burst(tones(40_000)), RATE, CEILING)
    blocks = [limited[start : start + 4111] for start in range(0, 40_000, 4111)]
    np.testing.assert_allclose(np.concatenate(blocks), limited[:], atol=1e-6)


@pytest.mark.parametrize(("kind", "bits"), FORMATS)
def test_a_span_that_ends_in_a_peak_changes_nothing_outside_it(tmp_path, kind, bits):
    original, span = tones(40_000, bits=bits), (20_300, 20_600)
    original[100] = 0.9921875  # over the ceiling, and not ours to touch
    x = original.copy()
    x[slice(*span)] = with_burst(original)[slice(*span)]
    assert write(tmp_path / "out", x, kind, bits, fit=Fit(None, [span], original)).gain == 1
    y = soundfile.read(tmp_path / "out")[0]
    np.testing.assert_array_equal(np.delete(y, slice(*span), 0), np.delete(original, slice(*span), 0))
    assert np.abs(y[slice(*span)]).max() < CEILING


def test_a_loud_clean_recording_is_not_limited(tmp_path):
    x = np.round(tones() / np.abs(tones()).max() * 32767) / 32768
    assert write(tmp_path / "out", x, bits=16, fit=Fit("limit", None, x)).limited_db == 0
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out")[0], x)
