"""The simulations behind the paper's figures, under each setting that it leaves open."""

import itertools
from dataclasses import dataclass
from typing import Any

INDICES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
STEADY = ("balanced", "imbalanced", "level-adjusted")
SIMULATED = (*STEADY, "low-switching")
SAMPLE_RATES_HZ = (2500, 3500, 5000, 7000, 10_000, 14_000, 20_000)
LEVEL_ADJUSTMENTS = (0.0, 0.01, 0.02, 0.03, 0.04)
DURATION_S = 2.0
_SUPPRESSION_HZ = 200.0
_FREE_CARRIER_SHARE = 1.015


@dataclass(frozen=True)
class Setting:
    """What the paper's figures do not state."""

    index: float
    suppressed: bool
    """Whether the circulating current is."""
    locked: bool
    """Whether the carrier is exactly the stated one, and so in step with the sampling."""

    @property
    def control(self) -> str:
        """All but the index, in a few words."""
        return ("locked" if self.locked else "free") + ", suppressed" * self.suppressed

    def __str__(self) -> str:
        carrier = "locked to" if self.locked else "free of"
        suppression = "with" if self.suppressed else "without"
        return (
            f"index {self.index:g}, the carrier {carrier} the sampling, "
            f"{suppression} circulating-current suppression"
        )


SETTINGS = tuple(
    Setting(index, suppressed, locked)
    for locked, suppressed, index in itertools.product((True, False), (False, True), INDICES)
)
DRAWN = Setting(0.5, suppressed=False, locked=True)


def rate_case(sample_hz: int) -> str:
    return f"sampled at {sample_hz} Hz"


def prototype_case(level_adjustment: float) -> str:
    return f"prototype, Δ = {level_adjustment:g}"


def cases_of(setting: Setting, duration_s: float = DURATION_S) -> dict[str, dict[str, Any]]:
    """The arguments of `run_trial`, by case. Figure 9 and the prototype have their own index."""

    def case(preset: str, carrier_hz: float, keys: dict[str, float]) -> dict[str, Any]:
        common = {
            "duration_s": duration_s,
            "sample_hz": 10_000,
            "modulation.carrier_hz": round(carrier_hz * (setting.locked or _FREE_CARRIER_SHARE)),
            "control.circulating_hz": _SUPPRESSION_HZ * setting.suppressed,
        }
        return {"preset": preset, "overrides": common | keys}

    index = {"modulation.index": setting.index}
    cases = {preset: case(preset, 2000, index) for preset in STEADY}
    cases["low-switching"] = case("low-switching", 200, {})
    for hz in SAMPLE_RATES_HZ:
        cases[rate_case(hz)] = case("level-adjusted", 2000, index | {"sample_hz": hz})
    for each in LEVEL_ADJUSTMENTS:
        cases[prototype_case(each)] = case("prototype", 2000, {"modulation.level_adjustment": each})
    return cases
