"""The check of audio at the door."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pnlcore
from pnlcore.recording.checks import open_recording
from tests.pnlcore.voices import RATE, scene, voice

X = scene().observed()


def with_sample(value):
    x = X.copy()
    x[1234, 1] = value
    return x


@pytest.mark.parametrize(
    ("x", "code", "cause"),
    [
        (X[:0], "empty_audio", "no samples"),
        (X.T, "transposed_audio", "looks transposed"),
        (np.tile(X, 5), "too_many_channels", "10 channels"),
        (X[:100], "too_short", "100 frames"),
        (0 * X + 0.5, "silent_audio", "silent"),
        (with_sample(np.nan), "non_finite_samples", "Frame 1234 of channel 1"),
        (with_sample(1e300), "non_finite_samples", "Frame 1234 of channel 1"),
        (X * 1j, "invalid_audio", "real numbers"),
        ("mix.wav", "invalid_audio", "array of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(x, code, cause):
    with pytest.raises(pnlcore.InputError, match=cause) as caught:
        pnlcore.identify(x, RATE)
    assert caught.value.code == code


@pytest.mark.parametrize("rate", [0, -16_000, float("nan"), "16000", None])
def test_the_sample_rate_is_checked(rate):
    with pytest.raises(pnlcore.InputError, match="sample rate"):
        pnlcore.identify(X, rate)


def test_the_arrays_type_and_layout_do_not_matter():
    x = np.round(X * 30_000)
    expected = pnlcore.identify(x, RATE).to_dict()
    for same in (x.astype(np.int16), np.asfortranarray(x), x.astype(">f4"), x.tolist()):
        assert pnlcore.identify(same, RATE).to_dict() == expected


def test_each_side_has_its_own_rail():
    found = open_recording(np.clip(X, [-0.25, -9], [0.125, 9]), RATE)
    assert found.rails.tolist() == [[-0.25, 0.125], [-np.inf, np.inf]]
    assert found.clipped_share.tolist() == [np.mean((X[:, 0] <= -0.25) | (X[:, 0] >= 0.125)), 0]


@pytest.mark.parametrize(
    "x",
    [X, np.tile(X, (12, 1)), scene(noise_db=30).observed(), np.sin(np.outer(np.arange(RATE), [0.1234, 0.3]))],
    ids=["soft", "looped", "noisy", "tones"],
)
def test_unclipped_audio_has_no_rails(x):
    assert np.isinf(open_recording(x, RATE).rails).all()


ODD_CHANNELS = {
    "voice": lambda rng, n: voice(0)[4000:][:n],
    "other voice": lambda rng, n: voice(1)[4000:][:n] + 0.5 * voice(0)[4000:][:n],
    "noise": lambda rng, n: rng.standard_normal(n),
    "rectified": lambda rng, n: np.maximum(voice(0)[4000:][:n], 0),
    "one bit": lambda rng, n: np.sign(voice(0)[4000:][:n]),
    "three bits": lambda rng, n: np.round(4 * voice(0)[4000:][:n]),
    "click": lambda rng, n: np.arange(n) == rng.integers(n),
    "step": lambda rng, n: np.arange(n) > n // 3,
    "ramp": lambda rng, n: np.arange(n) / n,
    "tone": lambda rng, n: np.sin(np.arange(n) * np.pi / 8),
    "alternating": lambda rng, n: (-1.0) ** np.arange(n),
    "spike": lambda rng, n: voice(0)[4000:][:n] + 1e6 * (np.arange(n) == n // 2),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(ODD_CHANNELS)), st.sampled_from([1, -1, 1e-30, 1e30])), min_size=2, max_size=3
    ),
    st.sampled_from([(1_000, 100), (1_000, 3_000), (8_000, 800), (16_000, 9_000), (192_000, 20_000)]),
    st.sampled_from([{}, {"n_sources": 3}, {"method": "paper"}]),
)
def test_odd_audio_is_refused_or_gives_finite_results(channels, size, params):
    rng, (rate, frames) = np.random.default_rng(0), size
    x = np.stack([gain * ODD_CHANNELS[name](rng, frames) for name, gain in channels], axis=1)
    try:
        result = pnlcore.separate(x, rate, **params)
    except pnlcore.InputError as error:
        assert error.detail.endswith(".")
        return
    assert np.isfinite(result.samples).all()
    saved = json.loads(json.dumps(result.identification.to_dict(), allow_nan=False))
    assert pnlcore.linearize(x, rate, calibration=saved).samples.shape == x.shape
