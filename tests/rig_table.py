"""What the estimator must reach on the cases of `rig_trace.py`, and how a case is judged.

The tests hold a few of its rows, and `benchmarks/rig_table.py` prints them all.
"""

from dataclasses import dataclass
from fnmatch import fnmatch

import numpy as np
import pandas as pd

from tests.estimator_node.scoring import score
from tests.estimator_node.watching import watch
from tests.rig_recordings import read_case

CALIBRATION = {"seed": 7, "load_share": 0.7}
"""A case is scored on seed 1 at its full load."""
LEAST_COVERED_SHARE, MOST_STD_OVER_RMS = 0.9, 3.0

KNOWN_LINK = {"sensors.dc_link_tolerance": 0.001}
"""What is stated of the benches."""
_BENCHES = (
    "baseline* c-least-pulse c-low-speed c-redundant c-regenerating m-coupled m-diode-drop "
    "m-electrolytic m-light-load m-link-sag m-mosfet m-saturating m-spread m-supplies* "
    "m-three-modules s-across-arm s-arms-* s-bow s-current-drift s-derived s-gates-half-rate "
    "s-hum* s-multiplexed s-open-loop-hall s-pickup s-slow-noise s-tail-* s-warming "
    "x-careful-igbt* x-igbt-hall* x-mosfet-divider* x-mv-grid*"
)
"""The cases with real devices and unlike sensors. If healthy, they must raise no alarm at all."""
_CALIBRATED_ON = ("s-hum", "x-careful-igbt", "x-igbt-hall", "x-mosfet-divider", "x-mv-grid")
"""A case whose name begins with one of these is calibrated on that one."""

# The first pattern that fits a case's name decides.
_BENCH_PCT = {None: "x-*-open* x-*-shorted", 1.3: "x-mv-grid", 0.6: "x-*", 0.4: "*"}
_CALIBRATED_PCT = {
    1.1: "x-university x-grid-ccsc",
    0.75: "s-lv25* s-rc-5khz s-aa-5khz s-boxcar s-sinc3 s-gates-late-100us c-pd c-nlm-band",
    0.5: "s-iso-* s-rc-100khz s-rc-20khz s-aa-20khz s-delay-* s-current-* s-ringing m-noclamp "
    "x-good-bench x-prototype-* x-conventional-nlm c-*",
}
_UNCALIBRATED_PCT = {0.6: "s-iso-* s-rc-100khz s-probe-1mhz x-good-bench"}
_PURE_GAIN_ERRORS = "s-gain-*"
_RIGHT_CAUSES = {
    "a switch has failed": "m-open-* m-shorted",
    "clips": "s-clip-*",
    "did not fit the modulator": "c-* x-* s-gates-late-* m-drive-ramp",
    "does not follow the gates' edges": "s-* x-*",
    "current is far later or earlier": "s-current-* s-delay-* s-gates-late-*",
    "further apart than clamps": "m-noclamp-as-is m-required-only",
    "contradict the nameplate": "m-cap-* m-ceramic-* m-required-only",
    "almost no load": "m-no-load",
    "hides the differences": "c-sync-*",
}
"""A warning's words, and the cases of which they may name the cause."""


def _matches(name, patterns):
    return any(fnmatch(name, pattern) for pattern in patterns.split())


def is_bench(name):
    return _matches(name, _BENCHES)


def calibration_case(name):
    """The healthy case on which this one is calibrated, or `None` if it is not."""
    if not is_bench(name) and limit_pct(name, calibrated=True) is None:
        return None
    return next((each for each in _CALIBRATED_ON if name.startswith(each)), name)


def limit_pct(name, *, calibrated):
    """The largest error that a case may have, or `None`."""
    limits = _BENCH_PCT if is_bench(name) else _CALIBRATED_PCT
    limits = limits if calibrated else _UNCALIBRATED_PCT
    return next((pct for pct, patterns in limits.items() if _matches(name, patterns)), None)


def write_recording(columns, path, *, true_voltages=False):
    kept = {name: each for name, each in columns.items() if true_voltages or "v_cap" not in name}
    pd.DataFrame(kept).to_parquet(path)
    return path


@dataclass(frozen=True)
class Verdict:
    max_pct: float
    covered_share: float
    error_over_std: float
    """The median."""
    warnings: list
    false_alarms: list
    misses: list
    """The conditions that it does not meet."""


def judge(name, scenario, block, *, calibrated):
    outcome, limit = score(scenario, block), limit_pct(name, calibrated=calibrated)
    fault, raised = read_case(name)[0]["fault"], [a for a in watch(scenario, [block]) if a.active]
    faulty = None if fault["kind"] == "none" else (fault["arm"], fault["module"])
    is_strict = calibrated and is_bench(name)
    alarms = [
        alarm
        for alarm in raised
        if (alarm.module is not None or (is_strict and not faulty))
        and (alarm.arm, alarm.module) != faulty
        and not _is_true(alarm, scenario, block)
    ]
    named = [(alarm.arm, alarm.module) for alarm in raised if alarm.kind == "switch-fault"]
    causes = [words for words, patterns in _RIGHT_CAUSES.items() if _matches(name, patterns)]
    is_warned = any(words in warning for words in causes for warning in outcome.warnings)
    is_excused = is_warned or is_bench(name) or _matches(name, _PURE_GAIN_ERRORS)
    failures = {
        "error": limit is not None and not outcome.max_pct <= limit,
        "3σ": outcome.covered_share < LEAST_COVERED_SHARE and (calibrated or not is_excused),
        "σ too wide": calibrated and not is_strict and outcome.std_over_rms > MOST_STD_OVER_RMS,
        "false alarm": bool(alarms),
        "switch not named": is_strict and faulty is not None and faulty not in named,
    }
    misses = [condition for condition, failed in failures.items() if failed]
    ratios = outcome.settled_pct / outcome.std_pct[len(outcome.std_pct) // 2 :]
    figures = outcome.max_pct, outcome.covered_share, float(np.median(ratios))
    return Verdict(*figures, outcome.warnings, alarms, misses)


def _is_true(alarm, scenario, block):
    """Whether the module's true voltage was past the limit, in the cycle before the alarm."""
    if alarm.module is None:
        return False
    stop = round(alarm.time_s * scenario.sample_hz)
    start = max(stop - round(scenario.sample_hz / scenario.modulation.output_hz), 0)
    arm_v = block.v_cap[start:stop, scenario.converter.arms.index(alarm.arm)]
    arm_pct, limits = 100 * arm_v / scenario.converter.rated_module_v, scenario.protection
    own_pct = arm_pct[:, alarm.module - 1]
    return {
        "over-voltage": own_pct.max() > limits.over_voltage_pct,
        "under-voltage": own_pct.min() < limits.under_voltage_pct,
        "imbalance": abs(own_pct - arm_pct.mean(axis=1)).max() > limits.imbalance_pct,
    }.get(alarm.kind, False)
