"""Checks of one galaxy's own stars, for a fit and for `distances`."""
