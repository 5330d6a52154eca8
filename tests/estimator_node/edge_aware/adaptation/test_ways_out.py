"""How the filter gets out of a state that the readings or physics contradict."""

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.adaptation import restarting, voltage_steps

LEAKAGES = slice(8, 12)


def opened_std_v(parts, outliers, worth=1.0):
    before = parts.P.diagonal().copy()
    for _ in range(outliers):
        voltage_steps.note_outlier(
            parts.tuning, parts.steps, parts.modules, parts.P, parts.measurement, 40.0, worth
        )
    return np.sqrt(parts.P.diagonal() - before)[:4]


@pytest.fixture
def inserted(parts):
    parts.modules["weight"], parts.measurement["inserted"] = [1, 1, 0, 0], 2
    return parts


def test_eight_outliers_in_a_row_open_every_voltage_and_more_open_it_further(inserted):
    assert not opened_std_v(inserted, 7).any()
    first, second = opened_std_v(inserted, 1), opened_std_v(inserted, 8)
    assert (first > 5).all()
    assert (second > first).all()


def test_a_reading_that_fits_vouches_only_for_the_modules_that_it_holds(inserted):
    opened_std_v(inserted, 7)
    inserted.modules["weight"] = [1, 0, 1, 0]
    voltage_steps.note_reading(inserted.tuning, inserted.steps, inserted.modules, 1.0)
    assert inserted.modules["outliers"].tolist() == [0, 7, 0, 0]


def test_outliers_at_noisy_edges_count_little_but_in_the_end_enough(inserted):
    assert not opened_std_v(inserted, 60, worth=0.0).any()
    assert opened_std_v(inserted, 4, worth=0.0).all()


def keep_physical(parts, clamp_a=0.0):
    return restarting.keep_physical(
        parts.tuning, parts.modules, parts.x, parts.P, parts.prior, clamp_a
    )


def test_no_capacitor_reverses_and_none_charges_itself_beyond_what_a_clamp_takes(parts):
    usual_a = parts.tuning["usual_leakage_a"]
    parts.x[0], parts.x[LEAKAGES] = -30.0, [-5.0, -usual_a, 5.0, -0.5]
    assert keep_physical(parts, clamp_a=1.0)
    assert -1.5 < parts.x[0] < 0
    assert parts.x[LEAKAGES] == pytest.approx([-1 - 2 * usual_a, -usual_a, 5.0, -0.5])


@pytest.mark.parametrize("nonsense", [np.nan, 1e4])
def test_after_nonsense_it_begins_again(parts, nonsense):
    first_x = parts.x.copy()
    parts.x[1], parts.x[5] = nonsense, 3.0
    assert not keep_physical(parts)
    np.testing.assert_array_equal(parts.x, first_x)
    assert np.linalg.eigvalsh(parts.P).min() > 0
