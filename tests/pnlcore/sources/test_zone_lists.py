import numpy as np
import pytest

from pnlcore.result import Zone
from pnlcore.sources.zone_lists import list_zones, pool_confidences, thin


def listed(most, features=None):
    starts = np.arange(4) * 10
    return list_zones(starts, starts + 12, np.full(4, 0.5), np.array([0, 0, 1, 0]), features, most)


def test_zones_within_the_limit_are_all_listed_as_plain_numbers():
    zones, notices = listed(4, np.arange(8.0).reshape(4, 2))
    assert zones[2] == Zone(20, 32, 0.5, 1, (4.0, 5.0))
    assert (len(zones), type(zones[0].start), notices) == (4, int, [])


@pytest.mark.parametrize(("most", "clusters"), [(2, [0, 1]), (0, [])])
def test_zones_beyond_the_limit_are_thinned_with_a_warning(most, clusters):
    zones, (notice,) = listed(most)
    assert [zone.cluster for zone in zones] == clusters
    assert notice.code == "zones_omitted"
    assert f"{most} of 4" in notice.message


@pytest.mark.parametrize("seed", range(20))
def test_thinning_fills_the_limit_and_spares_small_clusters(seed):
    rng = np.random.default_rng(seed)
    labels, most = rng.choice(4, 500, p=rng.dirichlet(np.full(4, 0.5))), int(rng.integers(600))
    kept = thin(labels, most)
    assert len(kept) == min(most, 500)
    assert (np.diff(kept) > 0).all()
    had, has = np.bincount(labels, minlength=4), np.bincount(labels[kept], minlength=4)
    assert (has >= np.minimum(had, most // 4)).all()


def test_thinning_spreads_over_the_whole_recording():
    assert thin(np.zeros(101, dtype=int), 5).tolist() == [0, 25, 50, 75, 100]


def test_confidences_within_the_limit_are_unchanged():
    pooled = pool_confidences(np.array([0.1, 0.9, 0.3]), 100, 90, 3)
    assert (pooled.length, pooled.hop, pooled.values.tolist()) == (100, 90, [0.1, 0.9, 0.3])


def test_pooled_confidences_are_the_highest_of_each_run():
    pooled = pool_confidences(np.array([0.1, 0.9, 0.3, 0.2, 0.5]), 100, 90, 3)
    assert (pooled.length, pooled.hop, pooled.values.tolist()) == (190, 180, [0.9, 0.3, 0.5])
