"""Record a bench on the plant or on `rig_trace.py`, as arrays by [sample, arm of the leg, ...]."""

import functools
import math
from unittest import mock

import numpy as np

from fmus import export
from orchestrator.plants.simulated.simulation import SimulationError, simulate
from orchestrator.scenario.loading import load_scenario
from plant_models.toolchain import EXACT_FLAGS
from tests.random_benches.mishaps import FAILED_SWITCHES, RIG_FAULTS, SENSOR_FAULTS
from tests.random_benches.sensors import SIDES

_SIGNALS = ("v_arm", "v_group", "i_arm", "gates", "levels", "v_cap")
_LINK_MISHAPS = ("surge", "sag", "collapse", "collapse-blocked")
_TRIP_DELAY_S = 0.001
_RIG_STEP_S = 1e-6
"""Four times its usual step. Dead times and drivers' delays are drawn in whole microseconds."""
_PACKET_SAMPLES = 10


def record(bench):
    """If the simulator diverges, the recording ends there or goes on as NaN."""
    with np.errstate(all="ignore"):
        arrays = _on_plant(bench) if bench.on_plant else _on_rig(bench)
        kept = {
            name: np.array(values, np.int8 if name == "gates" else np.float32)
            for name, values in arrays.items()
            if name in _SIGNALS + bench.recorded
        }
    for mishap in bench.mishaps:
        if rows_of(mishap, bench).start < len(kept["v_arm"]):
            _spoil(kept, mishap, bench)
    return kept


def rows_of(mishap, bench):
    """The samples that it affects."""
    hz, end_s = bench.real["sample_hz"], min(mishap.end_s, bench.real["duration_s"] + 1)
    return slice(math.ceil(mishap.start_s * hz - 1e-6), math.ceil(end_s * hz - 1e-6))


def leak_ohm(mishap, bench):
    return bench.rating.module_v / (mishap.size * bench.rating.leakage_limit_a)


def own_values(bench, arm, key):
    """Each module's true value before any mishap."""
    truth = bench.real["truth"]
    return truth.get(arm.rpartition("_")[2], truth)[key]


# ------------------------------------------------------------------------------------ the plant


def plant_scenario(bench):
    instruments, truth = bench.instruments, bench.real["truth"] | bench.instruments.offsets
    for side, chains in instruments.chains.items():
        own = {f"{signal}_sensor": chain for signal, chain in chains.items()}
        truth[side] = truth.get(side, {}) | own
    events = [event for mishap in bench.mishaps for event in _events(mishap, bench)]
    return load_scenario(
        bench.real | {"sensors": instruments.real, "truth": truth, "events": events}
    )


def _on_plant(bench):
    scenario = plant_scenario(bench)
    first = scenario.converter.arms.index(bench.arms[0])
    # Each size of converter is a build of its own. This halves its time, and changes no bit.
    quickly = functools.partial(export.compiled, flags=(*EXACT_FLAGS, "-O1"))
    try:
        with mock.patch.object(export, "compiled", quickly):
            arrays = simulate(scenario).arrays()
    except SimulationError as error:
        arrays = error.block.arrays()
    return {
        name: each[:, first : first + 2]
        for name, each in arrays.items()
        if name in _SIGNALS + bench.recorded
    }


def _events(mishap, bench):
    place = {"arm": mishap.arm, "module": mishap.module} if mishap.module else {}
    for key, (before, during) in _changes(mishap, bench).items():
        late_s = _TRIP_DELAY_S * (key == "blocked" and mishap.kind == "collapse-blocked")
        yield place | {"time_s": mishap.start_s + late_s, key: during}
        if math.isfinite(mishap.end_s):
            yield place | {"time_s": mishap.end_s + 20 * late_s, key: before}


