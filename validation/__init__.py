"""Checks of the two engines: cross-check, coverage, mock bias, predictive checks, the paper."""
