"""Find each sensor's response, lag, noise and gain."""
