"""Each rule of docs/protection.md, on signals and estimates that are made by hand.

Three modules are rated at 100 V, so a volt is a per cent. Row k is at k + 1 milliseconds.
"""

from dataclasses import fields
from unittest import mock

import numpy as np
import pytest

from estimator_node import ArmEstimates, ArmSamples
from estimator_node.estimators.diagnosis import (
    DOUBT_TEXTS,
    FAULT_TEXTS,
    DiagnosedEstimates,
    Doubt,
    SwitchFault,
)
from estimator_node.estimators.registry import Registry
from estimator_node.job import Catalogue, Job
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.sensors import SENSOR_OR_SWITCH
from estimator_node.protocol.frames import Kind, Message
from estimator_node.protocol.payloads import COMMANDS, alarms_in
from orchestrator.scenario.loading import load_scenario

TINY = {
    "sample_hz": 1000.0,
    "converter": {"modules": 3, "dc_link_v": 300.0, "capacitance_f": 0.01},
    "modulation": {"kind": "held", "output_hz": 50.0, "index": 0.9},
}
TINY["converter"] |= {"arm_inductance_h": 0.001, "clamps": False}
NAMED = max(Doubt)


class Arm:
    """A healthy arm, whose arrays a test spoils before it asks for the alarms."""

    def __init__(self, rows=500, **keys):
        keys = {key.replace("__", "."): value for key, value in keys.items()}
        self.scenario, k = load_scenario(TINY, keys), np.arange(rows)
        self.gates = np.array([[1, 0, 0], [0, 1, 1]], np.int8)[k % 2]
        self.v_group = 100.0 * self.gates + k[:, None] % 7 / 100
        self.v_arm, self.i_arm = self.v_group.sum(axis=1), np.sin(k)
        healthy = {"voltage_v": 100, "std_v": 0.1, "leakage_a": 0, "leakage_std_a": 0.01}
        for name, value in (healthy | {"capacitance_f": 0.01, "capacitance_std_f": 1e-5}).items():
            setattr(self, name, np.full((rows, 3), float(value)))
        self.doubt, self.switch_fault = np.zeros(rows, np.int8), np.zeros((rows, 3), np.int8)
        self.innovation_v = np.zeros(rows)

    def as_a(self, kind):
        return kind(**{each.name: getattr(self, each.name, None) for each in fields(kind)})

    def alarms(self):
        setup = self.scenario.job_settings().setup("upper")
        self.protection = ArmProtection(setup, self.scenario.protection)
        estimates = self.as_a(ArmEstimates if self.doubt is None else DiagnosedEstimates)
        return self.protection.update(self.as_a(ArmSamples), estimates, 1.0)

    def changes(self, kind=None):
        """When each alarm of the kind changed, in milliseconds; negative if it cleared."""
        found = {}
        for alarm in self.alarms():
            time_ms = round(1000 * alarm.time_s) * (1 if alarm.active else -1)
            found.setdefault(f"{alarm.kind} {alarm.module or ''}".strip(), []).append(time_ms)
        return found if kind is None else found.get(kind, [])


def test_a_healthy_arm_raises_nothing():
    arm = Arm(1000)
    assert (arm.alarms(), arm.protection.warnings()) == ([], [])


# ------------------------------------------------------------------------------------ the limits


