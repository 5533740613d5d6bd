"""Checks of a fit of the whole ladder."""
