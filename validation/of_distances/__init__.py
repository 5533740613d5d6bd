"""Checks of whether a calibration applies to new stars."""
