"""Solve one leg with ngspice. It is wired from parts, so it shares no equation with the plant.

Without dead time the switches are resistors. With it they have exponential junctions, which drop
`junction_drop_v` at about 200 A, and snubbers. The sensors are exact.
"""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from orchestrator.signals import Block
from plant_models.parameters import ARMS

_GUARD_S = 1e-7  # an edge this near a sample instant moves to just after it
_TICK_S = 2e-8  # the stimulus's resolution


@dataclass(frozen=True)
class Gate:
    starts_on: int
    edges_s: np.ndarray

    def at(self, times_s):
        return (self.starts_on + np.searchsorted(self.edges_s, times_s, side="right")) % 2

    def duty(self, times_s):
        """The inserted share of each interval between these instants."""
        knots_s = np.r_[0, self.edges_s, max([times_s[-1], *self.edges_s]) + 1]
        states = (self.starts_on + np.arange(len(knots_s) - 1)) % 2
        on_s = np.r_[0, np.cumsum(np.diff(knots_s) * states)]
        return np.diff(np.interp(times_s, knots_s, on_s)) / np.diff(times_s)


def spice_trace(scenario):
    """The scenario's samples as a block, with true voltages."""
    modulation, modules = scenario.modulation, scenario.converter.modules
    if scenario.converter.phases > 1 or scenario.events or modulation.level_follows_current:
        raise ValueError("the netlist is of one leg, with no events and a fixed level adjustment")
    gates = [_gate(scenario, arm, j) for arm in ARMS for j in range(modules)]
    stimulus = _stimulus(gates, scenario.converter.dead_time_s)
    if scenario.start:
        if scenario.start.blocked_s < scenario.duration_s or not scenario.converter.dead_time_s:
            raise ValueError("a start must stay blocked, and needs the diodes of real switches")
        gates, stimulus = [Gate(0, np.empty(0))] * len(gates), "0" + " 0s" * 2 * len(gates) + "\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "leg.cir").write_text("\n".join(_netlist(scenario)) + "\n")
        Path(folder, "gates.txt").write_text(stimulus)
        run = subprocess.run(
            ["ngspice", "-b", "leg.cir"], cwd=folder, capture_output=True, text=True
        )
        if not Path(folder, "out.txt").exists() or "too small" in run.stdout + run.stderr:
            raise RuntimeError((run.stdout + run.stderr)[-1500:])
        rows = np.loadtxt(Path(folder, "out.txt"))
    ticks = rows[:, 0] * scenario.sample_hz
    rows = rows[(ticks > 0.5) & (np.abs(ticks - ticks.round()) < 1e-4)]
    times_s = np.arange(len(rows) + 1) / scenario.sample_hz
    if not np.allclose(rows[:, 0], times_s[1:]):
        raise RuntimeError("ngspice skipped a sample")
    probes, shape = rows[:, 1:].reshape(len(rows), 2, -1), (len(rows), 2, modules)
    return Block(
        first=0,
        v_arm=probes[:, :, 0],
        i_arm=probes[:, :, 1],
        v_cap=probes[:, :, 2:],
        gates=np.stack([gate.at(times_s[1:]) for gate in gates], 1).reshape(shape).astype("i1"),
        duty=np.stack([gate.duty(times_s) for gate in gates], 1).reshape(shape).astype("f4"),
    )


def _gate(scenario, arm, j):
    """Natural sampling: bisect each slope of the carrier for where it meets the reference."""
    modulation, modules = scenario.modulation, scenario.converter.modules
    shift = (j if arm == "upper" else modules - 1 - j) / modules
    swing = modulation.index * (-1 if arm == "upper" else 1)

    def is_on(time_s):
        angle = 2 * np.pi * modulation.output_hz * time_s + np.radians(modulation.phase_deg)
        level = modulation.level_adjustment * (0.5 - j / (modules - 1))
        carrier = 1 - abs(2 * ((modulation.carrier_hz * time_s + shift) % 1) - 1)
        return (1 + swing * np.sin(angle)) / 2 - level > carrier

    slopes = np.arange(2 * modulation.carrier_hz * scenario.duration_s + 4)
    corners_s = (slopes / 2 - shift) / modulation.carrier_hz
    grid_s = np.r_[-_GUARD_S, corners_s[corners_s > 0]]
    states = is_on(grid_s)
    crossed = np.flatnonzero(states[1:] != states[:-1])
    early_s, late_s = grid_s[crossed], grid_s[crossed + 1]
    for _ in range(50):
        middle_s = (early_s + late_s) / 2
        before = is_on(middle_s) == states[crossed]
        early_s, late_s = np.where(before, middle_s, early_s), np.where(before, late_s, middle_s)
    sample_s = np.round(late_s * scenario.sample_hz) / scenario.sample_hz
    edges_s = np.where(abs(late_s - sample_s) < _GUARD_S, sample_s + _GUARD_S, late_s)
    return Gate(int(states[0]), edges_s)


