"""The table of what a command frame can hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from orchestrator.scenario.model import Scenario
from plant_models.parameters import Bridge
from plant_models.signals import Per, Signal

Source = Literal["balancer", "estimates", "modulator"]
"""What a value was worked out from or for. The values of one source go stale together."""

NUMBER = "command"
LAST_NUMBER = 2**24 - 1  # all that a float32 counts exactly
_DEFAULT_REACH = 0.1
_DEFAULT_LIFETIME_S = 0.1
_LONGEST_S = 1e10  # beyond any rig's time, even one that counts from 1970


@dataclass(frozen=True)
class CommandKind:
    """A value, or one for each arm or module."""

    safe: float | None
    """`None` if the scenario gives it none."""
    range: tuple[float, float] | None = None
    """`None` if `rig.limits` must give it."""
    per_s: float = math.inf
    per: Per = "converter"
    source: Source | None = None
    is_switch: bool = False
    """Whether it takes only the whole numbers of its range."""
    bridge: Bridge | None = None
    """The only kind of module that has it."""

    def names(self, key: str, scenario: Scenario, arms: Sequence[str]) -> list[str]:
        return Signal(key, self.per, "<f8", "", bridge=self.bridge).columns(
            scenario.converter, arms
        )


def command_kinds(scenario: Scenario) -> dict[str, CommandKind]:
    """By the key of `rig.limits`, which is also how their names start."""
    modulation, load = scenario.modulation, scenario.load
    rated_v, level = scenario.converter.rated_module_v, modulation.level_adjustment
    reach = scenario.balancer.max_offset if scenario.balancer else _DEFAULT_REACH
    level_reach = max(_DEFAULT_REACH, abs(level))
    offset = CommandKind(0.0, (-reach, reach), 100, "module")
    switch = CommandKind(0.0, (0, 1), is_switch=True)
    converter = scenario.converter
    lowest, middle = -1 if converter.has_full_bridges else 0, converter.link_ratio / 2
    state = replace(switch, range=(lowest, 1), per="module", source="modulator")

    def grid_current(key: str) -> CommandKind:
        current_a = getattr(scenario.grid, key, None)
        return CommandKind(current_a if isinstance(current_a, float) else None)

    return {
        NUMBER: CommandKind(0.0, (0, 0)),
        "index": CommandKind(modulation.index, (0, max(1, modulation.index)), 10),
        "level_adjustment": CommandKind(level, (-level_reach, level_reach), 100, source="balancer"),
        "dc_link_v": CommandKind(scenario.converter.dc_link_v),
        "load_resistance_ohm": CommandKind(load.resistance_ohm if load else None),
        "load_inductance_h": CommandKind(load.inductance_h if load else None),
        "signed_offset": replace(offset, source="balancer"),
        "offset": offset,
        "blocked": replace(switch, safe=1.0),  # a run that ends must never unblock a converter
        "active_a": grid_current("active_a"),
        "reactive_a": grid_current("reactive_a"),
        "reference": CommandKind(middle, (lowest, 1), per="arm", source="modulator"),
        "gate": replace(state, bridge="half"),
        "level": replace(state, bridge="full"),
        # A safe estimate is the nameplate's voltage, as unsure as it is large.
        "v_est": CommandKind(rated_v, (0, 3 * rated_v), per="module", source="estimates"),
        "v_std": CommandKind(rated_v, (0, rated_v), per="module", source="estimates"),
        "estimate_time": CommandKind(0.0, (-_LONGEST_S, _LONGEST_S), source="estimates"),
        "trusted": replace(switch, per="arm", source="estimates"),
    }


def lifetimes_s(scenario: Scenario, stale_after_s: float | None) -> dict[Source, float]:
    """How old the samples behind each source's values may grow. `stale_after_s` is `[rig]`'s."""
    lifetimes: dict[Source, float] = {}
    if balancer := scenario.balancer:
        lifetimes["balancer"] = balancer.period_s + max(balancer.stale_after_s, balancer.period_s)
    others_s = stale_after_s or max(_DEFAULT_LIFETIME_S, lifetimes.get("balancer", 0))
    return lifetimes | {"estimates": others_s, "modulator": others_s}
