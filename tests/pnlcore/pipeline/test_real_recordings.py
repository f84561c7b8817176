"""The verdict on recordings that nobody simulated. The two folders of wild/ are model-labelled."""

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import resample_poly

import pnlcore

pytestmark = pytest.mark.slow


def recordings(folder):
    paths = [path for path in sorted(folder.iterdir()) if path.suffix in {".flac", ".mp3", ".ogg", ".wav"}]
    assert paths
    return {path.name: sf.read(path, dtype="float32", always_2d=True) for path in paths}


def flagged(folder):
    return [name for name, (x, rate) in recordings(folder).items() if pnlcore.inspect(x, rate).verdict == "damaged"]


def test_most_real_overloads_are_found(recordings_folder):
    assert len(flagged(recordings_folder / "wild" / "overloaded")) >= 29


@pytest.mark.parametrize("folder", ["wild/undamaged", "clean", "ordinary"])
def test_no_undamaged_recording_is_called_damaged(folder, recordings_folder):
    assert flagged(recordings_folder / folder) == []


def test_identify_gives_the_mild_curve_that_inspect_finds(recordings_folder):
    x, rate = sf.read(recordings_folder / "inputs" / "saturated.wav")
    [curve], levels = pnlcore.identify(x, rate).inverse_nonlinearities, np.linspace(x.min(), x.max(), 8)
    assert {region.kind for region in pnlcore.inspect(x, rate).regions} == {"saturation"}
    assert curve(levels) == pytest.approx(np.arctanh(2 * levels) / 2, rel=0.04)


@pytest.fixture(scope="module")
def ten_minutes(recordings_folder):
    """Music and speech in turn, at 48 kHz."""
    sounds = [each for name in ("clean", "ordinary") for each in recordings(recordings_folder / name).values()]
    joined = np.concatenate([resample_poly(x[:, 0], 48_000, rate) for x, rate in sounds])
    return np.resize(joined, 600 * 48_000).astype(np.float32)


def test_ten_clean_minutes_give_no_region_as_a_file(ten_minutes):
    assert pnlcore.inspect(ten_minutes, 48_000).regions == ()


def test_ten_clean_minutes_pass_unchanged_as_a_stream(ten_minutes):
    live = pnlcore.Live(48_000, 1)
    made = np.concatenate([*map(live.process, np.array_split(ten_minutes, 600)), live.flush()])
    assert live.take_regions() == []
    assert np.array_equal(made[:, 0], ten_minutes)


def test_clean_music_passes_unchanged_as_a_stream_of_its_own(recordings_folder):
    for name, (x, rate) in recordings(recordings_folder / "clean").items():
        live = pnlcore.Live(rate, x.shape[1])
        assert np.array_equal(np.concatenate([live.process(x), live.flush()]), x), name
