"""A stored calibration, applied to new stars."""
