"""The scenario's tables for rigs."""

from plant_models.parameters import Section


class RigSettings(Section):
    """`[rig]`."""
