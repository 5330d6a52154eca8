import pytest

from orchestrator.results.detection import slowest_detection_s
from orchestrator.results.wording import alarm_text, fault_text
from tests.orchestrator.results.by_hand import alarm, filled, recorded

THERE = {"time_s": 0.01, "arm": "upper", "module": 2}


def faults_of(folder, events, alarms=(), overrides=None):
    overrides = {"events": events} | (overrides or {})
    return recorded(folder, filled(100, 100), overrides=overrides, alarms=alarms).summary["faults"]


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"capacitance_f": 0.005}, "capacitance-loss"),
        ({"leakage_ohm": 10.0}, "leakage"),
        ({"switch": "upper-open"}, "switch-fault"),
        ({"switch": "lower-open"}, "switch-fault"),
        ({"switch": "shorted"}, "switch-fault"),
    ],
)
def test_a_delay_ends_at_the_first_later_alarm_of_that_kind_and_place(tmp_path, change, kind):
    alarms = [
        alarm(kind, 0.009, module=2),
        alarm(kind, 0.011, module=2, active=False),
        alarm(kind, 0.012, module=1),
        alarm(kind, 0.013, "lower", module=2),
        alarm("imbalance", 0.014, module=2),
        alarm(kind, 0.015, module=2),
        alarm(kind, 0.016, module=2),
    ]
    found = faults_of(tmp_path, [THERE | change], alarms)
    assert found == [{"kind": kind, **THERE, "detection_delay_s": 0.005}]
    assert fault_text(found[0]) == f"{kind}, upper arm, module 2 from 0.01 s, detected after 5 ms"


@pytest.mark.parametrize(
    "event",
    [
        THERE | {"capacitance_f": 0.01},
        THERE | {"capacitance_f": 0.02},
        THERE | {"switch": "bypassed"},
        THERE | {"switch": "healthy"},
        THERE | {"esr_ohm": 1.0},
        THERE | {"capacitance_f": 0.005, "time_s": 0.1},  # no sample follows it
        {"time_s": 0.01, "voltage_sensor": "healthy", "current_sensor": "healthy"},
    ],
)
def test_what_harms_nothing_is_no_fault(tmp_path, event):
    assert faults_of(tmp_path, [event]) == []


def test_a_change_is_judged_against_what_went_before(tmp_path):
    events = [THERE | {"time_s": t, "leakage_ohm": r} for t, r in [(0.03, 40.0), (0.01, 20.0)]]
    events += [THERE | {"time_s": 0.02, "leakage_ohm": 50.0}, {"time_s": 0.04, "leakage_ohm": 45.0}]
    found = faults_of(tmp_path, events, overrides={"fmu.start_values.leakage_ohm_upper_2": 10.0})
    assert [fault["time_s"] for fault in found] == [0.03, 0.04]


def drift(key, values):
    return [THERE | {"time_s": 0.002 * step, key: each} for step, each in enumerate(values, 1)]


FADING = drift("capacitance_f", [0.01 - 0.00012 * step for step in range(1, 41)])


@pytest.mark.parametrize(
    ("events", "alarm_s", "expected"),
    [
        (FADING, 0.03, (0.018, 0.012)),  # its ninth step is the first past 10 %
        (FADING, 0.01, (0.002, 0.008)),
        (FADING, None, (0.018, None)),
        (FADING[:5], None, (0.002, None)),
        (drift("leakage_ohm", [900.0, 500.0, 600.0, 190.0, 100.0]), 0.03, (0.008, 0.022)),
    ],
)
def test_a_drift_is_one_fault_from_the_step_that_passes_the_limit(
    tmp_path, events, alarm_s, expected
):
    kind = "leakage" if "leakage_ohm" in events[0] else "capacitance-loss"
    (fault,) = faults_of(tmp_path, events, [alarm(kind, alarm_s, module=2)] * bool(alarm_s))
    assert (fault["time_s"], fault["detection_delay_s"]) == pytest.approx(expected)


