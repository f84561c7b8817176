"""Each stage against SciPy or a closed form, and the chain that holds them."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import signal
from scipy.interpolate import make_interp_spline

import pnlcore
from benchmarks.recorders import high_pass
from pnlcore.chain.anti_alias import AntiAlias, with_overtones
from pnlcore.chain.chain import Chain
from pnlcore.chain.equaliser import Equaliser
from pnlcore.chain.gain import Gain
from pnlcore.chain.high_pass import Coupling, Head, filtered, high_pass_of
from pnlcore.chain.high_pass_inverse import Uncoupled
from pnlcore.chain.stage import Signal
from pnlcore.chain.unfiltering import unfiltered
from pnlcore.numerics.tables import Table
from pnlcore.recording.checks import open_recording
from pnlcore.result import InverseCurve, Spline
from tests.pnlcore.voices import RATE, voice

BURST = np.pad(np.sin(2 * np.pi * 220 * np.arange(4000) / RATE) * np.hanning(4000), 6000).astype(np.float32)
STAGES = {
    "gain": Gain(np.array([6000.0, 10_000]), np.log([1, 0.25]), 0.5),
    "equaliser": Equaliser(np.array([2.0, 0.5, 0.2])),
    "coupling": Coupling(high_pass_of(np.array([0.5, 0.0]), 1.0)),
}


def chain_of(*stages):
    straight = Chain.straight((-1.0, 1.0))
    return Chain(straight.spline, straight.domain, stages=stages)


@pytest.mark.parametrize("names", [["gain"], ["equaliser"], ["coupling"], ["gain", "equaliser"], ["equaliser", "gain"]])
def test_a_chain_undoes_what_it_applies_in_any_block(names):
    chain = chain_of(*(STAGES[name] for name in names))
    recorded = chain.applied(BURST, RATE).astype(np.float32)
    undone = chain.undone(Signal.of(recorded[:, None], 0, RATE))
    assert np.abs(recorded - BURST).max() > 0.1
    assert np.append(undone.read(0, 7777), undone.read(7777, len(BURST))) == pytest.approx(BURST, abs=5e-3)


def test_a_gain_is_straight_in_decibels():
    assert STAGES["gain"].applied(np.ones(12_000), RATE)[[0, 6000, 8000, 11_999]] == pytest.approx([1, 1, 0.5, 0.25])


def test_a_gain_keeps_its_place_in_an_excerpt():
    chain = chain_of(STAGES["gain"])
    recorded = chain.applied(BURST, RATE).astype(np.float32)[7000:]
    assert chain.applied(BURST[7000:], RATE, 7000) == pytest.approx(recorded)
    assert chain.undone(Signal.of(recorded[:, None], 0, RATE), 7000).read(0, 2000) == pytest.approx(BURST[7000:9000])


def test_a_saved_chain_comes_back_with_its_stages():
    chain = chain_of(STAGES["coupling"], AntiAlias(3000.0))
    again = Chain.of(InverseCurve(0, x=None, y=None, distortion=0, clipped_share=0, **chain.saved()))
    assert (again.stage(Coupling).high_pass, again.stage(AntiAlias).hertz) == (STAGES["coupling"].high_pass, 3000)


@settings(max_examples=15, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.floats(2, 150), st.floats(0, 1), st.sampled_from([8000, 44_100]), st.floats(-0.01, 0.01))
def test_the_filter_is_scipys_and_the_integrals_invert_it(hertz, second, rate, offset):
    weights = np.array([hertz / 100, second * (hertz / 100) ** 2 / 2])
    stated = high_pass_of(weights, 2.0)
    assert abs(signal.freqs(stated.numerator, stated.denominator, [2 * np.pi * stated.corner_hz])[1][0]) ** 2 == (
        pytest.approx(0.5)
    )
    u = np.pad(np.sin(2 * np.pi * 440 * np.arange(rate) / rate) * np.hanning(rate), rate // 4)
    x = signal.lfilter(*signal.bilinear(stated.numerator, stated.denominator, rate), u)
    blocks = np.array_split(u[:, None], 3)
    assert np.abs(np.concatenate(list(filtered(blocks, [stated], (), rate)))[:, 0] - x).max() < 1e-6
    inverse = Uncoupled((x + offset)[:, None].astype(np.float32), 0, rate)
    inverse.settle(weights, Table(-1, 1, np.array([-1.0, 1.0])), 2.0, 2)
    assert np.abs(inverse.read(0, len(u)) - u).max() < 5e-3


def test_the_filter_starts_in_the_running_sound():
    tone = np.sin(2 * np.pi * 130 * np.arange(RATE) / RATE)[:, None]
    stated = high_pass_of(np.array([0.8 * 2**0.5, 0.64]), 3.0)
    (out,) = filtered([tone[RATE // 2 :]], [stated], (), RATE)
    assert out == pytest.approx(high_pass(2, 80)(tone)[RATE // 2 :], abs=0.1)  # from rest it errs by 0.5


def test_the_recording_shows_the_first_state_of_a_low_cut():
    u = np.random.default_rng(0).standard_normal((RATE, 2)).cumsum(axis=0) * 0.01  # its past cannot be guessed
    stated, start = high_pass_of(np.array([0.8 * 2**0.5, 0.64]), 3.0), RATE // 2
    x = signal.lfilter(*signal.bilinear(stated.numerator, stated.denominator, RATE), u, axis=0)
    heads, mix = [Head(stated, u[start:, c], x[start:, c] + 1e-3) for c in (0, 1)], np.array([[0.7], [-1.2]])
    (out,) = filtered([u[start:] @ mix], [stated], heads, RATE)
    assert np.abs(out - x[start:] @ mix).max() < 1e-3 * np.abs(x).max()


def rails_under_remade_overtones(drive, hertz, ceiling=1.0):
    z = np.linspace(-1.05, 1.05, 61)
    g = make_interp_spline(np.tanh(drive * z) / drive, z)
    sensor = Chain(Spline(g.t, g.c, 3), (g.t[0], g.t[-1]), stages=(AntiAlias(RATE / 2),))
    x = np.tanh(drive * np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE)) / drive
    return unfiltered(open_recording(np.round(x.clip(max=ceiling) * 2**15) / 2**15, RATE), [sensor]).rails[0]


@pytest.mark.parametrize(("drive", "hertz"), [(2.5, 754.3), (3, 791.3), (3, 865.3), (3, 1235.3)])
def test_remade_overtones_give_a_soft_sensor_no_rail(drive, hertz):
    assert np.isinf(rails_under_remade_overtones(drive, hertz)).all()


def test_a_rail_that_the_recording_shows_stays_under_remade_overtones():
    assert rails_under_remade_overtones(2, 110.3, ceiling=0.45) == pytest.approx([-np.inf, 0.45], abs=0.005)


def test_a_click_far_beyond_an_expander_gets_bounded_overtones():
    u, x = 0.5 * voice(0)[:1024].astype(np.float32), np.linspace(-1, 1, 99)
    u[500] = 1e4
    for made in with_overtones(u, Table(-1.0, 1.0, np.tanh(5 * x) / 5), 1.0):
        assert np.abs(made - u).max() <= 2.01


@pytest.mark.parametrize(
    "change",
    [
        {"high_pass": 3},
        {"high_pass": {"denominator": [1, -100], "floor_hz": 1}},
        {"high_pass": {"denominator": [1, 100, 100, 100], "floor_hz": 1}},
        {"high_pass": {"denominator": [1, 100], "floor_hz": 0}},
        {"high_pass": {"denominator": [1, 100]}},
        {"low_pass_hz": -1},
    ],
)
def test_a_filter_that_cannot_be_applied_is_refused(change):
    straight = {"knots": [-1, -1, 1, 1], "coefficients": [-1, 1], "degree": 1}
    sensor = {"channel": 0, "domain": [-1, 1], "spline": straight}
    with pytest.raises(pnlcore.InputError, match=next(iter(change))) as caught:
        pnlcore.linearize(
            voice(0), RATE, calibration={"schema_version": 1, "inverse_nonlinearities": [sensor | change]}
        )
    assert caught.value.code == "invalid_calibration"
