"""What goes back to a rig: which values, within which limits, and when."""
