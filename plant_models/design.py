"""Design equations. Numbers in brackets are the paper's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from plant_models.averaged import SteadyState
from plant_models.modulation import level_shares
from plant_models.parameters import Converter, Modulation


@dataclass(frozen=True)
class SeriesLoop:
    """A series RLC circuit that a step of voltage drives."""

    resistance_ohm: float
    inductance_h: float
    capacitance_f: float

    @classmethod
    def of_precharge(cls, converter: Converter, resistor_ohm: float) -> Self:
        """A blocked leg across the link: both arms, with every module inserted by its diode."""
        modules_ohm = converter.modules * (converter.esr_ohm + converter.path_resistance_ohm)
        return cls(
            2 * (resistor_ohm + converter.arm_resistance_ohm + modules_ohm),
            2 * converter.arm_inductance_h,
            converter.capacitance_f / (2 * converter.modules),
        )

    @classmethod
    def of_clamp(cls, converter: Converter) -> Self:
        """A conducting clamp with its two capacitors, (4)."""
        assert converter.clamp_inductance_h is not None
        path_ohm = converter.clamp_resistance_ohm + converter.switch_resistance_ohm
        return cls(
            2 * converter.esr_ohm + path_ohm,
            converter.clamp_inductance_h,
            converter.capacitance_f / 2,
        )

    @property
    def damping_ratio(self) -> float:
        """ζ = α/ω₀ = (R/2)·√(C_e/L)."""
        return self.resistance_ohm / 2 * math.sqrt(self.capacitance_f / self.inductance_h)

    @property
    def ringing_hz(self) -> float | None:
        """ω_d/2π, from (5); `None` if the loop is too damped to ring."""
        if self.damping_ratio >= 1:
            return None
        natural_rad_per_s = 1 / math.sqrt(self.inductance_h) / math.sqrt(self.capacitance_f)
        return natural_rad_per_s * math.sqrt(1 - self.damping_ratio**2) / math.tau

    def peak_current_a(self, difference_v: float) -> float:
        """The top of (6), for this difference beyond the diodes' drops. (7) is a bound on it."""
        zeta = self.damping_ratio
        peak_rad = 1.0  # ω₀·t at the peak
        if zeta != 1:
            angle = math.acos(zeta) if zeta < 1 else math.acosh(zeta)
            peak_rad = angle / math.sqrt(abs(1 - zeta) * (1 + zeta))
        undamped_a = difference_v * math.sqrt(self.capacitance_f / self.inductance_h)
        return undamped_a * math.exp(-zeta * peak_rad)

    def least_inductance_h(self, difference_v: float, peak_a: float) -> float:
        """L ≥ (R²/4 + V²/I²)·C_e, (8). It ignores the decay, so it errs on the high side."""
        impedance_ohm = math.hypot(self.resistance_ohm / 2, difference_v / peak_a)
        return impedance_ohm * impedance_ohm * self.capacitance_f


def resonant_output_hz(converter: Converter, modulation: Modulation) -> float:
    """The output frequency at which the circulating current resonates:

    ω² = N·k²·(3 + 2m²) / (48·L·C),    with k = `link_ratio`
    """
    stiffness = converter.modules * converter.link_ratio**2 * (3 + 2 * modulation.index**2) / 48
    return math.sqrt(stiffness / converter.arm_inductance_h / converter.capacitance_f) / math.tau


def mean_clamp_currents_a(
    modulation: Modulation, state: SteadyState, leakage_a: Sequence[float]
) -> NDArray[np.float64]:
    """What each clamp must carry for the modules' charges to balance, from the top down:

    b_j = I·Δ·j·(N − j) / (2·(N − 1)) − Σ_{k ≤ j} (mean leakage − leakage_k)

    No diode carries a negative current: the modules then drift apart. The first term is half
    the cycle mean of (14), and the switched model agrees with it.
    """
    per_adjustment_a = _pumped_a(modulation, state, len(leakage_a))
    return modulation.level_adjustment * per_adjustment_a - _surplus_a(leakage_a)


def least_level_adjustment(
    modulation: Modulation, state: SteadyState, leakage_a: Sequence[float]
) -> float:
    """The size of Δ below which some b_j is negative. Infinite if there is no current to steer."""
    surplus_a = _surplus_a(leakage_a)
    needy = surplus_a > 1e-9 * sum(leakage_a)  # more than rounding
    per_adjustment_a = np.abs(_pumped_a(modulation, state, len(leakage_a))[needy])
    if (per_adjustment_a <= 0).any():
        return math.inf
    return float((surplus_a[needy] / per_adjustment_a).max(initial=0))


def level_adjustment_sign(modulation: Modulation, state: SteadyState) -> int:
    """The sign that Δ needs: negative for a fixed one, where power flows into the link."""
    return -1 if state.mean_a < -1e-6 and not modulation.level_follows_current else 1


def greatest_index(converter: Converter) -> float:
    """Beyond it, an arm's reference leaves what its modules can give at their rated voltage."""
    within_arm = 2 / converter.link_ratio - 1
    return within_arm if converter.has_full_bridges else min(within_arm, 1.0)


def phase_margin_deg(bandwidth_hz: float, delay_s: float) -> float:
    """Of a current loop, which is an integrator behind a delay: 90° − 360°·f·delay."""
    return 90 - 360 * bandwidth_hz * delay_s


def _pumped_a(modulation: Modulation, state: SteadyState, modules: int) -> NDArray[np.float64]:
    """I·Σ δ_k/Δ. I is the arm's mean current under (11), and its mean magnitude under (16)."""
    current_a = state.mean_magnitude_a if modulation.level_follows_current else state.mean_a
    return current_a * np.cumsum(level_shares(modules))[:-1]


def _surplus_a(leakage_a: Sequence[float]) -> NDArray[np.float64]:
    """By how much the modules above each clamp leak less than their share."""
    each_a = np.array(leakage_a)
    return np.cumsum(each_a.mean() - each_a)[:-1]