@pytest.mark.parametrize(
    ("kind", "quantity", "values", "delay_ms", "told"),
    [
        # Nearly past the limit by 3σ, past it, not yet back, and back.
        ("over-voltage", "voltage_v", (120.29, 120.31, 118.01, 117.99), 1, (120.31, 120, "V")),
        ("under-voltage", "voltage_v", (79.71, 79.69, 81.99, 82.01), 1, (79.69, 80, "V")),
        # A module is two thirds of its own step from the mean.
        ("imbalance", "voltage_v", (115.44, 115.47, 112.01, 111.99), 20, (10.3133, 10, "V")),
        ("imbalance", "voltage_v", (84.56, 84.53, 87.99, 88.01), 20, (-10.3133, 10, "V")),
        ("leakage", "leakage_a", (0.529, 0.531, 0.371, 0.369), 60, (0.531, 0.5, "A")),
        (
            "capacitance-loss",
            "capacitance_f",
            (8.944e-3, 8.942e-3, 9.271e-3, 9.273e-3),
            100,
            (8.942e-3, 8.973e-3, "F"),
        ),
    ],
)
def test_it_is_raised_and_cleared_just_there(kind, quantity, values, delay_ms, told):
    arm = Arm(550)
    getattr(arm, quantity)[110:, 1] = np.repeat(values, 110)
    assert arm.changes(f"{kind} 2") == [220 + delay_ms, -540]
    raised = next(alarm for alarm in arm.alarms() if alarm.kind == kind)
    assert (raised.value, raised.limit) == pytest.approx(told[:2], rel=1e-5)
    assert (raised.arm, raised.unit, raised.cause) == ("upper", told[2], None)


@pytest.mark.parametrize(("farad", "changes"), [(6.971e-3, []), (6.969e-3, [100])])
def test_a_capacitance_is_also_held_to_the_nameplate(farad, changes):
    arm = Arm(110)
    arm.capacitance_f[:, 0] = farad
    assert arm.changes("capacitance-loss 1") == changes


@pytest.mark.parametrize(("lasts", "changes"), [(19, []), (20, [300])])
def test_a_higher_capacitance_counts_as_shown_once_it_has_lasted(lasts, changes):
    arm = Arm(300)
    arm.capacitance_f[200 - lasts : 200, 0], arm.capacitance_f[190, 0] = 0.012, 0.1
    assert arm.changes("capacitance-loss 1") == changes
    assert [alarm.limit for alarm in arm.alarms()] == [pytest.approx(0.010773)] * len(changes)


@pytest.mark.parametrize(
    ("drains_a", "leaky"),
    [((0.7, 0.9, 0.8), ""), ((0.7, 1.4, 0.8), "2"), ((1.6, 1.6, 1.6), "123")],
)
def test_what_all_modules_drain_alike_is_their_supply_unless_it_is_gross(drains_a, leaky):
    arm = Arm(100)
    arm.leakage_a[:] = drains_a
    assert arm.changes() == {f"leakage {module}": [60] for module in leaky}


def test_a_sample_at_a_time_gives_the_same_alarms():
    arm = Arm(30)
    arm.voltage_v[5:, 0] = 79
    expected, whole = arm.alarms(), (arm.as_a(ArmSamples), arm.as_a(DiagnosedEstimates))
    protection = ArmProtection(arm.scenario.job_settings().setup("upper"), arm.scenario.protection)

    def row_of(block, k):
        return type(block)(**{n: v[k : k + 1] for n, v in vars(block).items() if v is not None})

    found = [protection.update(*(row_of(each, k) for each in whole), 1.0 + k) for k in range(30)]
    assert [alarm for each in found for alarm in each] == expected != []


def test_a_condition_must_hold_without_a_break():
    arm = Arm(200)
    arm.leakage_a[:, 0] = 1
    arm.leakage_a[59, 0] = 0
    assert arm.changes() == {"leakage 1": [120]}


@pytest.mark.parametrize(
    ("keys", "cleared_ms"),
    [
        ({"modulation__output_hz": 5.0}, 310),
        ({"protection__clear_after_s": 0.001}, 40),
        ({"protection__clear_after_s": 0.2}, 210),
    ],
)
def test_an_alarm_clears_after_the_longer_of_its_time_and_one_and_a_half_cycles(keys, cleared_ms):
    arm = Arm(320, **keys)
    arm.voltage_v[:10, 0] = 121
    assert arm.changes("over-voltage 1") == [1, -cleared_ms]


def test_what_is_learnt_over_cycles_has_to_last_for_cycles():
    arm = Arm(320, modulation__output_hz=5.0)
    arm.leakage_a[:, 0], arm.capacitance_f[:, 1] = 1, 0.005
    assert arm.changes() == {"leakage 1": [300], "capacitance-loss 2": [300]}


