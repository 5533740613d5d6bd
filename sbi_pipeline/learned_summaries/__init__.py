"""Summaries for a model with the user's own functions, learned from simulations and stored as arrays."""
