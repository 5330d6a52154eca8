"""The plants that a run can draw its samples from."""