@pytest.mark.parametrize("lacking", ["leakage", "capacitance"])
def test_a_quantity_without_a_standard_deviation_is_not_judged(lacking):
    arm = Arm(110)
    arm.leakage_a[:, 0], arm.capacitance_f[:, 0] = 1, 0.005
    setattr(arm, {"leakage": "leakage_std_a", "capacitance": "capacitance_std_f"}[lacking], None)
    assert [lacking in kind for kind in arm.changes()] == [False]


@pytest.mark.parametrize(("volts", "changes"), [(125.9, []), (126.1, [101])])
def test_an_estimator_with_no_standard_deviation_has_the_assumed_one_and_settles(volts, changes):
    arm = Arm(110)
    arm.voltage_v[:], arm.std_v, arm.doubt = volts, None, None
    assert arm.changes("over-voltage 1") == changes


def test_estimates_of_the_wrong_shape_are_refused_and_disabled_protection_is_silent():
    arm = Arm(20, protection__enabled=False)
    arm.voltage_v[:] = 200
    assert arm.alarms() == []
    arm = Arm(20)
    arm.std_v = arm.std_v[:, :2]
    with pytest.raises(ValueError, match=r"shape \(20, 2\), not \(20, 3\)"):
        arm.alarms()


# ------------------------------------------------------------------------------------- charging


@pytest.mark.parametrize(
    ("volts", "changes"),
    [
        ((59.6, 95.2, 75), []),
        ((59.6, 95.4, 75), [21]),
        ((60.4, 75, 75), [1]),
        ((59.8, 75, 75), [11]),
    ],
)
def test_under_voltage_is_armed_once_the_modules_are_charged(volts, changes):
    arm = Arm(30)
    arm.voltage_v[:] = np.repeat(volts, 10)[:, None]
    arm.std_v[:, 1] = 50  # the best known module decides
    assert arm.changes("under-voltage 1") == changes


@pytest.mark.parametrize(("output_hz", "wait_ms"), [(50.0, 500), (10.0, 600)])
def test_an_arm_that_stops_charging_short_of_its_voltage_is_judged(output_hz, wait_ms):
    arm = Arm(720, modulation__output_hz=output_hz)
    arm.voltage_v[:50], arm.voltage_v[50:100], arm.voltage_v[100:] = 50, 51.1, 52
    assert arm.changes("under-voltage 1") == [51 + wait_ms]


def test_an_empty_arm_that_does_not_switch_is_no_fault():
    arm = Arm(600)
    arm.voltage_v[:] = arm.gates[:] = arm.v_arm[:] = arm.i_arm[:] = 0
    assert arm.alarms() == []


# --------------------------------------------------------------------------------------- doubts


def spoil(arm, trouble, rows):
    if trouble == "untrusted":
        arm.doubt[rows] = NAMED
    elif trouble == "passing":
        arm.doubt[rows] = Doubt.PASSING
    elif trouble == "gate-signal":
        arm.gates[rows, 2] = -1
    else:
        getattr(arm, {"voltage-sensor": "v_arm", "current-sensor": "i_arm"}[trouble])[rows] = np.nan


SIGNAL_KINDS = ["voltage-sensor", "current-sensor", "gate-signal"]
TROUBLES = [*SIGNAL_KINDS, "untrusted", "passing"]


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_doubt_withholds_every_modules_alarm_but_over_voltage(trouble):
    arm = Arm(200)
    spoil(arm, trouble, slice(10, None))
    arm.voltage_v[11:], arm.leakage_a[11:], arm.capacitance_f[11:] = [121, 70, 100], 1, 0.005
    expected = {"untrusted": {trouble: [11]}, "passing": {}}.get(trouble, {trouble: [20]})
    assert arm.changes() == expected | {"over-voltage 1": [12]}


