"""The likelihoods of stars that share a distance."""
