"""Run one case on the plant and on tests/rig_trace.py, which shares no code with it."""

from dataclasses import dataclass

import numpy as np

from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from plant_models.parameters import ARMS
from tests import rig_trace
from tests.rig_recordings import CASES

_SWITCHES = {
    "bypassed": "bypassed",
    "shorted": "shorted",
    "upper-switch-open": "upper-open",
    "lower-switch-open": "lower-open",
}
_CONTROL_KEYS = ("circulating_hz", "balancing_gain", "balancing_limit", "sort_every", "sort_band")


@dataclass(frozen=True)
class Apart:
    """How far the two simulators are from each other."""

    capacitors_pct: float
    """The largest difference, of rated voltage."""
    arm_voltage_pct: float
    """The difference that 98 % of readings stay within, of rated voltage."""
    arm_current_pct: float
    """The same for the current, of its peak."""
    gates_pct: float
    """The share of gates that differ."""
    reference: float


def noise_free(name, duration_s, effects=None):
    """A case's effects and its rig. The recording starts at once, and sensors add no noise."""
    case, rig, _ = rig_trace.read_case(CASES / f"{name}.toml")
    quiet = {"logger": {"skip_s": 0.0}, "controller": {"module_noise": 0.0}}
    case = rig_trace.merged(rig_trace.merged(case, quiet), effects or {})
    rig = rig_trace.merged(rig, case.pop("changes", {}))
    return case, rig | {"duration_s": duration_s, "sensors": {}}


def scenario_of(case, rig):
    """The same converter in a scenario's keys."""
    modulator, controller, circuit = case["modulator"], case["controller"], case["circuit"]
    if circuit["ceramic_share"] or controller["index"] or controller["output_hz"]:
        raise ValueError("the plant has no ceramic capacitors, and no ramp of its frequency")
    changes = {
        "converter.clamps": circuit["clamps"],
        "converter.driver_delay_s": modulator["driver_delay_s"],
        "sensors.gate_delay_s": case["logger"]["gate_delay_s"],
        "truth.voltage_sensor": _chain(case["voltage_sensor"]),
        "truth.current_sensor": _chain(case["current_sensor"]),
        "truth.lower.voltage_sensor": case["voltage_sensor"]["lower"],
        "truth.lower.current_sensor": case["current_sensor"]["lower"],
        "converter.diode_excess_v": circuit["diode_excess_v"],
        "sensors.voltage_across": case["probe"]["across"],
        "dc_link": {key: circuit[key] for key in ("ripple_share", "ripple_hz")},
        "control": {key: controller[key] for key in (*_CONTROL_KEYS, "module_noise")},
        "grid": case["grid"] if case["grid"]["peak_v"] else None,
        "start": case["start"] if case["start"]["blocked_s"] else None,
        "events": _events(case["fault"]),
    }
    for key in ("kind", "carrier_order", "latch", "third_harmonic"):
        changes[f"modulation.{key}"] = modulator[key]
    for key in ("digital", "latency_samples"):
        changes[f"modulation.{key}"] = controller[key]
    return load_scenario(rig, changes)


def _chain(sensor):
    """The keys of a sensor that are switched on. The scenario refuses those that it lacks."""
    shared = sensor | {"lower": {}}
    return {key: value for key, value in shared.items() if value != rig_trace.SENSOR[key]}


def _events(fault):
    if fault["kind"] == "none":
        return []
    if fault["kind"] == "trip":
        return [{"time_s": fault["time_s"], "blocked": True}]
    place = {key: fault[key] for key in ("time_s", "arm", "module")}
    return [place | {"switch": _SWITCHES[fault["kind"]]}]


def compare(case, rig):
    scenario = scenario_of(case, rig)
    ours, columns = simulate(scenario), rig_trace.simulate(case, rig)
    modules, rated_v = range(1, scenario.converter.modules + 1), scenario.converter.rated_module_v

    def of_arms(name):
        return np.stack([columns[f"{name}_{arm}"] for arm in ARMS], axis=1)

    def of_modules(name):
        values = [[columns[f"{name}_{arm}_{j}"] for j in modules] for arm in ARMS]
        return np.moveaxis(values, -1, 0)

    settled = slice(len(ours) // 5, None)  # the other simulator's sensors start from zero
    peak_a = np.abs(of_arms("i_arm")).max()
    return Apart(
        100 * np.abs(ours.v_cap - of_modules("v_cap")).max() / rated_v,
        100 * np.quantile(np.abs(ours.v_arm - of_arms("v_arm"))[settled], 0.98) / rated_v,
        100 * np.quantile(np.abs(ours.i_arm - of_arms("i_arm")), 0.98) / peak_a,
        100 * (ours.gates != of_modules("gate")).mean(),
        0.0 if ours.reference is None else np.abs(ours.reference - of_arms("reference")).max(),
    )