@pytest.mark.parametrize(
    ("std_v", "nearly", "past", "raised_ms"),
    [(1, 122.9, 123.1, 41), (4, 125.9, 126.1, 41), (4.1, 125.9, 126.1, 70), (9, 134.9, 135.1, 70)],
)
def test_a_gross_over_voltage_need_not_be_sure_but_a_vague_one_must_last(
    std_v, nearly, past, raised_ms
):
    arm = Arm(80)
    arm.std_v[:], arm.voltage_v[:, 1:] = std_v, 95
    arm.voltage_v[:40, 0], arm.voltage_v[40:, 0] = nearly, past
    assert arm.changes("over-voltage 1") == [raised_ms]


@pytest.mark.parametrize(
    ("others_v", "std_v", "changes"),
    [(102, 17.9, [41]), (102, 18.1, [70]), (101.9, 17.9, []), (100, 6, [70]), (100, 6.1, [])],
)
def test_an_arm_whose_mean_is_high_bears_out_a_vague_over_voltage(others_v, std_v, changes):
    arm = Arm(80)
    arm.std_v[:], arm.voltage_v[40:] = std_v, [126.1, others_v, others_v]
    assert arm.changes("over-voltage 1") == changes


def test_at_first_a_high_mean_bears_out_nothing():
    arm = Arm(60)
    arm.std_v[:], arm.voltage_v[:] = 9, 127
    assert arm.changes("over-voltage 1") == [31]


def test_ripple_delays_a_vague_over_voltage_and_does_not_hide_it():
    arm = Arm(200)
    arm.std_v[:], arm.voltage_v[:, 0], arm.voltage_v[3::4, 0] = 5, 129, 100
    assert arm.changes("over-voltage 1") == [58]


def test_without_a_standard_deviation_a_dead_sensor_leaves_nothing_to_judge():
    arm = Arm(200)
    arm.v_arm[150:], arm.voltage_v[152:], arm.std_v, arm.doubt = np.nan, 200, None, None
    assert arm.changes() == {"voltage-sensor": [160]}


@pytest.mark.parametrize(
    ("kind", "past", "unsure", "sure"),
    [
        ("over-voltage", 125, 117.71, 117.69),
        ("under-voltage", 75, 82.29, 82.31),
        ("imbalance", 116, 111.56, 111.54),
    ],
)
def test_in_doubt_an_alarm_clears_only_when_that_is_sure(kind, past, unsure, sure):
    arm = Arm(260)
    arm.voltage_v[:, 0] = np.repeat([past, unsure, sure], [30, 120, 110])
    arm.doubt[30:] = NAMED
    assert arm.changes(f"{kind} 1")[1:] == [-250]
    arm.voltage_v[200, 0] = unsure
    assert arm.changes(f"{kind} 1")[1:] == [-251]
    arm.voltage_v[200, 0] = past
    assert arm.changes(f"{kind} 1")[1:] == []


def test_passing_doubts_delay_an_alarm_and_do_not_prevent_it():
    arm = Arm(100)
    arm.voltage_v[:, 0], arm.doubt[1::2] = 116, Doubt.PASSING
    assert arm.changes() == {"imbalance 1": [39]}


@pytest.mark.parametrize("doubt", DOUBT_TEXTS)
def test_untrusted_follows_the_estimator_and_says_why(doubt):
    arm = Arm(30)
    arm.doubt[10:20] = doubt
    assert arm.changes() == {"untrusted": [11, -21]}
    told = [(alarm.cause, alarm.value, alarm.limit) for alarm in arm.alarms()]
    assert told == [(DOUBT_TEXTS[doubt], None, None), (None, None, None)]


def test_a_doubt_that_never_passes_is_told():
    arm = Arm(1020)
    arm.doubt[:500] = arm.doubt[501:1010] = Doubt.PASSING
    assert arm.changes() == {"untrusted": [1002, -1011]}


