"""A sensor's scale that is not straight."""

from estimator_node.kernels import kernel


@kernel
def bow(slope: float, curve: float, value: float) -> float:
    """What a bowed scale adds to a value, with the terms of `Sensor.bow_terms`."""
    return value * (slope - curve * abs(value))
