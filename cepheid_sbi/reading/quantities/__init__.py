"""From a raw table's columns to our quantities: names, positions, periods, magnitudes, modes and parallaxes."""
