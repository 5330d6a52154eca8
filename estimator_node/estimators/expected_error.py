"""How accurate `edge-aware` is likely to be, before any run. It needs no compiler.

This is a fit to clamped arms of 8 to 200 modules under phase-shifted carriers, with capacitances
within ±20 %, a ripple of about 10 % and sensors of 0.03 to 0.3 % noise:

    1/error = 1/(0.053·N^0.72·noise^0.85) + 1/4

The error and one sensor's noise are in per cent of a module. Clamps and the nameplate alone hold
the error to about 4 %. `python -m benchmarks.accuracy groups` prints it beside real runs.
"""

import math

USUAL_NOISE_SHARE = 0.001
"""Of a voltage sensor's range, where the scenario states none."""
_SCALE_PCT, _MODULES_POWER, _NOISE_POWER, _UNMEASURED_PCT = 0.053, 0.72, 0.85, 4.0


def expected_error_pct(modules: int, sensors: int, noise_share: float) -> float:
    """The largest in the second half of a 1 s run. `noise_share` is of one sensor's range."""
    noise_pct = 100 * noise_share * modules / sensors
    measured_pct = _SCALE_PCT * modules**_MODULES_POWER * noise_pct**_NOISE_POWER
    return float(1 / (1 / measured_pct + 1 / _UNMEASURED_PCT))


def sorted_rms_error_pct(modules: int, sensors: int, noise_share: float) -> float:
    """The same for an arm that is sorted from its estimates, as an RMS error.

    A fit to `hvdc` with M = 40 to 400 modules a sensor, and 0.01 to 0.3 % noise, within 45 %:

        error² = (0.048·M^0.25·noise^0.75)² + (0.0015·M)²
    """
    spanned = modules / sensors
    noise_pct = 100 * noise_share * spanned
    return math.hypot(0.048 * spanned**0.25 * noise_pct**0.75, 0.0015 * spanned)


def sensors_needed(modules: int, noise_share: float, wanted_pct: float) -> int | None:
    """The fewest in an arm, or `None` if one for each two modules is not enough."""
    counts = range(1, max(modules // 2, 1) + 1)
    enough = (n for n in counts if expected_error_pct(modules, n, noise_share) <= wanted_pct)
    return next(enough, None)
