"""The converters on which estimators are compared: an ideal one, and each effect added to it."""

import random
from collections.abc import Callable
from typing import Any

from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.model import Scenario

HEADLINE, STARTED_APART = "paper", "started apart"
CONVERGENCE_BAND_PCT = 5.0
_MODULES, _RATED_V = 8, 1200.0

Keys = dict[str, Any]
_IDEAL: Keys = {
    "converter.clamps": False,
    "converter.esr_ohm": 0.0,
    "converter.switch_resistance_ohm": 0.0,
    "scoring.convergence_band_pct": CONVERGENCE_BAND_PCT,
}
_CLAMPS: Keys = {"converter.clamps": True, "modulation.level_adjustment": 0.02}


def _resistance(times_the_papers: float) -> Keys:
    return {
        "converter.esr_ohm": 0.002 * times_the_papers,
        "converter.switch_resistance_ohm": 0.001 * times_the_papers,
    }


def _imbalance(draw: random.Random) -> Keys:
    return {
        "truth.capacitance_f": [0.006 * (0.85 + 0.3 * draw.random()) for _ in range(_MODULES)],
        "truth.leakage_ohm": [10 ** (3 + 2 * draw.random()) for _ in range(_MODULES)],
    }


def _started_apart(draw: random.Random) -> Keys:
    shares = [0.8 + 0.4 * j / (_MODULES - 1) for j in range(_MODULES)]
    shares.sort(key=lambda _: draw.random())
    return {"truth.initial_voltage_v": [_RATED_V * share for share in shares]}


CONDITIONS: dict[str, Callable[[random.Random], Keys]] = {
    HEADLINE: lambda draw: _CLAMPS | _resistance(1) | _imbalance(draw),
    STARTED_APART: _started_apart,
    "ideal": lambda _: {},
    "noise": lambda _: {"sensors.voltage_noise_v": 9.6, "sensors.current_noise_a": 0.6},
    "delay": lambda _: {"sensors.voltage.delay_s": 2e-5, "sensors.current.delay_s": 2e-5},
    "resistance": lambda _: _resistance(5),
    "imbalance": _imbalance,
    "clamps": lambda _: _CLAMPS,
    "dead time": lambda _: {"converter.dead_time_s": 2e-6},
    "free carrier": lambda _: {"modulation.carrier_hz": 2030.0},
}
"""Each one's keys, over those of the ideal converter."""
EFFECTS = [name for name in CONDITIONS if name not in (HEADLINE, STARTED_APART)]


def scenario_of(condition: str, seed: int, sensors: int, duration_s: float) -> Scenario:
    """A seed has the same operating point in every condition. `sensors` is for one arm."""
    draw = random.Random(seed)
    keys = _IDEAL | {
        "duration_s": duration_s,
        "modulation.index": 0.5 + 0.45 * draw.random(),
        "modulation.phase_deg": 360 * draw.random(),
        "sensors.voltage_groups": sensors,
        "truth.seed": seed,
    }
    keys |= CONDITIONS[condition](draw)
    keys["sensors.voltage_noise_v"] = keys.get("sensors.voltage_noise_v", 0) / sensors  # by range
    return load_scenario("balanced", keys)
