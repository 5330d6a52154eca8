"""The filter's constants, scaled from the nameplate so that one set serves all converters."""

import math
from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import ArmSetup, Floats
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.sections import sections_of
from estimator_node.estimators.observability import hides_modules
from estimator_node.estimators.sensor_response import mean_delay_s, settling_s
from estimator_node.kernels import Records, one_record
from plant_models.modulation import LATCHES_PER_PERIOD
from plant_models.parameters import Converter, Sensor, Sensors, group_bounds


@dataclass(frozen=True)
class FilterVariant:
    """How the filter is built: for a node, or for export to a user's processor."""

    blocks: bool = True
    """Whether a long arm may update its covariance a block at a time, and in groups."""
    every: int = 1
    """The covariance is updated, and a reading used, once in this many samples."""
    single: bool = False

    @property
    def asleep_share(self) -> float:
        """A dormant state's σ over its σ when awake. Its square must not be lost in rounding."""
        return 0.03 if self.single else 1e-3


def derive_tuning(setup: ArmSetup, variant: FilterVariant) -> Records:
    """The numbers that the kernels read. Durations are counted in samples."""
    values = _circuit(setup) | _modulator(setup) | _sensors(setup) | _timing(setup)
    values |= {"every": variant.every, "asleep_share": variant.asleep_share}
    return one_record(**values, **_changes(setup), block=_block_samples(setup) * variant.blocks)


def _block_samples(setup: ArmSetup) -> int:
    """For how many samples P stands still. It is 0 on a short arm, whose P follows each one."""
    if setup.converter.modules < const.LONG_ARM_MODULES:
        return 0
    part_of_a_cycle = const.MOST_BLOCK_CYCLES * setup.sample_hz / setup.modulation.output_hz
    affordable = min(
        (setup.converter.modules - const.MODULES_WITHOUT_A_BLOCK) / 2, const.MOST_BLOCK_SAMPLES
    )
    if setup.converter.clamps and setup.voltage_groups > 1:
        affordable = min(affordable, const.MOST_CLAMPED_BLOCK_SAMPLES)
    bounds = group_bounds(setup.converter.modules, setup.voltage_groups)
    sensors = max(end - first for first, end in sections_of(bounds, const.GROUP_MODULES))
    return max(int(min(affordable, part_of_a_cycle, const.MOST_BLOCK_READINGS / sensors)), 1)


def first_edge_variances(setup: ArmSetup, response: Floats) -> Floats:
    """What one toggle is first taken to add to a sample's variance, for each bin of its age."""
    sensor = voltage_sensor(setup)
    ages_s = np.r_[0, const.FIRST_BIN_S * const.BIN_RATIO ** np.arange(const.AGE_BINS - 1)]
    unsettled = np.maximum.accumulate(np.abs(1 - response)[::-1])[::-1]
    stated = np.interp(ages_s, np.linspace(0, settling_s(sensor), len(response)), unsettled)
    rated_v = setup.converter.rated_module_v
    unstated = np.minimum(
        (rated_v * np.exp(-ages_s / const.UNSTATED_SETTLING_S) / 2) ** 2,
        const.FIRST_EDGE_SHARE * _sensors(setup)["first_voltage_variance"],
    )
    after = unstated + (const.STATED_RESPONSE_ERROR * stated * rated_v) ** 2
    return np.asarray([after, unstated], np.float64).ravel() + 1e-30


def voltage_sensor(setup: ArmSetup) -> Sensor:
    return (setup.sensors and setup.sensors.voltage) or Sensor()


def _current_sensor(setup: ArmSetup) -> Sensor:
    return (setup.sensors and setup.sensors.current) or Sensor()


def drain_a(converter: Converter) -> float:
    """The current that empties a module in one second."""
    return converter.rated_module_v * converter.capacitance_f


def span_v(converter: Converter) -> float:
    """The most that an arm's voltage usually is: the link's, or that of all its modules."""
    return converter.dc_link_v / min(converter.link_ratio, 1.0)


