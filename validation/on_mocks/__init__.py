"""Checks that fit many mocks: coverage, bias, and one engine against the other."""
