"""Distance estimation: applies a stored calibration to new stars."""
