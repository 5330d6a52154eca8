"""A random converter that an engineer might have built, as a scenario's tables."""

import math
from dataclasses import dataclass

from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from tests.random_benches.dice import Dice, rounded

_MOST_CYCLE_SAMPLES, _MOST_MODULE_HZ = 3000, 300e3
"""Samples in a cycle, and samples a second times modules. These bound a run's cost."""


@dataclass(frozen=True)
class Rating:
    """What the parts and the sensors are sized for."""

    modules: int
    module_v: float
    output_hz: float
    capacitance_f: float
    peak_a: float
    """Of the output."""

    @property
    def link_v(self):
        return self.modules * self.module_v

    @property
    def base_ohm(self):
        return 0.85 * self.link_v / 2 / self.peak_a

    @property
    def leakage_limit_a(self):
        """Protection's default: half of the rated voltage in a second."""
        return 0.5 * self.module_v * self.capacitance_f


def is_long(seed):
    """Negative seeds draw arms of 40 to 160 modules, which take the filter's other path."""
    return seed < 0


def draw_rating(seed):
    dice = Dice(seed, "rating")
    modules, module_v = round(dice.log_between(2.5, 30.49)), dice.log_between(40, 2000)
    if is_long(seed):
        modules = round(Dice(seed, "long arm").log_between(40, 160))
    output_hz = dice.weighted({50.0: 25, 60.0: 10, 16.7: 4, 2.0: 3, 400.0: 3, None: 55})
    output_hz = output_hz or dice.log_between(2, 400)
    if is_long(seed):
        output_hz = min(max(output_hz, 16.7), 60.0)  # the others would cost minutes
    farads = dice.log_between(1e-3, 20e-3) if dice.chance(0.7) else dice.log_between(20e-3, 3)
    # The ripple's peak is about I / (4·ω·C). Large capacitors meet the switches' limit first.
    amps_per_farad = dice.between(0.02, 0.11) * module_v * 4 * math.tau * output_hz
    peak_a = max(min(amps_per_farad * farads, module_v * dice.log_between(0.3, 2)), 1.0)
    farads = max(farads, peak_a / amps_per_farad)
    return Rating(max(modules, 3), module_v, output_hz, rounded(farads), rounded(peak_a))


def draw_converter(seed, rating, *, on_plant):
    """The tables of the converter as it really is. The rig simulator has fewer choices."""
    dice = Dice(seed, "converter")
    sample_hz, modulation = _modulation(dice, rating)
    converter = _nameplate(dice, rating, sample_hz, modulation)
    converter["phases"] = 3 if dice.chance(0.3) and on_plant else 1
    table = {"sample_hz": sample_hz, "converter": converter, "modulation": modulation}
    table |= _load_or_grid(dice, rating, table)
    table["control"] = _control(dice, table, on_plant)
    table["truth"] = _modules(dice, rating, converter, on_plant) | {"seed": seed % 2**31}
    if dice.chance(0.25):
        ripple_hz = dice.one_of(100.0, 300.0, 360.0)
        table["dc_link"] = {"ripple_share": dice.between(0.002, 0.02), "ripple_hz": ripple_hz}
    if dice.chance(0.07) and "grid" not in table:
        # The resistors charge the blocked leg in a few time constants of 20 ms.
        resistor_ohm = rounded(0.02 * rating.modules / rating.capacitance_f)
        times = {"blocked_s": 0.1, "charging_s": 0.2, "ramp_s": 0.1}
        table["start"] = times | {"resistor_ohm": resistor_ohm}
        table["truth"].pop("initial_voltage_v", None)
    if on_plant and "grid" in table:
        _add_ride_through(Dice(seed, "ride-through"), rating, table)
    if on_plant and "start" not in table and "full" in Registry().load(DEFAULT_ESTIMATOR).bridges:
        _choose_bridge(Dice(seed, "bridge"), rating, table)
    return table


def _add_ride_through(dice, rating, table):
    if dice.chance(0.5):
        table["grid"] |= {"current_limit_a": 1.2 * rating.peak_a, "support_gain": 2.0}
        if "circulating_hz" in table["control"]:
            table["control"]["energy_hz"] = min(rounded(rating.output_hz / 8), 10.0)
    table["grid"]["pll_hz"] = min(rounded(rating.output_hz / 5), 20.0)


def _choose_bridge(dice, rating, table):
    """Full bridges give the same output from a lower link."""
    if not dice.chance(0.12):
        return
    modulation, ratio = table["modulation"], dice.one_of(1.0, dice.between(0.65, 1))
    table["converter"] |= {"bridge": "full", "clamps": False, "module_v": rating.module_v}
    table["converter"]["dc_link_v"] = rounded(ratio * rating.link_v, 6)
    modulation |= {"index": rounded(modulation["index"] / ratio), "level_adjustment": 0.0}
    if modulation["kind"] == "phase-shifted":
        table["control"].setdefault("balancing_gain", 1.0)


