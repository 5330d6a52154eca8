"""What a sensor does to a signal's size."""

import numpy as np

from orchestrator.calibration.sensors.levels import clipped_range


def test_a_range_is_found_only_where_readings_pile_up():
    wave = 300 * np.sin(np.arange(5000) / 31.0) + np.random.default_rng(0).normal(100, 1, 5000)
    assert clipped_range(np.round(wave), 0) == []
    assert clipped_range(np.minimum(wave, 350), 0) == [-350, 350]
    assert clipped_range(np.clip(np.round(wave), -150, 350), 0) == [-150, 350]
    assert clipped_range(np.maximum(wave, 0), 10) == []
