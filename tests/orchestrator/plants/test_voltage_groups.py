"""A voltage sensor for each group of modules, through every kind of plant."""

from itertools import pairwise

import numpy as np
import pytest

from estimator_node.protocol.frames import MalformedError
from estimator_node.protocol.payloads import SamplesCheck
from orchestrator import InputError, export_fmu, export_run, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.signals import measured_arrays
from plant_models.parameters import group_bounds
from tests.orchestrator.plants.recordings.replaying import csv_text, replay, saved
from tests.orchestrator.plants.rig.rigs import emulator_thread, free_url

THREE = {"duration_s": 0.02, "sensors.voltage_groups": 3, "estimator.names": ["conventional"]}
NAMES = ["time", "v_group_upper_1", "v_group_upper_2", "i_arm_upper", "gate_upper"]
ROWS = [[k / 1e4, 1200 + k, 0.5, 3, 1] for k in range(1, 9)]
TWO = {"sensors": {"voltage_groups": 2}}


def block_of(preset, **changes):
    return simulate(load_scenario(preset, THREE | changes))


def test_groups_are_consecutive_and_as_equal_as_possible():
    assert group_bounds(8, 3) == (0, 2, 5, 8)
    for groups in range(1, 24):
        sizes = np.diff(group_bounds(23, groups))
        assert (sizes.sum(), len(sizes)) == (23, groups)
        assert np.ptp(sizes) <= 1


def test_each_sensor_reads_its_own_modules():
    block = block_of("imbalanced")
    for g, (first, end) in enumerate(pairwise(group_bounds(8, 3))):
        inserted_v = (block.gates * block.v_cap)[:, :, first:end].sum(axis=2)
        np.testing.assert_allclose(block.v_group[:, :, g], inserted_v, atol=12)  # 1 % of a module
    assert block.arm_samples(1).v_group.shape == (200, 3)


def test_the_groups_add_up_to_what_one_sensor_with_that_chain_reads():
    chain = {"time_constant_s": 4e-5, "ringing_share": 0.3, "delay_s": 1e-5, "gain": 1.02}
    chain = {"sensors.voltage": chain, "sensors.voltage_noise_v": 0.0}
    three = block_of("realistic", **chain)
    one = block_of("realistic", **chain, **{"sensors.voltage_groups": 1})
    assert one.v_group is None
    np.testing.assert_allclose(three.v_group.sum(axis=2), one.v_arm, atol=1e-7)
    np.testing.assert_array_equal(three.i_arm, one.i_arm)


def test_each_sensor_has_its_own_noise_and_range():
    quiet = block_of("balanced", duration_s=0.4)
    noises = {"sensors.voltage_noise_v": 2.0, "sensors.current_noise_a": 2.0}
    noisy = block_of("balanced", duration_s=0.4, **noises)
    noise = np.c_[(noisy.v_group - quiet.v_group).reshape(-1, 6), noisy.i_arm - quiet.i_arm]
    np.testing.assert_allclose(np.cov(noise.T), 4 * np.eye(8), atol=0.45)  # five standard errors
    clipped = block_of("balanced", **{"sensors.voltage.range": [0.0, 2000.0]})
    assert (clipped.v_group.max(), clipped.v_arm.max()) == (2000, 6000)


def test_an_event_breaks_all_of_an_arms_sensors():
    block = block_of(
        "balanced", events=[{"time_s": 0.01, "arm": "lower", "voltage_sensor": "frozen"}]
    )
    assert (block.v_group[100:, 1] == block.v_group[99, 1]).all()
    assert np.ptp(block.v_group[100:, 0], axis=0).all()
    np.testing.assert_allclose(block.v_arm, block.v_group.sum(axis=2))


def test_a_short_behind_a_modules_own_sensor_is_not_blamed_on_the_sensor_alone(in_process):
    event = {"time_s": 0.16, "arm": "upper", "module": 4, "switch": "shorted"}
    table = {"duration_s": 0.3, "sensors.voltage_groups": 8, "events": [event]}
    alarms = [each for each in in_process("realistic", table).alarms() if each["arm"] == "upper"]
    assert 0.16 < alarms[0]["time_s"] <= 0.21
    assert "short" in alarms[0]["cause"]


@pytest.mark.parametrize("plant", ["run.csv", "run.parquet", "run.mat", "folder", "leg.fmu", "rig"])
def test_every_plant_gives_them(in_process, tmp_path, plant):
    run, path = in_process("realistic", THREE), tmp_path / plant
    if plant == "rig":
        url = free_url("tcp", "format=raw&types=float64")
        with emulator_thread(run.scenario, url):
            again = in_process("realistic", THREE, plant=url)
    else:
        if plant == "leg.fmu":
            export_fmu(run.scenario, path)
        elif plant != "folder":
            export_run(run, path)
        again = in_process("realistic", THREE, plant=run.path if plant == "folder" else path)
    assert "v_group_lower_3" in run.to_pandas()
    np.testing.assert_allclose(again.read().v_group, block_of("realistic").v_group, atol=1e-6)
    np.testing.assert_allclose(again.read().v_arm, run.read().v_arm, atol=1e-6)


def test_a_recording_of_the_groups_alone_gets_their_sum(tmp_path):
    path = saved(tmp_path, csv_text(ROWS, [*NAMES[:2], "probe", *NAMES[3:]]))
    channels = {"v_group_upper_2": {"source": "probe", "scale": 1000.0}}
    block = replay(path, channels=channels, **TWO).block
    np.testing.assert_array_equal(block.v_arm[:, 0], 1701 + np.arange(8))


@pytest.mark.parametrize(
    ("names", "tables", "cause"),
    [
        (["time", "v_arm_upper", "x", *NAMES[3:]], TWO, "v_group_upper_1 is missing.*groups is 2"),
        ([*NAMES[:2], "x", *NAMES[3:]], TWO, "v_group_upper_2 is missing"),
        (NAMES, {}, "has v_group_upper_2, but sensors.voltage_groups is 1"),
        (NAMES, {"channels": {"v_group_upper_1": "x"}}, "upper_1: sensors.voltage_groups is 1"),
        (NAMES, {"sensors": {"voltage_groups": 3}}, "voltage_groups: an arm has only 2 modules"),
    ],
)
def test_groups_that_do_not_fit_are_refused_by_name(tmp_path, names, tables, cause):
    with pytest.raises(InputError, match=cause):
        replay(saved(tmp_path, csv_text(ROWS, names)), **tables)


def test_the_wire_has_them_only_where_they_are_used():
    plain, grouped = (load_scenario("realistic", each).job_settings() for each in ({}, THREE))
    assert "voltage_groups" not in plain.model_dump(exclude_defaults=True)["sensors"]
    assert "v_group" not in SamplesCheck(plain).signals
    arrays = measured_arrays(block_of("realistic"))
    SamplesCheck(grouped)(arrays)
    del arrays["v_group"]
    with pytest.raises(MalformedError, match="missing"):
        SamplesCheck(grouped)(arrays)
