"""The paper's simulations, figures and claims: `mmc-hil reproduce`."""
