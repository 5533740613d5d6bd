"""Warnings of what a table or a model holds that a fit would not apply."""
