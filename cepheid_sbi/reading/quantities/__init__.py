"""Extracts names, positions, periods, magnitudes, modes and parallaxes from a raw table's columns."""
