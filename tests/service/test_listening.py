"""The overview from which the page draws a recording and matches its loudness."""

import numpy as np
import pytest

from service.task.listening import overview


def parse(raw):
    rate, channels, frames, bucket, step = np.frombuffer(raw[:40], "<f8")
    return (rate, frames, bucket), step * np.frombuffer(raw[48:], "<i2").reshape(-1, int(channels), 3)


def test_it_holds_each_bucket_s_extremes_however_the_sound_is_cut():
    x = np.random.default_rng(0).standard_normal((1300, 2)).astype(np.float32) * [1000, 10]
    head, table = parse(overview([x[:512], x[512:]], 8000))
    assert head == (8000, 1300, 256)
    parts = [x[start : start + 256] for start in range(0, 1300, 256)]
    np.testing.assert_allclose(table[..., 0], [part.min(axis=0) for part in parts], atol=0.1)
    np.testing.assert_allclose(table[..., 1], [part.max(axis=0) for part in parts], atol=0.1)
    np.testing.assert_array_equal(table, parse(overview([x], 8000))[1])
    assert not parse(overview([0 * x], 8000))[1].any()


@pytest.mark.parametrize(("hertz", "decibels"), [(50, -3.9), (997, 0.69), (10_000, 4.0)])
def test_its_levels_follow_the_weighting_of_bs_1770(hertz, decibels):
    tone = np.sqrt(2) * np.sin(2 * np.pi * hertz * np.arange(48_000)[:, None] / 48_000)
    levels = parse(overview([tone], 48_000))[1][30:180, 0, 2]
    assert 10 * np.log10(np.mean(levels**2)) == pytest.approx(decibels, abs=0.3)
