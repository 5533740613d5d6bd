"""The likelihoods of campaigns and anchors."""
