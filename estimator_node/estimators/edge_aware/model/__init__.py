"""The circuit and the voltage sensor, with their Jacobians F and H."""