def _changes(mishap, bench):
    """Each event key's value before the mishap, and during it."""
    kind, real = mishap.kind, bench.real

    def scaled(value, most=math.inf):
        return value, min(value * mishap.size, most)

    def own(key):
        return own_values(bench, mishap.arm, key)[mishap.module - 1]

    changes = {"blocked": (False, True)} if kind in ("blocking", "collapse-blocked") else {}
    if kind in _LINK_MISHAPS:
        changes["dc_link_v"] = scaled(real["converter"]["dc_link_v"])
    elif kind == "index":
        changes["index"] = scaled(index := real["modulation"]["index"], max(index, 1.1))
    elif kind == "load":
        keys = ("resistance_ohm", "inductance_h")
        changes = {f"load_{key}": scaled(real["load"][key]) for key in keys}
    elif kind == "grid-current":
        changes = {key: scaled(real["grid"][key]) for key in ("active_a", "reactive_a")}
    elif kind in (*FAILED_SWITCHES, "bypassed"):
        is_right = bench.has_full_bridges and kind.endswith("open") and mishap.module % 2
        changes["switch"] = ("healthy", f"right-{kind}" if is_right else kind)
    elif kind == "dc-fault":
        changes["dc_fault_ohm"] = (math.inf, mishap.size * real["dc_link"]["resistance_ohm"])
    elif kind == "grid-dip":  # of one, two or all phases
        phases = range(real["converter"]["phases"])
        shares = [mishap.size if phase <= bench.seed % 3 else 1.0 for phase in phases]
        changes["grid_share"] = (1.0, shares)
    elif kind == "grid-frequency":
        changes["grid_hz"] = scaled(bench.rating.output_hz)
    elif kind == "phase-jump":
        changes["grid_phase_deg"] = (0.0, mishap.size)
    elif kind == "leak":
        changes["leakage_ohm"] = (own("leakage_ohm"), leak_ohm(mishap, bench))
    elif kind == "capacitance":
        changes["capacitance_f"] = scaled(own("capacitance_f"))
    return changes


# ---------------------------------------------------------------------------- the rig simulator


def _on_rig(bench):
    from tests import rig_trace  # it takes seconds to load, and a kept recording needs none

    case = rig_trace.DEFAULTS
    for effects in (_rig_effects(bench), _rig_mishaps(bench), bench.blemishes):
        case = rig_trace.merged(case, effects)
    instruments = bench.instruments
    rig = rig_trace.merged(bench.real, {"sensors": instruments.real, "truth": instruments.offsets})
    with mock.patch.object(rig_trace, "LONGEST_STEP_S", _RIG_STEP_S):
        columns = rig_trace.simulate(case, rig)
    modules = range(1, bench.rating.modules + 1)
    arrays = {
        name: np.stack([columns[f"{name}_{arm}"] for arm in SIDES], 1)
        for name in ("v_arm", "i_arm", "reference")
    }
    for name, prefix in (("gates", "gate"), ("duty", "duty"), ("v_cap", "v_cap")):
        each = [[columns[f"{prefix}_{arm}_{j}"] for j in modules] for arm in SIDES]
        arrays[name] = np.transpose(each, (2, 0, 1))
    for signal, chain in instruments.chains.get("upper", {}).items():
        if "bits" in chain:  # here, since the rig simulator cannot round a NaN
            name, (low, high) = "v_arm" if signal == "voltage" else "i_arm", chain["range"]
            step = (high - low) / (2 ** chain["bits"] - 1)
            arrays[name] = low + np.rint((arrays[name] - low) / step) * step
    return arrays


