"""Estimators of module voltages. They take values and return values."""