def carried_a(setup: ArmSetup) -> float:
    """About the most current that the arm's inductor and switches were chosen for.

    No nameplate says it, and large capacitors do not mean a large current.
    """
    converter = setup.converter
    reactance_ohm = math.tau * setup.modulation.output_hz * converter.arm_inductance_h
    module_ohm = converter.esr_ohm + converter.path_resistance_ohm
    by_inductor_a = const.USUAL_REACTANCE_SHARE * span_v(converter) / 2 / reactance_ohm
    by_losses_a = (
        const.USUAL_LOSS_SHARE * converter.rated_module_v / module_ohm if module_ohm else math.inf
    )
    return min(by_inductor_a, by_losses_a)


def rated_a(setup: ArmSetup) -> float:
    """The same, unless the capacitors' ripple allows less."""
    by_ripple_a = (
        const.USUAL_RIPPLE_SHARE
        * 4
        * math.tau
        * setup.modulation.output_hz
        * drain_a(setup.converter)
    )
    return min(carried_a(setup), by_ripple_a)


def usual_leakage_a(setup: ArmSetup) -> float:
    """The σ of a healthy module's leakage, with what its own electronics take."""
    return min(0.1 * drain_a(setup.converter), 0.002 * carried_a(setup))


def _circuit(setup: ArmSetup) -> dict[str, float]:
    converter, period_s = setup.converter, 1 / setup.sample_hz
    farad = converter.capacitance_f
    loop_ohm = (
        2 * converter.esr_ohm + converter.clamp_resistance_ohm + converter.switch_resistance_ohm
    )
    # A chain of clamps rings at up to 2/√(L·C), and a step may span one radian of that. A clamp
    # too fast to follow is slowed down, which hardly changes the charge that it moves.
    shortest_s = period_s / const.MOST_CLAMP_STEPS
    henry = max(converter.clamp_inductance_h or 0, 4 * shortest_s**2 / farad, loop_ohm * shortest_s)
    step_s = min(math.sqrt(henry * farad) / 2, henry / loop_ohm if loop_ohm else math.inf)
    drops_v = converter.clamp_drop_v + converter.junction_drop_v
    return {
        "modules": converter.modules,
        "clamps": converter.modules - 1 if converter.clamps else 0,
        "most_clamp_drop_v": max(
            converter.clamp_drop_v + drops_v, 0.004 * converter.rated_module_v
        ),
        "full_bridges": converter.has_full_bridges,
        "junction_v": converter.path_drop_v,
        "drain_a": drain_a(converter),
        "usual_leakage_a": usual_leakage_a(setup),
        "period_s": period_s,
        "rated_v": converter.rated_module_v,
        "capacitance_f": farad,
        "per_farad": 1 / farad,
        "esr_ohm": converter.esr_ohm,
        "arm_ohm": converter.arm_resistance_ohm,
        "diode_excess_v": converter.diode_excess_v,
        "switch_ohm": converter.path_resistance_ohm,
        "clamp_h": henry,
        "clamp_loop_ohm": loop_ohm,
        "clamp_surge_ohm": math.sqrt(2 * henry / farad),
        "longest_step": step_s / period_s if converter.clamps else 1.0,
        "ripple_a_per_v": period_s / converter.arm_inductance_h,
        "dead_share": converter.dead_time_s / period_s,
    }


