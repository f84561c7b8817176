import json

import numba
import numpy as np
import pytest

import pnlcore
from pnlcore.paper import curve_fit, information, tangents, zoning
from tests.pnlcore.paper.mixtures import EQ_25, EQ_26, RATE, SOFT, THREE, TWO, Mixture, codes, in_turns, voices

pytestmark = pytest.mark.slow


def refusal(x, **params):
    with pytest.raises(pnlcore.InputError) as caught:
        pnlcore.identify(x, RATE, method="paper", **params)
    return caught.value


@pytest.mark.parametrize("measure", ["mutual_information", "ltsa_correlation", "ltsa_pca"])
@pytest.mark.parametrize("clustering", ["slope_pca", "slope_correlation", "bspline"])
def test_three_sources_in_two_channels(measure, clustering):
    mixture = Mixture(in_turns(3), THREE)
    found = mixture.identify(measure=measure, clustering=clustering)
    assert found.n_sources == 3
    assert not found.warnings
    assert np.diag(mixture.errors(found)).max() < 1e-6  # THREE's columns are in order of slope
    energy = mixture.sources**2
    right = [energy[:, z.start : z.stop].sum(axis=1).argmax() == z.cluster for z in found.zones]
    assert len(right) > 250
    assert np.mean(right) > 0.98


def test_the_example_of_equations_25_and_26():
    mixture = Mixture(in_turns(3), EQ_25, EQ_26)
    found = mixture.identify()
    assert np.diag(mixture.errors(found)).max() < 1e-5
    assert [k.curves[0].slope_at_zero for k in found.clusters] == pytest.approx(5 * EQ_25[1] / EQ_25[0], rel=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_random_mixtures_are_counted_and_fitted(seed):
    rng = np.random.default_rng(seed)
    channels, count = [2, 3, 5, 8][seed % 4], rng.integers(1, 5)
    angles = np.array([rng.permutation([-1.05, -0.45, 0.4, 1.0])[:count] for _ in range(channels - 1)])
    mixture = Mixture(in_turns(count, seed=seed), np.vstack([np.ones(count), np.tan(angles)]) * 0.6)
    found = mixture.identify()
    assert found.n_sources == count
    assert mixture.worst_error(found) < 1e-5


def test_another_reference_channel():
    mixture = Mixture(in_turns(2), np.array([[1, 0.5], [-0.6, 1], [0.8, -0.9]]))
    found = mixture.identify(reference_channel=2)
    assert [curve.channel for curve in found.clusters[0].curves] == [0, 1]
    assert mixture.worst_error(found, reference=2) < 1e-6
    columns = (mixture.matrix * [1, -1] / np.linalg.norm(mixture.matrix, axis=0))[:, ::-1]
    assert found.mixing_matrix == pytest.approx(columns, abs=0.01)


@pytest.mark.parametrize("gains", [(2.0**-10, 2.0**-10), (2.0**15, 2.0**-3), (2.0**-80, 2.0**-80), (2.0**80, 2.0**80)])
def test_the_level_changes_nothing(gains):
    mixture = Mixture(in_turns(3), THREE)
    plain, scaled = mixture.identify(), pnlcore.identify(mixture.x * gains, RATE, method="paper")
    assert scaled.zones == plain.zones
    for ours, theirs in zip(scaled.clusters, plain.clusters, strict=True):
        assert ours.curves[0].y / gains[1] == pytest.approx(theirs.curves[0].y, abs=1e-6)


@pytest.mark.parametrize("rate", [8000, 22_050, 48_000, 96_000])
def test_the_sample_rate_changes_little(rate):
    mixture = Mixture(in_turns(3, rate=rate), THREE, rate=rate)
    found = mixture.identify()
    assert np.diag(mixture.errors(found)).max() < 1e-6
    assert found.diagnostics.zones_accepted / found.diagnostics.zones_examined == pytest.approx(0.75, abs=0.03)
    assert found.params["zone_seconds"] == (0.008 if rate == 8000 else 0.005)


def test_a_resting_level_is_the_origin():
    mixture = Mixture(np.pad(in_turns(2), ((0, 0), (RATE, 0))), TWO, (lambda t: np.tanh(t) + 0.3, lambda t: t - 2))
    found = mixture.identify()
    assert mixture.worst_error(found) < 1e-6
    assert found.inverse_nonlinearities[1](np.array(-2.0)) == pytest.approx(0, abs=1e-6)


def test_zones_with_another_source_constant_are_left_out():
    sources = np.pad(in_turns(2), ((0, 0), (0, RATE)))
    sources[1, 2000:5000] = 0.3
    mixture = Mixture(sources, TWO)
    for params, expected in (({}, False), ({"max_offset": 1.0}, True)):
        assert any(z.start >= 2000 and z.stop <= 5000 for z in mixture.identify(**params).zones) == expected


def test_clipping_gives_flat_curves_and_straight_inverses():
    mixture = Mixture(in_turns(2), TWO, (lambda t: np.clip(t, -0.6, 0.6), lambda t: np.clip(t, -0.5, 0.45)))
    found = mixture.identify()
    for column, cluster in zip(TWO.T, found.clusters, strict=True):
        u = np.linspace(-0.4, 0.4, 50)
        assert cluster.curves[0](u) == pytest.approx(np.clip(column[1] / column[0] * u, -0.5, 0.45), abs=0.01)
    inverse = found.inverse_nonlinearities[1]
    assert (inverse.lower_rail, inverse.upper_rail) == pytest.approx((-0.5, 0.45))
    assert inverse.y == pytest.approx(inverse.x, abs=0.01)


def test_blocks_leave_no_seams(monkeypatch):
    mixture = Mixture(in_turns(3), THREE)
    whole = mixture.identify(zone_details=True)
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 5000)
    assert mixture.identify(zone_details=True).to_dict() == whole.to_dict()


