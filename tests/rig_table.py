"""What the estimator must reach on the cases of `rig_trace.py`, and how a case is judged.

The tests hold a few of its rows, and `benchmarks/rig_table.py` prints them all.
"""

from dataclasses import dataclass
from fnmatch import fnmatch

import pandas as pd

from tests.estimator_node.scoring import score
from tests.estimator_node.watching import watch

CALIBRATION = {"seed": 7, "load_share": 0.7}
"""A case is scored on seed 1 at its full load."""
LEAST_COVERED_SHARE, MOST_STD_OVER_RMS = 0.9, 3.0

# The first pattern that fits a case's name decides.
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
_FAULTY_MODULE = "m-open-* m-shorted m-bypassed"
"""It is the upper arm's third."""


def _matches(name, patterns):
    return any(fnmatch(name, pattern) for pattern in patterns.split())


def limit_pct(name, *, calibrated):
    """The largest error that a case may have, or `None`."""
    limits = _CALIBRATED_PCT if calibrated else _UNCALIBRATED_PCT
    return next((pct for pct, patterns in limits.items() if _matches(name, patterns)), None)


def write_recording(columns, path, *, true_voltages=False):
    kept = {name: each for name, each in columns.items() if true_voltages or "v_cap" not in name}
    pd.DataFrame(kept).to_parquet(path)
    return path


@dataclass(frozen=True)
class Verdict:
    max_pct: float
    covered_share: float
    std_over_rms: float
    warnings: list
    false_alarms: list
    misses: list
    """The conditions that it does not meet."""


def judge(name, scenario, block, *, calibrated):
    outcome, limit = score(scenario, block), limit_pct(name, calibrated=calibrated)
    alarms = _false_alarms(name, scenario, block)
    causes = [words for words, patterns in _RIGHT_CAUSES.items() if _matches(name, patterns)]
    is_warned = any(words in warning for words in causes for warning in outcome.warnings)
    is_excused = not calibrated and (is_warned or _matches(name, _PURE_GAIN_ERRORS))
    failures = {
        "error": limit is not None and not outcome.max_pct <= limit,
        "3σ": outcome.covered_share < LEAST_COVERED_SHARE and not is_excused,
        "σ too wide": calibrated and outcome.std_over_rms > MOST_STD_OVER_RMS,
        "false alarm": bool(alarms),
    }
    misses = [condition for condition, failed in failures.items() if failed]
    figures = outcome.max_pct, outcome.covered_share, outcome.std_over_rms
    return Verdict(*figures, outcome.warnings, alarms, misses)


def _false_alarms(name, scenario, block):
    """Those that accuse a healthy module."""
    faulty = ("upper", 3) if _matches(name, _FAULTY_MODULE) else None
    return [
        alarm
        for alarm in watch(scenario, [block])
        if alarm.active
        and alarm.module is not None
        and (alarm.arm, alarm.module) != faulty
        and not _is_true(alarm, scenario, block)
    ]


def _is_true(alarm, scenario, block):
    """Whether the module's true voltage was past the limit, in the cycle before the alarm."""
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
