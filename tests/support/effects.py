"""A user's own effects. The first three are built-in terms, written again."""

import numpy as np


def broken_slope(stars, rng, change):
    return {"mW": change * np.maximum(stars["logP"] - 1, 0)}


def parallax_step(stars, rng, step, at=7.0):
    return {"parallax": -step / 1000 * (stars["mW"] > at)}


def outliers(stars, rng, share, scatter):
    return {"mW": (rng.random(len(share)) < share) * rng.normal(0, scatter)}


def crowding(stars, rng, depth):
    return {"mW": -depth * np.exp(-np.abs(stars["b"]) / 2)}


def metal_rich_and_long(stars, rng, tilt):
    return {"mW": tilt * (stars["logP"] - 1) * stars["OH"]}


def companions(stars, rng, share, wobble):
    """Each adds its light, and an orbit that matters more the nearer the star is."""
    has_one = rng.random(len(share)) < share
    light = rng.uniform(0, 0.4, len(share))
    return {"mW": -light * has_one, "parallax": has_one * rng.normal(0, wobble / stars["distance"])}


def noisy_when_bright(stars, rng, inflation):
    """Stars brighter than mW = 5 have larger parallax errors."""
    return {"parallax_err": inflation * stars["parallax_err"] * (stars["mW"] < 5)}


def flagged_binaries(stars, rng, share):
    """A binary is brighter, and usually has a high astrometric noise."""
    is_binary = rng.random(len(share)) < share
    return {"mW": -0.3 * is_binary, "noise": rng.normal(1 + is_binary, 0.2)}
