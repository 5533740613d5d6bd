"""Checks that fit many mock catalogues: coverage, bias, and the neural posterior against the exact one."""
