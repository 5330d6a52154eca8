"""Test the wiring and the fit, and refuse what cannot be calibrated."""