@pytest.mark.parametrize("fault", FAULT_TEXTS)
def test_a_failed_switch_is_told_at_once_with_its_kind(fault):
    arm = Arm(130)
    arm.switch_fault[10:20, 2] = fault
    assert arm.changes() == {"switch-fault 3": [11, -120]}
    assert [(each.cause, each.value) for each in arm.alarms()[:1]] == [(FAULT_TEXTS[fault], None)]


def test_a_failed_signal_explains_the_estimators_verdicts():
    arm = Arm(50)
    arm.i_arm[10:], arm.doubt[11:], arm.switch_fault[11:] = np.nan, NAMED, SwitchFault.LOWER_OPEN
    assert arm.changes() == {"current-sensor": [20]}


@pytest.mark.parametrize("kind", SIGNAL_KINDS)
def test_a_short_is_told_without_the_current_but_not_without_the_other_signals(kind):
    arm = Arm(50)
    spoil(arm, kind, slice(10, None))
    arm.doubt[30:], arm.switch_fault[30:, 1] = NAMED, SwitchFault.SHORTED
    assert arm.changes("switch-fault 2") == [31] * (kind == "current-sensor")


# -------------------------------------------------------------------------------------- signals


@pytest.mark.parametrize("kind", SIGNAL_KINDS)
def test_what_would_not_raise_a_signals_alarm_does_not_hold_it(kind):
    arm = Arm(250)
    for rows in (slice(10, 19), slice(30, 50), slice(100, 109)):
        spoil(arm, kind, rows)
    arm.voltage_v[60:, 0] = 79
    assert arm.changes(kind) == [40, -150]
    assert arm.changes("under-voltage 1") == [150]
    assert len(arm.protection.warnings()) == (kind == "gate-signal")


@pytest.mark.parametrize("kind", SIGNAL_KINDS)
def test_at_a_low_rate_a_signals_alarm_takes_five_samples(kind):
    arm = Arm(20, sample_hz=100.0)
    spoil(arm, kind, slice(10, None))
    assert arm.changes() == {kind: [150]}


def test_missing_gates_are_counted_and_blame_no_sensor():
    arm = Arm(100)
    arm.gates[10:], arm.v_arm[10:] = -1, 100 + arm.i_arm[10:]
    arm.gates[11::2, 0] = 1
    assert [(alarm.kind, alarm.value) for alarm in arm.alarms()] == [("gate-signal", 2)]


@pytest.mark.parametrize("comes", [None, "v_arm", "i_arm", "gates"])
def test_only_a_sample_with_no_value_at_all_is_lost(comes):
    arm = Arm(100)
    for name in {"v_arm", "i_arm", "gates"} - {comes}:
        getattr(arm, name)[10:50] = -1 if name == "gates" else np.nan
    arm.voltage_v[50:] = 121
    changes = arm.changes()
    assert len(changes.keys() & SIGNAL_KINDS) == (2 if comes else 0)
    assert changes["over-voltage 1"] == [51]


@pytest.mark.parametrize(("signal", "kind"), [("v_arm", "voltage"), ("i_arm", "current")])
def test_a_reading_that_repeats_has_failed(signal, kind):
    arm = Arm(700)
    arm.gates[:], arm.v_arm[:] = [1, 0, 0], 100 + arm.i_arm
    getattr(arm, signal)[599:] = getattr(arm, signal)[599]
    assert arm.changes() == {f"{kind}-sensor": [610]}
    assert arm.alarms()[0].value == getattr(arm, signal)[599]


@pytest.mark.parametrize("output_hz", [2.0, 5.0])
@pytest.mark.parametrize("phase", [0, 1.5])
def test_a_coarse_sensor_may_repeat_on_a_slow_signal_but_not_for_good(output_hz, phase):
    arm = Arm(2000, modulation__output_hz=output_hz)
    arm.i_arm[:] = np.round(10.49 * np.sin(phase + np.arange(2000) * output_hz * np.pi / 500))
    arm.i_arm[1000:] = 3
    (raised_ms,) = arm.changes("current-sensor")
    assert 1000 < raised_ms < 1000 + 1500 / output_hz


