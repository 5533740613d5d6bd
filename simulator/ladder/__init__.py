"""The distance ladder's upper rungs, as a linear model with fixed Gaussian errors."""
