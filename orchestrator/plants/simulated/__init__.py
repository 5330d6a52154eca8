"""An FMU as the plant: ours, or another tool's."""