def test_a_failure_does_not_teach_that_the_sensor_is_slow():
    arm = Arm(900)
    arm.i_arm[600:700] = arm.i_arm[850:] = 0
    assert arm.changes("current-sensor") == [611, -800, 865]


@pytest.mark.parametrize(("reading", "changes"), [(0.0, []), (2.0, [20])])
def test_a_current_may_be_zero_from_the_start_but_not_stuck(reading, changes):
    arm = Arm(100)
    arm.i_arm[:] = reading
    assert arm.changes("current-sensor") == changes


def test_a_dead_sensors_alarm_outlasts_blocking_until_its_reading_moves():
    arm = Arm(310)
    arm.v_arm[20:], arm.gates[50:] = 20 + arm.i_arm[20:], 0
    arm.v_arm[200:] += 200
    assert arm.changes("voltage-sensor")[1:] == [-300]


@pytest.mark.parametrize("bridge", ["half", "full"])
@pytest.mark.parametrize(("still_v", "is_dead"), [(150, False), (40, True)])
def test_a_still_reading_within_a_module_of_the_gates_may_be_a_switch(bridge, still_v, is_dead):
    arm = Arm(50, converter__bridge=bridge)
    arm.v_arm[20:] = still_v + arm.i_arm[20:]
    arm.levels = arm.gates.astype(float) if bridge == "full" else None
    assert bool(arm.changes("voltage-sensor")) == is_dead


def test_a_blocked_arms_signals_may_stand_still():
    arm = Arm(100)
    arm.gates[10:] = arm.v_arm[10:] = arm.i_arm[10:] = 0
    assert arm.alarms() == []


@pytest.mark.parametrize(
    ("noise_v", "swing_v", "is_dead"), [(0, 9.9, 1), (0, 10.1, 0), (1, 15.9, 1), (1, 16.1, 0)]
)
def test_a_voltage_that_ignores_the_gates_has_failed(noise_v, swing_v, is_dead):
    arm = Arm(50, sensors__voltage_noise_v=float(noise_v))
    arm.v_arm[20:] = np.arange(30) % 2 * swing_v
    assert arm.changes("voltage-sensor") == [31] * is_dead


@pytest.mark.parametrize(
    ("levels", "is_dead"), [([[1, 0, 0], [-1, 0, 0]], True), ([[1, 0, 0], [1, 1, -1]], False)]
)
def test_a_full_bridge_in_reverse_counts_against_the_others(levels, is_dead):
    arm = Arm(50, converter__bridge="full")
    arm.levels = np.array(levels * 25, float)
    arm.gates, arm.v_arm = np.abs(arm.levels).astype(np.int8), 100 + arm.i_arm
    assert bool(arm.changes("voltage-sensor")) == is_dead


@pytest.mark.parametrize(("every", "is_dead"), [(6, True), (8, False)])
def test_pulses_that_dead_time_swallows_are_no_failure(every, is_dead):
    arm = Arm(300)
    arm.gates[:], arm.v_arm[:] = [1, 0, 0], 100 + arm.i_arm
    arm.gates[every - 1 :: every, 1] = 1
    arm.v_arm -= 100  # a broken wire
    assert bool(arm.changes("voltage-sensor")) == is_dead


@pytest.mark.parametrize(("inserted", "is_dead"), [(2, False), (3, True)])
def test_a_still_reading_that_one_failed_switch_explains_is_no_dead_sensor(inserted, is_dead):
    arm = Arm(100)
    arm.gates[:], arm.v_arm[:] = [1, 0, 0], 100 + arm.i_arm
    arm.gates[::2, :inserted] = 1
    assert bool(arm.changes("voltage-sensor")) == is_dead


def test_an_arm_may_show_the_same_voltage_blocked_and_with_every_module_inserted():
    arm = Arm(100)
    arm.gates[:50], arm.gates[50:], arm.v_arm[:] = 0, 1, 150 + arm.i_arm
    assert arm.changes("voltage-sensor") == []