def _modulator(setup: ArmSetup) -> dict[str, float]:
    modulation, period_s = setup.modulation, 1 / setup.sample_hz
    folded = setup.converter.has_full_bridges and modulation.kind == "phase-shifted"
    folds = 2 if folded else 1  # see `modulator/polarity.py`
    turns = folds * modulation.used_carrier_hz * period_s
    cycles, phase_shifted = modulation.output_hz * period_s, modulation.kind == "phase-shifted"
    step_rad = 2 * math.pi * cycles
    # The arm's voltage steps by one module this often, so the current has a ripple of V·T/(8·L).
    pulses_hz = turns * setup.sample_hz * (setup.converter.modules if phase_shifted else 1)
    ripple_v_s = setup.converter.rated_module_v / (8 * pulses_hz) if turns else 0.0
    return {
        "ripple_a": ripple_v_s / setup.converter.arm_inductance_h,
        "lag_in_ripples": 4 * pulses_hz * mean_delay_s(voltage_sensor(setup)),
        "phase_shifted": phase_shifted,
        "levels": 1 if phase_shifted else setup.converter.modules,
        "digital": modulation.digital,
        "middle": setup.converter.link_ratio / 2,
        "folds": folds,
        "latches": LATCHES_PER_PERIOD[modulation.latch] / folds,
        "latch_turns": 0.5 * folded,  # the corners of a folded carrier's source are its peaks
        "third_harmonic": modulation.third_harmonic,
        "duty_blur": const.MARGIN_JITTER / (2 * turns)
        if turns
        else const.HELD_EDGE_STD_S / period_s,
        "samples_per_duty": 1 / (2 * turns) if turns else 0.0,
        "edge_error": const.EDGE_ERROR_S / period_s,
        "harmonic_rate": min(cycles, 0.5 / const.CURRENT_HARMONICS),
        "level_follows_current": modulation.level_follows_current,
        "turns_per_sample": turns,
        "cycles_per_sample": min(cycles, 0.5),
        "recurrence": max(1 / (const.INDEPENDENT_READINGS_PER_CYCLE * cycles), 1),
        # A zero crossing's samples that err alike: a hundredth of a cycle, less its noisy ends.
        "crossing": max(0.01 / cycles - 2, 0),
        "quarter_cycle": max(0.25 / cycles, 5),
        "step_rad": step_rad,
        "step_cos": math.cos(step_rad),
        "step_sin": math.sin(step_rad),
        "rate_variance": (3e-4 * turns) ** 2,  # a crystal
        "spin_variance": (2e-3 * step_rad) ** 2,  # a grid
        "level_variance": 0.002**2,
        # Samples in step with the carrier fit a range of these two, and would drift to its
        # middle. So, given the reference, they stay as stated until a gate contradicts them.
        "given_level_variance": 1e-4**2,
        "lag_variance": 0.01**2,
        "rate_walk": (2e-6 * turns) ** 2 * period_s,
        "spin_walk": (1e-4 * step_rad) ** 2 * period_s,
        "swing_walk": 5e-4**2 * period_s,
    }


def _sensors(setup: ArmSetup) -> dict[str, float]:
    converter, sensors = setup.converter, setup.sensors or Sensors()
    link_v = span_v(converter)
    noise_v, across_arm = sensors.arm_noise_v, sensors.voltage_across == "arm"
    other_arm_v = across_arm * const.OTHER_ARM_ERROR_SHARE * converter.rated_module_v
    if noise_v and across_arm:  # L·Δi/T has the noise of two currents
        rise_a = math.sqrt(2) * sensors.current_noise_a
        noise_v = math.hypot(noise_v, converter.arm_inductance_h * setup.sample_hz * rise_a)
    least_variance = noise_v**2 + (const.LEAST_NOISE_SHARE * link_v) ** 2
    unstated_v = 0.0 if sensors.voltage_noise_v else const.UNSTATED_NOISE_SHARE * link_v
    voltage, current = voltage_sensor(setup), _current_sensor(setup)
    least_v, most_v = voltage.unclipped
    least_a, most_a = current.unclipped
    return {
        "per_voltage_gain": 1 / voltage.gain,
        "per_current_gain": 1 / current.gain,
        "tail_share": voltage.tail_share,
        "tail_rate": 1 / (voltage.tail_s * setup.sample_hz),
        "tail_keep": math.exp(-1 / (voltage.tail_s * setup.sample_hz)),
        "voltage_bow": voltage.bow_terms[0],
        "voltage_curve": voltage.bow_terms[1],
        "current_bow": current.bow_terms[0],
        "current_curve": current.bow_terms[1],
        "across_arm": across_arm,
        "other_arm_variance": other_arm_v**2,
        # A tolerance is taken to be filled evenly.
        "unseen_variance": converter.drop_tolerance_v**2 / 3 + other_arm_v**2,
        "voltage_gain_variance": voltage.gain_tolerance**2 / 3,
        "capacitance_gain_variance": (voltage.gain_tolerance**2 + current.gain_tolerance**2) / 3,
        "least_reading_v": least_v,
        "most_reading_v": most_v,
        "least_reading_a": least_a,
        "most_reading_a": most_a,
        "stated_current_variance": sensors.current_noise_a**2 or math.inf,
        "stated_noise_v": noise_v,
        "least_voltage_variance": least_variance,
        "first_voltage_variance": least_variance + unstated_v**2,
        "least_current_variance": max(sensors.current_noise_a, 1.5e-5 * rated_a(setup)) ** 2,
        "least_gate_v": 0.01 * converter.rated_module_v,
        "most_v": 3 * link_v,
        "rated_a": rated_a(setup),
        "most_a": drain_a(converter) * setup.sample_hz,  # it would empty a module in one sample
        "most_rise_a": 2 * link_v / (converter.arm_inductance_h * setup.sample_hz),
    }


