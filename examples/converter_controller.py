"""A converter controller of your own, for one leg. From this folder:

mmc-hil run realistic --set controller.source=converter_controller:CurrentControl
"""

import math

from orchestrator import ControlSetup, ConverterController, Measurements


class CurrentControl(ConverterController):
    """Proportional-resonant control of the load current. controller_fmu/ holds the same in C."""

    def __init__(
        self, setup: ControlSetup, peak_a: float = 200.0, gain_ohm: float = 4.0, rate: float = 400.0
    ) -> None:
        super().__init__(setup)
        self._peak_a, self._gain_ohm, self._rate = peak_a, gain_ohm, rate
        self._sine_v = self._cosine_v = 0.0

    def step(self, measured: Measurements) -> dict[str, list[float]]:
        angle = math.tau * self.setup.modulation.output_hz * measured.time_s
        sine, cosine = math.sin(angle), math.cos(angle)
        upper_a, lower_a = measured.i_arm
        error_v = self._gain_ohm * (self._peak_a * sine - (upper_a - lower_a))
        # The resonant part integrates the error's fundamental, at `rate` a second.
        self._sine_v += self._rate * self.setup.period_s * error_v * sine
        self._cosine_v += self._rate * self.setup.period_s * error_v * cosine
        output_v = error_v + self._sine_v * sine + self._cosine_v * cosine
        swing = min(max(output_v / self.setup.converter.dc_link_v, -0.5), 0.5)
        return {"reference": [0.5 - swing, 0.5 + swing]}
