"""Our readings of the methods in the paper's Table II. They are not the cited authors' code."""
