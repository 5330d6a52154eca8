"""Studies of many runs: sweeps, the paper reproduced, and the estimators compared."""
