"""Warnings about table columns and model terms that a fit would not apply."""
