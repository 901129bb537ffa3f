"""Standard errors, bands and tests for linear functions of the potentials."""
