from dataclasses import replace

import numpy as np
import pytest
import soundfile
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread

import pnlcore
from pnlcore.result import AudioInfo, HighPass, Inspection, Region
from service.example.mixture import MIXING_MATRIX, example_sources, example_wav, sensors
from service.example.take import take_wav
from service.figure import draw, keep
from service.figure.collecting import collect
from service.figure.data import FigureData
from service.figure.drawing import compose
from service.task import run_task
from tests.pnlcore import rooms

pytestmark = pytest.mark.slow

SOURCE_COLOURS = np.array([(0, 114, 178), (213, 94, 0), (0, 158, 115)])


@pytest.fixture(scope="module")
def mix(tmp_path_factory):
    path = tmp_path_factory.mktemp("figure") / "mix"
    path.write_bytes(example_wav())
    run_task("identify", [path], {}, path.with_name("calibration"), figure=path.with_name("figure"))
    return path


@pytest.fixture(scope="module")
def data(mix):
    return FigureData.load(mix.with_name("figure"))


@pytest.fixture(scope="module")
def figure(data):
    return compose(data)


def panels(figure, title):
    return [axes for axes in figure.axes if axes.get_title("left").startswith(title)]


def painter(figure):
    """A function that gives the colour of the finished picture at a point of some axes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)

    def colour_at(axes, x, y):
        column, row = axes.transData.transform((x, y)).astype(int)
        return tuple(pixels[row, column])

    return colour_at


def assert_shows_the_recording(figure, x, rate):
    """Each strip's outline reaches the channel's own extremes, and the dots are frames of the recording."""
    for axes, channel in zip(figure.axes, x.T, strict=False):
        times, values = axes.collections[0].get_paths()[0].vertices.T
        assert (times.min(), times.max()) == pytest.approx((0, len(x) / rate))
        assert (values.min(), values.max()) == pytest.approx((channel.min(), channel.max()))
    for axes in panels(figure, "As recorded"):
        pair = [int(label.split()[-1]) for label in (axes.get_xlabel(), axes.get_ylabel())]
        dots = {tuple(dot) for dot in axes.lines[0].get_xydata().astype("f4").tolist()}
        assert dots and dots <= {tuple(frame) for frame in x[:, pair].astype("f4").tolist()}


def assert_shows_the_true_curves(figure, within):
    """Each source, alone through the example's sensors, lies on one of the drawn curves, and on no other's."""
    (axes,) = panels(figure, "As recorded")
    curves = [line.get_xydata() for line in axes.lines if line.get_linestyle() == "-"]
    curves = [curve[np.isfinite(curve).all(axis=1)] for curve in curves]
    order = [0, 1] if axes.get_xlabel() == "channel 0" else [1, 0]
    nearest = []
    for column in MIXING_MATRIX.T:
        x, y = sensors(np.outer(np.linspace(-0.5, 0.5, 21), column)).T[order]
        errors = [np.abs(np.interp(x, *curve[curve[:, 0].argsort()].T) - y).max() for curve in curves]
        assert min(errors) < within
        nearest.append(np.argmin(errors))
    assert sorted(nearest) == [0, 1, 2]


def test_the_png_is_the_same_each_time_and_shows_each_source(mix, tmp_path):
    for name in ("a", "b"):
        draw(mix.with_name("figure"), tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    pixels = np.round(255 * imread(tmp_path / "a", "png")[..., :3])
    for colour in SOURCE_COLOURS:
        assert (pixels == colour).all(axis=2).sum() > 2000


def test_it_shows_the_recording_and_the_true_curves(mix, figure):
    assert_shows_the_recording(figure, *soundfile.read(mix))
    assert_shows_the_true_curves(figure, 0.01)


def test_each_solo_is_painted_in_the_colour_of_its_source(data, figure):
    colour_at = painter(figure)
    for seconds, source in ((0.05, 2), (1.35, 1), (3.3, 0)):  # the string, the reed and the singer
        cluster = np.abs(MIXING_MATRIX[:, source] @ data.matrix).argmax()
        assert colour_at(figure.axes[0], seconds, 0) == tuple(SOURCE_COLOURS[cluster])
        lanes = [colour_at(figure.axes[2], seconds, lane) for lane in range(3)]
        assert lanes == [tuple(SOURCE_COLOURS[k]) if k == cluster else (255, 255, 255) for k in range(3)]
    assert np.ptp(colour_at(figure.axes[0], 6.3, 0)) < 15  # grey, where all play


def test_it_shows_the_true_sensors_and_the_sound_before_them(mix, figure):
    slopes = sensors(np.full((1, 2), 1e-6))[0] / 1e-6
    (axes,) = panels(figure, "How the sound was bent")
    for channel, line in enumerate(axes.lines[:2]):
        went_in, recorded = line.get_data()
        assert np.abs(sensors(np.outer(went_in, 1 / slopes))[:, channel] - recorded).max() < 0.01
    (axes,) = panels(figure, "Before and after")
    channel, start = int(axes.get_ylabel().split()[-1]), float(axes.get_xlabel().split()[-2])
    after, before = (line.get_ydata() for line in axes.lines)
    x, near = soundfile.read(mix)[0][:, channel], range(round(16_000 * start) - 81, round(16_000 * start) + 82)
    (first,) = (frame for frame in near if np.array_equal(x[frame : frame + len(before)], before))
    truth = slopes[channel] * (example_sources() @ MIXING_MATRIX[channel])[first : first + len(after)]
    assert np.std(after - truth) < 0.1 * np.std(before - truth)


def test_an_inspection_marks_each_region_in_its_own_channel_however_brief(tmp_path):
    rate, x = 1000, np.full((600_000, 2), 0.1, np.float32) * (-1) ** np.arange(600_000)[:, None]
    x[450_100:450_130, 1] *= np.linspace(5, 9, 30)
    regions = (Region(0, 60_000, 120_000, "saturation", -30, True), Region(1, 450_000, 450_200, "clipping", -9, True))
    summary = "Clipped, for $3 or $4."
    keep(tmp_path / "data", x, rate, None, Inspection(AudioInfo(rate, 2, len(x)), "damaged", summary, regions, ()))
    figure = compose(FigureData.load(tmp_path / "data"))
    assert_shows_the_recording(figure, x, rate)
    colour_at, (left, right, close) = painter(figure), figure.axes
    marks = [[colour_at(axes, t, 0.975 * axes.get_ylim()[1]) for t in (90, 300, 450.1)] for axes in (left, right)]
    white = (255, 255, 255)
    assert marks == [[(242, 169, 0), white, white], [white, white, (215, 25, 28)]]
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["saturated", "clipped"]
    assert figure.texts[0].get_text() == summary
    assert "7:00" in [label.get_text() for label in right.get_xticklabels()]
    np.testing.assert_array_equal(close.lines[0].get_ydata(), x[450_100:450_130, 1])


def test_the_data_are_the_recording_s(mix, data):
    x, rate = soundfile.read(mix)
    assert data.seconds == len(x) / rate
    np.testing.assert_array_equal(data.envelope[:, 1].max(axis=1), x.max(axis=0))
    np.testing.assert_array_equal(data.envelope[:, 0].min(axis=1), x.min(axis=0))
    assert 0 <= data.zones.min() < data.zones.max() <= 1 + 1e-6
    assert mix.with_name("figure").stat().st_size < 500_000


def test_the_confidence_is_drawn_above_the_threshold_only_where_a_source_is_alone(figure):
    curve, threshold = figure.axes[3].lines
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
    assert_shows_the_true_curves(compose(applied), 0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x", [np.zeros((1, 2)), np.full((3000, 2), 50.0)], ids=["one silent frame", "out of range"])
def test_a_calibration_is_drawn_over_any_recording(mix, tmp_path, x):
    soundfile.write(tmp_path / "in.wav", x, 16_000, "FLOAT")
    options = {"calibration": mix.with_name("calibration"), "figure": tmp_path / "data"}
    run_task("linearize", [tmp_path / "in.wav"], {}, tmp_path / "out", **options)
    assert_shows_the_recording(compose(FigureData.load(tmp_path / "data")), x, 16_000)


@pytest.mark.parametrize(
    "params", [{"mixture": "general"}, {"method": "paper", "max_zones": 0, "reference_channel": 1}], ids=str
)
def test_every_kind_of_result_is_drawn(mix, tmp_path, params):
    run_task("identify", [mix], params, tmp_path / "out", figure=tmp_path / "data")
    figure = compose(FigureData.load(tmp_path / "data"))
    assert_shows_the_recording(figure, *soundfile.read(mix))
    assert_shows_the_true_curves(figure, 0.03)


def test_eight_channels_are_labelled_and_fit_the_page():
    matrix = np.random.default_rng(0).uniform(0.3, 1, (8, 3)) * np.random.default_rng(1).choice([-1, 1], (8, 3))
    x = np.tanh(example_sources()[:60_000] @ matrix.T)
    figure = compose(collect(x, 16_000, pnlcore.identify(x, 16_000, method="paper", zone_details=True)))
    assert [axes.get_ylabel() for axes in panels(figure, "As recorded")] == [f"channel {c}" for c in range(1, 8)]
    assert_shows_the_recording(figure, x, 16_000)
    assert all(axes.get_ylabel() for axes in figure.axes)
    assert all(axes.get_xlabel() for axes in figure.axes[-22:])
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert page.contains(*drawn.min)
    assert page.contains(*drawn.max)


def test_data_of_another_version_are_refused(tmp_path):
    np.savez(tmp_path / "data.npz", version=99)
    with pytest.raises(ValueError, match="version 99"):
        draw(tmp_path / "data.npz", tmp_path / "png")


def test_data_of_version_1_are_drawn(data, tmp_path):
    released = dict(list(vars(data).items())[:13])
    assert list(released)[-1] == "matrix"
    np.savez(tmp_path / "data.npz", version=1, **released)
    assert_shows_the_true_curves(compose(FigureData.load(tmp_path / "data.npz")), 0.01)


def test_a_room_shows_each_source_s_peak_at_its_delay():
    x = rooms.images(rooms.talkers(2)).sum(axis=0)
    figure = compose(collect(x, rooms.RATE, pnlcore.identify(x, rooms.RATE, zone_details=True)))
    (axes,) = panels(figure, "Where each comes from")
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in axes.lines[::2]]
    assert peaks == pytest.approx(1e3 * rooms.DELAYS[:2, 1], abs=0.05)


def test_one_channel_that_is_only_clipped_shows_its_repair_and_no_curve(tmp_path):
    (tmp_path / "take").write_bytes(take_wav())
    run_task("linearize", [tmp_path / "take"], {}, tmp_path / "out", figure=tmp_path / "data")
    _, close = compose(FigureData.load(tmp_path / "data")).axes
    recorded, repaired = sorted(np.abs(line.get_ydata()).max() for line in close.lines)
    assert recorded == pytest.approx(1, abs=1e-4) and repaired > 2


def test_one_channel_shows_its_sensor_and_its_corner():
    x = np.tanh(2 * example_sources()[:60_000].sum(axis=1, keepdims=True))
    found = pnlcore.identify(x, 16_000)
    curve = replace(found.inverse_nonlinearities[0], high_pass=HighPass(20.0, (1, 0), (1, 125.7), 1.0))
    figure = compose(collect(x, 16_000, replace(found, inverse_nonlinearities=(curve,))))
    (axes,) = panels(figure, "How the sound was bent")
    assert axes.get_legend().get_texts()[0].get_text() == "channel 0, high-pass 20 Hz"