def test_a_fault_that_was_mended_or_whose_alarm_cleared_can_come_again(tmp_path):
    events = drift("capacitance_f", [0.005, 0.01, 0.005, 0.0099, 0.005])
    alarms = [alarm("capacitance-loss", t, module=2, active=t < 0.009) for t in (0.007, 0.009)]
    found = faults_of(tmp_path, events, alarms)
    assert [fault["time_s"] for fault in found] == pytest.approx([0.002, 0.006, 0.01])


def test_the_slowest_counts_and_an_undetected_fault_leaves_none(tmp_path):
    events = [
        {"time_s": 0.01, "voltage_sensor": "frozen"},
        THERE | {"time_s": 0.02, "current_sensor": "zero", "esr_ohm": 1.0},
        THERE | {"time_s": 0.06, "leakage_ohm": 1.0},
    ]
    alarms = [alarm("voltage-sensor", 0.01, "lower"), alarm("current-sensor", 0.05)]
    found = faults_of(tmp_path, events, alarms)
    assert [fault["detection_delay_s"] for fault in found] == [0, 0.03, None]
    assert [slowest_detection_s(found[:n]) for n in range(4)] == [None, 0, 0.03, None]
    assert fault_text(found[2]).endswith("not detected")


def test_a_fault_is_detected_after_a_thousand_other_alarms(tmp_path):
    alarms = [*[alarm("imbalance", 0.001)] * 1000, alarm("leakage", 0.02, module=2)]
    (fault,) = faults_of(tmp_path, [THERE | {"leakage_ohm": 1.0}], alarms)
    assert fault["detection_delay_s"] == 0.01


@pytest.mark.parametrize(("kind", "sign"), [("over-voltage", 1), ("under-voltage", -1)])
@pytest.mark.parametrize("delay_s", [0.0, 0.007, 2.5])
def test_a_voltage_alarms_delay_counts_from_the_true_crossing(tmp_path, kind, sign, delay_s):
    true_v, alarm_s = filled(5000, 100), 2.001 + delay_s
    true_v[500, 1, 0] = 100 + sign * 30  # over a second before, and it came back
    true_v[1900:, 1, 0] = 100 + sign * 20  # at the limit is not past it
    true_v[2000::20, 1, 0] = 100 + sign * 21  # only the ripple's peaks are
    true_v[:, 0, 0] = true_v[:, 1, 1] = 100 + sign * 50
    alarms = [alarm(kind, t, "lower", 1, limit=100.0 + sign * 20) for t in (alarm_s, 4.9)]
    alarms.append(alarm(kind, 4.95, "upper", 2, limit=100.0 + sign * 20))  # a false one
    (fault,) = recorded(tmp_path, true_v, alarms=alarms).summary["faults"]
    assert (fault["time_s"], fault["detection_delay_s"]) == (2.001, delay_s)


@pytest.mark.parametrize(("overrides", "time_s"), [({}, 0.001), ({"start.blocked_s": 0.01}, 0.081)])
def test_empty_modules_are_a_fault_unless_the_scenario_starts_so(tmp_path, overrides, time_s):
    true_v = filled(100, 0)
    true_v[50:80] = 100
    alarms = [alarm("under-voltage", 0.09, module=1, limit=80.0)]
    (fault,) = recorded(tmp_path, true_v, overrides=overrides, alarms=alarms).summary["faults"]
    assert (fault["time_s"], fault["detection_delay_s"]) == pytest.approx((time_s, 0.09 - time_s))


def test_an_alarm_in_words_has_its_cause_and_all_the_digits_of_its_time():
    failed = alarm("switch-fault", 80_000.1234, module=3, cause="its lower switch is open")
    assert alarm_text(failed) == (
        "switch-fault, upper arm, module 3 at 80000.1234 s: its lower switch is open"
    )
    high = alarm("over-voltage", 2.0, module=1, value=131.0, limit=120.0, unit="V", active=False)
    assert (
        alarm_text(high) == "over-voltage, upper arm, module 1 cleared at 2 s (131 V, limit 120 V)"
    )
