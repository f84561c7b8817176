from dataclasses import replace

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

import pnlcore
from pnlcore.result import HighPass
from service.example.mixture import example_sources, example_wav
from service.figure import draw
from service.figure.collecting import collect
from service.figure.data import FigureData
from service.figure.drawing import compose
from service.task import run_task
from tests.pnlcore import rooms


@pytest.fixture(scope="module")
def mix(tmp_path_factory):
    path = tmp_path_factory.mktemp("figure") / "mix"
    path.write_bytes(example_wav())
    run_task("identify", [path], {}, path.with_name("calibration"), figure=path.with_name("figure"))
    return path


@pytest.fixture(scope="module")
def data(mix):
    return FigureData.load(mix.with_name("figure"))


def titles(figure):
    return [title for axes in figure.axes if (title := axes.get_title("left"))]


def test_the_png_is_the_same_each_time_and_shows_each_source(mix, tmp_path):
    for name in ("a", "b"):
        draw(mix.with_name("figure"), tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    pixels = np.round(255 * imread(tmp_path / "a", "png")[..., :3])
    for colour in ((0, 114, 178), (213, 94, 0), (0, 158, 115)):
        assert (pixels == colour).all(axis=2).sum() > 2000


def test_the_data_are_the_recording_s(mix, data):
    x, rate = soundfile.read(mix)
    assert data.seconds == len(x) / rate
    np.testing.assert_array_equal(data.envelope[:, 1].max(axis=1), x.max(axis=0))
    np.testing.assert_array_equal(data.envelope[:, 0].min(axis=1), x.min(axis=0))
    assert 0 <= data.zones.min() < data.zones.max() <= 1 + 1e-6
    assert mix.with_name("figure").stat().st_size < 500_000


def test_the_confidence_is_drawn_above_the_threshold_only_where_a_source_is_alone(data):
    curve, threshold = compose(data).axes[3].lines
    times, level = curve.get_data()
    passes = level > threshold.get_ydata()[0]
    assert passes[times < 3.6].mean() > 0.8
    assert passes[(times > 6.1) & (times < 6.6)].mean() < 0.2


def test_each_source_s_points_lie_on_its_curve_and_then_on_its_line(data):
    for source, (curve, column) in enumerate(zip(data.curves[:, 1], data.matrix.T, strict=True)):
        x, y = data.points[data.labels == source].T
        assert np.median(np.abs(np.interp(x, *curve) - y)) < 0.01
        assert np.nanmedian(np.abs(data.linear_points[data.labels == source] @ [column[1], -column[0]])) < 0.01


def test_a_calibration_draws_the_curves_that_it_came_with(mix, data, tmp_path):
    run_task(
        "separate", [mix], {}, tmp_path / "out", calibration=mix.with_name("calibration"), figure=tmp_path / "data"
    )
    applied = FigureData.load(tmp_path / "data")
    for (x, y), original in zip(applied.curves[:, 1], data.curves[:, 1], strict=True):
        shared = (x > original[0, 0]) & (x < original[0, -1]) & np.isfinite(y)
        np.testing.assert_allclose(y[shared], np.interp(x[shared], *original), atol=0.01)
    assert len(titles(compose(applied))) == 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x", [np.zeros((1, 2)), np.full((3000, 2), 50.0)], ids=["one silent frame", "out of range"])
def test_a_calibration_is_drawn_over_any_recording(mix, tmp_path, x):
    soundfile.write(tmp_path / "in.wav", x, 16_000, "FLOAT")
    options = {"calibration": mix.with_name("calibration"), "figure": tmp_path / "data"}
    run_task("linearize", [tmp_path / "in.wav"], {}, tmp_path / "out", **options)
    assert len(titles(compose(FigureData.load(tmp_path / "data")))) == 5


@pytest.mark.parametrize(
    ("task", "params", "panels"),
    [
        ("identify", {"mixture": "general"}, 1),
        ("identify", {"method": "paper", "max_zones": 0, "reference_channel": 1}, 4),
        ("linearize", {"n_sources": 1}, 4),
    ],
)
def test_every_kind_of_result_is_drawn(mix, tmp_path, task, params, panels):
    run_task(task, [mix], params, tmp_path / "out", figure=tmp_path / "data")
    assert len(titles(compose(FigureData.load(tmp_path / "data")))) == 1 + panels


def test_eight_channels_are_labelled_and_fit_the_page():
    matrix = np.random.default_rng(0).uniform(0.3, 1, (8, 3)) * np.random.default_rng(1).choice([-1, 1], (8, 3))
    x = np.tanh(example_sources()[:60_000] @ matrix.T)
    figure = compose(collect(x, 16_000, pnlcore.identify(x, 16_000, method="paper", zone_details=True)))
    assert len(titles(figure)) == 2 + 7 * 3
    assert all(axes.get_ylabel() for axes in figure.axes)
    assert all(axes.get_xlabel() for axes in figure.axes[-22:])
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert page.contains(*drawn.min)
    assert page.contains(*drawn.max)


def test_data_of_another_version_are_refused(tmp_path):
    np.savez(tmp_path / "data.npz", version=3)
    with pytest.raises(ValueError, match="version 3"):
        draw(tmp_path / "data.npz", tmp_path / "png")


def test_data_of_version_1_are_drawn(data, tmp_path):
    released = dict(list(vars(data).items())[:13])
    assert list(released)[-1] == "matrix"
    np.savez(tmp_path / "data.npz", version=1, **released)
    assert len(titles(compose(FigureData.load(tmp_path / "data.npz")))) == 4


def test_a_room_shows_each_source_s_peak_at_its_delay():
    x = rooms.images(rooms.talkers(2)).sum(axis=0)
    figure = compose(collect(x, rooms.RATE, pnlcore.identify(x, rooms.RATE, zone_details=True)))
    (axes,) = (axes for axes in figure.axes if axes.get_title("left") == "Where each comes from")
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in axes.lines[::2]]
    assert peaks == pytest.approx(1e3 * rooms.DELAYS[:2, 1], abs=0.05)


def test_one_channel_shows_its_sensor_and_its_corner():
    x = np.tanh(2 * example_sources()[:60_000].sum(axis=1, keepdims=True))
    found = pnlcore.identify(x, 16_000)
    curve = replace(found.inverse_nonlinearities[0], high_pass=HighPass(20.0, (1, 0), (1, 125.7), 1.0))
    figure = compose(collect(x, 16_000, replace(found, inverse_nonlinearities=(curve,))))
    (axes,) = (axes for axes in figure.axes if axes.get_title("left") == "The sensor")
    assert axes.get_legend().get_texts()[0].get_text() == "channel 0, high-pass 20 Hz"
