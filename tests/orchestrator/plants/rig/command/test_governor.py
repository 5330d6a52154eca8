"""Which command leaves when, on a made-up clock."""

import numpy as np
import pytest

from orchestrator.plants.rig.command import governor as commands
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.governor import Governor
from plant_models.errors import InputError
from tests.orchestrator.plants.rig.rigs import SAFE, scenario_of

BALANCING = {"level_adjustment": 0.0, "signed_offset_upper_1": 0.05}
REFERENCES = {"reference_upper": 0.0, "reference_lower": 1.0}


def governor_of(stale_after_s=None, **keys):
    scenario = scenario_of(10, **keys)
    frame = CommandFrame(scenario, scenario.rig, scenario.converter.arms)
    if stale_after_s:
        frame.lifetimes_s["balancer"] = stale_after_s
    return Governor(frame, scenario.rig.max_command_hz)


def commands_until(governor, start_s, stop_s):
    every = (governor.next(now_s) for now_s in np.arange(start_s, stop_s, 1e-4))
    return list(filter(None, every))


def test_nothing_is_sent_before_it_is_asked_for():
    assert commands_until(governor_of(), 0, 0.1) == []


def test_a_command_is_limited_in_range_and_slope_and_then_repeated():
    governor = governor_of(rig__limits={"index": {"min": 0.5, "max": 0.95, "per_s": 4.0}})
    governor.request({"index": 0.0}, 0)
    sent = commands_until(governor, 0, 0.3)
    times_s, index = np.array([(each.sent_s, each.values[1]) for each in sent]).T
    assert (index[0], index[-1]) == (pytest.approx(0.86), 0.5)
    assert (-np.diff(index) / np.diff(times_s)).max() == pytest.approx(4)
    assert 0.0005 - 1e-9 < np.diff(times_s).min() < np.diff(times_s).max() < 0.0102
    assert [each.number for each in sent] == list(range(1, len(sent) + 1))
    assert governor.counters["commands_clipped"] == 1


def test_a_grids_current_is_limited_and_a_converter_is_blocked_unless_told_otherwise():
    limits = {"active_a": {"min": 0, "max": 500, "per_s": 1000}}
    keys = {"rig__commands": ["active_a", "blocked"], "rig__command_types": ["float32", "uint8"]}
    governor = governor_of(preset="grid-tied", rig__limits=limits, **keys)
    governor.request({"active_a": 900}, 0)
    assert governor.next(0).values.tolist() == [410, 1]
    governor.request({"blocked": 0}, 0)
    sent = commands_until(governor, 0.001, 0.2)
    assert (sent[0].values[1], sent[-1].values.tolist()) == (0, [500, 0])
    with pytest.raises(InputError, match=r"blocked cannot be set to 0\.5"):
        governor.request({"blocked": 0.5}, 0.2)
    with pytest.raises(InputError, match=r"set rig\.limits\.active_a"):
        governor_of(preset="grid-tied", **keys)


def test_a_flood_of_requests_is_thinned_to_the_newest():
    governor, sent = governor_of(rig__max_command_hz=100.0), []
    for k in range(1000):
        governor.request({"signed_offset_upper_1": k * 1e-5}, k * 1e-4)
        sent += [(k, each.values[3]) for each in [governor.next(k * 1e-4)] if each]
    assert len(sent) == 10
    assert all(value == k * 1e-5 for k, value in sent)


def test_stale_offsets_give_way_at_once_and_never_come_back():
    slow = {"signed_offset": {"min": -0.1, "max": 0.1, "per_s": 3.0}}
    governor = governor_of(0.02, rig__limits=slow)
    governor.request(BALANCING, 0)
    assert commands_until(governor, 0, 0.0195)[-1].values[2:4].tolist() == [0, 0.05]
    fallback = commands_until(governor, 0.0201, 0.021)[0]
    assert (fallback.number, fallback.values.tolist()) == (0, SAFE)
    governor.request({"index": 0.8}, 0.03)
    assert commands_until(governor, 0.03, 0.2)[-1].values.tolist() == [0, 0.8, *SAFE[2:]]
    assert governor.counters["stale_commands"] == 1


def test_a_command_from_old_samples_is_never_sent():
    governor = governor_of(0.02)
    governor.request(BALANCING, 0, age_s=0.03)
    assert {each.number for each in commands_until(governor, 0, 0.05)} == {0}


def test_an_index_does_not_keep_old_offsets_fresh_and_they_end_on_time():
    governor = governor_of(0.025)
    governor.request(BALANCING, 0)
    governor.request({"index": 0.9}, 0.02)
    fallback = next(each for each in commands_until(governor, 0, 0.05) if not each.number)
    assert fallback.sent_s == pytest.approx(0.025, abs=2e-4)


def test_after_a_stall_a_command_ramps_from_the_safe_values():
    governor = governor_of()
    governor.request({"index": 0.5}, 0)
    assert commands_until(governor, 0, 0.1)[-1].values[1] == 0.5
    assert governor.next(2).values[1] == pytest.approx(0.8)
    assert governor.by_time(np.array([0.3, 1.0]))[:, 1].tolist() == [0.5, 0.9]


