"""The leg's steady state with its switching averaged out and each arm's modules alike:

    C·dV/dt = n·i,   v_arm = N·n·V,   n = (1 ∓ m·sin ωt)/2

with the switched model's two current equations. They are linear and periodic, so one output
cycle is one linear system. Unlike the closed forms, it holds on the resonance too.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plant_models.parameters import Converter, Modulation
from plant_models.truth import Load

_POINTS = 41  # instants in a cycle: 20 harmonics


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


def steady_state(converter: Converter, modulation: Modulation, load: Load) -> SteadyState:
    """It leaves out dead time, junction drops and leakage."""
    modules = converter.modules
    harmonics = np.fft.fftfreq(_POINTS, 1 / _POINTS).round()
    s = 1j * math.tau * modulation.output_hz * harmonics
    module_ohm = converter.switch_resistance_ohm + converter.esr_ohm / 2
    arm_ohm = converter.arm_resistance_ohm + modules * module_ohm + s * converter.arm_inductance_h
    load_ohm = arm_ohm + 2 * (load.resistance_ohm + s * load.inductance_h)
    # A floating star point takes up the harmonics that the three phases have in common.
    flows = (harmonics % 3 != 0) | (load.neutral == "tied")
    swing = modulation.index * np.sin(math.tau * np.arange(_POINTS) / _POINTS) / 2
    upper, lower = (np.diag(np.clip(0.5 + sign * swing, 0, 1)) for sign in (-1, 1))
    arm, out, drive, charge = map(_in_time, (arm_ohm, load_ohm, flows, s * converter.capacitance_f))
    zero = np.zeros_like(arm)
    system = np.block(  # its columns: i_upper, i_lower, V_upper, V_lower
        [
            [arm, arm, modules * upper, modules * lower],
            [out, -out, modules * drive @ upper, -modules * drive @ lower],
            [-upper, zero, charge, zero],
            [zero, -lower, zero, charge],
        ]
    )
    sources = np.repeat([converter.dc_link_v, 0, 0, 0], _POINTS)
    # Least squares, since at zero index nothing fixes how the arms share the link's voltage.
    cycle = np.linalg.lstsq(system, sources)[0].reshape(4, _POINTS)
    spectra = np.fft.rfft(cycle, norm="forward")
    current_a, _, voltage_v, _ = np.fft.irfft(spectra, 10 * _POINTS, norm="forward")
    return SteadyState(
        mean_a=float(current_a.mean()),
        mean_magnitude_a=float(np.abs(current_a).mean()),
        peak_a=float(np.abs(current_a).max()),
        second_harmonic_a=float(abs(spectra[0, 2] + spectra[1, 2])),
        ripple_v=float(np.ptp(voltage_v)),
    )


def _in_time(gains: NDArray[Any]) -> NDArray[np.float64]:
    """The matrix that multiplies each harmonic of a cycle by its gain."""
    return np.fft.ifft(gains[:, None] * np.fft.fft(np.eye(_POINTS), axis=0), axis=0).real
