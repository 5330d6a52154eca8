"""A bench's sensors and blemishes: what it really has, and what its user states."""

from dataclasses import dataclass, field

from tests.random_benches.converters import is_long
from tests.random_benches.dice import Dice, rounded

SIDES = ("upper", "lower")
KNOWLEDGE = {"ideal": 25, "calibrated": 45, "data-sheet": 20, "unstated": 10}
"""How well the user knows the sensors' responses, and in how many benches of a hundred."""
_LAG_ERROR = {"calibrated": 0.03, "data-sheet": 0.15, "unstated": 0.15}
_UNSTATED_GAIN_ERROR = 0.003
"""No sample shows a gain's error, so a larger one always comes with its `gain_tolerance`."""


@dataclass
class Instruments:
    knowledge: str
    real: dict
    """`[sensors]` as it is, without the chains."""
    offsets: dict
    """Keys of `[truth]`."""
    chains: dict = field(default_factory=dict)
    """The real ones, by side and then by "voltage" or "current"."""
    stated: dict | None = None
    """The user's `[sensors]`."""


def draw_instruments(seed, rating, *, on_plant):
    dice = Dice(seed, "sensors")
    groups = dice.one_of(2, 3) if dice.chance(0.1) and on_plant and rating.modules >= 6 else 1
    if is_long(seed):
        groups = Dice(seed, "long arm's sensors").one_of(1, 1, 2, 3, 5, 10)
    span_v = rating.link_v * -(-rating.modules // groups) / rating.modules
    noise_v = rounded(span_v * dice.log_between(1e-4, 2e-3))
    noise_a = rounded(rating.peak_a * dice.log_between(3e-4, 5e-3))
    real = {"voltage_groups": groups, "voltage_noise_v": noise_v, "current_noise_a": noise_a}
    if dice.chance(0.06) and groups == 1:
        real["voltage_across"] = "arm"
    offsets = {
        "voltage_offset_v": dice.around(0, 5e-4 * span_v),
        "current_offset_a": dice.around(0, dice.one_of(0.001, 0.01) * rating.peak_a),
    }
    each = Instruments(dice.weighted(KNOWLEDGE), real, offsets, stated=dict(real))
    if dice.chance(0.3):  # the noise is a guess
        each.stated["voltage_noise_v"] = rounded(noise_v * dice.log_between(0.6, 2))
        each.stated["current_noise_a"] = rounded(noise_a * dice.log_between(0.6, 2))
    if each.knowledge != "ideal":
        _add_chains(dice, each, "voltage", span_v * dice.between(1.3, 2.2))
        _add_chains(dice, each, "current", rating.peak_a * dice.log_between(1.3, 5))
    needs_table = groups > 1 or "voltage_across" in real
    if each.knowledge in ("ideal", "unstated") and not needs_table and dice.chance(0.25):
        each.stated = None
    return each


def _add_chains(dice, instruments, signal, full_scale):
    knowledge, typical = instruments.knowledge, _response(dice, signal)
    tolerance = dice.one_of(0.0, 0.005, 0.01, 0.02) if knowledge != "unstated" else 0.0
    converter = {}
    if dice.chance(0.6):
        ends = [-rounded(full_scale), rounded(full_scale)]
        converter = {"range": ends, "bits": dice.one_of(12, 14, 16, 16)}
    if knowledge != "unstated":
        instruments.stated[signal] = typical | converter | {"gain_tolerance": tolerance}
    for side in SIDES:
        known = typical
        if knowledge == "calibrated":
            known = _varied(dice, typical, 0.15) | {"gain": dice.around(1, 0.01)}
            if signal == "voltage" and "first_order_hz" in known and dice.chance(0.5):
                known |= {"tail_share": dice.around(0, 0.02), "tail_s": dice.between(1e-4, 1e-3)}
            instruments.stated.setdefault(side, {})[signal] = known
        gain = known.get("gain", 1) * dice.around(1, tolerance or _UNSTATED_GAIN_ERROR)
        real = _varied(dice, known, _LAG_ERROR[knowledge]) | converter | {"gain": rounded(gain, 6)}
        instruments.chains.setdefault(side, {})[signal] = real


def _response(dice, signal):
    if signal == "current":
        return dice.one_of(
            {"first_order_hz": dice.log_between(20e3, 300e3)},
            {"second_order_hz": dice.log_between(10e3, 200e3)},
            {"first_order_hz": 200e3, "delay_s": dice.log_between(1e-6, 30e-6)},
        )
    return dice.one_of(
        {"time_constant_s": dice.between(8e-6, 25e-6)},  # a Hall transducer
        {"second_order_hz": dice.log_between(60e3, 300e3)},  # an isolation amplifier
        {"first_order_hz": dice.log_between(10e3, 200e3)},  # a divider
        {"first_order_hz": dice.log_between(50e3, 200e3), "delay_s": dice.log_between(1e-6, 3e-5)},
        {"average_s": dice.one_of(6e-6, 13e-6), "average_order": 3},  # a sigma-delta converter
    )


def _varied(dice, response, share):
    return {
        key: rounded(value * dice.around(1, share)) if key.endswith(("_s", "_hz")) else value
        for key, value in response.items()
    }


def draw_misstatements(seed, converter):
    """Values of `[converter]` that the user takes from data sheets, and so has only roughly."""
    dice = Dice(seed, "nameplate")
    reaches = {
        "junction_drop_v": 0.15,
        "switch_resistance_ohm": 0.3,
        "clamp_drop_v": 0.15,
        "clamp_inductance_h": 0.25,
        "arm_inductance_h": 0.1,
        "arm_resistance_ohm": 0.3,
    }
    if dice.chance(0.4):
        return {}
    stated = {key: rounded(converter[key] * dice.around(1, each)) for key, each in reaches.items()}
    return stated | {"diode_excess_v": 0.0, "drop_tolerance_v": dice.one_of(0.0, 0.3)}


def draw_blemishes(seed, rating):
    """Effects that only `rig_trace.py` has, and of which the user says nothing."""
    dice = Dice(seed, "blemishes")
    supply_a = min(0.1 * rating.leakage_limit_a, 0.003 * rating.peak_a)
    choices = (
        ("voltage_sensor", {"hum": rating.link_v * dice.log_between(1e-4, 1e-3)}),
        ("voltage_sensor", {"bow_share": dice.around(0, 0.001), "full_scale": 1.5 * rating.link_v}),
        ("voltage_sensor", {"tail_share": dice.around(0, 0.005)}),
        ("voltage_sensor", {"crosstalk": 5e-4, "pickup_other": dice.between(0, 0.05)}),
        ("current_sensor", {"pickup_own": dice.between(0, 0.02) * rating.peak_a / rating.module_v}),
        ("current_sensor", {"offset_per_s": dice.around(0, 0.001 * rating.peak_a)}),
        ("circuit", {"link_ohm": dice.between(0.01, 0.1) * rating.base_ohm}),
        ("circuit", {"coupling": dice.between(0.3, 0.9)}),
        ("circuit", {"supply_w": supply_a * rating.module_v}),
        ("circuit", {"absorption": [[0.02, 1e-3], [0.02, 1e-2], [0.02, 0.1]]}),
        ("modulator", {"least_pulse_s": 5e-6}),
        ("spread", {"drop_share": 0.1, "supply_share": 0.2, "seed": seed}),
    )
    effects = {}
    for table, keys in choices:
        if dice.chance(0.2):
            effects.setdefault(table, {}).update(keys)
    return effects
