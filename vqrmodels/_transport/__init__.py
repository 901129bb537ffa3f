"""The numerical core: condition, smooth, screen, solve, certify. It knows arrays only."""
