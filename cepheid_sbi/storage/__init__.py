"""Atomic writing and checked reading of versioned files and folders."""
