"""Share the delays that the data show among the scenario's keys.

The data show only how late each sensor is against the recorded gates. What both sensors have in
common could as well be the driver's, the logger's or the controller's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.calibration.filter_probe import Lag
from orchestrator.calibration.sensors.response import SHAPE_KEYS, Response, shape_of
from orchestrator.calibration.working_model import WorkingModel
from plant_models.parameters import Sensor

_SIGNIFICANT, _LIKELY = 3.0, 2.0  # in σ; the second where a missed change does the greater harm
_LONGEST_DRIVER_S = 4e-6  # a shorter delay, which nothing stated explains, is the driver's
_TIE_S = 0.05e-6  # enough to outlast the rounding of a delay in the new scenario
_LEAST_LAG_STD_S = 2e-6  # the filter's model of the current between two samples is no better
_UNSTATED_ESR_S = 8e-6  # σ of ESR·C where no ESR is stated, as for film capacitors


def response_of(model: WorkingModel) -> Response:
    return Response(shape_of(model.voltage), model.voltage_onset_s)


def pooled(lags: Sequence[Lag], plus_s: float = 0.0) -> Lag:
    """The weighted mean of several measurements of one lag."""
    weights = np.array([lag.std_s**-2 for lag in lags])
    mean_s = weights @ [lag.value_s for lag in lags] / weights.sum()
    return Lag(float(mean_s + plus_s), max(float(weights.sum() ** -0.5), _LEAST_LAG_STD_S))


def _agrees(lag: Lag, value_s: float, deviations: float = _SIGNIFICANT) -> bool:
    return abs(lag.value_s - value_s) < deviations * lag.std_s


def with_carrier_timing(
    model: WorkingModel, stated: WorkingModel, response: Response, current: Lag
) -> WorkingModel:
    """`response` and `current` count from the edges of the recorded gates."""
    driver_s, gate_s = stated.converter.driver_delay_s, stated.gate_delay_s
    switch_s = min(stated.switch_lag_s, response.onset_s)
    if current.value_s < switch_s and not _agrees(current, switch_s):
        switch_s = current.value_s
    if switch_s < -gate_s:
        gate_s = driver_s - switch_s
    elif response.onset_s + gate_s < _LONGEST_DRIVER_S and not (driver_s or stated.voltage.delay_s):
        driver_s = response.onset_s + gate_s
    else:
        driver_s = switch_s + gate_s
    model = replace(model.changed(converter={"driver_delay_s": driver_s}), gate_delay_s=gate_s)
    return _with_sensors(model, stated, response, current)


@dataclass(frozen=True)
class HeldStep:
    """Under held gates. Times count from the sample before the one whose gates show the step."""

    switch: Lag
    """When the modules switch."""
    onset_s: float
    """When the voltage's reading begins to move."""


def held_step(
    stated: WorkingModel, reading: Lag, current: Lag, between_s: tuple[float, float]
) -> HeldStep:
    """The switches move when the faster of the two sensors says so.

    The samples of the voltage show only that its onset lies `between_s`. The charge that each
    module has gained by then gives `reading`, as far as the ESR is known.
    """
    esr_s = stated.converter.esr_ohm * stated.converter.capacitance_f
    reading = Lag(reading.value_s, math.hypot(reading.std_s, esr_s / 3 or _UNSTATED_ESR_S))
    by_voltage = Lag(reading.value_s - stated.voltage.delay_s, reading.std_s)
    by_current = Lag(current.value_s - mean_delay_s(stated.current), current.std_s)
    apart = Lag(by_voltage.value_s, math.hypot(by_voltage.std_s, by_current.std_s))
    together = _agrees(apart, by_current.value_s)
    both = [by_voltage, by_current]
    switch = pooled(both) if together else min(both, key=lambda lag: lag.value_s)
    period_s = 1 / stated.sample_hz
    at_a_sample_s = round(switch.value_s / period_s) * period_s + stated.converter.driver_delay_s
    for plain_s in (stated.step_at_s + stated.switch_lag_s, at_a_sample_s):
        onset_s = plain_s + stated.voltage.delay_s
        if _agrees(switch, plain_s) and (not together or between_s[0] <= onset_s <= between_s[1]):
            switch = Lag(plain_s, switch.std_s)
            break
    if together or by_voltage.value_s < by_current.value_s:
        onset_s = float(np.clip(switch.value_s + stated.voltage.delay_s, *between_s))
        return HeldStep(Lag(onset_s - stated.voltage.delay_s, switch.std_s), onset_s)
    return HeldStep(switch, float(np.clip(reading.value_s, *between_s)))


def with_held_timing(
    model: WorkingModel, stated: WorkingModel, response: Response, current: Lag, switch_s: float
) -> WorkingModel:
    """All times count as those of `HeldStep` do."""
    switch_s = min(switch_s, response.onset_s)
    if stated.step_is_given:  # only whole samples are left to find
        plain_s = stated.step_at_s + stated.switch_lag_s
        switch_s = (
            plain_s + math.floor((switch_s - plain_s) * model.sample_hz + 0.1) / model.sample_hz
        )
    latency, driver_s = stated.modulation.latency_samples, stated.converter.driver_delay_s
    gate_s = stated.gate_delay_s
    if abs(switch_s - stated.step_at_s - stated.switch_lag_s) > 1e-9:
        whole, share = divmod(round((switch_s - driver_s) * model.sample_hz, 6), 1)
        latency, gate_s = share or 1.0, max(-whole, 0) / model.sample_hz
        driver_s += max(whole, 0) / model.sample_hz
    model = replace(model, gate_delay_s=gate_s).changed(
        converter={"driver_delay_s": driver_s}, modulation={"latency_samples": latency}
    )
    # A step that reaches the sensor at a sample's own instant comes just after that sample.
    samples = response.onset_s * model.sample_hz
    tie_s = _TIE_S if samples > 0.5 and abs(samples - round(samples)) < 1e-6 else 0.0
    response = replace(response, onset_s=response.onset_s + tie_s - model.step_at_s)
    return _with_sensors(model, stated, response, pooled([current], -model.step_at_s))


def with_response(model: WorkingModel, response: Response) -> WorkingModel:
    shaped = model.changed(voltage=response.shape.model_dump(include=set(SHAPE_KEYS)))
    return shaped.delayed(response.onset_s - model.voltage_onset_s, 0.0)


def _with_sensors(
    model: WorkingModel, stated: WorkingModel, response: Response, current: Lag
) -> WorkingModel:
    """Each sensor gets what the switches' own lag leaves of its delay."""
    voltage = response.shape.model_dump(include=set(SHAPE_KEYS))
    voltage["delay_s"] = max(round(response.onset_s - model.switch_lag_s, 12), 0.0)
    own, known = pooled([current], -model.switch_lag_s), shape_of(stated.current)
    delay_s = stated.current.delay_s
    if not _agrees(own, mean_delay_s(stated.current), _LIKELY):
        known = known if own.value_s > mean_delay_s(known) else Sensor()
        explained = _agrees(own, mean_delay_s(known), _LIKELY)
        delay_s = 0.0 if explained else own.value_s - mean_delay_s(known)
    dead_s = max(model.converter.dead_time_s + response.extra_dead_s, 0.0)
    return model.changed(
        voltage=voltage,
        current=known.model_dump(include=set(SHAPE_KEYS)) | {"delay_s": max(delay_s, 0.0)},
        converter={"dead_time_s": dead_s},
    )
