"""Schedules and neighbours."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import binomtest, norm

from skcqte.design import make_neighbors, make_schedule
from skcqte.design._compare import detectable_size, power_at

RING = {r: [(r - 1) % 4, (r + 1) % 4] for r in range(4)}


def arms(*shape, **settings):
    return make_schedule(*shape, **settings)["treatment"].to_numpy().reshape(shape)


@pytest.mark.parametrize("design", ["fresh", "alternating", "one_draw"])
def test_arms_are_balanced_and_switch_on_time(design):
    schedule = arms(10, 7, 4, switch_length=3, design=design, random_state=0)
    assert (schedule.sum(axis=0) == 5).all()
    switches = np.abs(np.diff(schedule, axis=1)).mean(axis=(0, 2))
    assert_array_equal(switches, [0, 0, 1, 0, 0, 1])
    assert (np.diff(schedule, axis=0) != 0).all() == (design != "fresh")


def test_fresh_schedules_identify_both_effects_even_on_few_days():
    for seed in range(50):
        first = arms(4, 2, 4, neighbors=RING, random_state=seed)[:, 0]
        for r, near in RING.items():
            design = np.c_[np.ones(4), first[:, r], first[:, near].mean(axis=1)]
            assert np.linalg.matrix_rank(design) == 3
    with pytest.raises(ValueError, match="2 days are too few"):
        make_schedule(2, 2, 4, neighbors=RING)


def test_seed_and_labels():
    assert_array_equal(arms(20, 3, random_state=0), arms(20, 3, random_state=0))
    assert (arms(20, 3, random_state=0) != arms(20, 3, random_state=1)).any()
    table = make_schedule(["Mon", "Tue"], ["7:00", "8:00"], design="alternating")
    assert table.iloc[1].tolist() == ["Mon", "8:00", 1]


def test_neighbors_from_coordinates():
    grid = {(x, y): (x, y) for x in range(3) for y in range(3)}
    cross = [(0, 1), (1, 0), (1, 2), (2, 1)]
    for settings in ({}, {"radius": 1}, {"n_neighbors": 2}):
        assert make_neighbors(grid, **settings)[1, 1] == cross
    # At 60 degrees north a degree of longitude is 56 km, and one of latitude 111.
    places = {"a": (0, 60), "east": (1, 60), "north": (0, 61)}
    assert make_neighbors(places, radius=60, metric="haversine")["a"] == ["east"]


@pytest.mark.parametrize("n_runs", [20, 200])
def test_a_plans_power_is_wilsons_bound_and_agrees_with_its_detectable_size(n_runs):
    least = np.random.default_rng(n_runs).gamma(4, size=n_runs).round(3)
    for size in (0.0, 2.0, 6.0):
        passed = binomtest(int((least <= size).sum()), n_runs)
        wilson = passed.proportion_ci(norm.cdf(1) - norm.cdf(-1), method="wilson")
        assert power_at(least, size) == pytest.approx(wilson.low, abs=1e-12)
    detectable = detectable_size(least, 0.8)
    assert power_at(least, detectable) == pytest.approx(0.8, abs=1 / n_runs)
