"""What a command frame holds, within which limits, and in which units."""

import numpy as np
import pytest

from orchestrator.plants.rig.command.frame import CommandFrame
from plant_models.errors import InputError
from tests.orchestrator.plants.rig.rigs import scenario_of

INF = np.inf
FULL = {"converter__bridge": "full", "converter__module_v": 1500.0, "converter__clamps": False}


def frame_of(*names, **keys):
    scenario = scenario_of(10, rig__commands=list(names), **keys)
    return CommandFrame(scenario, scenario.rig, ("upper", "lower"))


@pytest.mark.parametrize(
    ("name", "keys", "safe_least_most_per_s"),
    [
        ("command", {}, [0, 0, 0, INF]),
        ("index", {}, [0.9, 0, 1, 10]),
        ("level_adjustment", {}, [0.02, -0.1, 0.1, 100]),
        ("signed_offset_lower_8", {}, [0, -0.1, 0.1, 100]),
        ("blocked", {}, [1, 0, 1, INF]),
        ("reference_upper", {}, [0.5, 0, 1, INF]),
        ("reference_upper", FULL, [0.4, -1, 1, INF]),
        ("gate_upper_1", {}, [0, 0, 1, INF]),
        ("level_upper_1", FULL, [0, -1, 1, INF]),
        ("v_est_upper_1", {}, [1200, 0, 3600, INF]),
        ("v_std_upper_1", {}, [1200, 0, 1200, INF]),
        ("estimate_time", {}, [0, -1e10, 1e10, INF]),
        ("trusted_upper", {}, [0, 0, 1, INF]),
    ],
)
def test_safe_values_and_limits_are_those_of_the_manual(name, keys, safe_least_most_per_s):
    frame = frame_of(name, **keys)
    assert [*frame.safe, *frame.least, *frame.most, *frame.per_s] == safe_least_most_per_s


def test_numbers_go_as_far_as_a_float32_counts():
    assert frame_of("command", "index").rig_ranges.tolist() == [[0, 2**24 - 1], [0, 1]]


@pytest.mark.parametrize("source", ["m", 2])
def test_a_value_goes_under_the_rigs_name_and_in_its_unit_and_comes_back(source):
    channels = {"index": {"source": source, "scale": 0.25, "offset": 0.125, "sign": -1}}
    frame = frame_of("command", "m", channels=channels)
    assert (frame.names, frame.rig_names) == (["command", "index"], ["command", "m"])
    assert frame.to_rig(7, np.array([0, 0.875])).tolist() == [7, -4]
    number, values = frame.from_rig(np.array([7.0, -4]))
    assert (number, values.tolist()) == (7, [0, 0.875])


@pytest.mark.parametrize(
    ("keys", "is_scaled"), [({}, False), ({"scale": 2}, True), ({"offset": 2}, True)]
)
def test_it_knows_which_kinds_have_the_rigs_own_units(keys, is_scaled):
    frame = frame_of("index", channels={"index": {"source": "index"} | keys})
    assert (frame.is_scaled("index"), frame.is_scaled("offset")) == (is_scaled, False)


def test_a_kinds_places_mark_those_that_the_frame_lacks():
    frame = frame_of("index", "trusted_lower")
    assert frame.places_of("trusted") == [-1, 1]
    assert [frame.carries(each) for each in ("estimates", "balancer")] == [True, False]


def test_an_old_pattern_matches_no_new_kind_of_command():
    assert frame_of("*_upper_1").names == ["signed_offset_upper_1", "offset_upper_1"]


def test_the_map_of_a_samples_gate_is_not_that_of_a_commanded_one():
    channels = {
        "gate_upper_1": {"source": "gate_upper_1", "scale": 0.2},
        "external_gate_upper_2": {"source": "pwm", "sign": -1},
    }
    frame = frame_of("gate_upper_1", "pwm", channels=channels)
    assert frame.to_rig(1, np.ones(2)).tolist() == [1, 0]
    assert frame.from_rig(np.ones(2))[1].tolist() == [1, 0]


def test_an_arm_whose_estimates_do_not_fit_the_frame_is_not_trusted():
    frame, ones = frame_of("trusted_*", "v_est_upper_1", "v_est_lower_1"), np.ones((2, 8))
    for wrong_v, sent_v in ((np.nan, 1200), (4000, 3600), (-1, 0)):
        values = frame.estimate_values(1, ones * [[1100], [wrong_v]], ones, np.ones(2, bool))
        assert list(values.values()) == [1100, sent_v, 1, 0]


@pytest.mark.parametrize(
    ("name", "channel", "kind", "fits"),
    [
        ("index", {}, "float32", True),
        ("blocked", {}, "uint8", True),
        ("blocked", {"scale": 2}, "uint8", False),
        ("index", {"scale": 1 / 16}, "uint8", True),
        ("index", {"scale": 1 / 15}, "uint8", False),  # too coarse
        ("index", {"scale": 1 / 256, "offset": 1 / 256}, "uint8", False),  # from −1
        ("index", {"scale": 1 / 128, "offset": 1 / 128}, "int8", True),  # up to 127
        ("index", {"scale": 1 / 128}, "int8", False),
    ],
)
def test_an_integer_must_carry_a_values_whole_range(name, channel, kind, fits):
    channels = {name: {"source": name} | channel}
    frame = frame_of(name, channels=channels, rig__format="raw", rig__command_types=kind)
    if fits:
        assert frame.formats()[0].types == [np.dtype(kind)]
    else:
        with pytest.raises(InputError, match=f"{kind} cannot carry {name}"):
            frame.formats()


LIMIT = {"min": 0, "max": 10_000}


@pytest.mark.parametrize(
    ("names", "keys", "cause"),
    [
        (["indx"], {}, "did you mean index"),
        (["index", "index"], {}, "index is there twice"),
        (["m"], {"channels": {"index": {"source": 2}}}, "has no value 2"),
        (["dc_link_v"], {}, "set rig.limits.dc_link_v"),
        (["dc_link_v"], {"rig__limits": {"dc_link_v": LIMIT}}, "and per_s"),
        (["active_a"], {}, r"needs one number in \[grid\]"),
        (["reference_*", "gate_*"], {}, "references or gates, but not both"),
        (["reference_*", "level_upper_1"], FULL, "references or gates, but not both"),
        (["v_est_*"], {"rig__limits": {"v_est": LIMIT | {"per_s": 1}}}, "never ramped"),
        (["index"], {"rig__limits": {"index": {"min": 0, "max": 0.5}}}, "the safe value, 0.9"),
    ],
)
def test_an_unsafe_frame_is_refused(names, keys, cause):
    with pytest.raises(InputError, match=cause):
        frame_of(*names, **keys)


@pytest.mark.parametrize("ends", [(0.9, 1), (0, 0.9)])
def test_a_limit_may_end_at_the_safe_value(ends):
    frame = frame_of("index", rig__limits={"index": dict(zip(("min", "max"), ends, strict=True))})
    assert (*frame.least, *frame.most, *frame.per_s) == (*ends, 10)
