"""Checks of single fits, tests of both engines on mocks, and comparisons with published results."""