def _timing(setup: ArmSetup) -> dict[str, float]:
    """The filter's clock is the switches': an interval ends when they show the recorded gates.

    A signal that would be ahead of that clock waits for whole samples, and the rest is a lag.
    """
    sample_hz, voltage = setup.sample_hz, voltage_sensor(setup)
    stated = setup.sensors or Sensors()
    gate_age = stated.gate_delay_s * sample_hz
    behind = gate_age - setup.converter.driver_delay_s * sample_hz
    delay = voltage.delay_s * sample_hz - behind
    voltage_wait = max(math.ceil(-delay - 1e-9), 0)
    current_lag = mean_delay_s(_current_sensor(setup)) * sample_hz - behind
    current_wait = max(round(-current_lag), 0)
    held_wait, change_at = divmod(round(setup.modulation.latency_samples % 1 + gate_age, 9), 1)
    settling = settling_s(voltage) * sample_hz
    delay = max(delay + voltage_wait, 0)
    return {
        "behind": behind,
        # Held gates do not show where in a sample they change. Calibration states the current.
        "step_std": const.HELD_STEP_STD_SAMPLES
        * (not (setup.modulation.has_carriers or stated.current)),
        "voltage_wait": voltage_wait,
        "voltage_delay": delay * (1 + 1e-9),  # a step that is a whole sample old has yet to come
        "voltage_mean_lag": delay + (mean_delay_s(voltage) - voltage.delay_s) * sample_hz,
        "settling": settling,
        "toggle_memory": delay + settling + const.EDGE_MEMORY_S * sample_hz,
        "per_first_bin": 1 / (const.FIRST_BIN_S * sample_hz),
        # Of the current's ripple, the share that lies between the two sensors' instants.
        "unseen_ripple": min(
            abs(mean_delay_s(_current_sensor(setup)) - mean_delay_s(voltage)) * sample_hz, 1
        ),
        "current_lag_is_stated": stated.current is not None,
        "current_wait": current_wait,
        "current_lag": current_lag + current_wait,
        "reference_wait": held_wait if setup.modulation.digital else gate_age,
        "change_at": change_at,
    }


def _changes(setup: ArmSetup) -> dict[str, float]:
    converter = setup.converter
    rated_v, cycle = converter.rated_module_v, setup.sample_hz / setup.modulation.output_hz
    is_hidden = hides_modules(converter, setup.modulation, setup.sample_hz)
    return {
        "settled_after": const.CAPACITANCE_SETTLES_S * setup.sample_hz,
        "step_after": max(const.OUTLIERS_OF_A_STEP, const.STEP_AFTER_S * setup.sample_hz),
        "prompt_rate": 1 / max(const.PROMPT_MEMORY_S * setup.sample_hz, 30),
        "fault_memory": min(
            max(cycle, const.PROMPT_MEMORY_S * setup.sample_hz),
            const.MOST_FAULT_MEMORY_S * setup.sample_hz,
        ),
        "memory_rate": min(1 / (const.TRUST_MEMORY_CYCLES * cycle), 0.02),
        "named_after": max(const.CYCLES_TO_NAME * cycle, 250),
        "most_apart_v": math.inf if is_hidden else const.MOST_APART_SHARE * rated_v,
        "sensor_is_stated": voltage_sensor(setup) != Sensor(),
        "bias_keep": math.exp(-0.5 / cycle),
        "reopened_voltage": (0.003 * rated_v) ** 2,
        "reopened_elastance": const.ELASTANCE_PRIOR_STD**2,
        "reopened_leakage": drain_a(converter) ** 2,
        "waking_every": math.ceil(cycle / const.DORMANT_CHECKS_PER_CYCLE),
        "open_for": 3 * cycle,
        "closing_every": 6 * cycle / (2 * converter.modules),
        "quiet_for": max(min(15 * cycle, 0.5 * setup.sample_hz), cycle),
    }
