"""Find the modulator from the gates."""
