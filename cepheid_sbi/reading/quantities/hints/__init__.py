"""Heuristics that identify a table's Gaia release, metallicity columns and signal-to-noise columns."""
