"""The ladder's upper rungs, which are linear in all that is unknown, with errors that are fixed and Gaussian."""
