"""From frames as they arrive to samples in their places, with what was lost counted."""
