"""Find a rig's sensors and modulator from its own signals, with no true voltages."""
