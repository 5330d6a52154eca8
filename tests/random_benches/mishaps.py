"""What goes wrong on a bench: one thing, or two in a row."""

import math
from dataclasses import dataclass

from tests.random_benches.dice import Dice, rounded

HEALTHY_SHARE, SECOND_SHARE = 0.12, 0.35
FAILED_SWITCHES = ("upper-open", "lower-open", "shorted")
SENSOR_FAULTS = {
    f"{signal}-{state}": (signal, state)
    for signal in ("voltage", "current")
    for state in ("frozen", "zero", "missing")
}
_WEIGHTS = {
    **{"index": 4, "load": 5, "grid-current": 9, "speed": 6},
    **{"surge": 10, "sag": 3, "collapse": 4, "collapse-blocked": 4, "blocking": 7},
    **{"dc-fault": 6, "grid-dip": 12, "grid-frequency": 4, "phase-jump": 5},
    **dict.fromkeys(SENSOR_FAULTS, 2.5),
    **{"spikes": 2, "lost-gate": 5, "lost-gates": 3, "outage": 6, "packet-loss": 3},
    **dict.fromkeys(FAILED_SWITCHES, 6),
    **{"bypassed": 2, "leak": 3, "capacitance": 3},
}
_OF_A_GRID = {"grid-dip", "grid-frequency", "phase-jump"}
_OF_A_MODULE = (*FAILED_SWITCHES, "bypassed", "leak", "capacitance", "lost-gate")
_OF_AN_ARM = (*_OF_A_MODULE, *SENSOR_FAULTS, "spikes", "lost-gates")
RIG_FAULTS = (*FAILED_SWITCHES, "bypassed", "blocking", "collapse-blocked")
"""`rig_trace.py` can have one of these, and it lasts."""


@dataclass(frozen=True)
class Mishap:
    kind: str
    start_s: float
    end_s: float
    """Infinite if it lasts."""
    size: float = 0.0
    """A share of the value before. Of a leak, a share of protection's limit; of a DC fault, of the
    link's resistance; of a jump, degrees."""
    arm: str | None = None
    """`None` for the whole converter."""
    module: int | None = None

    def __str__(self):
        place = "".join(f" {each}" for each in (self.arm, self.module) if each)
        size = f" ×{self.size:.2g}" if self.size else ""
        end = f"to {self.end_s:.3f}" if math.isfinite(self.end_s) else "on"
        return f"{self.kind}{size}{place} from {self.start_s:.3f} {end}"


def draw_mishaps(seed, table, arms, *, on_plant):
    """The mishaps, and a duration that leaves alarms the time to clear."""
    dice, cycle_s = Dice(seed, "mishaps"), 1 / table["modulation"]["output_hz"]
    time_s = 0.25 + dice.between(0, 0.1) + dice.between(1, 2) * cycle_s
    time_s += 0.4 * ("start" in table)
    if dice.chance(HEALTHY_SHARE):
        return [], round(time_s + 0.6 + 5 * cycle_s, 2)
    if dice.chance(0.1):  # before the filter has learnt anything
        time_s = dice.between(0.01, 0.1)
    barred = {"index", "load", "speed"} if "grid" in table else {"grid-current", *_OF_A_GRID}
    barred |= {"speed"} if on_plant else {"load", "leak", "capacitance", "dc-fault", *_OF_A_GRID}
    mishaps, arm = [], dice.one_of(*arms)
    for _ in range(1 + dice.chance(SECOND_SHARE)):
        kind = dice.weighted({key: each for key, each in _WEIGHTS.items() if key not in barred})
        lasts_s = _lasts_s(dice, kind, cycle_s)
        if kind in RIG_FAULTS and not on_plant:
            lasts_s, barred = math.inf, barred | set(RIG_FAULTS)
        module = dice.whole(1, table["converter"]["modules"]) if kind in _OF_A_MODULE else None
        times = round(time_s, 4), round(time_s + lasts_s, 4)
        mishaps.append(Mishap(kind, *times, _size(dice, kind), _place(kind, arm), module))
        barred.add(kind)
        settled_s = time_s + (lasts_s if math.isfinite(lasts_s) else 0)
        time_s = settled_s + dice.log_between(0.005, 0.4)
        arm = arm if dice.chance(0.8) else dice.one_of(*arms)
    return mishaps, round(settled_s + 0.65 + 6 * cycle_s, 2)


def _place(kind, arm):
    return arm if kind in _OF_AN_ARM else None


def _lasts_s(dice, kind, cycle_s):
    if kind in (*FAILED_SWITCHES, "bypassed", "leak"):
        return math.inf if dice.chance(0.75) else dice.between(0.15, 0.3) + cycle_s
    lasting_share = {"capacitance": 1, "speed": 1, "outage": 0, "collapse": 0.1, "spikes": 0}
    lasting_share |= {"phase-jump": 1, "grid-frequency": 0.5}
    lasting_share |= dict.fromkeys(("index", "load", "grid-current", "surge", "sag"), 0.5)
    if dice.chance(lasting_share.get(kind, 0.2)):
        return math.inf
    return dice.log_between(0.002 if kind in (*_OF_AN_ARM, "outage") else 0.01, 0.4)


def _size(dice, kind):
    low, high = {
        "index": (0.2, 1.3),
        "load": dice.one_of((0.5, 1), (1, 5), (20, 100)),
        "grid-current": (-1.2, 1.3),
        "speed": (0.6, 1.3),
        "surge": (1.1, 1.5),
        "sag": (0.6, 0.9),
        "collapse": (0.02, 0.5),
        "collapse-blocked": (0.01, 0.3),
        "dc-fault": (0.02, 0.3),
        "grid-dip": (0.05, 0.8),
        "grid-frequency": (0.94, 1.04),
        "phase-jump": (-45, 45),
        "packet-loss": (0.01, 0.3),
        "leak": (0.5, 6),
        "capacitance": (0.5, 0.9),
    }.get(kind, (0, 0))
    return rounded(dice.between(low, high), 3)
