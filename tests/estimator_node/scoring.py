"""Run estimators on blocks with no broker, and score them. The accuracy benchmark shares this."""

from dataclasses import dataclass, replace

import numpy as np

from estimator_node.estimators.registry import Registry
from orchestrator.scenario.loading import load_scenario

RANDOM_SEEDS = range(30)
_REGISTRY = Registry()


@dataclass(frozen=True)
class Outcome:
    """Arrays are indexed [sample, arm, module], in per cent of the rated module voltage."""

    error_pct: np.ndarray
    std_pct: np.ndarray | None
    capacitance_error_pct: np.ndarray | None
    """At the end, in per cent of each true capacitance."""
    healths: list

    @property
    def settled_pct(self):
        return np.abs(self.error_pct[len(self.error_pct) // 2 :])

    @property
    def max_pct(self):
        return self.settled_pct.max()

    @property
    def rms_pct(self):
        return np.sqrt(np.mean(self.settled_pct**2))

    @property
    def covered_share(self):
        """Of the second half's errors, those within three reported deviations."""
        return np.mean(self.settled_pct <= 3 * self.std_pct[len(self.std_pct) // 2 :])

    @property
    def std_over_rms(self):
        return np.median(self.std_pct[len(self.std_pct) // 2 :]) / self.rms_pct

    @property
    def warnings(self):
        return [warning for health in self.healths for warning in health.warnings]


def score(scenario, block, name="edge-aware", *, duty=False, options=None):
    if not duty:
        block = replace(block, duty=None)
    arms, percent_v = scenario.converter.arms, scenario.converter.rated_module_v / 100
    estimators = [
        _REGISTRY.create(name, scenario.job_settings().setup(arm), options) for arm in arms
    ]
    results = [each.update(block.arm_samples(place)) for place, each in enumerate(estimators)]
    error_pct = (np.stack([each.voltage_v for each in results], axis=1) - block.v_cap) / percent_v
    std_pct = capacitance_error_pct = None
    if results[0].std_v is not None:
        std_pct = np.stack([each.std_v for each in results], axis=1) / percent_v
    if results[0].capacitance_f is not None:
        true_f = [scenario.circuit().module_values(arm, "capacitance_f") for arm in arms]
        found_f = np.array([each.capacitance_f[-1] for each in results])
        capacitance_error_pct = 100 * np.abs(found_f / true_f - 1)
    return Outcome(
        error_pct, std_pct, capacitance_error_pct, [each.health() for each in estimators]
    )


def random_limit_pct(modules):
    """The voltage error that `edge-aware` must stay within on a random converter."""
    return 0.4 + 0.04 * max(modules - 10, 0)


def random_converter(seed):
    """4 to 20 modules of 40 V to 2 kV, with dead time and noise of 0.1 % of the DC link."""
    rng = np.random.default_rng(seed)

    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    modules, module_v = int(rng.integers(4, 21)), spread(40, 2000)
    dc_link_v, capacitance_f = modules * module_v, spread(2e-3, 1e-2)
    output_hz, index = float(rng.choice([50, 60])), rng.uniform(0.6, 0.95)
    omega = 2 * np.pi * output_hz
    # The load sets the ripple, and the arm inductor keeps clear of the circulating resonance.
    peak_a = rng.uniform(0.1, 0.3) * module_v * omega * capacitance_f
    load_ohm, lag = index * dc_link_v / 2 / peak_a, rng.uniform(0, 0.5)
    resonant_h = modules * (3 + 2 * index**2) / (48 * omega**2 * capacitance_f)
    table = {
        "name": f"random-{seed}",
        "sample_hz": 10000.0,
        "converter": {
            "modules": modules,
            "dc_link_v": dc_link_v,
            "capacitance_f": capacitance_f,
            "esr_ohm": (esr_ohm := spread(1e-3, 4e-3)),
            "switch_resistance_ohm": spread(1e-3, 5e-3),
            "junction_drop_v": rng.uniform(0.3, 1.2),
            "dead_time_s": rng.uniform(1e-6, 3e-6),
            "arm_inductance_h": resonant_h * rng.uniform(2, 5),
            "arm_resistance_ohm": load_ohm * spread(0.005, 0.03),
            "clamp_inductance_h": spread(1e-6, 3e-5),
            "clamp_resistance_ohm": spread(3e-4, 2e-3),
            "clamp_drop_v": rng.uniform(0.4, 2),
        },
        "modulation": {
            "carrier_hz": float(rng.integers(50, 301) * 10),
            "output_hz": output_hz,
            "phase_deg": rng.uniform(0, 360),
            "index": index,
            "level_adjustment": rng.uniform(0, 0.03),
        },
        "load": {
            "resistance_ohm": load_ohm * np.cos(lag),
            "inductance_h": load_ohm * np.sin(lag) / omega,
        },
        "sensors": {"voltage_noise_v": 1e-3 * dc_link_v, "current_noise_a": 2e-3 * peak_a},
        "truth": {
            "capacitance_f": (capacitance_f * rng.uniform(0.8, 1.2, modules)).tolist(),
            "esr_ohm": (esr_ohm * rng.uniform(0.8, 1.2, modules)).tolist(),
            "leakage_ohm": (spread(5, 600, modules) / capacitance_f).tolist(),
            "current_offset_a": rng.uniform(-1e-3, 1e-3) * peak_a,
            "seed": seed,
        },
    }
    return load_scenario(table)
