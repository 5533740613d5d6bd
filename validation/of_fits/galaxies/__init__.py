"""Tests that a galaxy's stars follow a single period–luminosity relation at a single distance."""
