"""Pilot fits of stars that share a distance: one galaxy, or the upper rungs of a ladder."""
