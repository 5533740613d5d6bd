"""Readers that turn a file in any format, a Table or a DataFrame into raw tables of names, units and cells."""
