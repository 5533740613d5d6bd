"""Finds the stars and supernovae that are duplicated between two tables."""
