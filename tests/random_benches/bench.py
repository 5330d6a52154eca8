"""One random bench: all that its seed decides."""

from dataclasses import dataclass

from tests.random_benches.converters import (
    Rating,
    draw_converter,
    draw_rating,
    is_long,
    prepare_for_dc_fault,
)
from tests.random_benches.dice import Dice
from tests.random_benches.mishaps import Mishap, draw_mishaps
from tests.random_benches.sensors import (
    Instruments,
    draw_blemishes,
    draw_instruments,
    draw_misstatements,
)

RIG_SHARE = 0.1
"""Of the benches run on `rig_trace.py`, which takes ten times as long as the plant."""


@dataclass(frozen=True)
class Bench:
    seed: int
    on_plant: bool
    rating: Rating
    real: dict
    """The scenario's tables as the converter really is, less its sensors and mishaps."""
    instruments: Instruments
    misstated: dict
    blemishes: dict
    mishaps: list[Mishap]
    arms: tuple[str, str]
    """The leg that is judged. Three phases cost three times as much, and show nothing more."""
    recorded: tuple[str, ...]
    """Which of `duty` and `reference` the user records."""

    @property
    def has_full_bridges(self):
        return self.real["converter"].get("bridge") == "full"

    def stated(self):
        """The scenario that its user writes."""
        keys = ("duration_s", "sample_hz", "modulation", "start")
        table = {key: self.real[key] for key in keys if key in self.real}
        table["name"] = f"bench-{self.seed}"
        table["converter"] = self.real["converter"] | self.misstated
        return table | ({"sensors": self.instruments.stated} if self.instruments.stated else {})

    def __str__(self):
        rating, real, modulation = self.rating, self.real, self.real["modulation"]
        carrier = f" {modulation['carrier_hz']:.0f} Hz" * modulation["kind"].endswith("shifted")
        parts = [
            "plant" if self.on_plant else "rig",
            f"{rating.modules}×{rating.module_v:.0f} V {1e3 * rating.capacitance_f:.4g} mF",
            f"{rating.output_hz:.3g} Hz",
            f"{modulation['kind']}{carrier} at {real['sample_hz']:.0f} Hz",
            *["clamps"] * real["converter"]["clamps"],
            *["full bridges"] * self.has_full_bridges,
            *(table for table in ("grid", "start") if table in real),
            f"{self.instruments.knowledge} sensors",
        ]
        return f"{', '.join(parts)}; {', then '.join(map(str, self.mishaps)) or 'healthy'}"


def draw_bench(seed):
    dice, rating = Dice(seed, "bench"), draw_rating(seed)
    on_plant = not dice.chance(RIG_SHARE) or is_long(seed)
    real = draw_converter(seed, rating, on_plant=on_plant)
    phase = dice.one_of("a_", "b_", "c_") * (real["converter"]["phases"] == 3)
    arms = (f"{phase}upper", f"{phase}lower")
    mishaps, real["duration_s"] = draw_mishaps(seed, real, arms, on_plant=on_plant)
    if any(mishap.kind == "dc-fault" for mishap in mishaps):
        prepare_for_dc_fault(seed, rating, real)
    return Bench(
        seed=seed,
        on_plant=on_plant,
        rating=rating,
        real=real,
        instruments=draw_instruments(seed, rating, on_plant=on_plant),
        misstated=draw_misstatements(seed, real["converter"]),
        blemishes={} if on_plant else draw_blemishes(seed, rating),
        mishaps=mishaps,
        arms=arms,
        recorded=("duty",) * dice.chance(0.3) + ("reference",) * dice.chance(0.9),
    )
