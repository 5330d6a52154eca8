"""The paper's Table II, as measured: `mmc-hil compare`."""
