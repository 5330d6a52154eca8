"""An estimator of your own. From the folder that holds `examples`:

mmc-hil run --estimator examples.own_estimator:SharedError --estimator edge-aware
"""

import numpy as np

from estimator_node import ArmEstimates, ArmSamples, ArmSetup, Estimator


class SharedError(Estimator):
    """Integrates the arm current, and shares the arm voltage's error among the inserted modules."""

    def __init__(self, setup: ArmSetup, gain: float = 0.05) -> None:
        super().__init__(setup)
        self.gain = gain
        self.volts_per_ampere = 1 / (setup.converter.capacitance_f * setup.sample_hz)
        self.voltage_v = np.full(setup.converter.modules, setup.converter.rated_module_v)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        rows = np.empty(samples.gates.shape)
        for k, gates in enumerate(samples.gates):
            v_arm, i_arm = samples.v_arm[k], samples.i_arm[k]
            if np.isfinite(v_arm + i_arm) and gates.min() >= 0:  # else the sample was lost
                self.voltage_v += gates * (i_arm * self.volts_per_ampere)
                error_v = v_arm - gates @ self.voltage_v
                self.voltage_v += gates * (self.gain * error_v / max(gates.sum(), 1))
            rows[k] = self.voltage_v
        return ArmEstimates(voltage_v=rows)

    def state(self) -> dict[str, np.ndarray]:
        return {"voltage_v": self.voltage_v}