def _stimulus(gates, dead_s):
    """Each switch turns on one dead time after its partner turns off."""
    edges_s = np.concatenate([gate.edges_s for gate in gates])
    times_s = np.unique(np.round(np.r_[0, edges_s, edges_s + dead_s] / _TICK_S)) * _TICK_S
    pins = []
    for gate in gates:
        now, then = (gate.at(times_s + _TICK_S / 2 - delay_s) for delay_s in (0, dead_s))
        pins += [now & then, (1 - now) & (1 - then)]
    return "".join(
        f"{time_s:.9e} {' '.join(f'{bit}s' for bit in row)}\n"
        for time_s, row in zip(times_s, np.array(pins).T, strict=True)
    )


def _module(circuit, arm, j):
    converter = circuit.converter
    esr_ohm, farad, start_v, leakage_ohm = (
        circuit.module_values(arm, key)[j]
        for key in ("esr_ohm", "capacitance_f", "initial_voltage_v", "leakage_ohm")
    )
    m, below, above = (f"{arm[0]}{place}" for place in (j, j + 1, j - 1))
    # The capacitor sits on ground behind an ideal isolator: a floating one ruins the matrix.
    yield f"Re{m} {m}p {m}c {esr_ohm}\nVs{m} {m}c {m}e 0"
    yield f"E{m} {m}e {below} {m}v 0 1\nF{m} 0 {m}v Vs{m} 1"
    yield f"C{m} {m}v 0 {farad} ic={start_v}\nRp{m} {m}v 0 {leakage_ohm}"
    if converter.dead_time_s:
        yield f"S1{m} {m}p {m}x {m}g 0 high\nDq1{m} {m}x {m} junction\nDd1{m} {m} {m}p junction"
        yield f"S2{m} {m} {m}y {m}h 0 high\nDq2{m} {m}y {below} junction"
        yield f"Dd2{m} {below} {m} junction\nRs{m} {m} {m}s 50\nCs{m} {m}s {below} 1n"
    else:
        yield f"S1{m} {m}p {m} {m}g 0 high\nS2{m} {m} {below} 0 {m}g low"
    if j and converter.clamps:  # the clamp is isolated in the same way
        yield f"Eb{m} {m}k 0 {m}p {above}p 1\nFb{m} {m}p {above}p Vb{m} 1"
        yield f"Vb{m} {m}k {m}l {converter.clamp_drop_v}"
        yield f"Lb{m} {m}l {m}b {converter.clamp_inductance_h}"
        yield f"Rb{m} {m}l {m}b 100\nDb{m} {m}b 0 clamp"


def _netlist(scenario):
    circuit, converter = scenario.circuit(), scenario.converter
    modules, real = converter.modules, converter.dead_time_s > 0
    yield f"leg\nVp p 0 {converter.dc_link_v / 2}\nVn 0 n {converter.dc_link_v / 2}"
    for arm, top in zip(ARMS, ("p", "ltop"), strict=True):
        yield f"Vi{arm[0]} {top} {arm[0]}0 0"
        for j in range(modules):
            yield from _module(circuit, arm, j)
    arm_ohm = converter.arm_resistance_ohm + (circuit.start.resistor_ohm if circuit.start else 0)
    for a, top, bottom in (("u", f"u{modules}", "out"), ("l", "out", "ltop")):
        yield f"La{a} {top} {a}r {converter.arm_inductance_h}\nRd{a} {top} {a}r 1e5"
        yield f"Ra{a} {a}r {bottom} {arm_ohm}"
    yield f"Vb l{modules} n 0\nRl out ld {circuit.load.resistance_ohm}"
    yield f"Ll ld 0 {circuit.load.inductance_h}"

    pins = [f"{a}{j}{side}" for a in "ul" for j in range(modules) for side in "gh"]
    wires = " ".join(f"{pin}d" for pin in pins)
    switch = f"vh=0.05 ron={converter.switch_resistance_ohm} roff=1e8"
    yield f"Asrc [{wires}] src\nAdac [{wires}] [{' '.join(pins)}] dac"
    yield '.model src d_source(input_file="gates.txt")'
    yield ".model dac dac_bridge(out_low=0 out_high=1 t_rise=1e-8 t_fall=1e-8)"
    yield f".model high sw(vt=0.43 {switch})\n.model low sw(vt=-0.43 {switch})"
    yield f".model clamp d(is=1e-6 n=0.005 rs={converter.clamp_resistance_ohm})"
    yield f".model junction d(is=1e-6 n={2 * (converter.junction_drop_v or 1)} rs=5e-4)"

    quick_clamps = converter.clamps and converter.clamp_inductance_h <= 2e-6
    step_s = (5e-7 if quick_clamps else 1e-6) * (2 if real else 1)
    probes = (
        f"v({a}0)-v({a}{modules}) i(vi{a}) " + " ".join(f"v({a}{j}v)" for j in range(modules))
        for a in "ul"
    )
    yield f".options method=gear interp reltol={1e-4 if real else 1e-5} abstol=1e-3 vntol=1e-3"
    yield ".options chgtol=1e-6 itl4=200"
    yield ".control\nset xtrtol=7\nset wr_singlescale\nset numdgt=10"
    yield f"tran {1 / scenario.sample_hz} {scenario.duration_s} 0 {step_s} uic"
    yield f"wrdata out.txt {' '.join(probes)}\nquit\n.endc\n.end"
