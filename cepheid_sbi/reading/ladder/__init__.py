"""Reads a ladder's supernovae, and checks its upper rungs against a model."""
