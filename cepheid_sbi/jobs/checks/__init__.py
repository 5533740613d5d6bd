"""The public functions that check and compare."""
