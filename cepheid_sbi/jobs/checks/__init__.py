"""The public functions that validate and compare results."""
