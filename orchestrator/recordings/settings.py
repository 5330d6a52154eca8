"""The scenario's table for recordings."""

from plant_models.parameters import Section


class RecordingSettings(Section):
    """`[recording]`."""
