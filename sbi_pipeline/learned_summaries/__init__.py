"""Summaries for a model with the user's own functions. They are learnt from simulations, and kept as numbers."""
