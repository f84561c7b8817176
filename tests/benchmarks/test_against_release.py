"""Which takes count as worse than under a release."""

from benchmarks.against_release import losses


def test_a_take_is_held_to_the_best_release_and_a_rising_mean_hides_nothing():
    first = {
        "a #0": {"linear": 30, "told": 1, "seconds": 1},
        "a #1": {"linear": 10, "mse": 1e-7},
        "b #0": {"linear": 80},
    }
    second = {"a #0": {"linear": 12, "told": 0}, "a #1": {"linear": 12, "mse": 1e-3}}
    ours = {
        "a #0": {"linear": 26, "told": 0, "seconds": 9},
        "a #1": {"linear": 50, "mse": 1e-3},
        "b #0": {"linear": 70},
        "new #0": {"linear": 0},
    }
    assert list(losses(ours, [first, second], 3)) == [
        ("a #0", "linear", 30, 26),
        ("a #0", "told", 1, 0),
        ("a #1", "mse", 1e-7, 1e-3),
    ]