def test_a_brief_source_in_a_long_recording_read_in_blocks():
    usual, brief = Mixture(in_turns(2), THREE[:, ::2]).x, Mixture(voices(1, 0.2, seed=1), THREE[:, 1:2]).x
    samples = np.concatenate([np.tile(usual, (40, 1)), brief, np.tile(usual, (20, 1))])

    class Blocks:
        shape, longest = samples.shape, 0

        def __getitem__(self, frames):
            self.longest = max(self.longest, frames.stop - frames.start)
            return samples[frames]

    found = pnlcore.identify(blocks := Blocks(), RATE, method="paper", max_zones=300)
    assert blocks.longest < len(samples) / 3
    assert found.n_sources == 3
    assert codes(found) - {"clipped_samples"} == {"zones_omitted"}  # a repeated peak passes for a rail
    assert len(found.zones) == 300
    assert sum(z.cluster == 1 for z in found.zones) == found.clusters[1].zone_count > 35


def test_the_params_of_a_result_repeat_it():
    mixture = Mixture(in_turns(3, rate=8000), THREE, rate=8000)
    found = mixture.identify(clustering="bspline", zone_details=True)
    assert mixture.identify(**found.params).to_dict() == found.to_dict()


def test_details_are_in_the_recordings_units():
    found = Mixture(in_turns(2), TWO, (lambda t: 2 * t, lambda t: 10 * t)).identify(zone_details=True)
    assert np.median([z.features[0] for z in found.zones if z.cluster == 1]) == pytest.approx(10, rel=1e-3)
    every = found.zone_confidences
    assert all(every.values[z.start // every.hop] == z.confidence for z in found.zones)


def test_progress_goes_through_the_stages_and_never_back():
    calls = []
    Mixture(in_turns(2), TWO).identify(progress=lambda stage, done: calls.append((stage, done)))
    stages = ["zones", "clustering", "curves", "inversion"]
    assert calls == sorted(calls, key=lambda call: (stages.index(call[0]), call[1]))
    assert {stage for stage, done in calls if done == 1} == set(stages)


def test_no_usable_zones_names_the_cause():
    together = refusal(Mixture(voices(2, 1), TWO).x)
    assert together.code == "no_usable_zones"
    assert "the best confidence was 0." in together.detail
    x = Mixture(in_turns(2), TWO).x
    assert "Schoenberg-Whitney" in refusal(x, clustering="bspline", zone_knots=32, zone_spline_degree=1).detail
    assert "max_offset" in refusal(x, max_offset=0).detail


def test_conflicting_and_costly_params_are_refused():
    x = Mixture(in_turns(2), TWO).x
    assert refusal(x, clustering="bspline", zone_knots=5).code == "conflicting_params"
    costly = {"measure": "ltsa_pca", "neighbors": 64, "zone_overlap": 0.9, "zone_seconds": 0.016}
    error = refusal(np.tile(x.astype(np.float32), (1100, 1)), **costly)
    assert error.code == "too_costly"
    assert "zone_overlap" in error.detail


def test_doubtful_results_say_so():
    one = Mixture(in_turns(1), TWO[:, :1]).identify(n_sources=2)
    assert (one.n_sources, one.mixing_matrix, one.inverse_nonlinearities) == (1, None, None)
    assert codes(one) == {"sources_missing", "sensors_not_estimated"}

    for frames, code in ((80, "uncertain_count"), (230, "few_zones")):
        sources = voices(2, 1)
        sources[0, 720 : 720 + frames] = sources[1, :720] = sources[1, 720 + frames :] = 0
        assert code in codes(Mixture(sources, TWO).identify())

    assert "poor_fit" in codes(Mixture(voices(2, 1), TWO).identify(min_confidence=0, n_sources=1))


def odd_case(seed):
    rng = np.random.default_rng(seed)
    x = Mixture(in_turns(3, 0.3, seed=seed), rng.standard_normal((rng.integers(2, 5), 3)), SOFT).x
    x = [x, np.sign(x), np.round(8 * x), np.maximum(x, 0), np.clip(x, -0.02, 0.01), x + 100, rng.random(x.shape)][
        seed % 7
    ]
    extremes = {
        "mixture": ["general"],
        "n_sources": [1, 12],
        "measure": ["ltsa_pca", "ltsa_correlation"],
        "clustering": ["bspline", "slope_correlation"],
        "zone_seconds": [0.001, 0.1],
        "neighbors": [3, 64],
        "curve_knots": [2, 256],
        "curve_degree": [1, 6],
        "max_zones": [0],
    }
    params = {name: values[rng.integers(len(values))] for name, values in extremes.items() if rng.random() < 0.4}
    return x, params | {"min_confidence": 0.5 * (seed % 2), "max_offset": 10}


WITHOUT_A_ZONE = (4, 11, 13, 16, 18, 27, 36, 37)  # noise, or so coarse or clipped that no zone holds a curve


@pytest.mark.parametrize("seed", WITHOUT_A_ZONE)
def test_odd_audio_without_a_zone_is_refused(seed):
    x, params = odd_case(seed)
    assert refusal(x, **params).code == "no_usable_zones"


@pytest.mark.parametrize("seed", sorted({*range(40)} - {*WITHOUT_A_ZONE}))
def test_odd_audio_and_params_give_a_finite_result(seed):
    x, params = odd_case(seed)
    found = pnlcore.identify(x, RATE, method="paper", **params)
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["clusters"]) == found.n_sources > 0


def test_no_input_compiles_a_kernel_twice():
    mixture = Mixture(in_turns(2), np.array([[1, 0.5], [-0.6, 1], [0.8, -0.9]]))
    for x in (mixture.x, np.asfortranarray(mixture.x[:, :2]), (mixture.x * 30_000).astype(np.int16)):
        for params in ({"method": "paper", "measure": "ltsa_pca"}, {"mixture": "general", "reference_channel": 1}):
            pnlcore.identify(x, RATE, **params)
    members = [each for module in (curve_fit, information, tangents, zoning) for each in vars(module).values()]
    assert max(len(each.signatures) for each in members if isinstance(each, numba.core.dispatcher.Dispatcher)) == 1
