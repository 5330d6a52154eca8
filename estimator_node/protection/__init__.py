"""Alarms from estimates and sensor signals. They take values and return values."""