def prepare_for_dc_fault(seed, rating, table):
    """The link gets an impedance, and mostly the converter a trip on over-current."""
    dice = Dice(seed, "dc fault")
    table["dc_link"] = table.get("dc_link", {}) | {
        "resistance_ohm": rounded(dice.between(0.02, 0.08) * rating.base_ohm),
        "inductance_h": rounded(dice.between(0.1, 0.5) * table["converter"]["arm_inductance_h"]),
    }
    if dice.chance(0.8):
        table["control"]["trip_a"] = rounded(dice.between(1.8, 3) * rating.peak_a)


def _modulation(dice, rating):
    output_hz = rating.output_hz
    kind = dice.weighted({"phase-shifted": 6, "level-shifted": 2, "nearest-level": 2, "held": 0.5})
    least_hz = max(4000, 30 * output_hz)
    most_hz = min(50e3, _MOST_CYCLE_SAMPLES * output_hz, _MOST_MODULE_HZ / min(rating.modules, 30))
    sample_hz = round(dice.log_between(least_hz, max(least_hz, most_hz)), -2)
    pulses = 4 if kind == "phase-shifted" else 15  # the fewest in a cycle
    carrier_hz = dice.log_between(max(200, pulses * output_hz), min(sample_hz, 12e3))
    if dice.chance(0.4):  # one clock drives both
        carrier_hz = sample_hz / round(sample_hz / carrier_hz)
    modulation = {
        "kind": kind,
        "carrier_hz": carrier_hz,
        "output_hz": output_hz,
        "phase_deg": dice.between(0, 360),
        "index": dice.between(0.7, 0.98) if dice.chance(0.7) else dice.between(0.3, 0.7),
        "digital": dice.chance(0.5) or kind == "held",
        "latency_samples": dice.one_of(1.0, 1.0, 0.5),
    }
    if kind == "phase-shifted":
        orders = ("mirrored", "mirrored", "same", "reversed", "interleaved")
        modulation["carrier_order"] = dice.one_of(*orders)
    if kind.endswith("shifted"):
        modulation["latch"] = dice.one_of("none", "none", "half-period", "period")
    return sample_hz, modulation


def _nameplate(dice, rating, sample_hz, modulation):
    module_ohm, is_mosfet = rating.module_v / rating.peak_a, rating.module_v < 200
    is_mosfet &= dice.chance(0.5)
    converter = {
        "modules": rating.modules,
        "dc_link_v": rounded(rating.link_v, 6),
        "capacitance_f": rating.capacitance_f,
        "esr_ohm": min(rounded(module_ohm * dice.log_between(3e-4, 5e-3)), 0.06),
        "switch_resistance_ohm": min(rounded(module_ohm * dice.log_between(3e-4, 5e-3)), 0.06),
        "junction_drop_v": dice.between(0, 0.1) if is_mosfet else dice.between(0.6, 1.5),
        "dead_time_s": dice.one_of(0.0, 1e-6) if is_mosfet else dice.one_of(1e-6, 2e-6, 3e-6, 5e-6),
        "driver_delay_s": dice.one_of(0.0, 0.0, 1e-6),
        "arm_inductance_h": _arm_inductance_h(dice, rating, sample_hz, modulation),
        "arm_resistance_ohm": rounded(rating.base_ohm * dice.log_between(0.005, 0.04)),
        "clamps": dice.chance(0.65 if modulation["kind"] == "phase-shifted" else 0.15),
        "clamp_resistance_ohm": dice.log_between(5e-4, 1e-2),
        "clamp_drop_v": dice.between(0.3, 1.2),
    }
    converter["diode_excess_v"] = dice.around(0, 0.3) if dice.chance(0.4) and not is_mosfet else 0.0
    loop_ohm = 2 * converter["esr_ohm"] + converter["switch_resistance_ohm"]
    converter["clamp_inductance_h"] = max(dice.log_between(1e-6, 2e-5), rounded(3e-5 * loop_ohm))
    return converter


