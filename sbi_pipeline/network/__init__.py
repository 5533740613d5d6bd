"""The density estimator, its layout and its training."""
