"""Each trainer runs for a few steps on generated sound, and each NumPy network gives what its original gives."""

import csv
import hashlib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import pnlcore
from benchmarks.clipping import clip_to
from benchmarks.training import corpus
from benchmarks.training.__main__ import TRAININGS
from pnlcore.damage import marker
from pnlcore.damage.marker_input import FOLD, views_of
from pnlcore.declipping import network, solving
from pnlcore.sources.room import counting
from tests.pnlcore.overloads import talker
from tests.pnlcore.voices import RATE, voice

SHIPPED = {file.stem: file for file in Path(pnlcore.__file__).parent.rglob("*.npz")}
RNG = np.random.default_rng(0)


@pytest.fixture
def torch():
    module = pytest.importorskip("torch", reason="install the extra `training` to test the trainers")
    yield module
    module.set_flush_denormal(False)  # a trainer sets it for the whole process


def original(model, name):
    import_module("benchmarks.training.fitting").load(model, SHIPPED[name])
    return model.requires_grad_(False)


def test_the_shipped_weights_are_small_and_each_has_a_command_and_a_row():
    table = (Path(__file__).parents[2] / "docs" / "weights.md").read_text()
    assert set(SHIPPED) == set(TRAININGS)
    assert all(f"`{file.name}`" in table for file in SHIPPED.values())
    assert sum(file.stat().st_size for file in SHIPPED.values()) < 2e6


def test_the_manifest_gives_every_file_a_hash_and_a_source():
    with Path(corpus.__file__).with_name("manifest.tsv").open() as listing:
        rows = list(csv.DictReader(listing, delimiter="\t"))
    assert {row["set"] for row in rows} == {name for name, entry in corpus.MANIFEST.items() if entry["source"]}
    assert {len(bytes.fromhex(row["sha256"])) for row in rows} == {hashlib.sha256().digest_size}


def test_a_missing_file_stops_a_run_and_another_copy_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"030\.wav is missing\. Get it from .*RealRoomBRIRs"):
        corpus.files_of("surrey_room_a", tmp_path)
    (folder := tmp_path / "rooms" / "office").mkdir(parents=True)
    for angle in ("030", "070", "110", "150"):
        (folder / f"{angle}.wav").write_bytes(b"other")
    assert len(corpus.files_of("surrey_room_a", tmp_path)) == capsys.readouterr().err.count("is not the file") == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAININGS)
def test_a_trainer_writes_weights_of_the_shipped_shapes(name, torch, tmp_path, monkeypatch):
    module = import_module(f"benchmarks.training.{TRAININGS[name][0]}")
    monkeypatch.setattr(module, "sounds_of", lambda *_: [corpus.Sound(voice(k, 4), RATE) for k in range(8)])
    if name == "counting":
        monkeypatch.setattr(module, "measured_responses", lambda _: list(RNG.standard_normal((4, 2, 64))))
    written = []
    for steps in (1, 2):
        getattr(module, TRAININGS[name][1])(tmp_path, tmp_path / "out.npz", 0, steps)
        written.append(dict(np.load(tmp_path / "out.npz")))
    with np.load(SHIPPED[name]) as shipped:
        assert [(key, each.shape) for key, each in written[1].items()] == [(key, shipped[key].shape) for key in shipped]
    assert all(np.isfinite(each).all() for each in written[1].values())
    assert any(not np.array_equal(written[0][key], each) for key, each in written[1].items())


def test_the_marker_is_its_original(torch):
    model = original(import_module("benchmarks.training.marker").Marker(), "marker")
    x = clip_to(talker()[: 192 * 60], 8).astype(np.float32)
    look, (views, scale) = marker.Look(x, 48_000), views_of(x)
    damage, soft, odds, excess, _ = (each[0] for each in model(torch.from_numpy(views)[None]))
    assert (look.damage, look.soft) == (pytest.approx(damage.numpy(), abs=1e-2), pytest.approx(soft.numpy(), abs=1e-2))
    assert look.marks.chance == pytest.approx(odds.sigmoid().numpy(), abs=1e-3)
    assert look.marks.excess == pytest.approx(excess.numpy() * scale.repeat(FOLD), abs=1e-3)
    assert look.marks.excess.max() > 0.05


@pytest.mark.parametrize("name", ["rails", "marks"])
def test_the_declippers_network_is_its_original(name, torch):
    model = original(import_module("benchmarks.training.declipping").Perceptron(name == "marks"), name)
    features = RNG.standard_normal((model.hidden[0].in_features, 1200), dtype=np.float32)
    expected = model(torch.from_numpy(features.T)).numpy().T
    assert network.predict(network.trained(name), features) == pytest.approx(expected, abs=1e-3)


def test_the_count_is_its_original(torch):
    weights = {name: each.astype(float) for name, each in np.load(SHIPPED["counting"]).items()}
    pairs = weights["usual"] + weights["spread"] * RNG.standard_normal((20, 2, len(weights["usual"])))
    model = original(import_module("benchmarks.training.counting").Counter(pairs[:, 0]), "counting")
    expected = model(torch.from_numpy(pairs).float()).mean(1).numpy()
    assert [counting.log_odds(weights, *pair) for pair in pairs] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("channels", [1, 2])
def test_the_declippers_gradient_agrees_with_finite_differences(channels, torch, monkeypatch):
    adjoint, lessons = (import_module(f"benchmarks.training.{name}") for name in ("adjoint", "lessons"))
    monkeypatch.setattr(lessons, "_CHANNELS", [channels])
    monkeypatch.setattr(lessons, "_DEEP_SHARE", 0)
    monkeypatch.setattr(adjoint, "_ADJOINT_STEPS", 30)
    monkeypatch.setattr(solving, "_SETTLED", 1e-8)
    model = original(import_module("benchmarks.training.declipping").Perceptron(False), "rails").requires_grad_()

    def one_pass(weights):
        sounds = [corpus.Sound(voice(k), RATE) for k in range(3)]
        lesson = lessons.draw_lesson(sounds, True, False, np.random.default_rng(3))
        inputs, slopes = adjoint.take_pass(lesson, network.layers_of(weights))
        return np.log(lesson.error(lesson.restoration.values)), inputs, slopes

    weights = {name: each.numpy() for name, each in model.state_dict().items()}
    _, inputs, slopes = one_pass(weights)
    model(torch.from_numpy(inputs.T)).backward(torch.from_numpy(slopes.T))
    gradients = {name: each.grad.numpy() for name, each in model.named_parameters()}
    size = sum(float(np.sum(gradient**2)) for gradient in gradients.values())
    up, down = (
        one_pass({name: each + step / size * gradients[name] for name, each in weights.items()})[0]
        for step in (0.01, -0.01)
    )
    assert up - down == pytest.approx(0.02, rel=0.3)
