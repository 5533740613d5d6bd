"""Distances of new galaxies and stars from a calibration, which they do not update."""