def _arm_inductance_h(dice, rating, sample_hz, modulation):
    """Some per cent of the base impedance; more if the current's ripple or a resonance asks it."""
    henry = dice.between(0.04, 0.2) * rating.base_ohm / (math.tau * max(rating.output_hz, 50))
    steps_hz = {
        "phase-shifted": rating.modules * modulation["carrier_hz"],
        "level-shifted": modulation["carrier_hz"],
    }.get(modulation["kind"], sample_hz / 4)
    henry = max(henry, rating.module_v / (4 * steps_hz * 0.15 * rating.peak_a))
    stiffness = rating.modules * (3 + 2 * modulation["index"] ** 2) / 48
    resonant_h = stiffness / rating.capacitance_f / (math.tau * rating.output_hz) ** 2
    return rounded(2 * resonant_h if 0.5 < henry / resonant_h < 2 else henry)


def _load_or_grid(dice, rating, table):
    modulation, is_three_phase = table["modulation"], table["converter"]["phases"] == 3
    share = dice.between(0.5, 1) if dice.chance(0.85) else dice.log_between(0.03, 0.5)
    base_h = rating.base_ohm / (math.tau * rating.output_hz)
    neutral = "floating" if dice.chance(0.7) and is_three_phase else "tied"
    if dice.chance(0.3):
        angle, peak_a = dice.one_of(0, 0, math.pi, dice.between(0, math.tau)), share * rating.peak_a
        henry = dice.between(0.03, 0.12) * base_h * min(rating.output_hz / 50, 1)
        load = {"resistance_ohm": rounded(0.01 * rating.base_ohm), "inductance_h": rounded(henry)}
        grid = {
            "peak_v": rounded(dice.between(0.7, 0.86) * rating.link_v / 2),
            "active_a": round(peak_a * math.cos(angle), 3),
            "reactive_a": round(peak_a * math.sin(angle), 3),
            "bandwidth_hz": _bandwidth_hz(dice, table),
            "fifth_harmonic": dice.one_of(0.0, 0.02),
        }
        modulation["digital"] = True
        return {"load": load | {"neutral": neutral}, "grid": grid}
    if dice.chance(0.15):
        modulation["third_harmonic"] = 0.1667
    angle = dice.between(0.01, 0.3) if dice.chance(0.6) else dice.between(0.3, 1.3)
    load = {
        "resistance_ohm": rounded(rating.base_ohm * math.cos(angle) / share),
        "inductance_h": rounded(base_h * math.sin(angle) / share),
    }
    return {"load": load | {"neutral": neutral}}


def _bandwidth_hz(dice, table):
    """Of a current loop, with a margin for the sampling's and the modulator's delay."""
    modulation, delay_s = table["modulation"], 1.5 / table["sample_hz"]
    if modulation["kind"].endswith("shifted"):
        delay_s += 0.5 / modulation["carrier_hz"]
    return rounded(dice.between(0.03, 0.07) / delay_s)


def _control(dice, table, on_plant):
    """Also sets the level adjustment, which is the clamps' way to balance."""
    modulation, control = table["modulation"], {}
    if dice.chance(0.8 if "grid" in table else 0.35):
        control["circulating_hz"] = _bandwidth_hz(dice, table)
    if modulation["kind"] != "phase-shifted":
        control["sort_every"] = dice.one_of(1, 1, 2, 5, 10)
        control["sort_band"] = dice.one_of(0.0, 0.01, 0.03)
    elif not table["converter"]["clamps"]:
        control["balancing_gain"] = dice.between(0.3, 2) if dice.chance(0.85) else 0.0
    elif dice.chance(0.85):
        modulation["level_follows_current"] = dice.chance(0.25) and on_plant
        is_rectifier = table.get("grid", {}).get("active_a", 0) < 0
        sign = -1 if is_rectifier and not modulation["level_follows_current"] else 1
        modulation["level_adjustment"] = sign * dice.between(0.005, 0.04)
    return control


def _modules(dice, rating, converter, on_plant):
    """Real modules differ from the nameplate together, and from each other."""
    count, common, spread = rating.modules, dice.between(0.92, 1.12), dice.between(0.02, 0.15)
    most_leak_a = min(0.1 * rating.leakage_limit_a, 0.002 * rating.peak_a)

    def arm():
        return {
            "capacitance_f": [
                rounded(rating.capacitance_f * common * dice.around(1, spread))
                for _ in range(count)
            ],
            "esr_ohm": [
                rounded(converter["esr_ohm"] * dice.between(0.7, 1.5)) for _ in range(count)
            ],
            "leakage_ohm": [
                rounded(rating.module_v / most_leak_a * dice.log_between(1, 100))
                for _ in range(count)
            ],
        }

    truth = arm() | ({"lower": arm()} if on_plant else {})
    if dice.chance(0.4):
        reach = dice.between(0.01, 0.08)
        volts = [rounded(rating.module_v * dice.around(1, reach)) for _ in range(count)]
        truth["initial_voltage_v"] = volts
    return truth
