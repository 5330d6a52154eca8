"""Take the samples from a plant, and hold them."""
