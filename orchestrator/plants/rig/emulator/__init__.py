"""Our FMU, run against the wall clock behind a rig's wire format."""
