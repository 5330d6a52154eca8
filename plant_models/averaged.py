"""The leg's steady state with its switching averaged out and each arm's modules alike:

    C·dV/dt = n·i,   v_arm = N·n·V,   n = link_ratio·(1 ∓ m·sin ωt)/2

with the switched model's two current equations. They are linear and periodic, so one output
cycle is one linear system. Unlike the closed forms, it holds on the resonance too. A current
controller is taken to be ideal: it sets its own harmonic, and adds nothing to n but a sine.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant_models.modulation import swing
from plant_models.truth import Circuit

_POINTS = 41  # instants in a cycle: 20 harmonics
_ANGLES_RAD = math.tau * np.arange(_POINTS) / _POINTS
_HARMONICS = np.fft.fftfreq(_POINTS, 1 / _POINTS).round()
_CONTROL_ROUNDS = 6  # each corrects the sine for the ripple that the last one caused

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class SteadyState:
    """Either arm's figures: the other does the same half a cycle later."""

    mean_a: float
    mean_magnitude_a: float
    peak_a: float
    second_harmonic_a: float
    """The amplitude of the circulating current."""
    ripple_v: float
    """A module's voltage, from trough to peak."""
    index: float
    """The scenario's, or the one that the grid's current takes."""


def steady_state(circuit: Circuit) -> SteadyState:
    """It leaves out dead time, junction drops and leakage. A schedule counts at its largest."""
    wave, index = swing(circuit.modulation, _ANGLES_RAD), circuit.modulation.index
    if circuit.grid and circuit.grid.current_control:
        wave = _swing_for_grid(circuit)
        index = float(4 * abs(np.fft.rfft(wave, norm="forward")[1]))
    spectra = np.fft.rfft(_cycle(circuit, wave), norm="forward")
    current_a, _, voltage_v, _ = np.fft.irfft(spectra, 10 * _POINTS, norm="forward")
    return SteadyState(
        mean_a=float(current_a.mean()),
        mean_magnitude_a=float(np.abs(current_a).mean()),
        peak_a=float(np.abs(current_a).max()),
        second_harmonic_a=float(abs(spectra[0, 2] + spectra[1, 2])),
        ripple_v=float(np.ptp(voltage_v)),
        index=index,
    )


def _impedances_ohm(circuit: Circuit) -> tuple[NDArray[Any], NDArray[Any]]:
    """By harmonic: of an arm, and of the loop through an arm and twice the load."""
    converter, load = circuit.converter, circuit.load
    s = 1j * math.tau * circuit.modulation.output_hz * _HARMONICS
    modules_ohm = converter.modules * (converter.path_resistance_ohm + converter.esr_ohm / 2)
    arm_ohm = converter.arm_resistance_ohm + modules_ohm + s * converter.arm_inductance_h
    return arm_ohm, arm_ohm + 2 * (load.resistance_ohm + s * load.inductance_h)


def _link_ohm(circuit: Circuit) -> NDArray[Any]:
    """By harmonic: what the link adds to each loop, at those that the phases have in common."""
    link, phases = circuit.dc_link, circuit.converter.phases
    s = 1j * math.tau * circuit.modulation.output_hz * _HARMONICS
    return np.where(
        _HARMONICS % phases, 0, phases * (link.resistance_ohm + s * link.inductance_h) / 2
    )


def _insertions(circuit: Circuit, wave: Floats) -> tuple[Floats, Floats]:
    """n of the upper and of the lower arm, for `wave` as a share of the link's voltage."""
    ratio, least = circuit.converter.link_ratio, -float(circuit.converter.has_full_bridges)
    return np.clip(ratio * (0.5 - wave), least, 1), np.clip(ratio * (0.5 + wave), least, 1)


def _grid_current_a(circuit: Circuit) -> Floats:
    assert circuit.grid is not None
    active_a, reactive_a = (
        max((point[1] for point in value), key=abs) if isinstance(value, list) else value
        for value in (circuit.grid.active_a, circuit.grid.reactive_a)
    )
    if limit_a := circuit.grid.current_limit_a:
        reactive_a = min(max(reactive_a, -limit_a), limit_a)
        left_a = math.sqrt(limit_a**2 - reactive_a**2)
        active_a = min(max(active_a, -left_a), left_a)
    return active_a * np.sin(_ANGLES_RAD) + reactive_a * np.cos(_ANGLES_RAD)


def _swing_for_grid(circuit: Circuit) -> Floats:
    """The sine for which (v_l − v_u)/2 has the fundamental that drives the grid's current."""
    assert circuit.grid is not None
    link_v, fundamental = circuit.converter.dc_link_v, _in_time(abs(_HARMONICS) == 1)
    drop_v = _in_time(_impedances_ohm(circuit)[1] / 2) @ _grid_current_a(circuit)
    wanted_v = circuit.grid.peak_v * np.sin(_ANGLES_RAD) + drop_v
    wave = wanted_v / link_v
    ratio = circuit.converter.link_ratio
    is_near = ratio * (0.5 + np.abs(wave).max()) < 1.1  # far past a whole arm, no sine serves
    for _ in range(_CONTROL_ROUNDS if is_near else 0):
        _, _, upper_v, lower_v = circuit.converter.modules * _cycle(circuit, wave)
        output_v = ratio * ((0.5 + wave) * lower_v - (0.5 - wave) * upper_v) / 2
        wave = wave + fundamental @ (wanted_v - output_v) / link_v
    return wave


def _cycle(circuit: Circuit, wave: Floats) -> Floats:
    """i_upper, i_lower, V_upper and V_lower through one cycle, under this `wave`."""
    converter, modules = circuit.converter, circuit.converter.modules
    arm_ohm, load_ohm = (each + _link_ohm(circuit) for each in _impedances_ohm(circuit))
    # At a harmonic that the arms' voltages do not drive, the current is what the sources say.
    # A floating star point takes up those that the three phases have in common.
    drives_load = (_HARMONICS % 3 != 0) | (circuit.load.neutral == "tied")
    drives_leg = (abs(_HARMONICS) != 2) | (circuit.control.circulating_hz == 0)
    sources = np.zeros((4, _POINTS))
    sources[0] = converter.dc_link_v
    if circuit.grid and not circuit.grid.current_control:
        lead_rad = math.radians(circuit.modulation.phase_deg)
        sources[1] = -2 * circuit.grid.peak_v * np.sin(_ANGLES_RAD - lead_rad)
    elif circuit.grid:
        drives_load = np.zeros(_POINTS, bool)
        sources[1] = _in_time(load_ohm) @ _grid_current_a(circuit)
    upper, lower = map(np.diag, _insertions(circuit, wave))
    siemens = 1j * math.tau * circuit.modulation.output_hz * _HARMONICS * converter.capacitance_f
    arm, out, charge = map(_in_time, (arm_ohm, load_ohm, siemens))
    leg, load = modules * _in_time(drives_leg), modules * _in_time(drives_load)
    zero = np.zeros_like(arm)
    system = np.block(
        [
            [arm, arm, leg @ upper, leg @ lower],
            [out, -out, load @ upper, -load @ lower],
            [-upper, zero, charge, zero],
            [zero, -lower, zero, charge],
        ]
    )
    # Least squares, since at zero index nothing fixes how the arms share the link's voltage.
    solution: Floats = np.linalg.lstsq(system, sources.ravel())[0]
    return solution.reshape(4, _POINTS)


def _in_time(gains: NDArray[Any]) -> Floats:
    """The matrix that multiplies each harmonic of a cycle by its gain."""
    return np.fft.ifft(gains[:, None] * np.fft.fft(np.eye(_POINTS), axis=0), axis=0).real
