"""Checks of one fit: convergence, goodness of fit, internal consistency and robustness."""