def _rig_effects(bench):
    """The scenario's tables, under the rig simulator's names."""
    real, modulation = bench.real, bench.real["modulation"]
    modulator = {"driver_delay_s": real["converter"]["driver_delay_s"]}
    modulator |= {
        key: modulation[key]
        for key in ("carrier_order", "latch", "third_harmonic")
        if key in modulation
    }
    modulator["kind"] = modulation["kind"].replace("held", "nearest-level")
    timing = {key: modulation[key] for key in ("digital", "latency_samples")}
    circuit = {key: real["converter"][key] for key in ("clamps", "diode_excess_v")}
    effects = {
        "logger": {"duty": True},
        "probe": {"across": bench.instruments.real.get("voltage_across", "modules")},
        "modulator": modulator,
        "controller": real["control"] | timing,
        "circuit": circuit | real.get("dc_link", {}),
        "start": real.get("start", {}),
    }
    if grid := real.get("grid"):
        effects["grid"] = grid | {key: [[0, grid[key]]] for key in ("active_a", "reactive_a")}
    if chains := bench.instruments.chains:
        for signal, upper in chains["upper"].items():
            lower = chains["lower"][signal] | {"bits": 0}
            effects[f"{signal}_sensor"] = upper | {"bits": 0, "lower": lower}
    return effects


def _rig_mishaps(bench):
    effects, period_s = {}, 1 / bench.real["sample_hz"]

    def step(table, key, mishap, before, during, takes_s=period_s):
        points = effects.setdefault(table, {}).setdefault(key, [[0, before]])
        points += [[mishap.start_s, points[-1][1]], [mishap.start_s + takes_s, during]]
        if math.isfinite(mishap.end_s):
            points += [[mishap.end_s, during], [mishap.end_s + takes_s, before]]

    for mishap in bench.mishaps:
        if mishap.kind in _LINK_MISHAPS:
            step("circuit", "link_share", mishap, 1.0, mishap.size)
        elif mishap.kind == "speed":
            hz = bench.rating.output_hz
            step("controller", "output_hz", mishap, hz, hz * mishap.size, takes_s=0.2)
        elif mishap.kind in ("index", "grid-current"):
            for key, values in _changes(mishap, bench).items():
                step("controller" if key == "index" else "grid", key, mishap, *values)
        if mishap.kind in RIG_FAULTS:
            kind = mishap.kind.replace("-open", "-switch-open") if mishap.module else "trip"
            time_s = mishap.start_s + _TRIP_DELAY_S * (mishap.kind == "collapse-blocked")
            place = {"arm": mishap.arm, "module": mishap.module} if mishap.module else {}
            effects["fault"] = {"kind": kind, "time_s": time_s} | place
    return effects


# ------------------------------------------------------------------ mishaps of the signals alone


def _spoil(arrays, mishap, bench):
    rows, kind = rows_of(mishap, bench), mishap.kind
    arm = bench.arms.index(mishap.arm) if mishap.arm else None
    random = np.random.default_rng(abs(bench.seed))
    voltages = [name for name in ("v_arm", "v_group") if name in arrays]
    if kind in SENSOR_FAULTS:
        signal, state = SENSOR_FAULTS[kind]
        for name in voltages if signal == "voltage" else ["i_arm"]:
            last = arrays[name][rows.start - 1, arm]
            arrays[name][rows, arm] = {"frozen": last, "zero": 0, "missing": np.nan}[state]
    elif kind == "spikes":
        for name, size in ((voltages[-1], bench.rating.module_v), ("i_arm", bench.rating.peak_a)):
            values = arrays[name][rows, arm]
            values += size * random.normal(size=values.shape) * (random.random(values.shape) < 0.02)
        if "v_group" in arrays:
            arrays["v_arm"][rows, arm] = arrays["v_group"][rows, arm].sum(axis=1)
    elif kind in ("lost-gate", "lost-gates"):
        modules = mishap.module - 1 if mishap.module else slice(None)
        for name in arrays.keys() & {"gates", "levels", "duty"}:
            arrays[name][rows, arm, modules] = -1 if name == "gates" else np.nan
    elif kind in ("outage", "packet-loss"):
        lost = np.arange(len(arrays["v_arm"]))[rows]
        if kind == "packet-loss":
            lost = lost[random.random(len(arrays["v_arm"]))[lost // _PACKET_SAMPLES] < mishap.size]
        for name in arrays.keys() - {"v_cap"}:
            arrays[name][lost] = -1 if name == "gates" else np.nan