@pytest.mark.parametrize(("before_v", "is_dead"), [(69, False), (72, True), (np.nan, True)])
def test_empty_modules_make_no_steps_but_estimates_may_follow_a_dead_sensor(before_v, is_dead):
    arm = Arm(50)
    arm.voltage_v[:20], arm.voltage_v[20:], arm.v_arm[20:] = before_v, 0, arm.i_arm[20:]
    assert bool(arm.changes("voltage-sensor")) == is_dead


@pytest.mark.parametrize(
    ("groups", "dead", "reading", "cause"),
    [
        (3, [2], None, SENSOR_OR_SWITCH),
        (3, [0], None, SENSOR_OR_SWITCH),
        (3, [0, 2], None, None),
        (3, [2], np.nan, None),
        (2, [1], None, None),
    ],
)
def test_each_groups_sensor_is_watched(groups, dead, reading, cause):
    arm = Arm(50, sensors__voltage_groups=groups)
    arm.v_group = np.add.reduceat(arm.v_group, range(groups), axis=1)
    assert arm.alarms() == []
    arm.v_group[20:, dead] = reading or 50 + arm.i_arm[20:, None]
    assert [(alarm.kind, alarm.cause) for alarm in arm.alarms()] == [("voltage-sensor", cause)]


# ------------------------------------------------------------------------- in a job, with others


def answers(upper, lower, **keys):
    """A job's replies to the arms' samples and to a request for its health."""
    job = Job(load_scenario(TINY, keys).job_settings(), Catalogue())
    arrays = {
        name: np.stack([getattr(upper, name), getattr(lower, name)], 1)
        for name in ("v_arm", "i_arm", "gates")
    }
    made = {"upper": upper.as_a(DiagnosedEstimates), "lower": lower.as_a(DiagnosedEstimates)}
    filter_class = Registry().load("edge-aware")
    with mock.patch.object(filter_class, "update", lambda self, _: made[self.setup.arm]):
        reply = job.answer(Message(Kind.SAMPLES, "", arrays=arrays))
    return reply, job.answer(Message(Kind.REPORT, ""))


@pytest.mark.parametrize("both", [False, True])
def test_an_arm_that_falls_silent_while_another_comes_is_no_lost_sample(both):
    silent = Arm(50)
    silent.v_arm[10:], silent.i_arm[10:], silent.gates[10:] = np.nan, np.nan, -1
    reply, _ = answers(silent if both else Arm(50), silent)
    told = {(alarm["kind"], alarm["arm"]) for alarm in alarms_in(reply.fields)}
    assert told == {(kind, "lower") for kind in SIGNAL_KINDS if not both}


def test_older_orchestrators_learn_of_missing_gates_from_a_warning():
    arm = Arm(50)
    spoil(arm, "gate-signal", slice(10, None))
    reply, health = answers(Arm(50), arm)
    assert "alarms" not in reply.fields  # the first release fails on a kind that it does not know
    assert [alarm["kind"] for alarm in reply.fields["further_alarms"]] == ["gate-signal"]
    warnings = [each["warnings"] for each in health.fields["health"]["edge-aware"].values()]
    assert ["gates were missing" in str(each) for each in warnings] == [False, True]


@pytest.mark.parametrize(
    ("trouble", "withheld_ms"),
    [
        ("untrusted", range(21, 41)),
        ("gate-signal", range(30, 140)),
        ("voltage-sensor", range(21, 140)),
        ("passing", range(0)),
    ],
)
def test_the_balancer_gives_no_command_while_any_arm_is_not_to_be_trusted(trouble, withheld_ms):
    upper, lower = Arm(150), Arm(150)
    spoil(lower, trouble, slice(20, 40))
    upper.voltage_v[:, 0] = 125  # a module's alarm does not stop it
    reply, _ = answers(upper, lower, **{"balancer.period_s": 0.001})
    withheld = np.isnan(reply.arrays[COMMANDS]).all(axis=(1, 2))
    assert (np.flatnonzero(withheld) + 1).tolist() == list(withheld_ms)