def test_numbers_wrap_past_zero_and_recent_ones_outlive_the_history(monkeypatch):
    monkeypatch.setattr(commands, "LAST_NUMBER", 50)
    monkeypatch.setattr(commands, "_HISTORY_VALUES", 20 * 64)
    governor, sent = governor_of(), []
    for k in range(1, 100):
        governor.request({"signed_offset_upper_1": k / 1000}, k / 100)
        sent.append(governor.next(k / 100))
        echoes = np.array([each.number for each in sent[-10:]], float)
        assert governor.by_number(echoes).tolist() == [each.values.tolist() for each in sent[-10:]]
    assert [each.number for each in sent] == [*range(1, 51), *range(1, 50)]
    assert governor.by_number(np.array([0, 10.0])).tolist() == [SAFE, SAFE]
    assert governor.counters["unknown_echo_samples"] == 1  # the history is bounded


def test_the_command_in_force_is_found_by_number_or_by_time():
    governor = governor_of()
    assert governor.by_number(np.zeros(1)).tolist() == [SAFE]
    for now_s, offset in ((1, 0.01), (2, 0.02)):
        governor.request({"signed_offset_upper_1": offset}, now_s)
        governor.next(now_s)
    assert governor.by_number(np.array([0, 2, 1, 77.0]))[:, 3].tolist() == [0, 0.02, 0.01, 0]
    assert governor.counters["unknown_echo_samples"] == 1
    assert governor.by_time(np.array([0.5, 1.5, 2.5]))[:, 3].tolist() == [0, 0.01, 0.02]


@pytest.mark.parametrize("wrong", [{"level_adjustment": float("nan")}, {"dc_link_v": 1.0}])
def test_a_refused_request_changes_nothing(wrong):
    governor = governor_of()
    with pytest.raises(InputError, match=next(iter(wrong))):
        governor.request({"index": 0.5} | wrong, 0)
    assert governor.next(1) is None


def test_references_are_not_ramped_and_all_is_safe_without_fresh_ones():
    governor = governor_of(rig__commands=["command", "index", "reference_*"])
    governor.request({"index": 0.85}, 0)
    assert {each.number for each in commands_until(governor, 0, 0.05)} == {0}
    with pytest.raises(InputError, match="all at once, but reference_lower is missing"):
        governor.request({"reference_upper": 0.1}, 0.05)
    governor.request(REFERENCES, 0.05)
    sent = commands_until(governor, 0.05, 0.2)
    assert (sent[0].number, sent[0].values[2:].tolist()) == (1, [0, 1])
    first_safe = next(each for each in sent if not each.number)
    assert first_safe.sent_s == pytest.approx(0.15, abs=6e-4)
    assert first_safe.values.tolist() == [0, 0.9, 0.5, 0.5]


def test_references_that_equal_the_safe_ones_still_drive_the_rig():
    governor = governor_of(rig__commands=["command", "reference_*"])
    governor.request({}, 0)
    assert governor.next(0).number == 0
    governor.request(dict.fromkeys(REFERENCES, 0.5), 0.001)
    assert governor.next(0.001).number == 1


def test_estimates_and_offsets_go_stale_each_in_their_own_time():
    names = ["command", "signed_offset_upper_1", "trusted_upper", "v_est_upper_1"]
    governor = governor_of(0.02, rig__commands=names, rig__stale_after_s=0.05)
    governor.request(
        {"signed_offset_upper_1": 0.05, "trusted_upper": 1, "v_est_upper_1": 9}, 0, 0.01
    )
    sent = commands_until(governor, 0, 0.1)
    assert (sent[0].values.tolist(), sent[0].expires_s) == ([0, 0.05, 1, 9], pytest.approx(0.01))
    for place, stale_s in ((1, 0.01), (2, 0.04)):
        ended = next(each for each in sent if not each.values[place])
        assert ended.sent_s == pytest.approx(stale_s, abs=6e-4)
    assert (sent[-1].number, sent[-1].values.tolist()) == (0, [0, 0, 0, 1200])


def test_an_old_request_ends_the_fresh_one_before_it_and_is_counted():
    governor = governor_of(0.02)
    governor.request(BALANCING, 0)
    assert governor.next(0).number == 1
    governor.request(BALANCING, 0.001, age_s=0.02)
    assert governor.next(0.001).values.tolist() == SAFE
    assert (governor.counters["commands_withheld"], governor.counters["stale_commands"]) == (1, 1)


def test_the_counters_tell_what_was_sent_ramped_and_left_to_go_stale():
    governor = governor_of(0.02)
    governor.request({"index": 0.75, "signed_offset_upper_1": 0}, 0)
    sent = [governor.next(now_s).values[1] for now_s in (0, 0.01, 0.03)]
    assert sent == pytest.approx([0.8, 0.75, 0.75])
    assert +governor.counters == {"commands_sent": 3, "commands_ramped": 1}
